"""What an ods file's XML shows that its reader does not."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from itertools import product
from xml.etree import ElementTree

from pylme4gm.files.source.read_request import ReadRequest
from pylme4gm.files.workbooks.sheet_marks import Place, SheetMarks
from pylme4gm.files.workbooks.xlsx_scan import CELL_BYTES, with_part

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_MARKED = re.compile(rb"""rows-spanned|time-value|:formula=|value-type=["']error""")
_TEXT_WITH_VALUE = re.compile(rb"""(office:value-type="string") office:value=(?:"[^"]*"|'[^']*')""")
_DURATION = re.compile(r"(-?)P(?:0+Y)?(?:0+M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d*)?)S)?)?")


def _content(request: ReadRequest) -> bytes:
    return zipfile.ZipFile(io.BytesIO(request.content)).read("content.xml")


def readable_content(request: ReadRequest) -> bytes:
    """The workbook, less the `office:value` that pandas 2.1 gives to text and calamine takes for a bad number."""
    xml, count = _TEXT_WITH_VALUE.subn(rb"\1", _content(request))
    return with_part(zipfile.ZipFile(io.BytesIO(request.content)), "content.xml", xml) if count else request.content


def check_expanded_size(request: ReadRequest) -> None:
    """Refuse a vast block of cells, which a small file can describe by writing a run of like cells once."""
    for table in _content(request).split(b"<table:table ")[1:]:
        table = table[: max(table.rfind(b"office:value-type"), 0)]
        rows = table.count(b"<table:table-row") + sum(map(int, re.findall(rb'rows-repeated="(\d+)"', table)))
        # A run counts only if a value follows it in its row.
        used = (
            row[: max(row.rfind(b"office:value-type"), 0)]
            for row in (table + b"office:value-type").split(b"<table:table-row")[1:]
        )
        widths = [
            row.count(b"<table:table-cell") + sum(map(int, re.findall(rb'columns-repeated="(\d+)"', row)))
            for row in used
        ]
        request.check_size(CELL_BYTES * rows * max(widths, default=0))


def _count(element: ElementTree.Element, attribute: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{attribute}", 1)), 1)  # pandas writes a span of 0 for 1


def _cell_runs(xml: bytes, sheet: str) -> Iterator[tuple[ElementTree.Element, range, range]]:
    """Each cell element of the sheet, with the rows and columns that it stands for."""
    is_wanted, top = False, 0
    for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
        if element.tag == f"{_TABLE}table":
            if event == "end" and is_wanted:
                return
            is_wanted = event == "start" and element.get(f"{_TABLE}name") == sheet
        elif element.tag == f"{_TABLE}table-row" and event == "end":
            if is_wanted:
                rows, left = range(top, top + _count(element, "rows-repeated")), 0
                for cell in element:
                    columns = range(left, left + _count(cell, "columns-repeated"))
                    yield cell, rows, columns
                    left = columns.stop
                top = rows.stop
            element.clear()


def _duration(text: str) -> datetime.timedelta | None:
    """An ISO 8601 duration, such as PT25H30M; None if it has no fixed length."""
    if (parts := _DURATION.fullmatch(text)) is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
    return (-1 if parts[1] else 1) * datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


class _MergedRanges:
    """The ranges merged down a column, from a sheet's cells in their order.

    pandas writes a range's last row and column for its size, and covers no cell. So a range ends before a cell that
    shows a value of its own, and is as wide as stated only if the cell to its right is covered.
    """

    def __init__(self) -> None:
        self.bottoms: dict[Place, int] = {}
        self._latest_top: dict[int, int] = {}
        self._wide: Place | None = None

    def add(self, cell: ElementTree.Element, rows: range, columns: range) -> None:
        is_covered = cell.tag == f"{_TABLE}covered-table-cell"
        if self._wide is not None and is_covered and self._wide[0] == rows.start:
            del self.bottoms[self._wide], self._latest_top[self._wide[1]]
        self._wide = None
        if is_covered or f"{_OFFICE}value-type" not in cell.attrib:
            return
        for column in columns if self._latest_top else ():
            if (top := self._latest_top.pop(column, None)) is not None:
                self.bottoms[top, column] = min(self.bottoms[top, column], rows.start - 1)
        if (height := _count(cell, "rows-spanned")) > 1:
            for column in columns:
                self.bottoms[rows[-1], column], self._latest_top[column] = rows[-1] + height - 1, rows[-1]
            self._wide = (rows[-1], columns[-1]) if _count(cell, "columns-spanned") > 1 else None


def ods_marks(request: ReadRequest, sheet: str) -> SheetMarks:
    """The sheet's merged ranges, error cells, formulas with no value, and times."""
    xml = _content(request)
    if not _MARKED.search(xml):
        return SheetMarks()
    ranges = _MergedRanges()
    errors: list[Place] = []
    uncomputed: list[Place] = []
    times: dict[Place, datetime.timedelta] = {}
    for cell, rows, columns in _cell_runs(xml, sheet):
        value_type = cell.get(f"{_OFFICE}value-type")
        if value_type or f"{_TABLE}formula" in cell.attrib or _CALC_TYPE in cell.attrib:
            request.check_size(CELL_BYTES * len(rows) * len(columns))
        ranges.add(cell, rows, columns)
        if "error" in (cell.get(_CALC_TYPE), value_type):
            errors += product(rows, columns)
        elif f"{_TABLE}formula" in cell.attrib and value_type is None and not len(cell):
            uncomputed += product(rows, columns)
        elif value_type == "time" and (time := _duration(cell.get(f"{_OFFICE}time-value", ""))) is not None:
            times |= dict.fromkeys(product(rows, columns), time)
    merged = [((top, column), (bottom, column)) for (top, column), bottom in ranges.bottoms.items()]
    return SheetMarks(merged=merged, errors=errors, uncomputed=uncomputed, times=times)
