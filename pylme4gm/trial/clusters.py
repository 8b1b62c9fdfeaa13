"""Where a trial's target rows stand in the model's nesting, and which independent unit each belongs to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import likelihood_of
from pylme4gm.trial.known_rows import KnownColumn, KnownRows, constant_within
from pylme4gm.trial.subjects import combined
from pylme4gm.trial.target_rows import TargetRows


@dataclass(frozen=True, kw_only=True)
class Units:
    """The grouping of M target rows."""

    group: Array
    """(M,) the level of the model's inner grouping factor."""
    unit: Array
    """(M,) the level of its outermost one."""
    cluster: Array
    """(M,) the independent unit that the jackknife leaves out, from 0."""
    cluster_names: list[Any]
    cluster_column: str | None


def grouping_columns(fit: FittedModel) -> list[list[str] | None]:
    """Each random term's grouping columns; None if it has a level for each row, and so a new one for an unseen row."""
    pairs = zip(fit.model.terms, fit.provenance.roles.groups, strict=True)
    return [names if len(term.levels) < len(fit.model.y) else None for term, names in pairs]


def check_clusters_are_given(cluster: KnownColumn, arm: KnownColumn) -> None:
    """Refuse a cluster column that is blank for a whole arm, as for the controls of a partially nested trial."""
    arms = len(arm.fitted.levels.values)
    with_cluster = np.bincount(arm.codes[(arm.codes >= 0) & (cluster.codes >= 0)], minlength=arms)[:arms]
    if with_cluster.any() and not with_cluster.all():
        raise DataError(
            f"cluster={cluster.name!r} is blank for the whole arm {arm.text(int(with_cluster.argmin()))}. If those "
            "subjects have no cluster (a partially nested trial), give each a value of their own, such as their ID."
        )


def _named_clusters(targets: TargetRows, unit: Array, column: KnownColumn) -> tuple[Array, list[Any], str | None]:
    codes = targets.codes[column.name]
    for finer, what in ((unit, "a level of the model's outermost grouping factor"), (targets.subject, "a subject")):
        if (row := constant_within(finer, codes, finer.max() + 1)[1]) is not None:
            raise DataError(
                f"cluster={column.name!r} changes within {what}, as at {targets.name(row)}. A cluster must hold whole "
                "ones."
            )
    used, cluster = np.unique(codes, return_inverse=True)
    return cluster, [column.labels[code] for code in used], column.name


def _default_clusters(
    targets: TargetRows, unit: Array, outermost: list[KnownColumn]
) -> tuple[Array, list[Any], str | None]:
    """The coarser of the model's outermost factor and the subject."""
    subjects = targets.subjects
    if parents(unit, targets.subject) is not None:
        used, cluster = np.unique(targets.subject, return_inverse=True)
        return cluster, [subjects.labels[code] for code in used], subjects.column
    if (row := constant_within(targets.subject, unit, len(subjects.labels))[1]) is not None:
        raise DataError(
            f"The model's outermost grouping factor changes within {targets.name(row)}. Give cluster=, a column that "
            "holds both whole."
        )
    names = [
        ":".join(column.text(targets.codes[column.name][row]).strip("'") for column in outermost)
        for row in np.unique(unit, return_index=True)[1]
    ]
    return unit, names, ":".join(column.name for column in outermost)


def independent_units(known: KnownRows, targets: TargetRows, named: KnownColumn | None) -> Units:
    """The rows' groups, units and clusters. `named` is the user's cluster column."""
    nesting, factors, rows = likelihood_of(known.fit).nesting, grouping_columns(known.fit), np.arange(len(targets.row))
    codes = [combined([targets.codes[name] for name in names]) if names else rows for names in factors]
    outermost = (nesting.outer or nesting.inner)[0] if factors else None
    unit = rows if outermost is None else codes[outermost]
    if named is None:
        names = [] if outermost is None else factors[outermost] or []
        cluster, cluster_names, column = _default_clusters(targets, unit, [*map(known.column, names)])
    else:
        cluster, cluster_names, column = _named_clusters(targets, unit, named)
    group = combined([unit, codes[nesting.inner[0]]]) if nesting.outer else unit
    return Units(group=group, unit=unit, cluster=cluster, cluster_names=cluster_names, cluster_column=column)
