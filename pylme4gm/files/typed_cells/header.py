"""Finding the row of names among the first rows of a file or worksheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError
from pylme4gm.files.typed_cells.cell_column import clean, is_plain
from pylme4gm.files.typed_cells.decimal_mark import looks_numeric

SAMPLE_ROWS = 200
_DIGITS = re.compile(r"\d+")

Row = Sequence[Any]


def filled(row: Row) -> list[Any]:
    """The row's cells that are not empty, cleaned."""
    if set(map(type, row)) == {str} and is_plain("".join(row)):
        return list(filter(None, map(str.strip, row)))
    return [cell for cell in map(clean, row) if cell != ""]


def _is_words(cells: Row) -> bool:
    return all(isinstance(cell, str) and not looks_numeric(cell) for cell in cells)


def _shape(cell: Any) -> str:
    """The cell with each number as 0, so that "Week 2" and "Week 10" are alike."""
    return "0" if looks_numeric(cell) else _DIGITS.sub("0", str(cell))


def _is_like_the_rows_below(rows: Sequence[Row], k: int) -> bool:
    """Whether row k looks like data: most of its cells are like those below, and no word stands over numbers."""
    below, alike = [row for row in rows[k + 1 : k + 30] if filled(row) and row != rows[k]], []
    for position, cell in enumerate(map(clean, rows[k])):
        shapes = {_shape(lower) for row in below for lower in filled(row[position : position + 1])}
        if cell != "" and shapes:
            if shapes == {"0"} and _shape(cell) != "0" and cell not in ("NA", "."):
                return False
            alike.append(_shape(cell) in shapes)
    return bool(alike) and sum(alike) > len(alike) / 2


def _by_fullness(cells: list[list[Any]]) -> int | None:
    """The first row about as full as the table's rows. Titles above it are sparser."""
    counts = Counter(len(row) for row in cells if row)
    if not counts:
        return None
    usual = max(counts, key=lambda count: (counts[count] * count, count))
    # Where most cells of the table are empty, the row of names shows its width.
    usual = max(
        [usual, *(len(row) for row in cells[:20] if _is_words(row) and row and not str(row[0]).startswith("# "))]
    )
    candidates = [k for k, row in enumerate(cells) if len(row) >= max(usual - 1, min(usual, 2))]
    candidates = [k for k in candidates if not str(cells[k][0]).startswith("# ")] or candidates
    # A header lacks a name for a column of row names; a title is followed by the fuller row of names.
    for this, following in zip(candidates, candidates[1:], strict=False):
        if len(cells[this]) >= len(cells[following]) or not _is_words(cells[following]):
            return this
    return candidates[-1]


def _are_numbered(cells: Row) -> bool:
    """Whether the last cells are whole numbers that rise, as the names of years or visits do."""
    texts = [label_text(cell) for cell in cells[-2:]]
    return all(text.isdecimal() and len(text) < 9 for text in texts) and int(texts[0]) < int(texts[-1])


def find_header(rows: Sequence[Row]) -> int | None:
    """The position of the row of names; None if all rows are empty.

    It is the first full row, unless that is plainly data. The names are then above it, and were passed over because
    some are blank or one starts with #.
    """
    cells = [filled(row) for row in rows[:SAMPLE_ROWS]]
    first_full = _by_fullness(cells)
    if not first_full:
        return first_full
    above = [k for k in range(first_full) if cells[k]]
    lone = not any(cells[first_full + 1 :]) and not _is_words(cells[first_full])
    if not lone and not _is_like_the_rows_below(rows, first_full):
        return first_full
    for k in reversed(above):
        if _is_words(cells[k]) and not _is_like_the_rows_below(rows, k):
            # In a table of numbers by year or visit the names are numbers too, under a title.
            named = len(cells[k]) > 1 and len(rows[k]) >= len(cells[first_full]) - 1
            adjoins = k == first_full - 1 and len(rows[k]) == len(rows[first_full])
            return k if named or (adjoins and not _are_numbered(cells[first_full])) else first_full
    return first_full


def column_names(row: Row, line: int, file: str) -> list[str]:
    names = [label_text(clean(cell)) for cell in row]
    if all(looks_numeric(name) for name in names if name):
        raise DataError(f"{file}, line {line}: the first row holds numbers. Add a row of column names.")
    return names
