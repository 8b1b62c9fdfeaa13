"""The target rows: one for each subject at each visit, seen or not, with every column that the model needs."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError
from pylme4gm.model.model_rows import Change, Request
from pylme4gm.notices import add_warning
from pylme4gm.trial.known_rows import KnownColumn, KnownRows, constant_within
from pylme4gm.trial.subjects import Subjects, by_subject
from pylme4gm.trial.visits import ordered_visits

_MOST_ABSENT = 0.2  # the share of a population that may never have been assessed


@dataclass(frozen=True, kw_only=True)
class TargetRows:
    """M target rows, from T known rows."""

    subjects: Subjects
    subject: Array
    visit: Array
    """(M,) from 0, in order of time; all 0 without visits."""
    row: Array
    """(M,) the known row that it is, or -1."""
    n_fitted: int
    visit_names: list[str]
    """Each visit in words, for messages."""
    visit_rows: Array
    """A fitted row at each visit."""
    visit_of_row: Array
    """(T,) for the known rows, or -1."""
    codes: dict[str, Array] = field(default_factory=dict)
    """(M,) the levels of each column that has been filled."""

    @property
    def seen(self) -> Array:
        return (self.row >= 0) & (self.row < self.n_fitted)

    @property
    def fitted_row(self) -> Array:
        return np.where(self.seen, self.row, -1)

    def name(self, row: int) -> str:
        """A target row's subject, for a message."""
        return self.subjects.name(self.subject[row])

    def numbers(self, column: KnownColumn, asked_by: str) -> Array:
        """(M,) the values of a filled column, which must be finite numbers."""
        for code in np.unique(self.codes[column.name]):
            value = column.labels[code]
            if isinstance(value, bool) or not isinstance(value, int | float) or not np.isfinite(value):
                where = self.name(int(np.argmax(self.codes[column.name] == code)))
                raise DataError(f"{asked_by} needs numbers in {column.name!r}, which is {value!r} for {where}.")
        values = [value if isinstance(value, int | float) else np.nan for value in column.labels]
        return np.array(values, float)[self.codes[column.name]]


def _rows_of_the_data(known: KnownRows, subjects: Subjects) -> TargetRows:
    """The grid without visits. A subject whom only the population knows has one row."""
    owner = subjects.of_row[: known.n_data]
    rows = np.flatnonzero((owner >= 0) & subjects.included[owner])
    others = np.flatnonzero(subjects.included & (np.bincount(owner[rows], minlength=len(subjects.labels)) == 0))
    return TargetRows(
        subjects=subjects,
        subject=np.append(owner[rows], others),
        visit=np.zeros(len(rows) + len(others), dtype=np.intp),
        row=np.append(rows, np.full(len(others), -1)),
        n_fitted=known.n_fitted,
        visit_names=[""],
        visit_rows=np.zeros(1, dtype=np.intp),
        visit_of_row=np.full(known.size, -1),
    )


def _rows_with_a_visit(known: KnownRows, subjects: Subjects, visit: KnownColumn) -> Array:
    """The included subjects' rows of the data. Each fitted row must have a visit, and each visit a fitted row."""
    if subjects.column is None:
        raise DataError("visit= needs to know whose visits they are, and this model has no subjects. Give subject=.")
    owner, codes = subjects.of_row[: known.n_data], visit.codes[: known.n_data]
    if (absent := codes[: known.n_fitted] < 0).any():
        raise DataError(
            f"A row of {subjects.name(owner[np.argmax(absent)])} has a response but no {visit.name!r}. Give it one."
        )
    rows = np.flatnonzero((owner >= 0) & subjects.included[owner] & (codes >= 0))
    if (unseen := codes[rows] >= len(visit.fitted.levels.values)).any():
        row = rows[np.argmax(unseen)]
        raise DataError(
            f"Nobody was seen at the visit {visit.text(codes[row])} of {visit.name!r}, for which "
            f"{subjects.name(owner[row])} has a row. Leave that visit out of the data."
        )
    return rows


