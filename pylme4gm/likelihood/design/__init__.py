"""The model as arrays: its data, its nesting and its variance parameters. It imports neither sibling."""
