"""Results for people: text tables, plots, and the efficacy report as HTML or RTF."""
