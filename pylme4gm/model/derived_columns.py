"""Finding a model column that was made by hand from the arm or a covariate, and so stays fixed when that is changed."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column
from pylme4gm.data.formula import quoted_name
from pylme4gm.data.frames import find_column
from pylme4gm.errors import DataError
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.typed_columns import fit_column

_SAMPLE_ROWS = 4000
_MOST_LEVELS = 50
_CHANCE = 1e-4  # of a pattern that has no other column to explain it, if arms were assigned at random
# So many subjects, and so many of them off a column's commonest value, seldom line up along another column by chance.
_FEWEST_UNITS, _FEWEST_UNUSUAL = 20, 5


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


def _sample(rows: Array) -> Array:
    """These rows, or a fixed sample if they are many."""
    if len(rows) <= _SAMPLE_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, _SAMPLE_ROWS, replace=False))


def _typed_columns(fit: FittedModel, names: list[str], rows: Array) -> dict[str, Column]:
    """Those of the named columns that can be typed, in these rows."""
    columns, is_whole = {}, len(rows) == len(fit.data)
    for name in names:
        with suppress(DataError):
            columns[name] = (
                fit_column(fit, name, "") if is_whole else find_column(fit.data[[name]].iloc[rows], name, "")
            )
    return columns


def _partner(column: Column, others: list[Column], arm: Array) -> str | None:
    """The first term from the other columns of which this one is a multiple by arm, if there is one."""
    partners = (
        term
        for other in others
        if other is not column and column.kind in ("number", "logical")
        for term, values in _indicators(other)
        if _is_multiple_by_arm(column.numbers, values, arm) and not (values == values[0]).all()
    )
    return next(partners, None)


def _warning(column: Column, arm: Column, arm_codes: Array, partner: str | None) -> str:
    treatment = quoted_name(arm.name)
    term = f"{treatment}:{partner or 'the other column'}"
    if not _varies_within_an_arm(column.levels.codes, arm_codes).any():  # the arm under another name
        term = f'a term in {treatment}, such as as.numeric({treatment} == "{arm.levels.texts[-1]}"),'
    what = f"is {arm.name!r} times {partner}" if partner else f"seems to be made from {arm.name!r}"
    return (
        f"Column {column.name!r} {what}, but stays as it is when {arm.name!r} is changed, so these means and their "
        f"contrasts are wrong. In the formula, write {term} in place of {quoted_name(column.name)}."
    )


def made_from_arm(fit: FittedModel, arm: Column) -> list[str]:
    """A warning for each predictor that was made from the arm, judged on a sample of the rows."""
    roles, all_names = fit.provenance.roles, list(fit.data.columns)
    predictors = [name for name in roles.predictors if name != arm.name and all_names.count(name) == 1]
    rows = np.flatnonzero(~arm.missing)
    if not predictors or not len(rows):
        return []
    rows = _sample(rows)
    arm_codes = arm.levels.codes[rows]
    # Subjects of one cluster are not independent evidence, if the cluster has one arm.
    groupings = sorted((term.codes[rows] for term in fit.model.terms), key=np.max)
    one_arm_each = (levels for levels in groupings if not _varies_within_an_arm(arm_codes, levels).any())
    units = next(one_arm_each, fit.model.subjects[rows])
    columns = _typed_columns(fit, [name for name in all_names if name != arm.name and name not in roles.response], rows)
    predictors_first = sorted(columns.values(), key=lambda column: column.name not in predictors)
    warnings = []
    for column in (columns[name] for name in predictors if name in columns and not columns[name].missing.any()):
        partner = _partner(column, predictors_first, arm_codes)
        if partner is not None or _is_confined(column, arm_codes, units):
            warnings.append(_warning(column, arm, arm_codes, partner))
    return warnings


def _is_curve_of(x: Array, column: Column, groupings: list[Array]) -> bool:
    """Whether the column is a function of x that turns at most once, as a square, a log or a band is."""
    values = column.numbers if column.kind in ("number", "date") else column.levels.codes
    pairs = pd.DataFrame({"x": x, "value": values})
    for levels in groupings:  # the rows of a level count once, if they all have the same pair
        if len(by_level := pairs.assign(level=levels).drop_duplicates()) == len(np.unique(levels)):
            pairs = by_level[["x", "value"]]
            break
    curve = pairs.drop_duplicates().sort_values("x")
    unusual = len(pairs) - pairs["value"].value_counts().max()
    if len(pairs) < _FEWEST_UNITS or unusual < _FEWEST_UNUSUAL or curve["x"].duplicated().any():
        return False
    steps = np.diff(curve["value"] if column.kind in ("number", "date") else pd.factorize(curve["value"])[0])
    return bool(np.count_nonzero(np.diff(np.sign(steps[steps != 0]))) <= 1)


def _is_product_with(x: Array, column: Column, others: list[Column]) -> bool:
    """Whether the column is x times another column, or times the indicator of one of its levels."""
    if column.kind != "number":
        return False
    factors = (values for other in others if other is not column for _, values in _indicators(other))
    tolerance = 1e-4 * np.abs(column.numbers).max()
    return any(np.ptp(values) > 0 and np.abs(column.numbers - x * values).max() <= tolerance for values in factors)


def made_from_covariate(fit: FittedModel, name: str, changed: list[str]) -> list[str]:
    """A warning for each predictor that follows from this numeric one and is not `changed`, judged on a sample."""
    rows = _sample(np.arange(len(fit.data)))
    columns = _typed_columns(fit, [other for other in fit.provenance.roles.predictors if other in fit.data], rows)
    if name not in columns or columns[name].kind not in ("number", "date"):
        return []
    x, groupings = columns.pop(name).numbers, sorted((term.codes[rows] for term in fit.model.terms), key=np.max)
    return [
        f"Column {column.name!r} follows from {name!r} in the fitted rows, but stays as it is when at= sets {name!r}. "
        f"If it was computed from {name!r}, these means are wrong: write that computation in the formula, as in "
        f"I({quoted_name(name)}^2)."
        for column in columns.values()
        if column.name not in changed
        and (_is_curve_of(x, column, groupings) or _is_product_with(x, column, list(columns.values())))
    ]
