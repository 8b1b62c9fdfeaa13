"""CSV and its relatives. The layout is found on the first rows, and Arrow parses the rest as text."""

import re
from collections import Counter
from dataclasses import replace
from itertools import chain, islice, repeat, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.errors import DataError
from pylme4gm.files.formats.csv_dialect import quoted_line_ends, records, separator, standard_csv
from pylme4gm.files.formats.tabs_and_spaces import mixed_width, tabs_as_spaces, with_tabs_only
from pylme4gm.files.source.encoding import to_utf8
from pylme4gm.files.source.read_request import ReadRequest, Table
from pylme4gm.files.typed_cells.cell_column import Cells
from pylme4gm.files.typed_cells.column_types import build_table
from pylme4gm.files.typed_cells.decimal_mark import looks_numeric
from pylme4gm.files.typed_cells.header import SAMPLE_ROWS, column_names, filled, find_header
from pylme4gm.notices import add_warning

_HEAD_BYTES = 2**20
_FEW_NUMBERS, _FEW_LABELS = 0.2, 0.6  # distinct cells, as a share of the first rows
_ANY_BLANKS = ""  # R's sep for any run of tabs and spaces
_CODE_FENCE = re.compile(rb"\A\s*```\w*(?=[\r\n])|(?<=[\r\n])```\s*\Z")
_EXCEL_HINT = re.compile(rb'"?sep=(.)"?\r?\n')


def _plain_lines(request: ReadRequest) -> tuple[bytes, str, str | None]:
    """The text as UTF-8, its encoding, and the separator if sep= or Excel's "sep=;" line gives one.

    The text has one kind of line end, and lacks what editors and spreadsheets put around a table.
    """
    content, encoding = to_utf8(request)
    content = content.rstrip(b"\x1a")
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    if content[:1000].lstrip().startswith(b"```"):
        content = _CODE_FENCE.sub(b"", content)
    if hint := _EXCEL_HINT.match(content):
        return b"\n" + content[hint.end() :], encoding, request.sep or hint[1].decode()
    return content, encoding, request.sep


def _after_lines(content: bytes, count: int) -> int:
    """The position after the first `count` lines."""
    end = 0
    for _ in range(count):
        end = content.find(b"\n", end) + 1 or len(content)
    return end


