"""The separator and the quotes of delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError
from pylme4gm.files.typed_cells.header import SAMPLE_ROWS, find_header

_SEPARATORS = ("\t", ";", ",", "|")
_PIECE = 2**21
_QUOTE, _LINE_END = ord('"'), ord("\n")


def _reader(text: str, sep: str, strict: bool) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True, strict=strict)


def _agreement(text: str, sep: str) -> tuple[float, int]:
    """The share of rows that `sep` splits into as many cells as the header, and that number."""
    if sep not in text:
        return 0, 0
    try:
        rows = [row for row in islice(_reader(text, sep, strict=False), SAMPLE_ROWS) if row]
    except csv.Error:
        return 0, 0
    header = find_header(rows)
    if header is None or len(rows[header]) < 2:
        return 0, 0
    width, count = Counter(map(len, rows[header:])).most_common(1)[0]
    count += width == len(rows[header]) + 1  # R's row names have no name of their own
    fits = width > 1 and width - len(rows[header]) in (0, 1)
    return round(count / len(rows), 1) * (1 if fits else 0.5), width


def separator(head: str) -> str:
    """The separator that splits the most of the first rows as it splits the header."""
    scores = {sep: _agreement(head, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] == 0:
        return " " if _agreement(head, " ")[0] > 0.8 else ","
    # A tab after each comma only aligns the columns.
    padded = (sep for sep in _SEPARATORS[1:] if scores[sep] == scores[best] and not re.search(f"[^{sep}]\t", head))
    return next(padded, best) if best == "\t" else best


def records(text: str, sep: str, first_line: int, file: str, strict: bool = True) -> Iterator[tuple[list[str], int]]:
    """Each row with the number of lines so far, by Python's parser, which allows spaces around quotes."""
    # Strict reading finds a quote that is never closed, but would refuse a space after a closing one.
    blanks = " \t".replace(sep, "")
    reader, done = _reader(re.sub(rf'"[{blanks}]+(?={re.escape(sep)}|\r|\n|\Z)', '"', text), sep, strict), 0
    try:
        for row in reader:
            done = reader.line_num
            yield row, done
    except csv.Error as error:
        raise DataError(
            f"{file}, line {first_line + done}: a quote is not closed properly ({error}). Correct it."
        ) from None


def quoted_line_ends(body: memoryview, sep: str) -> Array | None:
    """Which line ends lie inside quotes, by their number. None unless each quote is where the CSV standard has it."""
    data, inside, lines, quoted_ends = np.frombuffer(body, np.uint8), 0, 0, [np.zeros(0, np.intp)]
    boundary = np.zeros(256, bool)
    boundary[[ord(sep), _QUOTE, _LINE_END, ord("\r")]] = True
    for start in range(0, len(data), _PIECE):
        piece = data[start : start + _PIECE]
        quotes, ends = np.flatnonzero(piece == _QUOTE), np.flatnonzero(piece == _LINE_END)
        before, after = quotes[inside::2] + (start - 1), quotes[1 - inside :: 2] + (start + 1)
        if not (boundary[data[before[before >= 0]]].all() and boundary[data[after[after < len(data)]]].all()):
            return None
        quoted_ends.append(lines + np.flatnonzero((np.searchsorted(quotes, ends) + inside) % 2))
        inside, lines = (inside + len(quotes)) % 2, lines + len(ends)
    return None if inside else np.concatenate(quoted_ends)


def standard_csv(text: str, sep: str, first_line: int, file: str) -> memoryview:
    """The same rows on the same lines, with commas and standard quotes."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(row for row, _ in records(text, sep, first_line, file))
    return memoryview(out.getvalue().encode())
