"""The target rows: one for each subject at each visit, seen or not, with every column that the model needs."""

from dataclasses import dataclass, replace

import numpy as np

from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError
from pylme4gm.families import Array
from pylme4gm.model.rows import Change, Request
from pylme4gm.trial.pool import Pool, Values, within
from pylme4gm.trial.subjects import Subjects, by_subject
from pylme4gm.trial.visits import ordered_visits


@dataclass(frozen=True, kw_only=True)
class Grid:
    """M target rows."""

    subject: Array
    visit: Array
    """From 0, in order of time; all 0 without visits."""
    row: Array
    """The row of the pool that it is, or -1."""
    visit_rows: Array
    """A fitted row at each visit."""
    visit_of_row: Array
    """(T,) for the pool's rows, or -1."""

    def keeping(self, kept: Array) -> "Grid":
        return replace(self, subject=self.subject[kept], visit=self.visit[kept], row=self.row[kept])


def _rows_of_the_data(pool: Pool, subjects: Subjects) -> Grid:
    """A subject whom only the population knows has one row."""
    owner = subjects.of_row[: pool.n_data]
    rows = np.flatnonzero((owner >= 0) & subjects.included[owner])
    others = np.flatnonzero(subjects.included & (np.bincount(owner[rows], minlength=len(subjects.labels)) == 0))
    return Grid(
        subject=np.append(owner[rows], others),
        visit=np.zeros(len(rows) + len(others), dtype=np.intp),
        row=np.append(rows, np.full(len(others), -1)),
        visit_rows=np.zeros(1, dtype=np.intp),
        visit_of_row=np.full(pool.size, -1),
    )


def lay_out(pool: Pool, subjects: Subjects, visit: Values | None) -> Grid:
    if visit is None:
        return _rows_of_the_data(pool, subjects)
    if subjects.column is None:
        raise DataError("visit= needs to know whose visits they are, and this model has no subjects. Give subject=.")
    owner, codes = subjects.of_row[: pool.n_data], visit.codes[: pool.n_data]
    if (absent := codes[: pool.n_fitted] < 0).any():
        raise DataError(
            f"A row of {subjects.name(owner[np.argmax(absent)])} has a response but no {visit.name!r}. Give it one."
        )
    rows = np.flatnonzero((owner >= 0) & subjects.included[owner] & (codes >= 0))
    texts = visit.fitted.levels.texts
    if (unseen := codes[rows] >= len(texts)).any():
        row = rows[np.argmax(unseen)]
        raise DataError(
            f"Nobody was seen at the visit {visit.text(codes[row])} of {visit.name!r}, for which "
            f"{subjects.name(owner[row])} has a row. Leave that visit out of the data."
        )
    order = np.array([texts.index(text) for text in ordered_visits(visit.fitted, pool.fit.data)])
    place, count = np.argsort(order)[codes[rows]], len(order)
    cell = owner[rows] * count + place
    if (repeated := np.bincount(cell) > 1).any():
        own, twice = divmod(int(np.argmax(repeated)), count)
        raise DataError(
            f"There are several rows for {subjects.name(own)} at {visit.name!r} {visit.text(order[twice])}. "
            "Keep one for "
            "each subject and visit, or name the right column in subject=."
        )
    table, visit_of_row = np.full(len(subjects.labels) * count, -1), np.full(pool.size, -1)
    table[cell], visit_of_row[rows] = rows, place
    subject, at = np.divmod(np.flatnonzero(np.repeat(subjects.included, count)), count)
    return Grid(
        subject=subject,
        visit=at,
        row=table[subject * count + at],
        visit_rows=visit.examples[order],
        visit_of_row=visit_of_row,
    )


