"""One module per recording container; `Recording` chooses among them."""
