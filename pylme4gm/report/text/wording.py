"""What a result is, in a statistician's plain words. Each sentence is true for the options that were used."""

import math
import re
from collections.abc import Sequence

from pylme4gm.data.columns import label_text
from pylme4gm.data.formula import quoted_name
from pylme4gm.errors import DataError
from pylme4gm.means.result_details import ResultDetails, TrialDetails
from pylme4gm.means.results import Contrasts, GroupMeans, interval_kind, null_value, percent, scenario_text
from pylme4gm.rounding import signed, significant
from pylme4gm.trial.assumptions import SCENARIOS
from pylme4gm.trial.tipping_point import TippingPoint

_MODELS = {"logit": "logistic", "probit": "probit", "cloglog": "complementary log-log"}
_COVARIANCES = {
    "observed": "the inverse observed information",
    "empirical": "the inverse empirical information",
    "sandwich": "the sandwich (robust) estimator",
    "lme4": "the Hessian of the fitted deviance",
}
SCALES = {"logit": "logit", "probit": "probit", "cloglog": "complementary log-log", "log": "log"}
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
REFERENCE_BASED = [name for name, scenario in SCENARIOS.items() if scenario.predicts_reference]
_NOT_RUBINS = (
    " The variance is that of the reference-based estimate in repeated trials. It is not Rubin's, which multiple "
    "imputation reports and which is usually larger."
)
_MOST_LISTED = 12


def details(means: GroupMeans) -> ResultDetails:
    if means.details is None:
        raise DataError("These means were not computed from a fit, so they cannot be reported. Compute them again.")
    return means.details


def label(means: GroupMeans, name: str) -> str:
    """A variable's label, if its file gave one."""
    return str((means.details and means.details.source.get("labels", {}).get(name)) or name)


def labelled(means: GroupMeans, text: str) -> str:
    """An expression, with labels for the names in it."""
    return re.sub(r"`([^`]*)`|[A-Za-z][\w.]*", lambda found: label(means, found[1] or found[0]), text)


def outcome(means: GroupMeans) -> str:
    about = details(means)
    response = re.sub(r"^I\((.*)\)$", r"\1", about.formula.partition(" ~ ")[0].strip())
    return labelled(means, response) + (f" = {about.event}" if about.event else "")


def exposure_text(means: GroupMeans) -> str:
    name = labelled(means, (means.details and means.details.exposure_name) or "exposure")
    if means.per == 1:
        return f"unit of {name}"
    return (
        f"{significant(means.per or 1)} {name}"
        if re.fullmatch("(?i)(day|week|month|year|hour)s", name)
        else f"{significant(means.per or 1)} units of {name}"
    )


def quantity(means: GroupMeans) -> str:
    if means.per is None and (trial := means.details and means.details.trial) and trial.per_planned:
        return f"{'percentage over the' if means.family == 'binomial' else 'rate per'} planned exposure"
    if means.family == "binomial":
        return "percentage" if means.per is None else f"percentage over {exposure_text(means)}"
    return "mean count" if means.per is None else f"rate per {exposure_text(means)}"


def mean_name(means: GroupMeans) -> str:
    kinds = {"ls_mean": "Least-squares", "conditional": "Subjects' own", "conditional_at_mean": "Subjects' own"}
    kind = kinds.get(means.estimand, "Adjusted" if means.standardize else "Model-based")
    return f"{kind} {quantity(means)}" + " at the mean covariates" * means.estimand.endswith("at_mean")


def assumption(means: GroupMeans) -> str:
    """What trial means assume of missing responses, in a few words for a heading."""
    trial = details(means).trial
    assert trial is not None
    if trial.estimator == "model":
        return "model alone"
    shifts = "".join(f", shift of {signed(value)} in {arm}" for arm, value in trial.delta.items())
    name = (scenario_text(trial.scenarios) if trial.scenarios else "nothing filled in") + shifts
    return name + " (the scenario asked for reached no row)" * (trial.missing not in ("at_random", *trial.scenarios))