def _filled(pool: Pool, subjects: Subjects, grid: Grid, column: Values) -> tuple[Array, Array, str | None]:
    """The target rows' codes, with -1 where none is known; the subjects that have no value at all; and why not."""
    codes = np.where(grid.row >= 0, column.codes[grid.row], -1)
    own, change = by_subject(pool, subjects, column)
    if (codes >= 0).all():
        return codes, np.zeros(len(own), bool), None
    at_visit, differing = within(grid.visit_of_row, column.codes, len(grid.visit_rows))
    # If no subject has two visits, a column that follows the visit would also pass for a subject's.
    if differing is None and (at_visit >= 0).all() and (change is not None or len(set(at_visit)) > 1):
        return np.where(codes >= 0, codes, at_visit[grid.visit]), np.zeros(len(own), bool), None
    if change is None:
        codes = np.where(codes >= 0, codes, own[grid.subject])
    return codes, own < 0, change


def fill_columns(
    pool: Pool, subjects: Subjects, grid: Grid, columns: list[Values], visit: Values | None, warnings: list[str]
) -> tuple[Grid, dict[str, Array]]:
    """Each column's codes in the target rows. A subject with no value for one is left out, and named."""
    found = {column.name: _filled(pool, subjects, grid, column) for column in columns}
    kept, fitted = np.ones(len(grid.row), bool), np.zeros(len(subjects.labels), bool)
    fitted[subjects.of_row[: pool.n_fitted]] = True
    for name, (_, lacking, change) in found.items():
        lost = np.zeros(len(fitted), bool)
        lost[grid.subject[kept]] = True
        # Of a subject with no row, the data cannot say that a column which varies is missing.
        has_row = np.bincount(grid.subject, grid.row >= 0, len(lost)) > 0
        lost &= lacking & ~fitted & (has_row | (change is None))
        if lost.any():
            warnings.append(
                f"{lost.sum():,} subjects have no value of {name!r}, and are left out: {subjects.names(lost)}."
            )
            kept &= ~lost[grid.subject]
    for name, (codes, _, change) in found.items():
        unknown = kept & (codes < 0)
        if not unknown.any():
            continue
        first = int(np.argmax(unknown))
        if visit is None and (grid.row[unknown] >= pool.n_fitted).all():
            labels = ", ".join(map(label_text, pool.unused.index[grid.row[unknown][:8] - pool.n_fitted]))
            warnings.append(f"{unknown.sum():,} rows have no value of {name!r}, and are left out: index {labels}.")
            kept &= ~unknown
            continue
        at = (
            "" if visit is None else f" at {visit.name!r} {visit.text(visit.codes[grid.visit_rows[grid.visit[first]]])}"
        )
        why = f"{change}, so an unseen row cannot take it from another" if change else "no row gives it"
        raise DataError(
            f"Column {name!r} is not known for {subjects.name(grid.subject[first])}{at}: {why}. Give that row with "
            "only its response missing, take the column out of the model, or for an exposure give per=."
        )
    return grid.keeping(kept), {name: codes[kept] for name, (codes, _, _) in found.items()}


def request_for(pool: Pool, subjects: Subjects, grid: Grid, columns: dict[str, Array]) -> Request:
    """A fitted row is itself. Any other is put together from the fitted rows that have its values."""
    seen = (grid.row >= 0) & (grid.row < pool.n_fitted)
    base = np.zeros(len(subjects.labels), dtype=np.intp)
    base[grid.subject[seen]] = grid.row[seen]
    base = np.where(seen, grid.row, base[grid.subject])
    changes = {}
    for name, codes in columns.items():
        column = pool.column(name)
        source = np.where(column.codes[base] == codes, base, column.examples[codes])
        numbers = None if column.numbers is None else column.numbers[codes]
        new = (source < 0) if numbers is None else (source < 0) & ~np.isfinite(numbers)
        if new.any():
            first = int(np.argmax(new))
            raise DataError(
                f"For {subjects.name(grid.subject[first])}, {name!r} is {column.text(codes[first])}, which no fitted "
                "row has, so the model cannot predict it. Correct the value, or merge it with another level."
            )
        if not np.array_equal(source, base):
            changes[name] = Change(source, numbers if (source < 0).any() else None)
    return Request(base, changes)
