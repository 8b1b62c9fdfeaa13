"""The N of a column heading: subjects, also where the model's finest grouping factor is a site."""

from dataclasses import dataclass

import numpy as np

from pylme4gm.data.columns import label_text
from pylme4gm.means.results import GroupMeans
from pylme4gm.report.text.wording import details, label


@dataclass(frozen=True, kw_only=True)
class Headcount:
    """The numbers of subjects in an analysis, and what was counted as one."""

    by_level: dict[str, int]
    """For each level of the column that heads the table."""
    total: int
    factor: str | None
    """The grouping factor whose levels are the subjects; None if each row, or each binomial trial, is one."""
    sites: str | None
    """The model's finest grouping factor, if its levels are groups of subjects."""


def headcount(means: GroupMeans, arm: str | None) -> Headcount:
    """The subjects at each level of `arm`, one of the `by` columns, and in all."""
    analysis, factor = details(means), details(means).subject_factor
    texts = [label_text(value) for value in means.table[arm]] if arm else [""] * len(means.table)
    levels, column_of_group = np.unique(texts, return_inverse=True)
    sites = factor if analysis.in_sites else None
    total: float
    if sites and set(means.by) & set(analysis.at):
        used = analysis.index >= 0
        counts = np.bincount(column_of_group[analysis.index[used]], analysis.trials[used], len(levels))
        total = counts.sum()
        if arm in analysis.at:
            counts[:] = total
    elif sites:
        counts = np.bincount(
            column_of_group, means.table["n"] if analysis.assigned is None else analysis.assigned, len(levels)
        )
        total = counts.sum()
    elif (trial := analysis.trial) is not None:
        total = sum(trial.subjects.values())
        counts = np.array([trial.subjects[level] if arm == trial.arm else total for level in levels])
    else:
        used = analysis.index >= 0
        unit, column = analysis.subjects[used], column_of_group[analysis.index[used]]
        counts = np.array([len(np.unique(unit[column == k])) for k in range(len(levels))])
        total = len(np.unique(unit))
        if arm in analysis.at:  # every subject is predicted at each value
            counts[:] = total
    by_level = {str(level): int(count) for level, count in zip(levels, counts, strict=True)}
    return Headcount(by_level=by_level, total=int(total), factor=None if sites else factor, sites=sites)


def population_note(means: GroupMeans, arm: str | None, name: str | None) -> str:
    """The footnote that says who was analysed, and what N counts."""
    analysis, count = details(means), headcount(means, arm)
    start = f"{name.rstrip('.')}. " if name else ""
    counted = f"distinct values of {label(means, count.factor)}" if count.factor else "rows"
    if count.sites:
        counted = (
            "rows" if (count.total if analysis.at else means.table["n"].sum()) == analysis.rows else "binomial trials"
        )
        which = (
            "a response and every variable of the model"
            if analysis.trial is None
            else "the model's covariates, with a response or not"
        )
        return (
            f"{start}N counts the {count.total:,} {counted} with {which}, each as one "
            f"subject; {label(means, count.sites)} is taken to be a group of subjects."
        )
    if analysis.trial is None:
        among = f"the {counted} among them" if count.factor else "them"
        return f"{start}The {analysis.rows:,} rows with every variable of the model; N counts {among}."
    source = "the population table" if analysis.trial.population_given else "the data"
    return (
        f"{start}N counts the {count.total:,} {counted} in {source} that have the model's covariates, with a response "
        "or not."
    )
