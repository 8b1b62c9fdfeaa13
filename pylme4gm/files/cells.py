"""From rows of cells, as a text file or a worksheet holds them, to a table with typed columns."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.data.columns import label_text, tidy_text
from pylme4gm.errors import DataError, listing, suggestion
from pylme4gm.files.notation import Notation, looks_numeric, notation_of, parse_numbers

_HEADER_SEARCH = 200
_LOGICAL = {"true": True, "false": False}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
# Missing only in a column that is otherwise numbers; elsewhere they could be labels.
_NOT_A_NUMBER = {"nan", "n/a", "#n/a", "na", "<na>", "null"}
_SUMMARY_ROW = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


@dataclass
class Reading:
    """What the user asked of a reader, and what the reader found."""

    name: str
    sheet: str | int | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: frozenset[str] = frozenset()
    text_columns: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    found: dict[str, Any] = field(default_factory=dict)


def clean(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip() if cell.isascii() and cell.isprintable() else tidy_text(cell.translate(_INVISIBLE))
    return "" if cell is None else cell


def _filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in map(clean, row) if cell != ""]


def find_header(rows: Sequence[Sequence[Any]]) -> int | None:
    """The first row about as full as the table's rows. Titles above it are sparser."""
    filled = [_filled(row) for row in rows[:_HEADER_SEARCH]]
    counts = Counter(len(cells) for cells in filled if cells)
    if not counts:
        return None
    usual = max(counts, key=lambda count: (counts[count] * count, count))
    words = [all(isinstance(cell, str) and not looks_numeric(cell) for cell in cells) for cells in filled]
    # Where most cells of the table are empty, the row of names shows its width.
    usual = max([usual, *(len(cells) for cells, is_words in zip(filled[:20], words, strict=False) if is_words)])
    candidates = [k for k, cells in enumerate(filled) if len(cells) >= max(usual - 1, min(usual, 2))]
    candidates = [k for k in candidates if not str(filled[k][0]).startswith("# ")] or candidates
    # A header lacks a name for a column of row names; a title is followed by the fuller row of names.
    for this, following in zip(candidates, candidates[1:], strict=False):
        if len(filled[this]) >= len(filled[following]) or not words[following]:
            return this
    return candidates[-1]


def _body(rows: Sequence[Sequence[Any]], lines: Sequence[int], header: int, reading: Reading) -> list[int]:
    """The rows that hold data: not empty, not a repeat of the header, not a note or total below the table."""
    names = rows[header]
    body = [k for k in range(header + 1, len(rows)) if (rows[k] and clean(rows[k][0]) != "") or _filled(rows[k])]
    skipped = [k for k in body if rows[k][0] == names[0] and rows[k] == names]
    body = sorted(set(body) - set(skipped)) if skipped else body
    while body and len(_filled(names)) > 2:
        cells = _filled(rows[body[-1]])
        is_words = isinstance(cells[0], str) and not looks_numeric(cells[0])
        if not is_words or not (_SUMMARY_ROW.fullmatch(cells[0]) or (len(cells) == 1 and " " in cells[0])):
            break
        skipped.append(body.pop())
    if skipped:
        shown = listing([f"{lines[k]} ({_filled(rows[k])[0]})" for k in sorted(skipped)], 3)
        reading.notes.append(f"{reading.name}: skipped as a note, total or repeated header: line {shown}.")
    return body


def _check_widths(
    rows: Sequence[Sequence[Any]], lines: Sequence[int], body: list[int], names: list[str], reading: Reading
) -> None:
    """A row of another length than its neighbours has had its cells shifted, or was cut short."""
    named = max(k for k, name in enumerate(names) if name) + 1
    for k in body:
        if len(rows[k]) > len(names) and _filled(rows[k][len(names) :]):
            raise DataError(
                f"{reading.name}, line {lines[k]}: {len(rows[k])} cells under a header of {len(names)}. Put quotes "
                "around a value that contains the separator, name every column, or set sep=."
            )
    short = [lines[k] for k in body if len(rows[k]) < named]
    if short:
        reading.notes.append(
            f"{reading.name}: line {listing(short, 3)} has fewer cells than the header. The last columns were "
            "taken as missing there."
        )


