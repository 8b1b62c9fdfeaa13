"""Two spellings of one number in a column, such as 1.1 and 1.10, which as labels are two and as numbers one."""

import numpy as np
import pyarrow as pa
from pyarrow import compute

from pylme4gm.arrays import Array
from pylme4gm.files.typed_cells.cell_column import flags, offsets_of

_FEW = 10_000  # texts, which are simply all compared
_LONGEST_DISTINCT = 15  # characters: two decimals of up to 15 digits never round to the same double
_SCATTER = 0x1E3779B97F4A7C15  # odd, so that multiplying by it keeps distinct keys distinct
_ZERO, _NINE, _MINUS = b"09-"


def _may_not_be_shortest(texts: pa.Array, mark: str, are_whole: bool, are_plain: bool) -> Array:
    """Marks each text that may not be the one shortest spelling of its number. Of two twins, one is marked."""
    ends, point = offsets_of(texts), ord(mark)
    codes, starts = np.frombuffer(texts.buffers()[2], np.uint8)[: ends[-1]], ends[:-1]
    is_negative = codes.take(starts) == _MINUS
    first = codes.take(starts + is_negative)
    if are_whole:
        marked = (first == _ZERO) & (np.diff(ends) > 1)
    else:
        second, last = codes.take(starts + is_negative + 1, mode="clip"), codes.take(ends[1:] - 1)
        marked = (first == point) | ((first == _ZERO) & (second != point)) | (last == _ZERO) | (last == point)
        marked |= np.diff(ends) > _LONGEST_DISTINCT
    if not are_plain:
        codes = codes[ends[0] :]
        others = np.flatnonzero((codes > _NINE) | ((codes < _ZERO) & (codes != _MINUS) & (codes != point)))
        marked[np.searchsorted(ends, others + ends[0], side="right") - 1] = True
    return marked


def _distinct(keys: Array) -> int:
    return int(np.count_nonzero(np.diff(np.sort(keys)))) + 1


def twins(texts: pa.Array, values: Array, mark: str, are_plain: bool) -> list[str] | None:
    """The first two texts that differ and have the same value; None if there are none.

    Among many values, two spellings of one length, such as 100 and 1e2, may be missed.
    `are_plain` says that the texts hold only digits, minus signs and the decimal `mark`.
    """
    if len(values) > _FEW:
        values = values + 0  # -0.0 becomes 0.0
        suspects = _may_not_be_shortest(texts, mark, values.dtype.kind == "i", are_plain)
        if not suspects.any():
            return None
        if suspects.mean() < 0.5:
            shares_a_value = flags(compute.is_in(values, pa.array(values[suspects])))
            texts, values = texts.filter(shares_a_value), values[shares_a_value]
    if len(values) > _FEW:
        # Sorting is quicker than hashing the texts, and two spellings of a number as a rule differ in length.
        keys = values.view(np.int64)
        if (count := _distinct(keys)) == len(keys) or count == _distinct(keys * _SCATTER + np.diff(offsets_of(texts))):
            return None
    distinct = texts.dictionary_encode()
    numbers = np.empty(len(distinct.dictionary), values.dtype)
    numbers[distinct.indices.to_numpy()] = values
    order = np.argsort(numbers, kind="stable")
    same = np.flatnonzero(numbers[order][1:] == numbers[order][:-1])
    if not len(same):
        return None
    first = same[np.argmin(order[same + 1])]
    return distinct.dictionary.take(order[first : first + 2]).to_pylist()
