"""Who is in the trial: each subject's arm and cluster, and the checks on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.column_names import names_subjects
from pylme4gm.data.columns import check_labels, label_text
from pylme4gm.errors import DataError, listing
from pylme4gm.notices import add_warning
from pylme4gm.trial.known_rows import KnownColumn, KnownRows, constant_within


@dataclass(frozen=True, kw_only=True)
class Subjects:
    """The S subjects that any known row names."""

    column: str | None
    """None if each row is a subject."""
    of_row: Array
    """(T,) -1 for a row that names none."""
    labels: list[Any]
    included: Array
    """(S,) whether it is in the population."""

    def name(self, subject: int) -> str:
        label = repr(label_text(self.labels[subject]))
        return f"the row with index {label}" if self.column is None else f"subject {label} of {self.column!r}"

    def names(self, marked: Array) -> str:
        return listing([label_text(self.labels[k]) for k in np.flatnonzero(marked)], 20)


def combined(parts: list[Array]) -> Array:
    """A code for each combination of codes, or -1 where any is missing."""
    known = np.all([codes >= 0 for codes in parts], axis=0)
    key = np.zeros(known.sum(), dtype=np.int64)
    for codes in parts:
        key = pd.factorize(key * (codes.max() + 1) + codes[known], sort=True)[0]
    result = np.full(len(known), -1)
    result[known] = key
    return result


def _default_subject(known: KnownRows) -> list[str]:
    """The columns of the finest grouping factor; one of them alone, if that tells its levels apart."""
    model, groups = known.fit.model, known.fit.provenance.roles.groups
    finest = next((k for k, term in enumerate(model.terms) if term.codes is model.subjects), None)
    if finest is None:
        return []
    count = len(model.terms[finest].levels)
    alone = [name for name in groups[finest] if len(known.column(name).fitted.levels.values) == count]
    return alone[:1] or groups[finest]


def _check_population(known: KnownRows, subjects: Subjects) -> None:
    listed = subjects.of_row[known.n_data :]
    if (listed < 0).any():
        raise DataError(
            f"Row {np.argmax(listed < 0) + 1} of population= has no {subjects.column!r}. Fill or remove it."
        )
    if (repeated := np.bincount(listed) > 1).any():
        raise DataError(f"population= has several rows for {subjects.name(int(np.argmax(repeated)))}. Give one each.")
    absent = np.zeros(len(subjects.labels), bool)
    absent[subjects.of_row[: known.n_fitted]] = True
    if (absent := absent & ~subjects.included).any():
        raise DataError(
            f"population= lacks {absent.sum():,} fitted subjects of {subjects.column!r}: {subjects.names(absent)}. Add "
            "them, or fit the population's rows alone."
        )


def _warn_of_repeated_subjects(known: KnownRows) -> None:
    """Warn if rows are taken as independent, though a column that is named as a subject's repeats its values."""
    data = known.fit.data
    for name in filter(names_subjects, data.columns):
        if 1 < data[name].nunique() < data[name].count():
            add_warning(
                f"Each row counts as an independent subject, but {name!r} repeats its values. If it names the "
                f"subjects, give subject={name!r}, or the intervals are too narrow."
            )
            return


def _each_row_a_subject(known: KnownRows, has_cluster: bool) -> Subjects:
    if known.population is not None:
        raise DataError("population= is joined on the subject's column, and this model has none. Give subject=.")
    if not has_cluster:
        _warn_of_repeated_subjects(known)
    labels = [*known.fit.data.index, *known.unused.index]
    return Subjects(column=None, of_row=np.arange(known.size), labels=labels, included=np.ones(known.size, bool))


def find_subjects(known: KnownRows, named: str | None, has_cluster: bool) -> Subjects:
    """The subjects of the `named` column, or else of the finest grouping factor, or else the rows themselves."""
    names = _default_subject(known) if named is None else [named]
    if not names:
        return _each_row_a_subject(known, has_cluster)
    columns = [known.column(name, "subject=") for name in names]
    for name in names:
        if known.population is not None and name not in known.population.columns:
            raise DataError(f"population= has no column {name!r}, on which it is joined. Add it, or give subject=.")
    of_row, labels, joined_name = columns[0].codes, columns[0].labels, ":".join(names)
    if len(columns) > 1:
        of_row = combined([column.codes for column in columns])
        rows = np.unique(of_row, return_index=True)[1][-(of_row.max() + 1) :]
        labels = [":".join(label_text(column.labels[column.codes[row]]) for column in columns) for row in rows]
    if (nameless := of_row[: known.n_fitted] < 0).any():
        raise DataError(f"The {columns[0].fitted.where(int(np.argmax(nameless)))} has no {joined_name!r}. Give it one.")
    if nameless_count := int((of_row[known.n_fitted : known.n_data] < 0).sum()):
        add_warning(f"{nameless_count:,} rows have no {joined_name!r}, and are left out.")
    included = np.full(len(labels), known.population is None)
    included[of_row[known.n_data :][of_row[known.n_data :] >= 0]] = True
    subjects = Subjects(column=joined_name, of_row=of_row, labels=labels, included=included)
    if known.population is not None:
        _check_population(known, subjects)
    return subjects


def by_subject(known: KnownRows, subjects: Subjects, column: KnownColumn) -> tuple[Array, str | None]:
    """Each subject's value, from the data or else the population; and in words, one whose value changes."""
    owner = np.where(subjects.included[subjects.of_row], subjects.of_row, -1)
    codes, row = constant_within(owner[: known.n_data], column.codes[: known.n_data], len(subjects.labels))
    if row is not None:
        values = f"{column.text(codes[owner[row]])} and {column.text(column.codes[row])}"
        return codes, f"{column.name!r} changes within {subjects.name(owner[row])} ({values})"
    listed, in_population = owner[known.n_data :], column.codes[known.n_data :]
    in_data = codes[listed]
    for k in np.flatnonzero((in_population >= 0) & (in_data >= 0) & (in_population != in_data)):
        pair = column.labels[in_data[k]], column.labels[in_population[k]]
        if not (all(isinstance(value, float | int) for value in pair) and np.isclose(*pair, rtol=1e-9, atol=0)):
            raise DataError(
                f"For {subjects.name(listed[k])}, {column.name!r} is {column.text(in_data[k])} in the data and "
                f"{column.text(in_population[k])} in population=. Correct one of them."
            )
    codes[listed] = np.where(in_data >= 0, in_data, in_population)
    return codes, None


def check_arms(known: KnownRows, subjects: Subjects, arm: KnownColumn) -> None:
    """Refuse an arm that changes within a subject, or in which nobody was seen."""
    add_warning(*check_labels(arm.fitted))
    codes, change = by_subject(known, subjects, arm)
    if change:
        raise DataError(
            f"The arm {change}. If those rows are different people, name their column in subject=. For a crossover "
            "or stepped-wedge trial use marginal_means(standardize=, covariance='jackknife')."
        )
    unseen = subjects.included & (codes >= len(arm.fitted.levels.values))
    if unseen.any():
        first = int(np.argmax(unseen))
        raise DataError(
            f"Nobody was seen in the arm {arm.text(codes[first])} of {arm.name!r}, which {subjects.name(first)} is in. "
            "Correct the label, or leave that arm out of the data and the population."
        )