def lay_out(known: KnownRows, subjects: Subjects, visit: KnownColumn | None, order_matters: bool) -> TargetRows:
    """Every included subject at every visit; with no `visit`, the rows of the data."""
    if visit is None:
        return _rows_of_the_data(known, subjects)
    rows, texts = _rows_with_a_visit(known, subjects, visit), visit.fitted.levels.texts
    order = np.array([texts.index(text) for text in ordered_visits(visit.fitted, known.fit.data, order_matters)])
    visit_names, visits = [f"{visit.name} {texts[code]}" for code in order], len(order)
    place = np.argsort(order)[visit.codes[rows]]
    slot = subjects.of_row[rows] * visits + place
    if (repeated := np.bincount(slot) > 1).any():
        subject, at = divmod(int(np.argmax(repeated)), visits)
        raise DataError(
            f"There are several rows for {subjects.name(subject)} at {visit.name!r} {visit.text(order[at])}. Keep one "
            "for each subject and visit, or name the right column in subject=."
        )
    row_in_slot, visit_of_row = np.full(len(subjects.labels) * visits, -1), np.full(known.size, -1)
    row_in_slot[slot], visit_of_row[rows] = rows, place
    slots = np.flatnonzero(np.repeat(subjects.included, visits))
    return TargetRows(
        subjects=subjects,
        subject=slots // visits,
        visit=slots % visits,
        row=row_in_slot[slots],
        n_fitted=known.n_fitted,
        visit_names=visit_names,
        visit_rows=visit.examples[order],
        visit_of_row=visit_of_row,
    )


class _Filled(NamedTuple):
    codes: Array
    """(M,) -1 where none is known."""
    lacking: Array
    """The subjects that have no value at all."""
    change: str | None
    """In words, a subject within whom the column changes."""


def _filled(known: KnownRows, targets: TargetRows, column: KnownColumn) -> _Filled:
    """The column in the target rows. An unseen row takes the value that is constant within its visit or subject."""
    codes = np.where(targets.row >= 0, column.codes[targets.row], -1)
    of_subject, change = by_subject(known, targets.subjects, column)
    nobody = np.zeros(len(of_subject), bool)
    if (codes >= 0).all():
        return _Filled(codes, nobody, None)
    of_visit, differing = constant_within(targets.visit_of_row, column.codes, len(targets.visit_rows))
    # If no subject has two visits, a column that follows the visit would also pass for a subject's.
    if differing is None and (of_visit >= 0).all() and (change is not None or len(set(of_visit)) > 1):
        return _Filled(np.where(codes >= 0, codes, of_visit[targets.visit]), nobody, None)
    if change is None:
        codes = np.where(codes >= 0, codes, of_subject[targets.subject])
    return _Filled(codes, of_subject < 0, change)


def _rows_of_complete_subjects(targets: TargetRows, filled: dict[str, _Filled]) -> Array:
    """(M,) which rows to keep. A subject with no fitted row, and no value for a column, is left out and named."""
    count = len(targets.subjects.labels)
    kept, is_fitted = np.ones(len(targets.row), bool), np.bincount(targets.subject, targets.seen, count) > 0
    has_row = np.bincount(targets.subject, targets.row >= 0, count) > 0
    for name, column in filled.items():
        # Of a subject with no row, the data cannot say that a column which varies is missing.
        lost = column.lacking & ~is_fitted & (has_row | (column.change is None))
        lost &= np.bincount(targets.subject, kept, count) > 0
        if lost.any():
            names = targets.subjects.names(lost)
            add_warning(f"{lost.sum():,} subjects have no value of {name!r}, and are left out: {names}.")
            kept &= ~lost[targets.subject]
    return kept


