"""Results in words, and tables as text, CSV and JSON."""
