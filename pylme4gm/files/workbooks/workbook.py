"""Workbooks, through calamine: xlsx, xlsb, xls and ods."""

import datetime
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pylme4gm.arrays import Array
from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError, listing, require, suggestion
from pylme4gm.files.source.read_request import ReadRequest, Table
from pylme4gm.files.typed_cells.cell_column import Cells
from pylme4gm.files.typed_cells.column_types import build_table
from pylme4gm.files.typed_cells.header import SAMPLE_ROWS, column_names, filled, find_header
from pylme4gm.files.workbooks.ods_scan import check_expanded_size, ods_marks, readable_content
from pylme4gm.files.workbooks.sheet_marks import SheetMarks, lost_value_notes
from pylme4gm.files.workbooks.xls_scan import xls_marks, xlsb_marks
from pylme4gm.files.workbooks.xlsx_scan import Scan, scan
from pylme4gm.notices import add_warning

_MARKS = {"ods": ods_marks, "xls": xls_marks, "xlsb": xlsb_marks}
_DAY = datetime.timedelta(days=1)


@dataclass(frozen=True, kw_only=True)
class _Sheet:
    name: str
    cells: Any
    rows: Array
    columns: Array
    """Where each row and column of `cells` is in the worksheet, from 0."""
    notes: list[str]

    def holds_table(self) -> bool:
        rows = self.cells.to_python(nrows=SAMPLE_ROWS)
        header = find_header(rows)
        return header is not None and header + 1 < len(rows) and len(filled(rows[header])) > 1

    def values(self, marks: SheetMarks) -> list[list[Any]]:
        """The rows of cells. One merged down a column holds its value for each of those rows."""
        rows = self.cells.to_python()
        corrections = {
            **{place: _clock_time_or_duration(time) for place, time in marks.times.items()},
            **dict.fromkeys(marks.errors, ""),  # an ods error can be stored with the value 0
        }
        row_at, column_at = (
            {number: k for k, number in enumerate(axis.tolist())} for axis in (self.rows, self.columns)
        )
        for (top, left), value in corrections.items():
            if top in row_at and left in column_at:
                rows[row_at[top]][column_at[left]] = value
        for (top, left), (bottom, right) in marks.merged or self.cells.merged_cell_ranges or ():
            if left == right and top in row_at and left in column_at:
                first, column = row_at[top], column_at[left]
                for row in rows[first + 1 : np.searchsorted(self.rows, bottom + 1)]:
                    row[column] = rows[first][column]
        return rows


def _open(calamine: Any, book: Any, name: str, request: ReadRequest) -> _Sheet:
    compact, notes = scan(request, name) if request.format == "xlsx" else (Scan(request.content), [])
    if compact.rows is not None:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(compact.book))
    cells = book.get_sheet_by_name(name)
    top, left = cells.start or (0, 0)
    rows, columns = (
        np.array(compact.rows or top + np.arange(cells.height)),
        np.array(compact.columns or left + np.arange(cells.width)),
    )
    return _Sheet(name=name, cells=cells, rows=rows, columns=columns, notes=notes)


def _chosen_sheet(calamine: Any, request: ReadRequest) -> _Sheet:
    """The sheet that sheet= names, or else the one visible sheet that holds a table."""
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(request.content))
    worksheets = [entry for entry in book.sheets_metadata if entry.typ == calamine.SheetTypeEnum.WorkSheet]
    names, wanted = [entry.name for entry in worksheets], request.sheet
    if wanted is None:
        visible = [entry.name for entry in worksheets if entry.visible == calamine.SheetVisibleEnum.Visible]
        sheets = [_open(calamine, book, name, request) for name in visible]
        tables = ([sheet for sheet in sheets if sheet.holds_table()] if len(sheets) > 1 else []) or sheets[:1]
        if len(tables) != 1:
            shown = listing([sheet.name for sheet in tables] or names)
            raise DataError(f"{request.name} has tables on the sheets {shown}. Choose one with sheet=.")
        return tables[0]
    if wanted not in names and str(wanted).isdecimal() and int(wanted) < len(names):
        wanted = names[int(wanted)]
    if wanted not in names:
        raise DataError(
            f"sheet={wanted!r} is not in {request.name}, which has {listing(names)}.{suggestion(wanted, names)}"
        )
    return _open(calamine, book, str(wanted), request)


