"""Guessing a decimal point or a decimal comma, and parsing numbers with either and with marks between thousands."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError
from pylme4gm.files.typed_cells.cell_column import characters, flags, offsets_of
from pylme4gm.files.typed_cells.spellings import twins

_SPACES = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_SAMPLE = 200
_LONGEST_WHOLE = 18  # digits that a 64-bit integer always holds


def _pattern(decimal: str) -> str:
    """The regular expression for a number with this decimal mark."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER[decimal]}{_SPACES}][0-9]{{3}})+"
    return rf"[-+−]?(?:(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf)"


_PATTERNS = {decimal: re.compile(_pattern(decimal)) for decimal in _OTHER}
ANY_NUMBER = f"^(?:{_pattern('.')}|{_pattern(',')})$"


def looks_numeric(cell: object) -> bool:
    """Whether the cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and not isinstance(cell, bool)
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def possible_values(cell: object) -> set[float]:
    """The numbers that one cell could be."""
    if not isinstance(cell, str):
        return {float(cell)} if isinstance(cell, int | float) else set()
    plain = (
        re.sub(f"[{_OTHER[mark]}{_SPACES}]", "", cell) for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)
    )
    return {float(text.replace(",", ".").replace("−", "-")) for text in plain}


def _signs_of(texts: pa.Array) -> set[str]:
    """The bytes other than digits that occur in the texts, each as a character."""
    joined = characters(texts)
    signs = {sign for sign in "-.," if sign.encode() in joined}
    codes = np.frombuffer(joined, np.uint8)
    if len(codes) and (codes.min() < ord(",") or codes.max() > ord("9") or b"/" in joined):
        signs |= set(joined.translate(None, b"0123456789-.,").decode("latin-1"))
    return signs


class Numerals:
    """A column's texts, none of them missing, that may be numbers. A sample rules a mark out; all must fit it."""

    def __init__(self, texts: pa.Array, decimal: str | None) -> None:
        self.texts = texts
        self._values: dict[str, Any] = {}
        self._signs = _signs_of(texts)
        sample = texts[:_SAMPLE].to_pylist()
        self.marked = not self._signs.isdisjoint(_OTHER)
        """Whether the decimal mark matters."""
        tried = [decimal or "."] if decimal or not self.marked else list(_OTHER)
        self.marks = [mark for mark in tried if all(map(_PATTERNS[mark].fullmatch, sample)) and self._fits(mark)]
        """The decimal marks under which all the texts are numbers."""
        if self.marks and self._has_codes():
            self.marks = []

    def _has_codes(self) -> bool:
        """Whether some text is a label made of digits: "007", or a number too long to hold exactly."""
        if not len(self.texts):
            return False
        ends = offsets_of(self.texts)
        lengths, first = np.diff(ends), np.frombuffer(self.texts.buffers()[2], np.uint8).take(ends[:-1])
        suspect = (lengths > _LONGEST_WHOLE) | ((first == ord("0")) & (lengths > 1))
        return bool(suspect.any() and (suspect & flags(compute.ascii_is_decimal(self.texts))).any())

    def _fits(self, mark: str) -> bool:
        """Whether every text is a number under this mark. If so, the numbers are kept for `values`."""
        texts = self.texts
        if self._signs - {"-", "e", "E", mark}:  # not in the form that Arrow reads
            if not compute.all(compute.match_substring_regex(texts, f"^(?:{_PATTERNS[mark].pattern})$")).as_py():
                return False
            texts = compute.replace_substring(
                compute.replace_substring_regex(texts, f"[{_OTHER[mark]}{_SPACES}]|^[+]", ""), "−", "-"
            )
        signs = self._signs if texts is self.texts else _signs_of(texts)
        if mark == "," and "," in signs:
            texts = compute.replace_substring(texts, ",", ".")
        whole = signs <= {"-"} and np.diff(offsets_of(texts)).max(initial=0) <= _LONGEST_WHOLE
        try:
            self._values[mark] = compute.cast(texts, pa.int64() if whole else pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return False
        return True

    def values(self, mark: str | None) -> Array:
        return self._values[mark if mark in self.marks else self.marks[0]]

    @cached_property
    def example(self) -> str:
        """A text with a point or comma, for a message; if possible one that can be only one number."""
        marked = self.texts.filter(compute.match_substring_regex(self.texts, "[.,]"))[: 50 * _SAMPLE].to_pylist()
        return next((text for text in marked if len(possible_values(text)) == 1), marked[0])

    def twins(self, mark: str | None) -> list[str] | None:
        """Two spellings of one number, such as 1.1 and 1.10."""
        mark = mark if mark in self.marks else self.marks[0]
        return twins(self.texts, self.values(mark), mark, not self._signs - {"-", mark})


def guess_decimal_mark(columns: Mapping[str, Numerals], sep: str | None, file: str) -> str | None:
    """The file's decimal mark, "." or ","; None if no number depends on it.

    A column that can be read only one way (1,5) decides for those that can be read both (1,234). With no such
    column, the mark is the usual one for the separator: a comma with semicolons, otherwise a point. Evidence that
    conflicts, or is lacking, is an error that asks for decimal=.
    """
    votes = {
        column.marks[0]: name
        for name, column in list(columns.items())[::-1]
        if column.marked and len(column.marks) == 1
    }
    remedy = "Set decimal='.' or decimal=','."

    def shown(name: str) -> str:
        return f"{columns[name].example!r} in column {name!r}"

    if len(votes) > 1:
        raise DataError(
            f"{file} has both decimal marks: {shown(votes['.'])}, and {shown(votes[','])}. {remedy} The column with "
            "the other one is then text."
        )
    voted, usual = next(iter(votes), None), "," if sep == ";" else "."
    for name, column in columns.items():
        if len(column.marks) < 2:
            continue
        written = "." if "." in column.example else ","
        if voted is None and written != usual:
            raise DataError(
                f"{file}, column {name!r}: {column.example!r} could be a fraction or a number of thousands, and "
                f"nothing else in the file shows which. {remedy}"
            )
        # One remark such as 2,3 must not turn the file's own usual fractions into thousands.
        if voted is not None and voted != written == usual:
            raise DataError(
                f"{file}: {shown(name)} reads as a fraction, but would be thousands by the mark of "
                f"{shown(votes[voted])}. {remedy}"
            )
    return voted or (usual if any(len(column.marks) > 1 for column in columns.values()) else None)
