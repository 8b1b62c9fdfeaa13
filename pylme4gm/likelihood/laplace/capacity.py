"""Whether a model's random terms suit the blocked factor, and whether any factor of them fits in memory."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse

from pylme4gm.errors import DataError
from pylme4gm.likelihood.design.model_arrays import Term
from pylme4gm.likelihood.laplace.random_design import GroupingFactor, grouping_factors

# Up to this q2^3 for each row, a search with a dense complement is quicker than lme4's with however sparse a one.
_DENSE_WORK = 200_000
_DENSE_COPIES = 8  # of the complement, alive at once in a search
_ROW_ARRAYS = 12  # numbers for each of a row's random columns, the same
_SPARSE_BYTES = 12  # for each cell of lme4's factor
_FULL = 0.3  # a complement whose envelope has this share of its cells is quicker dense
_SMALL = 0.05  # a factor with under this share of the complement's columns
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> float:
    """The machine's memory, or the container's if that is less. Infinite where neither can be read."""
    sizes = [np.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _MEMORY_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def _complement_columns(factors: list[GroupingFactor]) -> int:
    return factors[-1].effects.stop - factors[0].effects.stop


def _dense_bytes(factors: list[GroupingFactor]) -> float:
    by_row = _ROW_ARRAYS * factors[-1].columns.stop * len(factors[0].codes)
    return 8.0 * (_DENSE_COPIES * _complement_columns(factors) ** 2 + by_row)


def _filled_share(factors: list[GroupingFactor]) -> float:
    """Roughly the share of the complement's cells that a sparse factor fills.

    It is the envelope of the other factors' levels, linked through the first's, in reverse Cuthill-McKee order. A small
    factor is left out: it may link everything, but a sparse factor puts it last, where it fills little.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and rarely needed

    first, columns = factors[0], _complement_columns(factors)
    others = [factor for factor in factors[1:] if factor.width * factor.levels >= _SMALL * columns] or factors[1:]
    starts = np.cumsum([0, *(factor.levels for factor in others)])
    level = np.concatenate([start + factor.codes for start, factor in zip(starts, others, strict=False)])
    first_level, count = np.tile(first.codes, len(others)), starts[-1]
    links = sparse.csr_matrix((np.ones(len(level), bool), (level, count + first_level)), (count + first.levels,) * 2)
    order = reverse_cuthill_mckee(links + links.T, symmetric_mode=True)
    order = order[order < count]
    widths = np.repeat([factor.width for factor in others], np.diff(starts))[order]
    first_column, rank = np.cumsum(widths) - widths, np.argsort(order)[level]
    earliest_by_first, earliest = np.full(first.levels, count), np.arange(count)
    np.minimum.at(earliest_by_first, first_level, rank)
    np.minimum.at(earliest, rank, earliest_by_first[first_level])
    return 2 * float(widths @ (first_column - first_column[earliest])) / columns**2


def dense_fits_in_memory(terms: Sequence[Term]) -> bool:
    """Whether there is room for a search with a dense complement."""
    return _dense_bytes(grouping_factors(terms)) <= memory_bytes()


def suits_blocked_factor(terms: Sequence[Term]) -> bool:
    """Whether a dense complement fits in memory and is quicker than lme4's sparse factor."""
    factors = grouping_factors(terms)
    if not dense_fits_in_memory(terms):
        return False
    return _complement_columns(factors) ** 3 <= _DENSE_WORK * len(factors[0].codes) or _filled_share(factors) > _FULL


def check_memory(terms: Sequence[Term]) -> None:
    """Raise `DataError` if the random effects' information is so full that even a sparse factor exceeds the memory."""
    factors, memory = grouping_factors(terms), memory_bytes()
    if len(factors) < 2 or dense_fits_in_memory(terms):
        return
    share = _filled_share(factors)
    needed = _SPARSE_BYTES * share * _complement_columns(factors) ** 2 / 2
    if share > _FULL and needed > memory:
        sizes = ", and ".join(f"{terms[factor.terms[0]].name} has {factor.levels:,} levels" for factor in factors)
        raise DataError(
            f"The model is too large for memory: {sizes}. Crossed as they are, their Cholesky factor needs about "
            f"{needed / 1e9:,.1f} GB, and there is {memory / 1e9:,.1f} GB in all. Use fewer levels or random columns "
            f"for {terms[factors[1].terms[0]].name}, or a machine with more memory."
        )
