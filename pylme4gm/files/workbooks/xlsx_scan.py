"""What an xlsx file's XML shows that its reader does not: error cells, formulas with no value, and sparse sheets."""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass
from xml.etree import ElementTree

from pylme4gm.files.source.read_request import ReadRequest
from pylme4gm.files.workbooks.sheet_marks import RECOMPUTE, Place, column_letters, counted_cells, lost_value_notes

_CELL = re.compile(rb"<((?:\w+:)?)c ([^>]*?)(?:/>|>(.*?)</\1c>)", re.DOTALL)
_PLACE = re.compile(rb"""\br=["']([A-Z]+)(\d+)["']""")
_VALUE = re.compile(rb"<(?:\w+:)?(?:v(?: [^>]*)?>[^<]|is>)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ERROR = re.compile(rb"""\bt=["']e["']""")
_SPARSE_AREA = 200_000  # cells; a smaller block costs little however empty it is
CELL_BYTES = 40  # that the reader holds for each cell of the block, filled or not


@dataclass(frozen=True)
class Scan:
    book: bytes
    """The workbook, in which a sparse sheet has had its empty rows and columns taken out."""
    rows: list[int] | None = None
    columns: list[int] | None = None
    """If so, where each of the others was, from 0."""


def linked_part(archive: zipfile.ZipFile, workbook: str, link: str) -> str:
    """The path in the archive that the workbook's link of this id leads to."""
    links = ElementTree.fromstring(archive.read(f"xl/_rels/{workbook}.rels"))
    target = next(element.attrib["Target"] for element in links if element.get("Id") == link)
    return posixpath.normpath(
        target[1:] if target.startswith("/") else target if target.startswith("xl/") else f"xl/{target}"
    )


def with_part(archive: zipfile.ZipFile, path: str, content: bytes) -> bytes:
    """A copy of the archive with this content at that path."""
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, content if name == path else archive.read(name))
    return out.getvalue()


def _sheet_path(archive: zipfile.ZipFile, name: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("name") == name)
    return linked_part(archive, "workbook.xml", next(value for key, value in sheet.items() if key.endswith("}id")))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _may_be_sparse(xml: bytes) -> bool:
    """Whether the sheet may be mostly empty, judged by its last row and its longest column name."""
    last = _PLACE.match(xml, max(xml.rfind(b' r="', 0, xml.rfind(b"sheetData>")) + 1, 0))
    rows = int(last[2]) if last else max(map(int, re.findall(rb'r="(\d+)"', xml[-5000:])), default=2**20)
    columns = 16_384 if re.search(rb' r="[A-Z]{3}', xml) else 702 if re.search(rb' r="[A-Z]{2}', xml) else 26
    return rows * columns > _SPARSE_AREA + len(xml)


def _compacted(archive: zipfile.ZipFile, path: str, xml: bytes, request: ReadRequest) -> Scan:
    """The workbook without this sheet's empty rows and columns, if it is sparse.

    calamine would fill in the whole block between the first cell and a stray one far away.
    """
    cells, prefix = {}, b""
    for cell in _CELL.finditer(xml):
        if cell[3] and _VALUE.search(cell[3]):
            place, prefix = _PLACE.search(cell[2]), cell[1]
            if place is None:  # cells without places follow each other, so the sheet is dense
                return Scan(request.content)
            cells[int(place[2]) - 1, _column_number(place[1])] = cell[0]
    rows, columns = (sorted({place[axis] for place in cells}) for axis in (0, 1))
    if not cells or (rows[-1] - rows[0] + 1) * (columns[-1] - columns[0] + 1) < _SPARSE_AREA + 4 * len(cells):
        return Scan(request.content)
    # An empty row sets notes apart from a table, so one of each run is kept.
    rows = sorted({*rows, *(row + 1 for row in rows[:-1])})
    request.check_size(CELL_BYTES * len(rows) * len(columns))
    row_of, column_of = ({old: new for new, old in enumerate(axis)} for axis in (rows, columns))
    lines: dict[int, list[bytes]] = {}
    for (row, column), text in sorted(cells.items()):
        address = b'r="%s%d"' % (column_letters(column_of[column]).encode(), row_of[row] + 1)
        lines.setdefault(row_of[row] + 1, []).append(_PLACE.sub(address, text, count=1))
    body = b"".join(b'<%srow r="%d">%s</%srow>' % (prefix, row, b"".join(line), prefix) for row, line in lines.items())
    start, end = xml.index(b"sheetData>") + len(b"sheetData>"), xml.rindex(b"</%ssheetData>" % prefix)
    return Scan(with_part(archive, path, xml[:start] + body + xml[end:]), rows, columns)


def _places(cell_attributes: list[bytes]) -> list[Place | None]:
    addresses = map(_PLACE.search, cell_attributes)
    return [(int(address[2]) - 1, _column_number(address[1])) if address else None for address in addresses]


def _lost_values(xml: bytes, file: str) -> list[str]:
    """Notes on error cells and formulas with no value, which the reader gives as empty cells."""
    if not (b't="e"' in xml or b"t='e'" in xml or b"f>" in xml or b"<f " in xml):
        return []
    errors, unsaved, formulas, zeros = [], [], [], 0
    for _, attributes, content in _CELL.findall(xml):
        if _ERROR.search(attributes):
            errors.append(attributes)
        elif _FORMULA.search(content):
            formulas.append(attributes)
            zeros += b"v>0<" in content
            if not _VALUE.search(content) and not (b'"str"' in attributes and b"v>" in content.replace(b"v/>", b"v>")):
                unsaved.append(attributes)
    notes = lost_value_notes(file, _places(errors), _places(unsaved))
    if zeros == len(formulas) > 1:
        cells = counted_cells(_places(formulas))
        notes.append(f"{file}: every formula has the stored value 0 ({cells}), as if never computed. {RECOMPUTE}")
    return notes


def scan(request: ReadRequest, sheet: str) -> tuple[Scan, list[str]]:
    """The workbook to read this sheet from, and notes on the sheet's lost values."""
    archive = zipfile.ZipFile(io.BytesIO(request.content))
    path = _sheet_path(archive, sheet)
    xml = archive.read(path)
    book = _compacted(archive, path, xml, request) if _may_be_sparse(xml) else Scan(request.content)
    return book, _lost_values(xml, request.name)