def interval_name(result: GroupMeans | Contrasts) -> str:
    """Such as "95% CI", or for adjusted contrasts "simultaneous 95% CI"."""
    if isinstance(result, Contrasts):
        return "simultaneous " * is_adjusted(result) + interval_name(result.means)
    return f"{percent(result.level)} {'CI' if interval_kind(result) == 'confidence' else 'PI'}"


def estimand(means: GroupMeans) -> str:
    what, trial = quantity(means), details(means).trial
    at_mean = " Covariates are set to each group's means." * means.estimand.endswith("at_mean")
    if trial is not None:
        how = (
            "averaged over all those subjects and over the random effects"
            if details(means).levels
            else "averaged over all those subjects"
        )
        correction = (
            ", then corrected by the arm's own responses" if trial.estimator == "augmented" else ", with no correction"
        )
        return (
            f"The {what} if every subject in the population had been assigned to that arm. Model predictions are "
            f"{how}{correction}."
        )
    if means.estimand == "ls_mean":
        mixed = bool(details(means).levels)
        return (
            f"The {what} of a subject with {'random effects of zero and ' * mixed}any covariates at their means, with "
            "the levels of any other factors weighted equally. It is not the group's average"
            f"{', and its comparisons are subject-specific' * mixed}."
        )
    if means.estimand.startswith("conditional") and details(means).levels:
        at = (
            "averaged over what their data say of their own random effects"
            if means.method == "exact"
            else "at the modes of their own random effects"
        )
        return f"The {what} of the very subjects in each group, {at}.{at_mean}"
    rows = (
        f"all analysed rows, each predicted under that level of {label(means, means.standardize)}"
        if means.standardize
        else "the group's own rows"
    )
    zeger = " by Zeger's approximation" * (means.method != "exact" and means.link == "logit")
    effects = f" and over the random effects{zeger}" if details(means).levels else ""
    return f"The {what} predicted by the model, averaged over {rows}{effects}.{at_mean}"


def family_name(means: GroupMeans) -> str:
    """Such as "logistic" or "Poisson"."""
    if means.family == "binomial":
        return _MODELS.get(means.link, f"{means.link}-binomial")
    return "Poisson" if means.family == "poisson" else "negative binomial"


def model(means: GroupMeans) -> str:
    about = details(means)
    family = family_name(means)
    names = [
        name
        for name in about.source.get("labels", {})
        if re.search(rf"(?<![\w.]){re.escape(quoted_name(name))}(?![\w.])", about.formula)
    ]
    key = "; ".join(f"{name}: {label(means, name)}" for name in names)
    kind, fitted = ("mixed model", f" ({about.fitted_by})") if about.levels else ("regression", "")
    return " ".join(
        filter(
            None,
            [
                f"{family[0].upper()}{family[1:]} {kind}, {about.formula}, fitted to {about.rows:,} rows by maximum "
                f"likelihood{fitted}.",
                about.beyond_lme4,
                key and f"{key}.",
            ],
        )
    )


def _scenario(trial: TrialDetails, name: str) -> str:
    after = "Responses after a subject's last observed visit" if trial.visit else "Missing responses"
    gaps = " Earlier gaps are missing at random." * bool(trial.visit)
    history = "given the subject's covariates and observed responses"
    return {
        "at_random": (
            f"Missing responses are taken to be missing at random, and are replaced by their expectation {history}."
        ),
        "jump_to_reference": (
            f"{after} follow the {trial.reference} arm (jump to reference); subjects keep the standing that they "
            f"showed within their own arm.{gaps}"
        ),
        "copy_reference": (
            f"{after} are predicted as if the subject had been in the {trial.reference} arm throughout (copy "
            f"reference).{gaps}"
        ),
        "no_event": "Every missing response counts as no event (non-responder imputation).",
    }[name]


