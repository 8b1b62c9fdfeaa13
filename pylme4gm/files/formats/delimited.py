"""CSV and its relatives. The layout is found on the first rows, and Arrow parses the rest as text."""

import re
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.errors import DataError
from pylme4gm.files.formats.csv_dialect import quoted_line_ends, records, separator, standard_csv
from pylme4gm.files.formats.tabs_and_spaces import mixed_width, tabs_as_spaces, with_tabs_only
from pylme4gm.files.source.encoding import to_utf8
from pylme4gm.files.source.read_request import ReadRequest
from pylme4gm.files.typed_cells.cell_column import Cells
from pylme4gm.files.typed_cells.column_types import build_table
from pylme4gm.files.typed_cells.header import SAMPLE_ROWS, column_names, filled, find_header

_HEAD_BYTES = 2**20
_CODE_FENCE = re.compile(rb"\A\s*```\w*(?=[\r\n])|(?<=[\r\n])```\s*\Z")
_EXCEL_HINT = re.compile(rb'"?sep=(.)"?\r?\n')


def _plain_lines(reading: ReadRequest) -> bytes:
    """With one kind of line end, and without what editors and spreadsheets put around a table."""
    content = to_utf8(reading).rstrip(b"\x1a")
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    if content[:1000].lstrip().startswith(b"```"):
        content = _CODE_FENCE.sub(b"", content)
    if hint := _EXCEL_HINT.match(content):
        reading.sep = reading.sep or hint[1].decode()
        content = b"\n" + content[hint.end() :]
    return content


def _after_lines(content: bytes, count: int) -> int:
    end = 0
    for _ in range(count):
        end = content.find(b"\n", end) + 1 or len(content)
    return end


class _Body:
    """The rows under the header, in columns of equal length."""

    def __init__(self, content: bytes, start: int, first_line: int, reading: ReadRequest) -> None:
        self.reading, self.sep, self.data = reading, reading.sep or ",", memoryview(content)[start:]
        quoted = content.find(b'"', start) >= 0
        spaced = self.sep == " " and any(content.find(gap, max(start - 1, 0)) >= 0 for gap in (b"  ", b"\n "))
        ends = (
            None
            if spaced or not self.sep.isascii()
            else quoted_line_ends(self.data, self.sep)
            if quoted
            else np.zeros(0, np.intp)
        )
        if ends is None:
            self.data, self.sep = standard_csv(str(self.data, "utf-8"), self.sep, first_line, reading.name), ","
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
        others: dict[int, list[str]] = {}

        def set_aside(row: Any) -> str:
            others[row.number - 1] = row.text
            return "skip"

        encoded = pa.dictionary(pa.int32(), pa.string())
        types = {str(k): encoded if repeats else pa.string() for k, repeats in enumerate(repeating)}
        with self.reading.damage_reported("delimited text", "Check its separator and its quotes."):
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
        rows = (row for row, _ in records("\n".join(map(str, others.values())), self.sep, 1, self.reading.name))
        return table.columns, dict(zip(others, rows, strict=False))


def _cells(column: Any, extra: list[str], order: Array | None) -> Cells:
    """With the cells of the rows that were set aside, in their places."""
    if order is not None:
        added = pa.array(extra, pa.string())
        column = pa.chunked_array([*column.chunks, added.dictionary_encode() if column.type != pa.string() else added])
    array = column.combine_chunks(pa.system_memory_pool())
    array = array if order is None else array.take(order)
    cells = Cells(array) if array.type == pa.string() else Cells(array.dictionary, array.indices.to_numpy())
    return cells.cleaned()


def _too_long(line: int, cells: int, names: int, reading: ReadRequest) -> DataError:
    return DataError(
        f"{reading.name}, line {line}: {cells} cells under a header of {names}. Put quotes around a value that "
        "contains the separator, name every column, or set sep=."
    )


def _has_row_names(names: list[str], sample: list[list[str]], quoted: bool, sep: str) -> bool:
    """R's write.table leaves its row names without a heading. With commas, so would a file with decimal commas."""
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


