"""One module per recording container; `io.recording` chooses among them."""
