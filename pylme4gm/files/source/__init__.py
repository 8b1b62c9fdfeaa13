"""From a path or an open file to its bytes, format and encoding."""
