"""The `spfloc` command line: one small file per command."""
