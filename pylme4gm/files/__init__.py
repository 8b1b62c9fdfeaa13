"""read_data, in the order of its steps.

source/ gets the bytes and tells their format. formats/ and workbooks/ read them. For text and worksheets, typed_cells/
then finds the header and the column types; a decimal comma is guessed in typed_cells/decimal_mark.py.
"""