def _columns(
    body: _Body, names: list[str], sample: list[list[str]], reading: ReadRequest
) -> tuple[list[Cells], Array, Array]:
    """The columns, each row's line, and the rows that are shorter than the header."""
    named = max(k for k, name in enumerate(names) if name) + 1
    lengths = Counter(len(row) for row in sample if filled(row))
    width = max(named, lengths.most_common(1)[0][0] if lengths else 0)
    if width > limits.INPUT_COLUMNS:
        raise DataError(f"{reading.name} has {width:,} columns; the limit is {limits.INPUT_COLUMNS:,}. Check sep=.")
    while True:
        distinct = [len({row[k] for row in sample if k < len(row)}) for k in range(width)]
        columns, others = body.parse([count < 0.6 * len(sample) for count in distinct])
        if width >= len(names) or not any(filled(row[width:]) for row in others.values()):
            break
        width = len(names)
    count = len(columns[0]) + len(others)
    lines, order = body.lines(count), None
    reading.check_size(4.0 * count * width if others else 0)
    if others:
        order = np.argsort(np.append(np.delete(np.arange(count), list(others)), list(others)), kind="stable")
    cells = [
        _cells(columns.pop(0), [row[k] if k < len(row) else "" for row in others.values()], order) for k in range(width)
    ]
    long = {k: len(row) for k, row in others.items() if filled(row[len(names) :])}
    for column in cells[len(names) :]:
        long |= {int(k): width for k in np.flatnonzero(column.filled)[:1] if k not in long}
    if long:
        raise _too_long(lines[min(long)], long[min(long)], len(names), reading)
    del names[width:]
    return cells[: len(names)], lines, lines[[k for k, row in others.items() if len(row) < named]]


def _head_size(content: bytes) -> int:
    return min(max(_after_lines(content, 3 * SAMPLE_ROWS), 2**16), 4 * _HEAD_BYTES)


def _with_one_separator(content: bytes, reading: ReadRequest) -> tuple[bytes, str, bool]:
    """The text, its separator, and whether that was found to be a mixture of tabs and spaces."""
    head = content[: _head_size(content)].decode("utf-8", "ignore")[:200_000]
    sep = reading.sep or separator(head)
    if reading.sep is None and (width := mixed_width(content, head, sep)):
        return with_tabs_only(content, width), "\t", True
    return tabs_as_spaces(content) if sep == " " else content, sep, False


def read_delimited(reading: ReadRequest) -> pd.DataFrame:
    content, sep, is_mixed = _with_one_separator(_plain_lines(reading), reading)
    if is_mixed:
        reading.notes.append(
            f"{reading.name} mixes tabs and spaces, and both were taken as separators. If only tabs are, set sep='tab'."
        )
    reading.sep, reading.found["sep"] = sep, "" if is_mixed or sep == " " else sep  # R's name for any run of blanks
    size = _head_size(content)
    head = content[:size].decode("utf-8", "ignore")
    first = list(islice(records(head, sep, 1, reading.name, strict=False), 3 * SAMPLE_ROWS))
    first = first[:-1] if len(content) > size and len(first) > 1 else first  # the last may be cut short
    header = find_header([row for row, _ in first])
    if header is None:
        raise DataError(f"{reading.name} is empty. Give a table with a header row.")
    skip, last = first[header - 1][1] if header else 0, first[header][1]
    start, sample = _after_lines(content, last), [row for row, _ in first[header + 1 :]]
    list(records(content[:start].decode(), sep, 1, reading.name))  # the quotes above the body must be sound too
    names = column_names(first[header][0], skip + 1, reading.name)
    if start == len(content):
        raise DataError(f"{reading.name} has a header but no rows of data.")
    quoted = content.startswith(b'"', _after_lines(content, skip)) and content.startswith(b'"', start)
    if _has_row_names(names, sample, quoted, sep):
        names.insert(0, "")
    body = _Body(content, start, last + 1, reading)
    del content
    columns, lines, short = _columns(body, names, sample, reading)
    del body
    reading.found["skip"] = skip
    return build_table(names, columns, lines, reading, short)
