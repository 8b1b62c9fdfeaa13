"""From cells as people type them to a table: the header, the data rows, and numbers with their decimal mark."""
