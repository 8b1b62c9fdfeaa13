"""What the records of an xls or xlsb file show that its reader does not."""

import io
import struct
import zipfile
from collections.abc import Iterator

from pylme4gm.errors import require
from pylme4gm.files.source.read_request import ReadRequest
from pylme4gm.files.workbooks.sheet_marks import SheetMarks
from pylme4gm.files.workbooks.xlsx_scan import linked_part

# Record types of [MS-XLSB]: BrtRowHdr, BrtCellError and BrtFmlaError, BrtBundleSh, BrtMergeCell.
_ROW, _ERRORS, _SHEET, _MERGED = 0, (3, 11), 156, 176


def xls_marks(request: ReadRequest, sheet: str) -> SheetMarks:
    """The sheet's error cells."""
    xlrd = require("xlrd", "files", "Reading an xls workbook")
    book = xlrd.open_workbook(
        file_contents=request.content,
        on_demand=True,
        ragged_rows=True,
        logfile=io.StringIO(),
        ignore_workbook_corruption=True,
    )
    cells = book.sheet_by_name(sheet)
    return SheetMarks(
        errors=[
            (row, column)
            for row in range(cells.nrows)
            for column, kind in enumerate(cells.row_types(row))
            if kind == xlrd.XL_CELL_ERROR
        ]
    )


def _varint(part: bytes, start: int) -> tuple[int, int]:
    """A number written seven bits to a byte, and where it ends."""
    value = shift = 0
    while part[start] & 0x80:
        value, shift, start = value | (part[start] & 0x7F) << shift, shift + 7, start + 1
    return value | part[start] << shift, start + 1


def _records(part: bytes) -> Iterator[tuple[int, int]]:
    """Each record's type, and where its data start."""
    start = 0
    while start < len(part):
        kind, start = _varint(part, start)
        size, start = _varint(part, start)
        yield kind, start
        start += size


def _wide_string(part: bytes, start: int) -> tuple[str, int]:
    """A text that follows its length, and where it ends. A length of -1 is no text."""
    end = start + 4 + 2 * max(struct.unpack_from("<i", part, start)[0], 0)
    return part[start + 4 : end].decode("utf-16-le"), end


def _sheet_links(workbook: bytes) -> Iterator[tuple[str, str]]:
    """Each sheet's name, and the id of the link to its part."""
    for kind, start in _records(workbook):
        if kind == _SHEET:
            link, end = _wide_string(workbook, start + 8)
            yield _wide_string(workbook, end)[0], link


def xlsb_marks(request: ReadRequest, sheet: str) -> SheetMarks:
    """The sheet's error cells and merged ranges."""
    archive = zipfile.ZipFile(io.BytesIO(request.content))
    link = dict(_sheet_links(archive.read("xl/workbook.bin")))[sheet]
    part = archive.read(linked_part(archive, "workbook.bin", link))
    row, errors, merged = 0, [], []
    for kind, start in _records(part):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", part, start)
        elif kind in _ERRORS:
            errors.append((row, struct.unpack_from("<I", part, start)[0]))
        elif kind == _MERGED:
            top, bottom, left, right = struct.unpack_from("<4I", part, start)
            merged.append(((top, left), (bottom, right)))
    return SheetMarks(errors=errors, merged=merged)
