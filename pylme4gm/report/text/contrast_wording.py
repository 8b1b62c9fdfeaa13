"""The names of contrasts and their hypotheses, and the sentences that state how they and tipping points are tested."""

import math

import pandas as pd

from pylme4gm.data.columns import label_text
from pylme4gm.errors import muted
from pylme4gm.means.contrasts.joint_test import joint_test
from pylme4gm.means.results import Contrasts, null_value
from pylme4gm.report.text.method_wording import variance_caveat
from pylme4gm.report.text.wording import BINOMIAL_MODELS, SCALES, details, is_adjusted, label
from pylme4gm.rounding import p_text, significant
from pylme4gm.trial.tipping_point import TippingPoint

_ADJUSTMENTS = {
    "holm": "P-values are adjusted by Holm's method, and intervals by Bonferroni's,",
    "bonferroni": "P-values and intervals are adjusted by Bonferroni's method",
    "single-step": "P-values and intervals are adjusted by the single-step method",
}
ADJUSTMENT_NAMES: dict[str | None, str] = {
    "holm": "Holm-adjusted",
    "bonferroni": "Bonferroni-adjusted",
    "single-step": "single-step adjusted",
}
_MOST_LISTED = 12


def null_text(measure: str, margin: float | None, family: str) -> str:
    """The null value in the table's units."""
    if measure == "difference" and family == "binomial":
        return f"{significant(100 * null_value(measure, margin))} percentage points"
    return significant(null_value(measure, margin))


def hypothesis(measure: str, margin: float | None, alternative: str, family: str) -> str:
    """What a small p-value speaks for, such as "a ratio below 1.25"."""
    relation = {"two-sided": "other than", "greater": "above", "less": "below"}[alternative]
    name = {"difference": "a difference", "ratio": "a ratio", "odds_ratio": "an odds ratio"}[measure]
    return f"{name} {relation} {null_text(measure, margin, family)}"


def measure_name(result: Contrasts) -> str:
    """Such as "Difference" or "Rate ratio"."""
    if not is_comparison(result):
        of_odds = " of odds" * (result.measure == "odds_ratio")
        return "Weighted sum" if result.measure == "difference" else f"Weighted product{of_odds}"
    if result.measure == "ratio":
        return "Risk ratio" if result.means.family == "binomial" else "Rate ratio"
    return result.measure.replace("_", " ").capitalize()


def is_comparison(result: Contrasts) -> bool:
    """Whether it compares levels: it has no weights, or they sum to zero."""
    weights = list((result.weights or {}).values())
    return abs(math.fsum(weights)) <= 1e-9 * sum(map(abs, weights))


def weighted_name(result: Contrasts) -> str:
    """Such as "Difference with weights -1 for placebo, 0.5 for low, 0.5 for high"."""
    weights = ", ".join(f"{significant(weight, 4)} for {level}" for level, weight in (result.weights or {}).items())
    return f"{measure_name(result)} with weights {weights}"


def contrast_name(result: Contrasts) -> str:
    """What a footnote calls a contrast, such as "odds ratio vs placebo"."""
    references = dict.fromkeys(map(label_text, result.table["reference"]))
    name = weighted_name(result) if result.weights else f"{measure_name(result)} vs {_joined(list(references))}"
    return name[0].lower() + name[1:]


