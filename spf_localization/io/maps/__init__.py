"""Map files: reading, writing, building and caching."""
