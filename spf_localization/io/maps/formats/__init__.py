"""One module per map file format; `io.maps` chooses among them."""
