"""The separator and the quotes of delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from pylme4gm.errors import DataError
from pylme4gm.families import Array
from pylme4gm.files.header import SAMPLE_ROWS, find_header
from pylme4gm.files.notation import looks_numeric

_SEPARATORS = ("\t", ";", ",", "|")
_LEAST_AGREEMENT = 0.8  # the share of rows that blanks must split as they split the header
_MISSING = ("", ".", "NA", "N/A", "NaN", "nan", "null", "#N/A")
_QUOTED_OR_TAB = re.compile(rb'(?<!\S)((?:"[^"]*")+)|\t')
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


def tabs_as_spaces(content: bytes) -> bytes:
    """The text with a space for each tab that is not in a quoted value."""
    if b'"' not in content:
        return content.replace(b"\t", b" ")
    return _QUOTED_OR_TAB.sub(lambda match: match[1] or b" ", content)


def _mixes_tabs_and_spaces(head: str, rival: str) -> bool:
    """Whether runs of tabs and spaces split the lines into a table, and better than the `rival` separator does."""
    if "\t" not in head or " " not in head:
        return False
    lines = [line for line in head.split("\n")[: 3 * SAMPLE_ROWS] if line.strip()]
    try:
        rows = [next(_reader(tabs_as_spaces(line.strip().encode()).decode(), " ", strict=False)) for line in lines]
        tabbed = [next(_reader(line, "\t", strict=False)) for line in lines]
    except csv.Error:
        return False
    header = find_header(rows)
    if header is None or len(rows[header]) < 2 or (rival not in " \t" and rival in lines[header]):
        return False
    if looks_numeric(rows[header][0]) or any(len(row) > 1 for row in tabbed[:header]):
        return False  # the names are above that row, and parted by tabs
    width = len(rows[header])
    fitting = [row for row in rows[header + 1 :] if len(row) == width]
    if len(fitting) < max(_LEAST_AGREEMENT * (len(rows) - header - 1), 1):
        return False
    names, *body = tabbed[header:]
    tabs_fit = len(names) > 1 and sum(len(row) == len(names) for row in body) >= len(fitting)
    if tabs_fit and (len(names) == width or not _spaces_part_numbers(body)):
        return False
    # A label with a space can make up for an empty cell, but it then puts a word among numbers.
    columns = zip(*fitting, strict=True)
    return all(len({looks_numeric(cell) for cell in column if cell not in _MISSING}) < 2 for column in columns)


def _spaces_part_numbers(rows: list[list[str]]) -> bool:
    """Whether a column has a lone number in one row and more in another, or several numbers in all.

    Labels such as "Week 2" and groups of thousands do neither.
    """
    for column in zip(*rows, strict=False):
        cells = [cell.strip() for cell in column if cell.strip() not in _MISSING]
        parted = [cell.split() for cell in cells if " " in cell and not looks_numeric(cell)]
        all_numbers = all(looks_numeric(word) for words in parted for word in words)
        if parted and (all_numbers or any(map(looks_numeric, cells))):
            return True
    return False


def separator(head: str) -> tuple[str, bool]:
    """The separator, and whether it is " " for a mixture of tabs and spaces."""
    scores = {sep: _agreement(head, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] == 0:
        best = " " if _agreement(head, " ")[0] > _LEAST_AGREEMENT else ","
    return (" ", True) if _mixes_tabs_and_spaces(head, best) else (best, False)


def records(text: str, sep: str, first_line: int, file: str, strict: bool = True) -> Iterator[tuple[list[str], int]]:
    """By Python's parser, which takes spaces around quotes: each row, with the number of lines so far."""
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
    data, inside, lines, found = np.frombuffer(body, np.uint8), 0, 0, [np.zeros(0, np.intp)]
    boundary = np.zeros(256, bool)
    boundary[[ord(sep), _QUOTE, _LINE_END, ord("\r")]] = True
    for start in range(0, len(data), _PIECE):
        piece = data[start : start + _PIECE]
        quotes, ends = np.flatnonzero(piece == _QUOTE), np.flatnonzero(piece == _LINE_END)
        before, after = quotes[inside::2] + (start - 1), quotes[1 - inside :: 2] + (start + 1)
        if not (boundary[data[before[before >= 0]]].all() and boundary[data[after[after < len(data)]]].all()):
            return None
        found.append(lines + np.flatnonzero((np.searchsorted(quotes, ends) + inside) % 2))
        inside, lines = (inside + len(quotes)) % 2, lines + len(ends)
    return None if inside else np.concatenate(found)


def standard_csv(text: str, sep: str, first_line: int, file: str) -> memoryview:
    """The same rows on the same lines, with commas and standard quotes."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(row for row, _ in records(text, sep, first_line, file))
    return memoryview(out.getvalue().encode())
