"""contrast and joint_test: which means are compared."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from pylme4gm import limits
from pylme4gm.data.columns import Levels, label_text, typed_column
from pylme4gm.errors import DataError, check_between, check_flag, listing, suggestion, warn
from pylme4gm.families import LINKS
from pylme4gm.means.contrasts.linear_combinations import Question, compare, on_scale
from pylme4gm.means.results import Adjustment, Alternative, Contrasts, GroupMeans, Measure, across_visits, with_columns

# The rows of a table of means, each with its coefficient.
Combination = dict[int, float]


def level_code(texts: Sequence[str], factor: str, argument: str, value: object) -> int:
    if label_text(value) in texts:
        return texts.index(label_text(value))
    raise DataError(
        f"{argument}{value!r} is not a level of {factor!r}, which has {listing(texts)}.{suggestion(value, texts)}"
    )


def weight_matrix(rows: Sequence[Combination], count: int) -> sparse.csr_array:
    values, columns = [w for row in rows for w in row.values()], [k for row in rows for k in row]
    return sparse.csr_array((values, columns, np.cumsum([0, *map(len, rows)])), shape=(len(rows), count), dtype=float)


def _strata(means: GroupMeans, factor: str) -> tuple[Levels, list[dict[int, int]]]:
    """The factor's levels, and for each combination of the other columns, the row of each level that it has."""
    if not isinstance(means, GroupMeans):
        raise DataError(
            f"means is a {type(means).__name__}. Give the result of trial_means(), marginal_means(), "
            "conditional_means() or ls_means()."
        )
    if factor not in means.by:
        raise DataError(
            f"The factor {factor!r} is not one of the by= columns ({listing(means.by)}).{suggestion(factor, means.by)}"
        )
    levels = {name: typed_column(name, means.table[name]).levels for name in means.by}
    own = levels.pop(factor)
    strata: dict[tuple[int, ...], dict[int, int]] = {}
    for row in np.argsort(own.codes, kind="stable"):
        strata.setdefault(tuple(other.codes[row] for other in levels.values()), {})[int(own.codes[row])] = int(row)
    return own, [rows for _, rows in sorted(strata.items())]


def _coefficients(own: Levels, factor: str, weights: object, chosen: int | None, warnings: list[str]) -> Combination:
    """By level. With a reference that they do not name, it takes whatever makes them sum to zero."""
    if not isinstance(weights, Mapping):
        raise DataError(f"weights={weights!r} must map levels to coefficients, as in {{'low': 0.5, 'placebo': -1}}.")
    found = {
        level_code(own.texts, factor, "In weights=, ", level): check_between(
            f"weights[{level!r}]", value, -1e300, 1e300
        )
        for level, value in weights.items()
    }
    if chosen in found:
        raise DataError(
            f"weights= already has a coefficient for reference={own.texts[chosen]!r}. Leave reference= out."
        )
    if chosen is not None:
        found[chosen] = -sum(found.values())
    found = {code: value for code, value in sorted(found.items()) if value}
    if not found:
        raise DataError(f"weights={weights!r} are all zero. Give the levels to compare.")
    if abs(sum(found.values())) > 1e-9 * sum(map(abs, found.values())):
        warnings.append(f"The weights sum to {sum(found.values()):g}, not 0, so this is no comparison between levels.")
    return found


def _side(own: Levels, coefficients: Combination, sign: int) -> str:
    terms = [(value * sign, own.texts[code]) for code, value in coefficients.items() if value * sign > 0]
    return " + ".join(text if value == 1 else f"{value:.4g} {text}" for value, text in terms)


def _combinations(
    strata: list[dict[int, int]], factor: str, chosen: int | None, coefficients: Combination | None, warnings: list[str]
) -> list[Combination]:
    """A pair has the level first and its reference second."""
    rows: list[Combination] = []
    skipped = 0
    for stratum in strata:
        if coefficients is not None:
            complete = coefficients.keys() <= stratum.keys()
            found = [{stratum[code]: value for code, value in coefficients.items()}] if complete else []
        elif chosen is None:
            found = [{later: 1, earlier: -1} for earlier, later in combinations(stratum.values(), 2)]
        else:
            found = [
                {row: 1, stratum[chosen]: -1} for code, row in stratum.items() if code != chosen and chosen in stratum
            ]
        skipped += not found
        rows += found
        if len(rows) > limits.CONTRASTS:
            raise DataError(
                f"That is over {limits.CONTRASTS:,} comparisons. Give reference= to compare with one level."
            )
    if not rows:
        raise DataError(f"No two levels of {factor!r} occur together within the other by= columns: nothing to compare.")
    if skipped:
        warnings.append(
            f"{skipped} combinations of the other by= columns lack two levels to compare, and are left out."
        )
    return rows


def _visit(means: GroupMeans) -> str | None:
    return means.details.trial.visit if means.details and means.details.trial else None


