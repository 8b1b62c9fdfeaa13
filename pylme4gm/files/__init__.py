"""read_data: formats, the layout of a table, and numbers as people type them."""
