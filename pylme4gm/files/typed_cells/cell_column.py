"""A column of cells, as a text file or a worksheet holds them, in Arrow arrays."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from pylme4gm.arrays import Array
from pylme4gm.data.columns import tidy_text

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_ESCAPED_SPACE = re.compile("_x000([9AD])_", re.IGNORECASE)  # as Excel writes tabs and line ends
_UNTIDY = r"(?i)[^ -~]|_x000"


def is_plain(text: str) -> bool:
    """Whether it needs no cleaning but of the spaces around it."""
    return text.isascii() and text.isprintable() and "_x000" not in text


def clean(cell: Any) -> Any:
    """The cell without padding or invisible characters; empty text for None."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if is_plain(cell):
        return cell.strip()
    return tidy_text(_ESCAPED_SPACE.sub(lambda match: chr(int(match[1], 16)), cell).translate(_INVISIBLE))


def flags(array: pa.Array) -> Array:
    return array.to_numpy(zero_copy_only=False)


def offsets_of(texts: pa.Array) -> Array:
    """(n + 1,) where each of n texts starts in Arrow's buffer, and where the last ends."""
    return np.frombuffer(texts.buffers()[1], np.int32)[texts.offset : texts.offset + len(texts) + 1]


def characters(texts: pa.Array) -> bytes:
    """All the texts, end to end."""
    if not len(texts) or texts.buffers()[2] is None:
        return b""
    ends = offsets_of(texts)
    return texts.buffers()[2][ends[0] : ends[-1]].to_pybytes()


def _cleaned(texts: pa.Array) -> pa.Array:
    """`clean` for a whole array. Only the texts that need more than trimming pass through Python."""
    joined = characters(texts)
    codes = np.frombuffer(joined, np.uint8)
    if not len(codes):
        return texts
    low, high = codes.min(), codes.max()
    if low < 32 or high > 126 or b"_x000" in joined:
        untidy = compute.match_substring_regex(texts, _UNTIDY)
        distinct = texts.filter(untidy).dictionary_encode()
        tidy = pa.array(list(map(clean, distinct.dictionary.to_pylist())), pa.string()).take(distinct.indices)
        texts = compute.replace_with_mask(texts, untidy, tidy)
    return compute.ascii_trim_whitespace(texts) if low <= 32 else texts


@dataclass(frozen=True)
class Cells:
    """A column's cells as D entries: its distinct values or, where those are many, one for each row."""

    texts: pa.Array
    codes: Array | None = None
    """Each row's entry; None if each has its own."""
    numbers: Array | None = None
    """(D,) where a worksheet holds a number as a number; elsewhere NaN. Its text is then empty."""
    are_durations: bool = False
    """Whether those numbers are days, to be given as durations."""

    def cleaned(self) -> "Cells":
        return replace(self, texts=_cleaned(self.texts))

    def by_row(self, entries: Array) -> Array:
        """The rows' values, from (D,) values of the entries."""
        return entries if self.codes is None else entries[self.codes]

    @cached_property
    def has_letters(self) -> bool:
        codes = np.frombuffer(characters(self.texts), np.uint8)
        return bool(
            len(codes) and codes.max() > ord("9") and characters(self.texts).translate(None, b"0123456789.,+-eE")
        )

    @property
    def filled(self) -> Array:
        has_text = np.diff(offsets_of(self.texts)) > 0
        return self.by_row(has_text if self.numbers is None else has_text | ~np.isnan(self.numbers))

    def rows_matching(self, pattern: str) -> Array:
        matches = flags(compute.match_substring_regex(self.texts, pattern))
        return np.flatnonzero(self.by_row(matches)) if matches.any() else np.zeros(0, np.intp)

    def at(self, rows: Array) -> list[Any]:
        entries = rows if self.codes is None else self.codes[rows]
        texts = self.texts.take(entries).to_pylist()
        if self.numbers is None:
            return texts
        return [
            text if number != number else number
            for text, number in zip(texts, self.numbers[entries].tolist(), strict=True)
        ]

    def keeping(self, rows: Array) -> "Cells":
        """Only the marked rows, and the entries that they use."""
        used, codes = rows, None
        if self.codes is not None:
            used = np.bincount(self.codes[rows], minlength=len(self.texts)) > 0
            codes = (np.cumsum(used, dtype=np.int32) - 1)[self.codes[rows]]
        numbers = None if self.numbers is None else self.numbers[used]
        return replace(self, texts=self.texts.filter(used), codes=codes, numbers=numbers)
