"""From cells as people type them to a table: its header, data rows, decimal point or comma, and column types."""
