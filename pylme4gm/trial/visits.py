"""A trial's visits: their order, which says what comes after a subject's last, and the checks on them."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.adam import companion_order
from pylme4gm.data.column_names import names_a_time, names_subjects
from pylme4gm.data.columns import Column
from pylme4gm.errors import DataError, listing
from pylme4gm.model.subject_factor import tells_rows_apart
from pylme4gm.notices import add_warning
from pylme4gm.trial.known_rows import KnownRows
from pylme4gm.trial.subjects import Subjects, by_subject

_NUMBER = re.compile(r"(?<![A-Za-z0-9])-?\d+(?:\.\d+)?|\d+")
_MOST_VISITS = 12  # more rows than this to a subject, with no column of times, may be a cluster's members
_STRAYS = 0.05  # the share of an early-termination visit's subjects who may have come to the visit before it


def _order_by_numbers(texts: list[str]) -> list[str] | None:
    """The labels in order, if they differ in one number alone, as "Week 8" and "Week 16" do."""
    numbers = [_NUMBER.findall(text) for text in texts]
    if len({_NUMBER.sub("#", text).casefold() for text in texts}) > 1 or any(len(inside) != 1 for inside in numbers):
        return None
    values = [float(inside[0]) for inside in numbers]
    if all(re.search(r"\w ?-\d|\w - \d", text) for text in texts):  # in "V-1" and "V-2" the hyphen is no sign
        values = [abs(value) for value in values]
    return [texts[k] for k in np.argsort(values)] if len(set(values)) == len(values) else None


def ordered_visits(column: Column, data: pd.DataFrame, order_matters: bool) -> list[str]:
    """The labels in order of time: by an ordered Categorical, a numeric companion, or the numbers in the labels.

    Failing those, an unordered Categorical gives it, unless it is in the order of the alphabet.
    """
    texts, name = column.levels.texts, column.name
    if column.kind not in ("text", "category") or len(texts) < 2:
        return texts
    by_companion = companion_order(data, name, categorical=True)
    by_numbers = by_companion or _order_by_numbers(texts)
    if column.kind == "category" and column.values.cat.ordered:
        if by_numbers not in (None, texts):
            add_warning(
                f"The visits follow the order of the Categorical {name!r} ({listing(texts)}), but "
                f"{repr(name + 'N') if by_companion else 'their numbers'} would give another ({listing(by_numbers)}). "
                "Correct the one that is wrong."
            )
        return texts
    if by_numbers is not None:
        return by_numbers
    if column.kind == "text" or texts in (sorted(texts), sorted(texts, key=str.casefold)):
        raise DataError(
            f"The visits in {name!r} have no order ({listing(texts)}), so a subject's last one cannot be told. "
            f"Make it an ordered Categorical, give the visits as numbers, or add those as {name + 'N'!r}."
        )
    if order_matters:
        add_warning(
            f"{name!r} is a Categorical with no order, so its visits are taken as they are listed ({listing(texts)}). "
            f"Make it ordered, or add the visits' numbers as {name + 'N'!r}."
        )
    return texts


def warn_of_termination_visit(attended: Array, visit_names: list[str]) -> None:
    """Warn of a visit that is seen only in subjects who miss the one before it. `attended` is (subjects, visits)."""
    at_both = (attended[:, 1:] & attended[:, :-1]).sum(axis=0)
    is_apart = at_both <= _STRAYS * attended[:, 1:].sum(axis=0)
    for k in np.flatnonzero(is_apart)[:1]:
        add_warning(
            f"The subjects seen at {visit_names[k + 1]} missed {visit_names[k]}, as at an early-termination visit. It "
            "is taken as a scheduled visit, so they do not count as having left, and those who never came to it do. "
            "Assign its rows to the visits at which they fell, or leave them out."
        )


def _visit_candidates(known: KnownRows, subjects: Subjects, most_rows: int) -> list[str]:
    """The columns that could be the visit, the likeliest first.

    Members numbered within clusters have the pattern of visits. So a column must be named as a time or be in the model,
    unless the rows are few to a subject and share its covariates.
    """
    data, roles = known.fit.data, known.fit.provenance.roles
    are_subjects = most_rows <= _MOST_VISITS and names_subjects(subjects.column or "")
    are_subjects = are_subjects and all(
        by_subject(known, subjects, known.column(name))[1] is None for name in roles.predictors if name in data.columns
    )
    names = [name for name in data.columns if are_subjects or names_a_time(name) or name in roles.predictors]
    return sorted(names, key=lambda name: ("visit" not in name.lower(), name not in roles.predictors))


def warn_of_forgotten_visit(
    known: KnownRows, subjects: Subjects, subject: Array, row: Array, has_unordered_gaps: bool
) -> None:
    """Warn if a column looks like the visit, and leaving it out changes who is counted or who has left.

    It looks so if the subjects share a few of its values, and none has a value twice.
    """
    counts = np.bincount(subject)
    is_unequal = np.ptp(counts[counts > 0]) > 0
    if counts.max() < 2 or not (is_unequal or has_unordered_gaps):
        return
    harm = "subjects have unequal numbers of rows, so the visits that they missed are not counted or filled in"
    harm = harm if is_unequal else "a gap between visits cannot be told from dropout"
    for name in _visit_candidates(known, subjects, int(counts.max())):
        with suppress(DataError):  # a column of lists, say
            codes = known.column(name).codes[row[row >= 0]]
            if (
                len(np.unique(codes)) <= 2 * counts.max()
                and codes.min() >= 0
                and tells_rows_apart(codes, subject[row >= 0])
            ):
                add_warning(
                    f"visit= was not given, and {harm}. The column {name!r} looks like the visit: give visit={name!r}."
                )
                return
