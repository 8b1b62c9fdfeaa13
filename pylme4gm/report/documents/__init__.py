"""The efficacy table as an HTML or RTF file."""
