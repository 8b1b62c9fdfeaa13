"""The efficacy table: its labels, cells and footnotes, as plain text."""
