"""Differences, ratios and odds ratios between group means."""

from itertools import combinations
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from pylme4gm import limits
from pylme4gm.data.columns import Levels, label_text, typed_column
from pylme4gm.errors import DataError, check_choice, listing, suggestion, warn
from pylme4gm.families import LINKS, Array
from pylme4gm.means.multiplicity import ADJUSTMENTS, unadjusted
from pylme4gm.means.results import Adjustment, Contrasts, GroupMeans, Measure

# The scale on which each measure is a difference.
_SCALES = {"difference": None, "ratio": LINKS["log"], "odds_ratio": LINKS["logit"]}


def _reference_code(levels: Levels, factor: str, reference: object) -> int:
    if label_text(reference) in levels.texts:
        return levels.texts.index(label_text(reference))
    raise DataError(
        f"reference={reference!r} is not a level of {factor!r}, which has {listing(levels.texts)}."
        + suggestion(reference, levels.texts)
    )


def _pairs(means: GroupMeans, factor: str, reference: object, warnings: list[str]) -> tuple[Array, Array]:
    """Rows of the table to compare, as (level, reference), within each combination of the other columns."""
    levels = {name: typed_column(name, means.table[name], []).levels for name in means.by}
    own = levels.pop(factor)
    chosen = None if reference is None else _reference_code(own, factor, reference)
    strata: dict[tuple[int, ...], list[int]] = {}
    for row in np.argsort(own.codes, kind="stable"):
        strata.setdefault(tuple(other.codes[row] for other in levels.values()), []).append(int(row))
    pairs: list[tuple[int, int]] = []
    skipped = 0
    for _, rows in sorted(strata.items()):
        if chosen is None:
            found = [(later, earlier) for earlier, later in combinations(rows, 2)]
        else:
            found = [(row, base) for base in rows if own.codes[base] == chosen for row in rows if row != base]
        skipped += not found
        pairs += found
        if len(pairs) > limits.CONTRASTS:
            raise DataError(
                f"That is over {limits.CONTRASTS:,} comparisons. Give reference= to compare with one level."
            )
    if not pairs:
        raise DataError(f"No two levels of {factor!r} occur together within the other by= columns: nothing to compare.")
    if skipped:
        warnings.append(
            f"{skipped} combinations of the other by= columns lack two levels to compare, and are left out."
        )
    first, second = np.array(pairs).T
    return first, second


def _check(means: GroupMeans, factor: str, measure: str, adjust: str | None) -> None:
    if not isinstance(means, GroupMeans):
        raise DataError(
            f"means is a {type(means).__name__}. Give the result of marginal_means() or conditional_means()."
        )
    if factor not in means.by:
        raise DataError(
            f"The factor {factor!r} is not one of the by= columns ({listing(means.by)}).{suggestion(factor, means.by)}"
        )
    if clash := {"reference", "p_value"} & set(means.by):
        raise DataError(f"The by= column {clash.pop()!r} is also a column of the contrasts. Rename it in the data.")
    check_choice("measure", measure, get_args(Measure))
    if measure == "odds_ratio" and means.family != "binomial":
        raise DataError("measure='odds_ratio' needs a binomial model. For counts use 'ratio' or 'difference'.")
    if adjust is not None:
        check_choice("adjust", adjust, ADJUSTMENTS)


def contrast(
    means: GroupMeans,
    factor: str,
    *,
    reference: Any = None,
    measure: Measure = "difference",
    adjust: Adjustment | None = None,
) -> Contrasts:
    """Compare the levels of one `by` column, within the others.

    Args:
        means: From `marginal_means` or `conditional_means`. For a treatment effect, standardize them.
        factor: The `by` column whose levels are compared.
        reference: The level that the others are compared with. None compares all pairs.
        measure: "difference", "ratio" or "odds_ratio". Ratios get intervals and tests on the log scale.
        adjust: "holm", "bonferroni" or "single-step", over all rows of the result.
    """
    _check(means, factor, measure, adjust)
    warnings: list[str] = []
    level, base = _pairs(means, factor, reference, warnings)
    values = means.table["estimate"].to_numpy()
    link = _SCALES[measure]
    rows = np.arange(len(level))
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = values if link is None else link.link(values)
        slope = np.ones(len(values)) if link is None else 1 / link.mean(scaled)[1]
        cells = (np.append(rows, rows), np.append(level, base))
        gradient = sparse.csr_array((np.append(slope[level], -slope[base]), cells), shape=(len(rows), len(values)))
        # The sparse product keeps one group's missing variance out of the other comparisons.
        vcov = gradient @ (gradient @ means.vcov).T
        difference = scaled[level] - scaled[base]
        # Groups with the same predictions differ by rounding alone, which must not be tested.
        noise = 1e-12 * (slope**2 * np.diag(means.vcov))[level]
        error = np.sqrt(np.where(np.diag(vcov) > noise, np.diag(vcov), np.nan))
    usable = np.isfinite(error)
    critical, p = np.nan, np.full(len(rows), np.nan)
    if usable.any():
        procedure = unadjusted if adjust is None else ADJUSTMENTS[adjust]
        critical, p[usable] = procedure(
            difference[usable] / error[usable], vcov[np.ix_(usable, usable)], 1 - means.level
        )
    if not usable.all():
        warnings.append(
            f"{(~usable).sum()} comparisons have no interval or p-value: one of their means has no variance, or "
            "the model gives both groups the same mean."
        )
    estimate, low, high = difference, difference - critical * error, difference + critical * error
    if link is not None:
        with np.errstate(over="ignore"):
            estimate, low, high = np.exp([estimate, low, high])
        error = estimate * error
    labels = [name for name in means.by if name != factor] + [factor]
    table: pd.DataFrame = means.table[labels].iloc[level].reset_index(drop=True)
    table["reference"] = means.table[factor].iloc[base].reset_index(drop=True)
    table = table.assign(estimate=estimate, std_error=error, conf_low=low, conf_high=high, p_value=p)
    warn(warnings)
    notes = ["With Holm's adjustment of the p-values, the intervals are Bonferroni's."] if adjust == "holm" else []
    return Contrasts(table, factor, measure, adjust, means.level, means, (*means.notes, *warnings, *notes))
