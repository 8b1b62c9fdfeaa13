"""The efficacy table and its footnotes, broken into landscape pages.

Word processors differ on whether they repeat a heading row, and none says which analysis a page continues. So the text
is measured here, with room to spare, and each page is written whole. Lengths are in points.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from pylme4gm.report.efficacy.efficacy_table import EfficacyTable

WIDTH = 9.5 * 72
TITLE_SIZE, TABLE_SIZE, NOTE_SIZE = 11, 9, 8
LEADING = 1.2
INDENT = 9
_HEIGHT = 6.85 * 72 - 24  # between the margins, less two spare lines
_CELL_PADDING, _ROW_SPACE, _TITLE_SPACE = 10.8, 2.5, 18
_SPARE_WIDTH = 1.3  # DejaVu Serif, which stands in where Times is not installed, is that much wider

CharacterWidth = Callable[[str], float]
"""Gives a character's width, in ems."""


@dataclass(frozen=True)
class Row:
    cells: list[str]
    """The label, and then the numbers, which may hold line breaks."""
    kind: Literal["section", "heading", "result"]
    indented: bool = False


@dataclass
class Page:
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def column_shares(table: EfficacyTable) -> list[float]:
    """The relative widths of the labels and of each column."""
    return [min(2.6, 1.0 + 0.4 * len(table.columns)), *[1.0] * len(table.columns)]


class _Ruler:
    """The lines that a text takes, and the height of a row."""

    def __init__(self, table: EfficacyTable, character_width: CharacterWidth) -> None:
        shares = column_shares(table)
        self.character_width = character_width
        self.widths = [WIDTH * share / sum(shares) - _CELL_PADDING for share in shares]

    def lines(self, text: str, width: float, size: float, bold: bool = False) -> list[str]:
        """The text, cut where it wraps."""
        ems = width / size / _SPARE_WIDTH / (1.1 if bold else 1)
        lines, used = [""], 0.0
        for word in re.findall(r"[^ ]+ *| +", text):
            widths = list(map(self.character_width, word))
            starts_line = bool(lines[-1]) and used + sum(widths) > ems
            for character, advance in zip(word, widths, strict=True):
                if starts_line or used + advance > ems:
                    lines.append("")
                    used, starts_line = 0, False
                lines[-1] += character
                used += advance
        return lines

    def broken(self, numbers: str) -> str:
        """A cell, with breaks between its numbers if it is too wide: left alone, it could wrap after a minus sign."""
        for gap, line_break in ((" (", "\n("), (", ", ",\n")):
            if any(len(self.lines(line, self.widths[1], TABLE_SIZE)) > 1 for line in numbers.split("\n")):
                numbers = numbers.replace(gap, line_break)
        return numbers

    def height(self, cells: Sequence[Sequence[str]], bold: bool = False, indent: float = 0) -> float:
        """A row's height, given each cell's paragraphs."""
        widths = [self.widths[0] - indent, *self.widths[1:]]
        lines = max(
            sum(len(self.lines(text, width, TABLE_SIZE, bold)) for text in cell)
            for cell, width in zip(cells, widths, strict=True)
        )
        return lines * TABLE_SIZE * LEADING + _ROW_SPACE

    def rows_height(self, rows: Sequence[Row]) -> float:
        return sum(
            self.height([cell.split("\n") for cell in row.cells], row.kind == "section", INDENT * row.indented)
            for row in rows
        )


def _headers(table: EfficacyTable, section: str, heading: str) -> list[Row]:
    """The rows that open a block: its section's title and its heading, where it has them."""
    blank = [""] * len(table.columns)
    return [row for row in (Row([section, *blank], "section"), Row([heading, *blank], "heading")) if row.cells[0]]


def _continued(text: str) -> str:
    return text and f"{text} (continued)"


def _table_pages(table: EfficacyTable, ruler: _Ruler, room: float) -> list[Page]:
    """The pages of the table's rows. A block is split only if no page holds it."""
    pages, used, section = [Page()], 0.0, ""
    for block in table.blocks:
        section = block.section or section
        rows = [Row([name, *map(ruler.broken, cells)], "result", bool(block.heading)) for name, *cells in block.rows]
        opening = _headers(table, block.section, block.heading)
        if pages[-1].rows and used + ruler.rows_height([*opening, *rows]) > room:
            pages.append(Page())
            used, opening = 0, _headers(table, block.section or _continued(section), block.heading)
        for row in rows:
            if not opening and pages[-1].rows and used + ruler.rows_height([row]) > room:
                pages.append(Page())
                used, opening = 0, _headers(table, _continued(section), _continued(block.heading))
            pages[-1].rows += [*opening, row]
            used, opening = used + ruler.rows_height([*opening, row]), []
    return pages


def paginate(
    titles: Sequence[str], table: EfficacyTable, notes: Sequence[str], character_width: CharacterWidth
) -> list[Page]:
    """The pages of the table and then of its footnotes, each with room for the titles and the column headings."""
    ruler = _Ruler(table, character_width)
    title_lines = sum(len(ruler.lines(title, WIDTH, TITLE_SIZE)) for title in titles)
    room = _HEIGHT - title_lines * TITLE_SIZE * LEADING - _TITLE_SPACE
    room -= ruler.height([[table.stub], *table.headings], bold=True)
    pages = _table_pages(table, ruler, room)

    line_height, used = NOTE_SIZE * LEADING, ruler.rows_height(pages[-1].rows) + _ROW_SPACE
    most_lines = max(1, int((room - 2 * ruler.rows_height(_headers(table, "Footnotes", ""))) / line_height))
    for note in notes:
        lines = ruler.lines(note, WIDTH, NOTE_SIZE)
        for piece in (lines[start : start + most_lines] for start in range(0, len(lines), most_lines)):
            if used + len(piece) * line_height > room:
                pages.append(Page(_headers(table, _continued("Footnotes") if pages[-1].notes else "Footnotes", "")))
                used = ruler.rows_height(pages[-1].rows) + _ROW_SPACE
            pages[-1].notes.append("".join(piece))
            used += len(piece) * line_height
    return pages
