"""Which rows follow one another in time. It is read from the data's columns, and never from the order of the rows."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.data.adam import companion_order
from pylme4gm.data.column_names import names_a_time, names_sites, names_subjects
from pylme4gm.errors import DataError, listing
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.subject_factor import tells_rows_apart
from pylme4gm.model.typed_columns import fit_column

_NUMBERED_LABEL = re.compile(r"(\D*?)((?<!\w)-)?(\d+(?:\.\d+)?)(\D*)")


@dataclass(frozen=True)
class Series:
    """A grouping of the rows into subjects."""

    name: str | None
    """None if all the rows are one series."""
    codes: Array
    """(N,)"""
    has_effects: bool = False


@dataclass(frozen=True)
class TimeOrder:
    """The subjects and times of a fit's N rows."""

    series: Series
    column: str
    ranks: Array
    """(N,) each row's place among the distinct times, or -1 if its time is missing."""
    remarks: tuple[str, ...] = ()

    @property
    def neighbours(self) -> Array:
        """(2, pairs) each row that has a later one of its subject, and the next such row."""
        rows = np.lexsort([self.ranks, self.series.codes])
        rows = rows[self.ranks[rows] >= 0]
        return np.array([rows[:-1], rows[1:]])[:, np.diff(self.series.codes[rows]) == 0]

    @property
    def note(self) -> str:
        within = "as one series" if self.series.name is None else f"within {self.series.name!r}"
        return " ".join([f"For serial correlation, rows are in the order of {self.column!r} {within}.", *self.remarks])


def _candidate_series(fit: FittedModel) -> list[Series]:
    """The groupings with repeated rows that may be subjects, the likeliest first."""
    terms = {term.name: term for term in sorted(fit.model.terms, key=lambda term: -len(term.levels))}
    candidates = [Series(name, term.codes, True) for name, term in terms.items()]
    for name in fit.data.columns:
        if name not in terms and names_subjects(name):
            with suppress(DataError):  # a column of lists, say
                codes = fit_column(fit, name, "The data").levels.codes
                candidates += [Series(name, codes)] if codes.min() >= 0 else []
    candidates = [series for series in candidates if np.bincount(series.codes).max() > 1]
    candidates.sort(key=lambda series: not any(map(names_subjects, str(series.name).split(":"))))
    return candidates or ([] if terms else [Series(None, np.zeros(len(fit.model.y), dtype=np.intp))])


def _label_numbers(labels: list[str]) -> list[float] | None:
    """The number in each label, if they differ in that alone."""
    matches = [match for label in labels if (match := _NUMBERED_LABEL.fullmatch(label.casefold()))]
    if len(matches) < len(labels) or len({match.group(1, 4) for match in matches}) > 1:
        return None
    return [float((match[2] or "") + match[3]) for match in matches]


def _order_by(fit: FittedModel, series: Series, name: str) -> TimeOrder:
    """The order that this column gives. Raises DataError, with the reason, if it gives none."""
    column = fit_column(fit, name, "time")
    codes = column.levels.codes
    if not tells_rows_apart(codes, series.codes):
        within = "" if series.name is None else f" within a level of {series.name!r}"
        raise DataError(f"{name!r} {'has the same value twice' + within if codes.max() >= 0 else 'is empty'}")
    remarks = [f"It is missing in {np.sum(codes < 0):,} rows, which are passed over."] if codes.min() < 0 else []
    if column.kind == "text" or (column.kind == "category" and not column.values.cat.ordered):
        labels = column.levels.texts
        by_companion = companion_order(fit.data, name, categorical=True)
        numbers = [by_companion.index(label) for label in labels] if by_companion else _label_numbers(labels)
        if numbers is not None:
            codes = np.append(np.argsort(np.argsort(numbers)), -1)[codes]
        elif column.kind == "text" or labels == sorted(labels, key=str.casefold) or labels == sorted(labels):
            raise DataError(f"the labels of {name!r} have no order ({listing(labels, 4)})")
        else:
            remarks.append(f"Its categories are taken as they are listed ({listing(labels)}).")
    return TimeOrder(series, name, codes, tuple(remarks))


def _time_names(fit: FittedModel) -> list[str]:
    """The columns that are named as times, visits and the model's terms first. An exposure is not one."""
    roles = fit.provenance.roles
    exposures = {name for part in roles.offset for name in part.columns if name not in part.elsewhere}
    names = [name for name in fit.data.columns if names_a_time(name) and name not in exposures]
    return sorted(names, key=lambda name: ("vis" not in name.casefold(), name not in roles.predictors, name))


def _is_schedule(order: TimeOrder) -> bool:
    """Whether the subjects share a few times. Members of a site may well have a time each, but not these."""
    return order.ranks.max() < 2 * np.bincount(order.series.codes).max()


def _orders_or_reasons(fit: FittedModel, series: Series, time: str | None) -> Iterator[TimeOrder | str]:
    """For each column that may be the time, its order or the reason why it has none."""
    for name in _time_names(fit) if time is None else [time]:
        try:
            order = _order_by(fit, series, name)
        except DataError as error:
            yield str(error).rstrip(".")
            continue
        is_doubtful = time is None and names_sites(series.name or "") and not _is_schedule(order)
        yield f"{name!r} may belong to the members of {series.name!r}" if is_doubtful else order


def _with_rivals(orders: list[TimeOrder]) -> TimeOrder:
    """The first order, with a remark on the columns that would give another."""
    first, (earlier, later) = orders[0], orders[0].neighbours
    rivals = [
        order.column
        for order in orders
        if ((order.ranks[earlier] > order.ranks[later]) & (order.ranks[later] >= 0)).any()
    ]
    remarks = [f"{listing(rivals)} would give another order: choose with time=."] if rivals else []
    return TimeOrder(first.series, first.column, first.ranks, (*first.remarks, *remarks))


def find_time_order(fit: FittedModel, time: str | None) -> TimeOrder | str:
    """The order of each subject's rows, by the column `time` or one that is named as a time; or why there is none."""
    if time is not None:
        fit_column(fit, time, "time")
    candidates, reasons = _candidate_series(fit), []
    if not candidates:
        return "no subject has more than one row."
    for series in candidates:
        if series is not candidates[0] and names_a_time(series.name or ""):
            continue
        outcomes = list(_orders_or_reasons(fit, series, time))
        if orders := [outcome for outcome in outcomes if isinstance(outcome, TimeOrder)]:
            return _with_rivals(orders)
        reasons += [outcome for outcome in outcomes if isinstance(outcome, str)]
        if names_subjects(series.name or ""):  # then another factor's rows are not one subject's
            break
    if time is not None:
        raise DataError(f"time={time!r} gives no order: {reasons[0]}. Give numbers, dates or an ordered Categorical.")
    problem = reasons[0] if reasons else "no column is named as a time"
    return f"{problem}. If a subject's rows have an order, name its column in time=."