def _clock_time_or_duration(time: datetime.timedelta) -> datetime.time | datetime.timedelta:
    return (datetime.datetime.min + time).time() if datetime.timedelta(0) <= time < _DAY else time


def _elapsed(cell: Any) -> datetime.timedelta | None:
    """The time that a cell may hold. Excel's times from 24 hours on arrive as the first dates of its calendar."""
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.date) and cell.year in (1900, 1904) and cell.month < 3:
        day_zero = pd.Timestamp("1899-12-31" if cell.year == 1900 else "1904-01-01")
        return (pd.Timestamp(cell) - day_zero).to_pytimedelta()
    return cell if isinstance(cell, datetime.timedelta) else None


def _with_durations(values: Sequence[Any]) -> Sequence[Any]:
    """The column's cells, in which clock times are durations if a time beside them is beyond the clock."""
    elapsed = [_elapsed(cell) for cell in values]
    has_dates = any(
        isinstance(cell, datetime.date) and time is None for cell, time in zip(values, elapsed, strict=True)
    )
    if has_dates:
        return values
    return [cell if time is None else time for cell, time in zip(values, elapsed, strict=True)]


def _entry(cell: Any) -> tuple[str, float]:
    """A cell's text or number. Dates and logicals become the text that means them, and a duration its days."""
    if isinstance(cell, datetime.timedelta):
        return "", cell / _DAY
    return ("", cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else (label_text(cell), np.nan)


def _cells(values: Sequence[Any], file_format: str) -> Cells:
    """A worksheet's column as Cells, by the quickest way that its types allow."""
    kinds = set(map(type, values))
    if datetime.time in kinds and kinds & {datetime.timedelta, datetime.datetime, datetime.date}:
        values = _with_durations(values)
    if kinds <= {float, int}:
        return Cells(pa.array([""]).take(np.zeros(len(values), np.int8)), None, np.array(values, dtype=float))
    if kinds == {str}:
        encoded = pa.array(values, pa.string()).dictionary_encode()
        return Cells(encoded.dictionary, encoded.indices.to_numpy()).cleaned()
    if bool in kinds:  # True would hash as 1
        values = [str(cell) if isinstance(cell, bool) else cell for cell in values]
    column = np.array(values, dtype=object)
    if kinds <= {float, int, str} and (written := np.array([type(cell) is str for cell in values])).mean() < 0.5:
        texts = pa.array(np.where(written, column, ""), pa.string())
        return Cells(texts, None, np.where(written, np.nan, column).astype(float)).cleaned()
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    texts, numbers = zip(*map(_entry, distinct), strict=True)
    are_durations = file_format == "ods" and datetime.timedelta in kinds and not kinds & {float, int}
    return Cells(pa.array(texts, pa.string()), codes, np.array(numbers, dtype=float), are_durations).cleaned()


def read_workbook(request: ReadRequest) -> Table:
    """The table on one sheet of a workbook."""
    calamine = require("python_calamine", "files", "Reading a workbook")
    file_format = request.format
    with request.damage_reported("a workbook", "It may be damaged or have a password. Save it as xlsx or CSV."):
        if file_format == "ods":
            check_expanded_size(request)
            request = replace(request, stream=io.BytesIO(readable_content(request)))
        sheet = _chosen_sheet(calamine, request)
        marks = _MARKS[file_format](request, sheet.name) if file_format in _MARKS else SheetMarks()
        rows = sheet.values(marks)
    add_warning(*sheet.notes, *lost_value_notes(request.name, marks.errors, marks.uncomputed))
    header = find_header(rows)
    if header is None:
        raise DataError(f"{request.name} is empty. Give a table with a header row.")
    names = column_names(rows[header], sheet.rows[header] + 1, request.name)
    if header + 1 == len(rows):
        raise DataError(f"{request.name} has a header but no rows of data.")
    body = rows[header + 1 :]
    columns = [_cells([row[k] for row in body], file_format) for k in range(len(names))]
    frame, notation = build_table(
        names, columns, sheet.rows[header + 1 :] + 1, request, positions=sheet.columns.tolist()
    )
    return frame, {"sheet": sheet.name, "skip": int(sheet.rows[header]), **notation}
