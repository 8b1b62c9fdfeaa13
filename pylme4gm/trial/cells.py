"""The cells of a trial's table: each arm at each visit, within each subgroup."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.data.adam import companion_order
from pylme4gm.data.columns import Column
from pylme4gm.errors import DataError
from pylme4gm.means.estimands.groups import Groups, check_group_count, label_table
from pylme4gm.model.fitted import FittedModel
from pylme4gm.notices import add_warning
from pylme4gm.trial.known_rows import KnownColumn
from pylme4gm.trial.subject_columns import SubjectColumn
from pylme4gm.trial.subjects import combined
from pylme4gm.trial.target_rows import TargetRows


@dataclass(frozen=True, kw_only=True)
class Cells:
    """Where M target rows fall among A arms, V visits and S subgroups. With no `by`, everyone is one subgroup."""

    groups: Groups
    """The Q = A V S cells, in order of arm, visit and subgroup."""
    arms: list[str]
    visit_names: list[str]
    arm: Array
    visit: Array
    subgroup: Array
    """(M,) -1 for a subject in none."""

    @property
    def visits(self) -> int:
        return len(self.visit_names)

    @property
    def strata(self) -> int:
        """V S. A stratum is a visit within a subgroup, over which the arms are standardized."""
        return len(self.groups) // len(self.arms)

    @property
    def stratum(self) -> Array:
        """(M,) -1 for a subject in no subgroup."""
        return np.where(self.subgroup < 0, -1, self.visit * (self.strata // self.visits) + self.subgroup)

    @property
    def cell(self) -> Array:
        """(M,) -1 for a subject in no subgroup."""
        return np.where(self.subgroup < 0, -1, self.arm * self.strata + self.stratum)

    def by_cell(self, values: Array) -> Array:
        """(Q,) the totals of (M,) values."""
        return np.bincount(self.cell + 1, values, len(self.groups) + 1)[1:]

    def by_stratum(self, values: Array) -> Array:
        """(V S,) the totals of (M,) values."""
        return np.bincount(self.stratum + 1, values, self.strata + 1)[1:]


def arm_order(fit: FittedModel, arm: KnownColumn) -> Array:
    """The codes of the arms, in the order of their numeric companion if they have one."""
    texts = arm.fitted.levels.texts
    return np.array([texts.index(text) for text in companion_order(fit.data, arm.name) or texts])


def _labels(column: Column, examples: Array) -> pd.Series:
    """The column in these fitted rows. Text out of its sorted order becomes categorical, so that results keep it."""
    labels, codes = label_table([column], [examples], len(examples))[column.name], column.levels.codes[examples]
    if (np.diff(codes) > 0).all():
        return labels
    values = [column.levels.values[code] for code in codes]
    return pd.Series(pd.Categorical(values, values, ordered=True), name=column.name)


def _subgroups(targets: TargetRows, by: list[SubjectColumn]) -> tuple[Array, pd.DataFrame]:
    """Each row's subgroup, and the labels of those that occur. A subject who lacks a value is named."""
    if not by:
        return np.zeros(len(targets.row), dtype=np.intp), pd.DataFrame(index=range(1))
    for column in by:
        lacking = np.bincount(targets.subject, column.codes < 0, len(targets.subjects.labels)) > 0
        if lacking.any():
            add_warning(
                f"{lacking.sum():,} subjects have no value of {column.name!r}. They are in the fit but in no subgroup: "
                f"{targets.subjects.names(lacking)}."
            )
    subgroup = combined([column.codes for column in by])
    if subgroup.max() < 0:
        raise DataError("No subject has a value of every by= column. Fill them in, or name others.")
    examples = np.unique(subgroup, return_index=True)[1][-(subgroup.max() + 1) :]
    return subgroup, pd.DataFrame({column.name: column.series(column.codes[examples]) for column in by})


def _check_everyone_is_seen(cells: Cells, seen_trials: Array, names: list[str]) -> None:
    """Refuse an arm that nobody was seen in at some visit, and warn of a subgroup with nobody in an arm."""
    shape = (len(cells.arms), cells.visits)
    is_unseen = np.bincount(cells.arm * cells.visits + cells.visit, seen_trials, math.prod(shape)) == 0
    if is_unseen.any():
        labels = cells.groups.labels[names].iloc[:: cells.strata // cells.visits]
        raise DataError(
            f"Nobody was seen in {Groups(labels, cells.groups.index).name(is_unseen)} of "
            f"{' and '.join(map(repr, names))}, so the trial says nothing of it. Leave that "
            f"{'visit' if len(names) > 1 else 'arm'} out of the data."
        )
    if (is_empty := cells.by_cell(np.ones(len(cells.arm))) == 0).any():
        labels = cells.groups.labels[is_empty].drop(columns=names[1:]).drop_duplicates()
        add_warning(
            f"A subgroup has nobody in an arm, so there is no mean for "
            f"{Groups(labels, cells.groups.index).name(np.ones(len(labels), bool))} of "
            f"{' and '.join(map(repr, labels.columns))}. Merge it with another."
        )


def lay_out_cells(
    fit: FittedModel, targets: TargetRows, arm: KnownColumn, visit: KnownColumn | None, by: list[SubjectColumn]
) -> Cells:
    """The cells of the grid's rows."""
    order = arm_order(fit, arm)
    if len(order) * len(targets.row) * len(fit.model.names) > limits.CELLS:
        raise DataError(
            f"{len(targets.row):,} rows under each of {len(order):,} arms need over {limits.CELLS:,} cells. Use fewer."
        )
    subgroup, subgroup_labels = _subgroups(targets, by)
    shape = (len(order), len(targets.visit_names), len(subgroup_labels))
    named = [arm.fitted, *([visit.fitted] if visit else [])]
    check_group_count(math.prod(shape), [*named, *(column.as_column() for column in by)])
    tables = [
        _labels(arm.fitted, arm.examples[order]),
        None if visit is None else _labels(visit.fitted, targets.visit_rows),
        subgroup_labels,
    ]
    places = np.indices(shape).reshape(3, -1)
    parts = [
        table.iloc[at].reset_index(drop=True) for table, at in zip(tables, places, strict=True) if table is not None
    ]
    cells = Cells(
        groups=Groups(pd.concat(parts, axis=1), np.empty(len(fit.data), dtype=np.intp)),
        arms=[arm.fitted.levels.texts[code] for code in order],
        visit_names=targets.visit_names,
        arm=np.argsort(order)[targets.codes[arm.name]],
        visit=targets.visit,
        subgroup=subgroup,
    )
    cells.groups.index[targets.row[targets.seen]] = cells.cell[targets.seen]
    _check_everyone_is_seen(
        cells, targets.seen * fit.model.trials[targets.fitted_row], [column.name for column in named]
    )
    return cells