def _not_a_treatment_test(means: GroupMeans, factor: str) -> list[str]:
    if not means.estimand.startswith("conditional") or (means.details and not means.details.levels):
        return []
    return [
        "A contrast of conditional means compares these very subjects, chance differences included, so its p-value "
        f"is no test of a treatment. For that, use contrast(marginal_means(fit, by, standardize={factor!r}), "
        f"{factor!r}), or trial_means()."
    ]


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
    """Compare the levels of one `by` column, within the others.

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
    own, strata = _strata(means, factor)
    as_given, means = means, across_visits(means) if factor == _visit(means) else means
    asked = Question(measure=measure, level=means.level, adjust=adjust, margin=margin, alternative=alternative)
    asked.check(means.family)
    if clash := {"reference", "p_value"} & set(means.by):
        raise DataError(f"The by= column {clash.pop()!r} is also a column of the contrasts. Rename it in the data.")
    warnings = _not_a_treatment_test(means, factor)
    chosen = None if reference is None else level_code(own.texts, factor, "reference=", reference)
    coefficients = None if weights is None else _coefficients(own, factor, weights, chosen, warnings)
    rows = _combinations(strata, factor, chosen, coefficients, warnings)
    freedom = means.details.freedom if means.details else None
    values = means.table["estimate"].to_numpy()
    columns = compare(values, means.vcov, freedom, weight_matrix(rows, len(values)), asked)
    if untested := np.isnan(columns["p_value"]).sum():
        warnings.append(
            f"{untested} comparisons have no interval or p-value: one of their means has no variance, or the model "
            "gives both groups the same mean."
        )
    first, last = ([list(row)[end] for row in rows] for end in (0, -1))
    labels = means.table[[name for name in means.by if name != factor] + [factor]].iloc[first].reset_index(drop=True)
    if coefficients is None:
        labels["reference"] = means.table[factor].iloc[last].reset_index(drop=True)
    else:
        labels[factor], labels["reference"] = _side(own, coefficients, 1), _side(own, coefficients, -1)
    warn(warnings)
    notes = []
    if adjust is not None and len(rows) - untested == 1:
        notes.append(f"adjust={adjust!r} has no effect, because there is one comparison.")
    elif adjust == "holm":
        notes.append("With Holm's adjustment of the p-values, the intervals are Bonferroni's.")
    if weights is not None and measure != "difference":
        notes.append(f"The weights apply to the {'log odds' if measure == 'odds_ratio' else 'logs of the means'}.")
    return Contrasts(
        table=with_columns(labels, columns),
        factor=factor,
        measure=measure,
        adjust=adjust,
        level=means.level,
        means=as_given,
        notes=(*means.notes, *warnings, *notes),
        warnings=tuple(warnings),
        margin=None if margin is None else float(margin),
        alternative=alternative,
        weights=None if coefficients is None else {own.texts[code]: value for code, value in coefficients.items()},
    )


def _wald(means: GroupMeans, rows: list[Combination]) -> dict[str, float]:
    """Least-squares means are tested on the link scale, as the programs that they come from do."""
    values, weights = means.table["estimate"].to_numpy(), weight_matrix(rows, len(means.table))
    link = LINKS[means.link] if means.estimand == "ls_mean" else None
    difference, vcov, noise = on_scale(link, values, means.vcov, weights)
    statistic, rank = math.nan, len(rows)
    if np.isfinite(vcov).all() and np.isfinite(difference).all():
        spread, vectors = np.linalg.eigh(vcov)
        kept = spread > max(100 * noise.max(), 1e-10 * spread[-1])
        rank = int(kept.sum())
        statistic = float(np.sum((difference @ vectors[:, kept]) ** 2 / spread[kept])) if rank else math.nan
    if means.details is None or means.details.freedom is None:
        return {"statistic": statistic, "num_df": rank, "p_value": special.chdtrc(rank, statistic)}
    df, statistic = means.details.freedom.across(weights.indices), statistic / max(rank, 1)
    return {"statistic": statistic, "num_df": rank, "p_value": special.fdtrc(rank, df, statistic), "df": df}


def joint_test(means: GroupMeans, factor: str, *, interaction: bool = False) -> pd.DataFrame:
    """The Wald test that the levels of one `by` column agree, within each combination of the others.

    With `interaction`, the one test that their differences are the same in all those combinations. The table has
    `statistic`, `num_df` and `p_value`. The statistic is chi-squared or, if the means have a `df`, F.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> means = gm.trial_means(fit, "ap", visit="week")
    >>> gm.joint_test(means, "ap", interaction=True)["num_df"].tolist()
    [4]
    """
    own, strata = _strata(means, factor)
    check_flag("interaction", interaction)
    means = across_visits(means) if interaction or factor == _visit(means) else means
    warnings = _not_a_treatment_test(means, factor)
    others = [name for name in means.by if name != factor]
    pairs = [[{row: 1.0, first: -1.0} for row in rest] for first, *rest in (stratum.values() for stratum in strata)]
    if not any(pairs):
        raise DataError(f"No two levels of {factor!r} occur together within the other by= columns: nothing to test.")
    if not interaction:
        tested = [rows for rows in pairs if rows]
        if len(tested) < len(pairs):
            warnings.append(
                f"{len(pairs) - len(tested)} combinations of the other by= columns have one level, and are left out."
            )
        labels = means.table[others].iloc[[next(iter(rows[0])) for rows in tested]].reset_index(drop=True)
    elif len(strata) < 2 or any(len(stratum) < len(own.values) for stratum in strata):
        raise DataError(
            f"interaction=True needs every level of {factor!r} in each of several combinations of the other by= "
            "columns. Add such a column, or standardize."
        )
    else:
        base = [{row: -value for row, value in pair.items()} for pair in pairs[0]]
        tested = [[pair | first for rows in pairs[1:] for pair, first in zip(rows, base, strict=True)]]
        labels = pd.DataFrame(index=range(1))
    table = with_columns(labels, dict(pd.DataFrame([_wald(means, rows) for rows in tested]).items()))
    if table["p_value"].isna().any():
        warnings.append("A test has no p-value: one of its means has no variance, or the model makes them all agree.")
    warn(warnings)
    table.attrs = {"notes": (*means.notes, *warnings)}
    return table