class _Body:
    """The rows under the header, in columns of equal length."""

    def __init__(self, content: bytes, start: int, first_line: int, request: ReadRequest) -> None:
        self.request, self.sep, self.data = request, request.sep or ",", memoryview(content)[start:]
        quoted = content.find(b'"', start) >= 0
        spaced = self.sep == " " and any(content.find(gap, max(start - 1, 0)) >= 0 for gap in (b"  ", b"\n "))
        ends = None
        if self.sep.isascii() and not spaced:
            ends = quoted_line_ends(self.data, self.sep) if quoted else np.zeros(0, np.intp)
        if ends is None:  # Arrow cannot parse it as it is
            self.data, self.sep = standard_csv(str(self.data, "utf-8"), self.sep, first_line, request.name), ","
            ends = quoted_line_ends(self.data, ",")
        assert ends is not None
        self._first_line, self._quoted_ends = first_line, ends
        # A block that stays in the processor's cache is parsed sooner, but each must hold whole rows.
        is_short = not len(ends) and content.find(b"\n", start, start + _HEAD_BYTES // 64) >= 0
        self._block = _HEAD_BYTES if is_short else 4 * _HEAD_BYTES

    def lines(self, count: int) -> Array:
        """The line on which each record starts."""
        lines = np.arange(self._first_line, self._first_line + count, dtype=np.int32)
        if len(self._quoted_ends):
            lines += np.searchsorted(self._quoted_ends - np.arange(len(self._quoted_ends)), np.arange(count))
        return lines

    def parse(self, repeating: list[bool]) -> tuple[list[Any], dict[int, list[str]]]:
        """The rows of the usual length, as columns, and the others by their place. `repeating` columns are encoded."""
        ragged: dict[int, list[str]] = {}

        def set_aside(row: Any) -> str:
            ragged[row.number - 1] = row.text
            return "skip"

        encoded = pa.dictionary(pa.int32(), pa.string())
        types = {str(k): encoded if repeats else pa.string() for k, repeats in enumerate(repeating)}
        with self.request.damage_reported("delimited text", "Check its separator and its quotes."):
            table = csv.read_csv(
                pa.BufferReader(pa.py_buffer(self.data)),
                csv.ReadOptions(column_names=list(types), use_threads=False, block_size=self._block),
                csv.ParseOptions(
                    delimiter=self.sep,
                    newlines_in_values=len(self._quoted_ends) > 0,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                csv.ConvertOptions(column_types=types, check_utf8=False, null_values=[]),
                memory_pool=pa.system_memory_pool(),
            )
        rows = (row for row, _ in records("\n".join(map(str, ragged.values())), self.sep, 1, self.request.name))
        return table.columns, dict(zip(ragged, rows, strict=False))


def _cells(column: Any, extra: list[str], order: Array | None) -> Cells:
    """A parsed column, with the `extra` cells of the ragged rows put back in their places."""
    if order is not None:
        added = pa.array(extra, pa.string())
        column = pa.chunked_array([*column.chunks, added.dictionary_encode() if column.type != pa.string() else added])
    array = column.combine_chunks(pa.system_memory_pool())
    array = array if order is None else array.take(order)
    cells = Cells(array) if array.type == pa.string() else Cells(array.dictionary, array.indices.to_numpy())
    return cells.cleaned()


def _too_long(line: int, cells: int, names: int, request: ReadRequest) -> DataError:
    return DataError(
        f"{request.name}, line {line}: {cells} cells under a header of {names}. Put quotes around a value that "
        "contains the separator, name every column, or set sep=."
    )


def _has_row_names(names: list[str], sample: list[list[str]], quoted: bool, sep: str) -> bool:
    """Whether each row starts with a row name, which R's write.table leaves without a heading.

    Decimal commas also make a comma-separated row too long, so there the names must be 1, 2, 3 and so on.
    """
    rows = [row for row in sample if filled(row)]
    if not rows or any(len(row) != len(names) + 1 for row in rows) or len({row[0] for row in rows}) < len(rows):
        return False
    if sep == "," and not quoted:
        digits = [
            all(row[k].strip().lstrip("-").isdigit() or row[k] in ("", "NA") for row in rows)
            for k in range(len(names) + 1)
        ]
        numbered = [row[0] for row in rows] == [str(k + 1) for k in range(len(rows))]
        return (
            numbered
            and not any(a and b for a, b in zip(digits[1:], digits[2:], strict=False))
            and all(row[-1] for row in rows)
        )
    return any(row[-1].strip() for row in rows) and (quoted or all(row[-1].strip() for row in rows))


def _repeating(sample: list[list[str]], width: int) -> list[bool]:
    """Whether each column has so few distinct cells that it is quicker to type those than to type every row."""
    columns = islice(chain(zip_longest(*sample, fillvalue=""), repeat(("",))), width)
    return [
        len(set(cells)) < len(sample) * (_FEW_NUMBERS if looks_numeric(cells[-1]) else _FEW_LABELS) for cells in columns
    ]


def _columns(
    body: _Body, names: list[str], sample: list[list[str]], request: ReadRequest
) -> tuple[list[Cells], Array, Array]:
    """The columns, each row's line, and the rows that are shorter than the header."""
    named = max(k for k, name in enumerate(names) if name) + 1
    lengths = Counter(len(row) for row in sample if filled(row))
    width = max(named, lengths.most_common(1)[0][0] if lengths else 0)
    if width > limits.INPUT_COLUMNS:
        raise DataError(f"{request.name} has {width:,} columns; the limit is {limits.INPUT_COLUMNS:,}. Check sep=.")
    while True:
        columns, ragged = body.parse(_repeating(sample, width))
        if width >= len(names) or not any(filled(row[width:]) for row in ragged.values()):
            break
        width = len(names)
    count = len(columns[0]) + len(ragged)
    lines, order = body.lines(count), None
    request.check_size(4.0 * count * width if ragged else 0)
    if ragged:
        order = np.argsort(np.append(np.delete(np.arange(count), list(ragged)), list(ragged)), kind="stable")
    cells = [
        _cells(columns.pop(0), [row[k] if k < len(row) else "" for row in ragged.values()], order) for k in range(width)
    ]
    long = {k: len(row) for k, row in ragged.items() if filled(row[len(names) :])}
    for column in cells[len(names) :]:
        long |= {int(k): width for k in np.flatnonzero(column.filled)[:1] if k not in long}
    if long:
        raise _too_long(lines[min(long)], long[min(long)], len(names), request)
    return cells[: len(names)], lines, lines[[k for k, row in ragged.items() if len(row) < named]]


def _head_size(content: bytes) -> int:
    return min(max(_after_lines(content, 3 * SAMPLE_ROWS), 2**16), 4 * _HEAD_BYTES)


def _with_one_separator(content: bytes, sep: str | None, file: str) -> tuple[bytes, str, str]:
    """The text with a single kind of separator, that separator, and R's name for the file's own."""
    if sep is None:
        head = content[: _head_size(content)].decode("utf-8", "ignore")[:200_000]
        sep = separator(head)
        if width := mixed_width(content, head, sep):
            add_warning(
                f"{file} mixes tabs and spaces, and both were taken as separators. If only tabs are, set sep='tab'."
            )
            return with_tabs_only(content, width), "\t", _ANY_BLANKS
    return (tabs_as_spaces(content), sep, _ANY_BLANKS) if sep == " " else (content, sep, sep)


def _header(content: bytes, sep: str, file: str) -> tuple[list[str], int, int, list[list[str]]]:
    """The column names, the number of lines above them, their own last line, and a sample of the rows below."""
    size = _head_size(content)
    head = content[:size].decode("utf-8", "ignore")
    first = list(islice(records(head, sep, 1, file, strict=False), 3 * SAMPLE_ROWS))
    first = first[:-1] if len(content) > size and len(first) > 1 else first  # the last may be cut short
    header = find_header([row for row, _ in first])
    if header is None:
        raise DataError(f"{file} is empty. Give a table with a header row.")
    skip, last = first[header - 1][1] if header else 0, first[header][1]
    start, sample = _after_lines(content, last), [row for row, _ in first[header + 1 :]]
    list(records(content[:start].decode(), sep, 1, file))  # the quotes above the body must be sound too
    names = column_names(first[header][0], skip + 1, file)
    if start == len(content):
        raise DataError(f"{file} has a header but no rows of data.")
    quoted = content.startswith(b'"', _after_lines(content, skip)) and content.startswith(b'"', start)
    return ["", *names] if _has_row_names(names, sample, quoted, sep) else names, skip, last, sample


def read_delimited(request: ReadRequest) -> Table:
    """The table of a text file. Each form of the text is deleted once the next is made, to spare memory."""
    content, encoding, sep = _plain_lines(request)
    content, sep, sep_in_r = _with_one_separator(content, sep, request.name)
    request = replace(request, sep=sep)
    names, skip, last_line, sample = _header(content, sep, request.name)
    body = _Body(content, _after_lines(content, last_line), last_line + 1, request)
    del content
    columns, lines, short = _columns(body, names, sample, request)
    del body
    frame, notation = build_table(names[: len(columns)], columns, lines, request, short)
    return frame, {"encoding": encoding, "sep": sep_in_r, "skip": skip, **notation}