def missing_data(means: GroupMeans) -> str:
    """The footnote on what was assumed of the unseen responses, and how many each assumption filled in."""
    trial = details(means).trial
    if trial is None:
        return "Rows with a missing value are left out. The model's fit assumes that they are missing at random."
    sentences = [trial.plan] if trial.plan else []
    if trial.unseen and trial.estimator == "model":
        sentences.append(
            "The model is fitted to the observed responses, which assumes that the others are missing at random."
        )
    elif trial.unseen:
        sentences += [_scenario(trial, name) for name in _departures(trial.scenarios) or trial.scenarios]
        sentences += ["The rest of a shorter follow-up counts as missing."] * trial.completes_rows
    if trial.delta:
        shifts = " and ".join(f"{signed(value)} in {arm}" for arm, value in trial.delta.items())
        sentences.append(f"After dropout, the prediction is shifted on the {SCALES[means.link]} scale by {shifts}.")
    return " ".join([*sentences, *trial.reach])


def _departures(scenarios: Sequence[str]) -> list[str]:
    return [name for name in scenarios if name != "at_random"]


def _not_rubins(scenarios: Sequence[str]) -> str:
    return _NOT_RUBINS if set(scenarios) & set(REFERENCE_BASED) else ""


def intervals(means: GroupMeans) -> str:
    trial, kind = details(means).trial, interval_kind(means)
    scale = {
        "inverse": f"formed on the {SCALES[means.link]} scale",
        "direct": "symmetric about the estimate",
        "lognormal": "lognormal",
    }
    start = f"{interval_name(means)[-2:]}: {kind} interval, for a mean {scale[means.interval]}."
    if means.covariance == "jackknife":
        units = "independent unit"
        if trial is not None:
            units = f"of the {trial.units:,} " + (
                f"values of {label(means, trial.cluster)}" if trial.cluster else "rows"
            )
        return (
            f"{start} Standard errors are from the jackknife, leaving out each {units} in turn; intervals and "
            "tests use t." + _not_rubins(trial.scenarios if trial else ())
        )
    if kind == "prediction":
        effects = "for the subjects' unknown effects and " * bool(details(means).levels)
        return f"{start} It allows {effects}for error in the coefficients, in large samples."
    covariates = "allow for the sampling of covariates" if means.random_covariates else "take the covariates as fixed"
    how = "as for a sum of lognormals" if means.method != "exact" and means.link == "log" else "by the delta method"
    return (
        f"{start} Standard errors are large-sample ones, {how} from {_COVARIANCES[str(means.covariance)]}, and "
        f"{covariates}."
    )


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
    """False for weights that do not sum to zero."""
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


def is_adjusted(result: Contrasts) -> bool:
    """Whether an adjustment was asked for, and had several tests to adjust."""
    return result.adjust is not None and int(result.table["p_value"].notna().sum()) > 1


def _joined(texts: list[str]) -> str:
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
    alike = result.factor in (means.standardize, trial and trial.visit) or means.estimand == "ls_mean"
    imbalance = " The groups are not standardized, so comparisons include any imbalance in the covariates."
    return (
        f"{sides} p-values are for {tested}; intervals are two-sided.{scale} {_multiplicity(result)}"
        f"{imbalance * (not alike)}"
    )


def tipping_hypothesis(result: TippingPoint) -> str:
    """What a significant comparison speaks for."""
    return hypothesis(result.measure, result.margin, result.alternative, "binomial" if result.link in _MODELS else "")


def tipping(result: TippingPoint) -> str:
    """The footnote on how a tipping point was found, and what its shifts reach."""
    alpha = (1 - result.level) / (1 if result.alternative == "two-sided" else 2)
    p_value = f"{'two' if result.alternative == 'two-sided' else 'one'}-sided p-value for {tipping_hypothesis(result)}"
    if result.adjust is not None:
        p_value += f", {ADJUSTMENT_NAMES[result.adjust]} over every arm against {result.reference} at every visit,"
    return (
        f"Starting from {result.assumption}, the predictions after dropout in that arm are shifted on the "
        f"{SCALES[result.link]} scale, with the reference arm unshifted, until the {p_value} crosses "
        f"{significant(alpha)}. {result.reach}{_not_rubins(result.scenarios)}"
    )
