"""The groups that `by` defines, and the rows at which their means are predicted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column, check_labels
from pylme4gm.errors import DataError, listing
from pylme4gm.likelihood.quadrature.posterior_moments import summing_matrix
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Rows
from pylme4gm.model.typed_columns import fit_column
from pylme4gm.notices import add_warning

By = str | Sequence[str] | None
_RESULT_COLUMNS = {"n", "observed", "estimand", "estimate", "std_error", "conf_low", "conf_high"}


@dataclass(frozen=True)
class Groups:
    """The Q groups of a result, and the fitted rows in each."""

    labels: pd.DataFrame
    """A row for each of the Q groups, with the `by` columns."""
    index: Array
    """(N,) each fitted row's group, or -1 if it lacks a `by` value."""
    averaged: Array | None = None
    """(N,) the same, but a row that lacks a value of `at` has the group of the first: it is still averaged over."""

    @property
    def members(self) -> Array:
        """(N,) a group for each row that enters some mean, and -1 for the others."""
        return self.index if self.averaged is None else self.averaged

    def __len__(self) -> int:
        return len(self.labels)

    def total(self, values: Array) -> Array:
        """(Q,) the sums of (N,) values by group."""
        return np.bincount(self.index + 1, values, minlength=len(self) + 1)[1:]

    def name(self, chosen: Array) -> str:
        """The names of the groups that the (Q,) mask marks, for a message."""
        rows = self.labels[chosen].astype(str).itertuples(index=False)
        return listing([" / ".join(row) for row in rows], 4) if self.labels.shape[1] else "the data"


@dataclass(frozen=True, kw_only=True)
class Targets:
    """M rows to predict, each with its share of one group's mean."""

    rows: Rows
    group: Array
    share: Array
    """(M,) sums to one within a group; 0 for a row in no group."""
    count: int
    source: Array
    """(M,) the fitted row that each one stands for."""

    @cached_property
    def _averaging(self) -> sparse.csc_array:
        return summing_matrix(self.group, self.share, self.count)

    def average(self, values: Array) -> Array:
        """The groups' weighted means of (M,) or (M, columns) values."""
        return (
            np.bincount(self.group, self.share * values, self.count) if values.ndim == 1 else self._averaging @ values
        )

    @cached_property
    def at_mean(self) -> "Targets":
        """Every row with its group's mean covariates."""

        def mean(values: Array) -> Array:
            return self.average(values)[self.group]

        rows = self.rows
        averaged = replace(rows, X=mean(rows.X), offset=mean(rows.offset), random=[mean(z) for z in rows.random])
        return replace(self, rows=averaged)


def by_names(by: By) -> list[str]:
    """The checked names in `by`."""
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(names, Sequence | pd.Index | np.ndarray) or not all(isinstance(name, str) for name in names):
        raise DataError(f"by={by!r} must be a column name, a list of them, or None.")
    for name in names:
        if list(names).count(name) > 1:
            raise DataError(f"by= names {name!r} twice. Name it once.")
        if name in _RESULT_COLUMNS:
            raise DataError(f"by= names {name!r}, which is also a column of the results. Rename it in the data.")
    return list(names)


def by_columns(fit: FittedModel, by: By) -> list[Column]:
    """The checked columns that `by` names. Whatever was tidied in them is warned of."""
    columns = []
    for name in by_names(by):
        columns.append(fit_column(fit, name, "by="))
        add_warning(*columns[-1].changes, *check_labels(columns[-1]))
    return columns


def check_group_count(count: int, columns: Sequence[Column]) -> None:
    """Raise DataError if the columns make too many groups."""
    if count > limits.GROUPS:
        widest = max(columns, key=lambda column: len(column.levels.values))
        raise DataError(
            f"by= makes {count:,} groups; the limit is {limits.GROUPS:,}. Column {widest.name!r} has "
            f"{len(widest.levels.values):,} distinct values: if it is continuous, cut it into bands first."
        )


def combine(columns: Sequence[Column], usable: Array) -> tuple[Array, Array]:
    """Each row's combination of levels (-1 if not usable), in sorted order, and a row that has each."""
    rows = np.flatnonzero(usable)
    key = np.zeros(len(rows), dtype=np.intp)
    for column in columns:
        key = key * len(column.levels.values) + column.levels.codes[rows]
        key = (np.cumsum(np.bincount(key) > 0) - 1)[key] if key.max() < 1e6 else pd.factorize(key, sort=True)[0]
    example = np.zeros(key.max() + 1, dtype=np.intp)
    check_group_count(len(example), columns)
    example[key] = rows
    index = np.full(len(usable), -1)
    index[rows] = key
    return index, example


def label_table(columns: Sequence[Column], examples: Sequence[Array], count: int) -> pd.DataFrame:
    """Labels taken from rows of the data, so that they keep the user's values and types."""
    index = pd.RangeIndex(count)
    labels = {
        column.name: pd.Series(column.values.array.take(rows), index, column.values.dtype, copy=False)
        for column, rows in zip(columns, examples, strict=True)
    }
    return pd.DataFrame(labels, index, copy=False)


def usable_rows(fit: FittedModel, columns: Sequence[Column]) -> Array:
    """(N,) whether a row has trials and a value of every column. Rows that lack a value are warned of."""
    missing = np.zeros(len(fit.data), dtype=bool)
    for column in columns:
        missing |= column.missing
        if column.missing.any():
            add_warning(
                f"{column.missing.sum():,} rows have no value of {column.name!r}. They are in the fit but in no group."
            )
    usable = ~missing & (fit.model.trials > 0)
    if not usable.any():
        raise DataError(f"No fitted row has a value of every by= column ({listing(c.name for c in columns)}).")
    return usable


def observed_groups(fit: FittedModel, by: By) -> Groups:
    """The paper's groups: the combinations of the `by` columns that occur in the fitted rows."""
    columns = by_columns(fit, by)
    index, example = combine(columns, usable_rows(fit, columns))
    return Groups(label_table(columns, [example] * len(columns), len(example)), index)


def observed_targets(fit: FittedModel, groups: Groups, rows: Rows) -> Targets:
    """The targets that average each group over its own rows, weighted by their trials."""
    trials, group = fit.model.trials, np.maximum(groups.index, 0)
    share = np.where(groups.index < 0, 0, trials / groups.total(trials)[group])
    return Targets(rows=rows, group=group, share=share, count=len(groups), source=np.arange(len(group)))
