"""contrast: differences and ratios between the levels of one factor."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.data.columns import Levels
from pylme4gm.errors import DataError, check_between
from pylme4gm.means.contrasts.linear_combinations import Question, compare
from pylme4gm.means.contrasts.strata import (
    Combination,
    Stratum,
    level_code,
    strata_of,
    visit_column,
    warn_if_conditional,
    weight_matrix,
)
from pylme4gm.means.results import Adjustment, Alternative, Contrasts, GroupMeans, Measure, across_visits, with_columns
from pylme4gm.notices import add_note, add_warning, collected


def _coefficients(levels: Levels, factor: str, weights: object, reference: int | None) -> dict[int, float]:
    """The weights by the levels' codes. A reference that they do not name takes what makes them sum to zero."""
    if not isinstance(weights, Mapping):
        raise DataError(f"weights={weights!r} must map levels to coefficients, as in {{'low': 0.5, 'placebo': -1}}.")
    by_code = {}
    for level, weight in weights.items():
        code = level_code(levels.texts, factor, "In weights=, ", level)
        by_code[code] = check_between(f"weights[{level!r}]", weight, -1e300, 1e300)
    if reference in by_code:
        raise DataError(
            f"weights= already has a coefficient for reference={levels.texts[reference]!r}. Leave reference= out."
        )
    if reference is not None:
        by_code[reference] = -sum(by_code.values())
    by_code = {code: weight for code, weight in sorted(by_code.items()) if weight}
    if not by_code:
        raise DataError(f"weights={weights!r} are all zero. Give the levels to compare.")
    if abs(total := sum(by_code.values())) > 1e-9 * sum(map(abs, by_code.values())):
        add_warning(f"The weights sum to {total:g}, not 0, so this is no comparison between levels.")
    return by_code


def _within(stratum: Stratum, reference: int | None, coefficients: dict[int, float] | None) -> list[Combination]:
    """The comparisons in one stratum. A pair has the level first and its reference second."""
    if coefficients is not None:
        is_complete = coefficients.keys() <= stratum.keys()
        return [{stratum[code]: weight for code, weight in coefficients.items()}] if is_complete else []
    if reference is None:
        return [{later: 1, earlier: -1} for earlier, later in combinations(stratum.values(), 2)]
    return [
        {row: 1, stratum[reference]: -1} for code, row in stratum.items() if code != reference and reference in stratum
    ]


def _comparisons(
    strata: list[Stratum], factor: str, reference: int | None, coefficients: dict[int, float] | None
) -> list[Combination]:
    """The comparisons in all strata. A stratum that has none is warned of."""
    rows: list[Combination] = []
    skipped = 0
    for stratum in strata:
        rows += (in_stratum := _within(stratum, reference, coefficients))
        skipped += not in_stratum
        if len(rows) > limits.CONTRASTS:
            raise DataError(
                f"That is over {limits.CONTRASTS:,} comparisons. Give reference= to compare with one level."
            )
    if not rows:
        raise DataError(f"No two levels of {factor!r} occur together within the other by= columns: nothing to compare.")
    if skipped:
        add_warning(f"{skipped} combinations of the other by= columns lack two levels to compare, and are left out.")
    return rows


def _labels(
    means: GroupMeans, factor: str, rows: list[Combination], weights: Mapping[str, float] | None
) -> pd.DataFrame:
    """The other `by` columns, the factor and the reference. With weights, those two spell out each side."""
    first, last = ([list(row)[end] for row in rows] for end in (0, -1))
    labels = means.table[[name for name in means.by if name != factor] + [factor]].iloc[first].reset_index(drop=True)
    labels["reference"] = means.table[factor].iloc[last].reset_index(drop=True)
    for name, sign in ((factor, 1), ("reference", -1)) if weights else ():
        side = {text: sign * weight for text, weight in (weights or {}).items() if sign * weight > 0}
        labels[name] = " + ".join(text if weight == 1 else f"{weight:.4g} {text}" for text, weight in side.items())
    return labels


def _remark_on_tests(p_values: Array, asked: Question, is_weighted: bool) -> None:
    if untested := np.isnan(p_values).sum():
        add_warning(
            f"{untested} comparisons have no interval or p-value: one of their means has no variance, or the model "
            "gives both groups the same mean."
        )
    if asked.adjust is not None and len(p_values) - untested == 1:
        add_note(f"adjust={asked.adjust!r} has no effect, because there is one comparison.")
    elif asked.adjust == "holm":
        add_note("With Holm's adjustment of the p-values, the intervals are Bonferroni's.")
    if is_weighted and asked.measure != "difference":
        add_note(f"The weights apply to the {'log odds' if asked.measure == 'odds_ratio' else 'logs of the means'}.")


def contrast(
    means: GroupMeans,
    factor: str,
    *,
    reference: Any = None,
    measure: Measure = "difference",
    adjust: Adjustment | None = None,
    margin: float | None = None,
    alternative: Alternative = "two-sided",
    weights: Mapping[Any, float] | None = None,
) -> Contrasts:
    """The comparisons between the levels of one `by` column, within the others.

    Args:
        means: From `trial_means`, `marginal_means`, `conditional_means` or `ls_means`.
        factor: The `by` column whose levels are compared.
        reference: The level that the others are compared with. None compares all pairs.
        measure: "difference", "ratio" or "odds_ratio". Ratios get intervals and tests on the log scale.
        adjust: "holm", "bonferroni" or "single-step", over all rows of the result.
        margin: The null value on the measure's own scale, as for non-inferiority. By default, no effect.
        alternative: "two-sided", "greater" or "less". Like `margin`, it changes the p-value alone.
        weights: Coefficients by level, for a dose trend or pooled arms. With `reference`, that level takes
            what makes them sum to zero. For a ratio they apply to the logs.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> means = gm.trial_means(fit, "ap", visit="week")
    >>> gm.contrast(means, "ap", reference="p").table["estimate"].round(2).tolist()
    [-0.01, -0.08, -0.06, -0.32, -0.14]
    """
    levels, strata = strata_of(means, factor)
    asked = Question(measure=measure, level=means.level, adjust=adjust, margin=margin, alternative=alternative)
    asked.check(means.family)
    if clash := {"reference", "p_value"} & set(means.by):
        raise DataError(f"The by= column {clash.pop()!r} is also a column of the contrasts. Rename it in the data.")
    compared = across_visits(means) if factor == visit_column(means) else means
    with collected() as notices:
        warn_if_conditional(means, factor)
        code = None if reference is None else level_code(levels.texts, factor, "reference=", reference)
        coefficients = None if weights is None else _coefficients(levels, factor, weights, code)
        rows = _comparisons(strata, factor, code, coefficients)
        freedom, proportions = (means.details.freedom, means.details.proportions) if means.details else (None, None)
        values = compared.table["estimate"].to_numpy()
        columns = compare(values, compared.vcov, weight_matrix(rows, len(values)), asked, freedom, proportions)
        _remark_on_tests(columns["p_value"], asked, weights is not None)
    by_level = None if coefficients is None else {levels.texts[code]: weight for code, weight in coefficients.items()}
    return Contrasts(
        table=with_columns(_labels(means, factor, rows, by_level), columns),
        factor=factor,
        measure=measure,
        adjust=adjust,
        level=means.level,
        means=means,
        notes=(*compared.notes, *notices.issue()),
        warnings=tuple(notices.warnings),
        margin=None if margin is None else float(margin),
        alternative=alternative,
        weights=by_level,
    )