def fill_columns(
    known: KnownRows, targets: TargetRows, columns: list[KnownColumn], visit: KnownColumn | None
) -> TargetRows:
    """The grid with these columns' codes, less the rows that have no value for one, which are named."""
    filled = {column.name: _filled(known, targets, column) for column in columns}
    kept = _rows_of_complete_subjects(targets, filled)
    for name, column in filled.items():
        unknown = kept & (column.codes < 0)
        if not unknown.any():
            continue
        if visit is None and (targets.row[unknown] >= known.n_fitted).all():
            labels = ", ".join(map(label_text, known.unused.index[targets.row[unknown][:8] - known.n_fitted]))
            add_warning(f"{unknown.sum():,} rows have no value of {name!r}, and are left out: index {labels}.")
            kept &= ~unknown
            continue
        first = int(np.argmax(unknown))
        at = (
            ""
            if visit is None
            else f" at {visit.name!r} {visit.text(visit.codes[targets.visit_rows[targets.visit[first]]])}"
        )
        why = f"{column.change}, so an unseen row cannot take it from another" if column.change else "no row gives it"
        raise DataError(
            f"Column {name!r} is not known for {targets.name(first)}{at}: {why}. Give that row with only its response "
            "missing, or do without the column."
        )
    codes = {name: column.codes[kept] for name, column in filled.items()}
    return replace(
        targets, subject=targets.subject[kept], visit=targets.visit[kept], row=targets.row[kept], codes=codes
    )


def warn_of_unused_rows(known: KnownRows, targets: TargetRows) -> None:
    """Warn if the rows that the fit dropped are not known, or have responses that now count as unseen."""
    provenance = known.fit.provenance
    if provenance.unused is None:
        remedy = "pass the whole table in data=" if provenance.r_call else "fit it again"
        add_warning(
            f"This fit does not hold the {provenance.n_dropped:,} rows that it dropped, so subjects with no response "
            f"are unknown, and left out unless population= has them. To include them, {remedy}."
        )
    elif len(known.unused) and all(name in known.unused.columns for name in provenance.roles.response):
        answered = np.all([known.column(name).codes >= 0 for name in provenance.roles.response], axis=0)
        lost = np.zeros(len(targets.subjects.labels), bool)
        lost[targets.subject[(targets.row >= known.n_fitted) & answered[targets.row]]] = True
        if lost.any():
            add_warning(
                f"Rows of {lost.sum():,} subjects have a response but lack another of the model's columns, so they "
                f"were not fitted and count as unseen: {targets.subjects.names(lost)}. Fill in that column and refit."
            )


def warn_of_subjects_with_no_row(targets: TargetRows) -> None:
    """Warn if the data lack so much of the population that they may be a subset of it."""
    subjects = np.bincount(targets.subject) > 0
    absent = subjects & (np.bincount(targets.subject, targets.row >= 0) == 0)
    if absent.sum() > _MOST_ABSENT * subjects.sum():
        add_warning(
            f"{absent.sum():,} of the {subjects.sum():,} subjects in population= have no row in the data, so all their "
            "responses are filled in. If the data are a subset, take the same subset of the population."
        )


def request_for(known: KnownRows, targets: TargetRows, names: list[str]) -> Request:
    """The target rows for R. A fitted row is itself; any other is put together from those that have its values."""
    row_of_subject = np.zeros(len(targets.subjects.labels), dtype=np.intp)
    row_of_subject[targets.subject[targets.seen]] = targets.row[targets.seen]
    base = np.where(targets.seen, targets.row, row_of_subject[targets.subject])
    changes = {}
    for name in names:
        column, codes = known.column(name), targets.codes[name]
        source = np.where(column.codes[base] == codes, base, column.examples[codes])
        numbers = None if column.numbers is None else column.numbers[codes]
        is_new = (source < 0) if numbers is None else (source < 0) & ~np.isfinite(numbers)
        if is_new.any():
            first = int(np.argmax(is_new))
            raise DataError(
                f"For {targets.name(first)}, {name!r} is {column.text(codes[first])}, which no fitted row has, so the "
                "model cannot predict it. Correct the value, or merge it with another level."
            )
        if not np.array_equal(source, base):
            changes[name] = Change(source, numbers if (source < 0).any() else None)
    return Request(base, changes)
