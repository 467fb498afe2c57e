"""One module per map file format; `map_file` chooses among them."""
