"""The reader of xlsx, xlsb, xls and ods, and the scans for what calamine does not show."""