def _series(values: list[Any], codes: Any) -> Any:
    """A column from its distinct values, in which None is missing."""
    present = [value for value in values if value is not None]
    complete = len(present) == len(values)
    dtype: Any = object
    if present and all(isinstance(value, bool) for value in present):
        dtype = bool if complete else "boolean"
    elif present and all(isinstance(value, int) for value in present):
        exact = max(map(abs, present)) < 2**53
        dtype = "int64" if complete else "float64" if exact else "Int64"
    elif all(isinstance(value, int | float) for value in present):
        dtype = "float64"
    elif all(isinstance(value, datetime.date) for value in present):
        return pd.to_datetime(pd.Series(values)).array.take(codes)
    if dtype is object:
        return np.array([None if value is None else label_text(value) for value in values], dtype=object)[codes]
    return pd.Series(values, dtype=dtype).array.take(codes)


def _dates(texts: list[str]) -> dict[str, Any] | None:
    try:
        return {text: datetime.datetime.fromisoformat(text) for text in texts}
    except ValueError:
        return None


def _typed_values(name: str, values: list[Any], notation: Notation, reading: Reading) -> list[Any]:
    """Turn a column's distinct text values into numbers, logicals or dates, if all of them are."""
    texts = [value for value in values if isinstance(value, str)]
    if not texts or name in reading.text_columns:
        return [None if value is None else label_text(value) for value in values] if texts else values
    parsed: dict[str, Any] | None = None
    numeric = [text for text in texts if text.casefold() not in _NOT_A_NUMBER]
    if all(text.casefold() in _LOGICAL for text in texts):
        parsed = {text: _LOGICAL[text.casefold()] for text in texts}
    elif all(_ISO_DATE.fullmatch(text) for text in texts):
        parsed = _dates(texts)
    elif numeric or any(isinstance(value, int | float) for value in values):
        parsed = parse_numbers(numeric, notation, f"{reading.name}, column {name!r}")
    if parsed is None:
        return values
    spelled: dict[Any, str] = {}
    for text, number in parsed.items():
        if spelled.setdefault(number, text) != text:
            reading.found.setdefault("twins", {}).setdefault(name, [spelled[number], text])
    return [parsed.get(value) if isinstance(value, str) else value for value in values]


def _record_strays(name: str, values: list[Any], codes: Any, lines: list[int], reading: Reading) -> None:
    """Keep the lines of the odd words in a column of numbers, for the error if a model uses it."""
    words = [k for k, value in enumerate(values) if isinstance(value, str) and not looks_numeric(value)]
    if 0 < len(words) <= 10 and len(words) < len(values) - values.count(None):
        found = {values[k]: lines[int(np.argmax(codes == k))] for k in words}
        reading.found.setdefault("strays", {})[name] = found


def build_table(rows: Sequence[Sequence[Any]], lines: Sequence[int], reading: Reading) -> pd.DataFrame:
    """`lines` gives each row's line in the file, for messages."""
    header = find_header(rows)
    if header is None:
        raise DataError(f"{reading.name} is empty. Give a table with a header row.")
    names = [label_text(clean(cell)) for cell in rows[header]]
    if all(looks_numeric(name) for name in names if name):
        raise DataError(
            f"{reading.name}, line {lines[header]}: the first row holds numbers. Add a row of column names."
        )
    body = _body(rows, lines, header, reading)
    if not body:
        raise DataError(f"{reading.name} has a header but no rows of data.")
    if all(len(rows[k]) == len(names) + 1 and clean(rows[k][-1]) != "" for k in body) and reading.sep != ",":
        names.insert(0, "")  # R's write.table leaves its row names without a heading
    _check_widths(rows, lines, body, names, reading)
    for wanted in reading.text_columns:
        if wanted not in names:
            raise DataError(f"text_columns= names {wanted!r}, which is not a column.{suggestion(wanted, names)}")
    distinct = []
    for position, name in enumerate(names):
        cells = [rows[k][position] if position < len(rows[k]) else "" for k in body]
        codes, found = pd.factorize(np.array(cells, dtype=object), use_na_sentinel=False)
        values = [None if pd.isna(cell) or label_text(cell) in reading.missing else cell for cell in map(clean, found)]
        if name or any(value is not None for value in values):
            distinct.append((name or f"column {position + 1}", values, codes))
    notation = notation_of([values for _, values, _ in distinct], reading.decimal, reading.sep)
    reading.found.update(skip=lines[header] - 1, decimal=notation.decimal or ".")
    columns, body_lines = [], [lines[k] for k in body]
    for name, values, codes in distinct:
        values = _typed_values(name, values, notation, reading)
        _record_strays(name, values, codes, body_lines, reading)
        columns.append(_series(values, codes))
    return pd.DataFrame(dict(enumerate(columns))).set_axis([name for name, _, _ in distinct], axis=1)
