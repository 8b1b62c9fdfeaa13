"""The nesting of rows in groups and units, and the sorted blocks of rows that the likelihood works through.

A *group* is a level of the finest grouping factor, and a *unit* a level of the outermost; units are
independent. With one factor they are the same, and with none each row is both. The *inner* effects belong
to a group and the *outer* ones to a unit. In (1 | site) + (1 | id), subjects are groups and sites are units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import ModelArrays

MOST_COLUMNS = 3  # the nodes of a product rule grow as a power of this


def parents(fine: Array, coarse: Array) -> Array | None:
    """Each fine level's coarse level, from two (N,) arrays of codes. None if some fine level lies in several."""
    parent = np.zeros(fine.max() + 1, dtype=np.intp)
    parent[fine] = coarse
    return parent if np.array_equal(parent[fine], coarse) else None


@dataclass(frozen=True, kw_only=True)
class Nesting:
    """Which rows share random effects, in a model with at most two grouping factors, one inside the other."""

    group: Array
    """(N,) each row's group."""
    unit: Array
    """(N,) each row's unit."""
    inner: list[int]
    """The positions in `ModelArrays.terms` of the terms on the finest factor."""
    outer: list[int]
    """Those of the terms on the other factor, if there is one."""


def find_nesting(model: ModelArrays) -> Nesting | None:
    """The model's nesting, or None for crossed factors, more than two, or more than `MOST_COLUMNS` columns.

    It is read from the rows, not from the formula: (1 | site) + (1 | id) is nested if each id keeps to one site.
    """
    terms = model.terms
    if not terms:
        rows = np.arange(len(model.y))
        return Nesting(group=rows, unit=rows, inner=[], outer=[])
    level_counts = [len(term.levels) for term in terms]
    if sum(term.width for term in terms) > MOST_COLUMNS or len(set(level_counts)) > 2:
        return None
    inner = [k for k, count in enumerate(level_counts) if count == max(level_counts)]
    outer = [k for k in range(len(terms)) if k not in inner]
    pairs = [(inner[0], k) for k in inner[1:] + outer[:1]] + [(outer[0], k) for k in outer[1:]]
    if any(parents(terms[fine].codes, terms[coarse].codes) is None for fine, coarse in pairs):
        return None
    return Nesting(group=terms[inner[0]].codes, unit=terms[(outer or inner)[0]].codes, inner=inner, outer=outer)


def _run_starts(codes: Array) -> Array:
    """The position at which each run of equal codes starts."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1]]))


@dataclass(frozen=True, kw_only=True)
class Block:
    """The data of s whole units: n rows in k groups, sorted by unit and group. Arrays have their long axis last."""

    rows: Array
    """(n,) each row's position in the model."""
    group: Array
    """(n,) each row's group, from 0 to k - 1."""
    unit: Array
    """(k,) each group's unit, from 0 to s - 1."""
    X: Array
    """(p, n) in the orthonormal basis, so that its coefficients are gamma."""
    Z: Array
    """(d, n) whitened, with the inner columns first."""
    y: Array
    trials: Array
    offset: Array

    @cached_property
    def group_starts(self) -> Array:
        """(k,) each group's first row."""
        return _run_starts(self.group)

    @cached_property
    def unit_starts(self) -> Array:
        """(s,) each unit's first group."""
        return _run_starts(self.unit)

    @cached_property
    def prior_share(self) -> Array:
        """(k,) each group's equal share of the log prior of its unit's outer effects."""
        return 1 / np.bincount(self.unit)[self.unit]

    def by_group(self, values: Array) -> Array:
        """(..., k) the sums by group of (..., n) values."""
        return values if len(self.unit) == len(self.group) else np.add.reduceat(values, self.group_starts, axis=-1)

    def by_unit(self, values: Array, axis: int = -1) -> Array:
        """The sums by unit of values that have the k groups along `axis`."""
        return values if len(self.unit_starts) == len(self.unit) else np.add.reduceat(values, self.unit_starts, axis)

    def unit_totals(self, values: Array) -> Array:
        """(..., k) for each group, the sum of the (..., k) values over its whole unit."""
        return self.by_unit(values)[..., self.unit]

    def group_sum_matrix(self, columns: Array) -> sparse.csc_array:
        """(q k, n) the matrix that sums rows by group, weighted by each of the (q, n) `columns` in turn."""
        count, n, k = len(columns), len(self.group), len(self.unit)
        indices = (self.group[:, None] + k * np.arange(count)).astype(np.int32)
        pointers = np.arange(n + 1, dtype=np.int32) * np.int32(count)
        return sparse.csc_array((columns.T.ravel(), indices.ravel(), pointers), shape=(count * k, n))

    def _take(self, rows: Array | slice, group: Array, unit: Array) -> "Block":
        """The block of these rows, with their groups and units numbered anew."""
        by_row = {name: getattr(self, name)[..., rows] for name in ("rows", "X", "Z", "y", "trials", "offset")}
        return Block(group=group, unit=unit, **by_row)

    def split(self, size: int) -> list[tuple[slice, slice, "Block"]]:
        """Blocks of whole units with about `size` rows, each after the slices of its rows and groups in this one."""
        n, k = len(self.group), len(self.unit)
        if n <= size:
            return [(slice(0, n), slice(0, k), self)]
        group_edges, row_edges = np.append(self.unit_starts, k), np.append(self.group_starts[self.unit_starts], n)
        cuts = np.unique(np.searchsorted(row_edges, np.linspace(0, n, -(-n // size) + 1)))
        blocks = []
        for first, last in zip(cuts[:-1], cuts[1:], strict=True):
            rows, groups = slice(row_edges[first], row_edges[last]), slice(group_edges[first], group_edges[last])
            blocks.append((rows, groups, self._take(rows, self.group[rows] - groups.start, self.unit[groups] - first)))
        return blocks

    def keeping(self, units: Array) -> "Block":
        """The block of the units that the (s,) mask marks."""
        groups = units[self.unit]
        rows = groups[self.group]
        return self._take(rows, (np.cumsum(groups) - 1)[self.group[rows]], (np.cumsum(units) - 1)[self.unit[groups]])


def sorted_block(
    *, group: Array, unit: Array, X: Array, Z: Array, y: Array, trials: Array, offset: Array, basis: Array
) -> Block:
    """The block of n rows that come in any order.

    `group` and `unit` are (n,) codes. X is (n, p), before `basis` is applied, and Z is (d, n), already whitened.
    """
    order = np.argsort(unit * (group.max() + 1) + group, kind="stable")
    starts = _run_starts(group[order])
    unit = unit[order[starts]]
    return Block(
        rows=order,
        group=np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order))),
        unit=np.cumsum(np.diff(unit, prepend=unit[0]) != 0),
        X=basis.T @ X[order].T,
        Z=Z.take(order, axis=1),
        y=y[order],
        trials=trials[order],
        offset=offset[order],
    )
