"""How rows fall into groups and units, and the blocks in which the likelihood works through them.

A *group* is a level of the finest grouping factor, and a *unit* a level of the outermost; units are
independent. With one factor they are the same, and with none each row is both. The *inner* effects belong
to a group and the *outer* ones to a unit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.families import Array
from pylme4gm.likelihood.arrays import Model

MOST_COLUMNS = 3  # the nodes of a product rule grow as a power of this


def parents(fine: Array, coarse: Array) -> Array | None:
    """Each fine level's coarse level, or None if some fine level lies in several."""
    parent = np.zeros(fine.max() + 1, dtype=np.intp)
    parent[fine] = coarse
    return parent if np.array_equal(parent[fine], coarse) else None


@dataclass(frozen=True, kw_only=True)
class Nesting:
    group: Array
    """(N,) each row's group."""
    unit: Array
    """(N,) each row's unit."""
    inner: list[int]
    """The terms on the finest factor."""
    outer: list[int]
    """The terms on the other factor, if there is one."""


def find_nesting(model: Model) -> Nesting | None:
    """None for crossed factors, more than two, or too many columns. Nesting is a fact of the data."""
    terms = model.terms
    if not terms:
        rows = np.arange(len(model.y))
        return Nesting(group=rows, unit=rows, inner=[], outer=[])
    counts = [len(term.levels) for term in terms]
    if sum(term.width for term in terms) > MOST_COLUMNS or len(set(counts)) > 2:
        return None
    inner = [k for k, count in enumerate(counts) if count == max(counts)]
    outer = [k for k in range(len(terms)) if k not in inner]
    pairs = [(inner[0], k) for k in inner[1:] + outer[:1]] + [(outer[0], k) for k in outer[1:]]
    if any(parents(terms[fine].codes, terms[coarse].codes) is None for fine, coarse in pairs):
        return None
    return Nesting(group=terms[inner[0]].codes, unit=terms[(outer or inner)[0]].codes, inner=inner, outer=outer)


def run_starts(codes: Array) -> Array:
    """Where each run of equal codes starts."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1]]))


@dataclass(frozen=True, kw_only=True)
class Block:
    """n rows of k groups in s whole units, sorted. Arrays have their long axis last."""

    rows: Array
    """(n,) positions in the model."""
    group: Array
    """(n,) from 0 to k - 1."""
    unit: Array
    """(k,) from 0 to s - 1."""
    X: Array
    """(p, n) in the orthogonal basis."""
    Z: Array
    """(d, n) whitened, with the inner columns first."""
    y: Array
    trials: Array
    offset: Array

    @cached_property
    def group_starts(self) -> Array:
        return run_starts(self.group)

    @cached_property
    def unit_starts(self) -> Array:
        return run_starts(self.unit)

    @cached_property
    def prior_share(self) -> Array:
        """(k,) each group's share of its unit's prior."""
        return 1 / np.bincount(self.unit)[self.unit]

    def by_group(self, values: Array) -> Array:
        return values if len(self.unit) == len(self.group) else np.add.reduceat(values, self.group_starts, axis=-1)

    def by_unit(self, values: Array, axis: int = -1) -> Array:
        return values if len(self.unit_starts) == len(self.unit) else np.add.reduceat(values, self.unit_starts, axis)

    def pooled(self, values: Array) -> Array:
        """For each group, the sum over its unit."""
        return self.by_unit(values)[..., self.unit]

    def summing(self, columns: Array) -> sparse.csc_array:
        """(q k, n): sums rows by group, times each of the (q, n) columns."""
        count, n, k = len(columns), len(self.group), len(self.unit)
        cells = (self.group[:, None] + k * np.arange(count)).astype(np.int32)
        steps = np.arange(n + 1, dtype=np.int32) * np.int32(count)
        return sparse.csc_array((columns.T.ravel(), cells.ravel(), steps), shape=(count * k, n))

    def split(self, size: int) -> list[tuple[slice, slice, "Block"]]:
        """Blocks of about `size` rows, each with its rows and groups in this one."""
        n, k = len(self.group), len(self.unit)
        if n <= size:
            return [(slice(0, n), slice(0, k), self)]
        group_ends, row_ends = np.append(self.unit_starts, k), np.append(self.group_starts[self.unit_starts], n)
        cuts = np.unique(np.searchsorted(row_ends, np.linspace(0, n, -(-n // size) + 1)))
        parts = []
        for first, last in zip(cuts[:-1], cuts[1:], strict=True):
            rows, groups = slice(row_ends[first], row_ends[last]), slice(group_ends[first], group_ends[last])
            block = Block(
                rows=self.rows[rows],
                group=self.group[rows] - groups.start,
                unit=self.unit[groups] - first,
                X=self.X[:, rows],
                Z=self.Z[:, rows],
                y=self.y[rows],
                trials=self.trials[rows],
                offset=self.offset[rows],
            )
            parts.append((rows, groups, block))
        return parts

    def keeping(self, units: Array) -> "Block":
        """With only the units that are marked."""
        groups = units[self.unit]
        rows = groups[self.group]
        return Block(
            rows=self.rows[rows],
            group=(np.cumsum(groups) - 1)[self.group[rows]],
            unit=(np.cumsum(units) - 1)[self.unit[groups]],
            X=self.X[:, rows],
            Z=self.Z[:, rows],
            y=self.y[rows],
            trials=self.trials[rows],
            offset=self.offset[rows],
        )


def sorted_block(
    *, group: Array, unit: Array, X: Array, Z: Array, y: Array, trials: Array, offset: Array, basis: Array
) -> Block:
    """Rows in any order, by unit and then group. X is (n, p), before the basis, and Z is (d, n)."""
    order = np.argsort(unit * (group.max() + 1) + group, kind="stable")
    starts = run_starts(group[order])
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
