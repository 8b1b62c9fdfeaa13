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
    if set(map(type, row)) == {str} and is_plain("".join(row)):
        return list(filter(None, map(str.strip, row)))
    return [cell for cell in map(clean, row) if cell != ""]


def _is_words(cells: Row) -> bool:
    return all(isinstance(cell, str) and not looks_numeric(cell) for cell in cells)


def _shape(cell: Any) -> str:
    return "0" if looks_numeric(cell) else _DIGITS.sub("0", str(cell))


def _is_like_the_rows_below(rows: Sequence[Row], k: int) -> bool:
    """A row of names has a word above a column of numbers, and few cells like those under them."""
    below, alike = [row for row in rows[k + 1 : k + 30] if filled(row) and row != rows[k]], []
    for position, cell in enumerate(map(clean, rows[k])):
        shapes = {_shape(own) for row in below for own in filled(row[position : position + 1])}
        if cell != "" and shapes:
            if shapes == {"0"} and _shape(cell) != "0" and cell not in ("NA", "."):
                return False
            alike.append(_shape(cell) in shapes)
    return bool(alike) and sum(alike) > len(alike) / 2


def _by_fullness(cells: list[list[Any]]) -> int | None:
    """The first row about as full as the table's rows. Titles above it are sparser."""
    counts = Counter(len(own) for own in cells if own)
    if not counts:
        return None
    usual = max(counts, key=lambda count: (counts[count] * count, count))
    # Where most cells of the table are empty, the row of names shows its width.
    usual = max(
        [usual, *(len(own) for own in cells[:20] if _is_words(own) and own and not str(own[0]).startswith("# "))]
    )
    candidates = [k for k, own in enumerate(cells) if len(own) >= max(usual - 1, min(usual, 2))]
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
    """If the row that fullness picks is plainly data, the names are above it: some are blank, or one starts with #."""
    cells = [filled(row) for row in rows[:SAMPLE_ROWS]]
    found = _by_fullness(cells)
    if not found:
        return found
    above = [k for k in range(found) if cells[k]]
    lone = len([own for own in cells[found + 1 :] if own]) == 0 and not _is_words(cells[found])
    if not lone and not _is_like_the_rows_below(rows, found):
        return found
    for k in reversed(above):
        if _is_words(cells[k]) and not _is_like_the_rows_below(rows, k):
            # In a table of numbers by year or visit the names are numbers too, under a title.
            named = len(cells[k]) > 1 and len(rows[k]) >= len(cells[found]) - 1
            return (
                k
                if named or (k == found - 1 and len(rows[k]) == len(rows[found]) and not _are_numbered(cells[found]))
                else found
            )
    return found


def column_names(row: Row, line: int, file: str) -> list[str]:
    names = [label_text(clean(cell)) for cell in row]
    if all(looks_numeric(name) for name in names if name):
        raise DataError(f"{file}, line {line}: the first row holds numbers. Add a row of column names.")
    return names
