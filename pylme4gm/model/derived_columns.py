"""Finding a model column that was made by hand from the arm, and so stays fixed when the arm is changed."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column
from pylme4gm.data.formula import quoted_name
from pylme4gm.data.frames import find_column
from pylme4gm.errors import DataError
from pylme4gm.model.fitted import Fitted

_SAMPLE_ROWS = 4000
_MOST_LEVELS = 50
_CHANCE = 1e-4  # of a pattern that has no other column to explain it, if arms were assigned at random


def _indicators(column: Column) -> Iterator[tuple[str, Array]]:
    """The numbers that a column offers, each with the term that gives them."""
    name, numeric = quoted_name(column.name), column.kind in ("number", "logical", "date")
    if numeric:
        yield name, column.numbers
    if 1 + (column.kind == "logical") < len(column.levels.values) <= _MOST_LEVELS:
        for level in range(len(column.levels.values)):
            yield f"factor({name})" if numeric else name, (column.levels.codes == level).astype(float)


def _is_multiple_by_arm(values: Array, other: Array, arm: Array) -> bool:
    """Whether values = k * other, where k depends on the arm and on nothing else."""
    if not np.isfinite(other).all() or np.count_nonzero(values) < 3:
        return False
    squares = np.bincount(arm, other * other)
    multiple = np.bincount(arm, values * other)[squares > 0] / squares[squares > 0]
    if len(multiple) < 2 or np.ptp(multiple) <= 1e-3 * np.abs(multiple).max():
        return False
    expected = other * (np.bincount(arm, values * other) / np.where(squares > 0, squares, 1))[arm]
    return bool(np.abs(values - expected).max() <= 1e-4 * np.abs(values).max())


def _varies_within_an_arm(codes: Array, arm: Array) -> Array:
    """For each arm, whether it has several values."""
    example = np.zeros(arm.max() + 1, codes.dtype)
    example[arm] = codes
    return np.bincount(arm, example[arm] != codes) > 0


def _is_confined(column: Column, arm: Array, subjects: Array) -> bool:
    """Whether one arm has a single value that the others leave, in a way that chance would not give."""
    codes, count = column.levels.codes, arm.max() + 1
    varies = _varies_within_an_arm(codes, arm)
    if not varies.any():  # it is the arm under another name, or a dose
        return len(column.levels.values) > 1
    share = np.bincount(arm[np.unique(subjects, return_index=True)[1]], minlength=count) / len(np.unique(subjects))
    for fixed in np.flatnonzero(~varies & (share > 0)):
        others = len(np.unique(subjects[codes != codes[np.argmax(arm == fixed)]]))
        if (1 - share[fixed]) ** others < _CHANCE / count:
            return True
    return False


def made_from_arm(fit: Fitted, arm: Column) -> list[str]:
    """A warning for each such column."""
    data, roles = fit.data, fit.provenance.roles
    names = [name for name in roles.predictors if name != arm.name and list(data.columns).count(name) == 1]
    rows = np.flatnonzero(~arm.missing)
    if not names or not len(rows):
        return []
    if len(rows) > _SAMPLE_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _SAMPLE_ROWS, replace=False))
    codes = arm.levels.codes[rows]
    # Subjects of one cluster are not independent evidence, if the cluster has one arm.
    groupings = sorted((term.codes[rows] for term in fit.model.terms), key=np.max)
    units = next((own for own in groupings if not _varies_within_an_arm(codes, own).any()), fit.model.subjects[rows])
    columns: dict[str, Column] = {}
    for name in data.columns:
        if name != arm.name and name not in roles.response:
            with suppress(DataError):
                whole = len(rows) == len(data)
                columns[name] = fit.column(name, "") if whole else find_column(data[[name]].iloc[rows], name, "")
    messages, treatment = [], quoted_name(arm.name)
    for name in names:
        column = columns.get(name)
        if column is None or column.missing.any():
            continue
        partners = (
            term
            for other in sorted(columns.values(), key=lambda each: each.name not in names)
            if other is not column and column.kind in ("number", "logical")
            for term, values in _indicators(other)
            if _is_multiple_by_arm(column.numbers, values, codes) and not (values == values[0]).all()
        )
        partner = next(partners, None)
        if partner is not None or _is_confined(column, codes, units):
            term = f"{treatment}:{partner or 'the other column'}"
            if not _varies_within_an_arm(column.levels.codes, codes).any():  # the arm under another name
                term = f'a term in {treatment}, such as as.numeric({treatment} == "{arm.levels.texts[-1]}"),'
            what = f"is {arm.name!r} times {partner}" if partner else f"seems to be made from {arm.name!r}"
            messages.append(
                f"Column {name!r} {what}, but stays as it is when {arm.name!r} is changed, so these means and their "
                f"contrasts are wrong. In the formula, write {term} in place of {quoted_name(name)}."
            )
    return messages