def _joined(texts: list[str]) -> str:
    """Such as "a, b and c". A long list ends in a count of the rest."""
    if len(texts) > _MOST_LISTED:
        texts = [*texts[: _MOST_LISTED - 2], f"{len(texts) - _MOST_LISTED + 2:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def _multiplicity(result: Contrasts) -> str:
    """The adjustment, and its family: the comparisons of this one result that have a p-value."""
    if result.adjust is None or not is_adjusted(result):
        return "There is no adjustment for multiplicity" + (
            ": the family has no second comparison." if result.adjust else "."
        )
    tested = result.table[result.table["p_value"].notna()]
    pairs = [
        f"{label_text(level)} vs {label_text(reference)}"
        for level, reference in zip(tested[result.factor], tested["reference"], strict=True)
    ]
    compared = "the weighted contrast" if result.weights else _joined(list(dict.fromkeys(pairs)))
    places = "".join(
        f", at {label(result.means, name)} {_joined(list(dict.fromkeys(map(label_text, tested[name]))))}"
        for name in result.means.by
        if name != result.factor
    )
    untested = ", less those with no p-value" * (len(tested) < len(result.table))
    return (
        f"{_ADJUSTMENTS[result.adjust]} over a family of {len(tested):,} comparisons: {compared}{places}{untested}. "
        "Each result is adjusted separately."
    )


def comparisons(result: Contrasts) -> str:
    """The footnote on a contrast's tests."""
    means, trial = result.means, details(result.means).trial
    sides = "Two-sided" if result.alternative == "two-sided" else "One-sided"
    tested = hypothesis(result.measure, result.margin, result.alternative, means.family)
    scale = ""
    if result.measure != "difference":
        logs = "log odds" if result.measure == "odds_ratio" else "logs of the means"
        scale = f" The weights apply to the {logs}." if result.weights else " Ratios are compared on the log scale."
    # Trial means have the same subjects at every visit.
    same_covariates = (
        result.factor in (means.standardize, trial and trial.visit, *details(means).at) or means.estimand == "ls_mean"
    )
    imbalance = " The groups are not standardized, so comparisons include any imbalance in the covariates."
    return (
        f"{sides} p-values are for {tested}; intervals are two-sided.{scale} {_multiplicity(result)}"
        f"{imbalance * (not same_covariates)}"
    )


def tipping_hypothesis(result: TippingPoint) -> str:
    """What a significant comparison speaks for."""
    return hypothesis(
        result.measure, result.margin, result.alternative, "binomial" if result.link in BINOMIAL_MODELS else ""
    )


def tipping(result: TippingPoint) -> str:
    """The footnote on how a tipping point was found, and what its shifts reach."""
    alpha = (1 - result.level) / (1 if result.alternative == "two-sided" else 2)
    p_value = f"{'two' if result.alternative == 'two-sided' else 'one'}-sided p-value for {tipping_hypothesis(result)}"
    if result.adjust is not None:
        p_value += f", {ADJUSTMENT_NAMES[result.adjust]} over every arm against {result.reference} at every visit,"
    return (
        f"Starting from {result.assumption}, the predictions after dropout in that arm are shifted on the "
        f"{SCALES[result.link]} scale, with the reference arm unshifted, until the {p_value} crosses "
        f"{significant(alpha)}. {result.reach}{variance_caveat(result.scenarios)}"
    )


def interaction_table(result: Contrasts) -> pd.DataFrame | None:
    """For a contrast of arms within a trial's subgroups, the tests of interaction at its visits, on its scale."""
    means, trial = result.means, details(result.means).trial
    if (
        trial is None
        or result.factor != trial.arm
        or len(result.table[list(trial.subgroups)].drop_duplicates()) < 2
        or not trial.subgroups
    ):
        return None
    with muted():  # `interaction_tests` says what was left out
        tests = joint_test(means, trial.arm, interaction=True, measure=result.measure)
    return tests[tests[trial.visit].isin(result.table[trial.visit])] if trial.visit else tests


def interaction_tests(result: Contrasts) -> list[str]:
    """A heading, and a line for each of those tests with its visit and p-value. Empty if there are none."""
    means, tests, trial = result.means, interaction_table(result), details(result.means).trial
    if tests is None or trial is None:
        return []
    lines = [f"Interaction: test of the same {measure_name(result).lower()} in all subgroups"]
    for test in tests.astype(object).to_dict("records"):
        rows = means.table[means.table[trial.visit] == test[trial.visit]] if trial.visit else means.table
        place = f"{label(means, trial.visit)} {label_text(test[trial.visit])}: " if trial.visit else ""
        is_partial = p_text(test["p_value"]) and rows["std_error"].isna().any()
        partial = ", without the subgroups that lack a standard error" if is_partial else ""
        lines.append(f"{place}p-value {p_text(test['p_value']) or 'NE'}{partial}")
    return lines
