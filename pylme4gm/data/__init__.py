"""Files and DataFrames into clean, typed columns."""
