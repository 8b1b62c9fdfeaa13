"""The sentences that state an analysis's estimand, model, missing-data assumptions and intervals.

Each is true for the options that were used.
"""

import re
from collections.abc import Sequence

from pylme4gm.data.formula import quoted_name
from pylme4gm.means.result_details import TrialDetails
from pylme4gm.means.results import GroupMeans, interval_kind
from pylme4gm.report.text.wording import SCALES, details, family_name, interval_name, label, quantity
from pylme4gm.rounding import signed
from pylme4gm.trial.assumptions import SCENARIOS

_COVARIANCES = {
    "observed": "the inverse observed information",
    "empirical": "the inverse empirical information",
    "sandwich": "the sandwich (robust) estimator",
    "lme4": "the Hessian of the fitted deviance",
}
REFERENCE_BASED = [name for name, scenario in SCENARIOS.items() if scenario.predicts_reference]
_WILSON = (
    " A percentage of 0 or 100 has Wilson's interval in place of that, and a difference with it Newcombe's, with the "
    "p-value at which that interval reaches the null value."
)
_SEQUENTIAL = (
    "Missing responses are taken to be missing at random. After dropout they are predicted by sequential regressions, "
    "within the arm, on the subjects who stayed longer; otherwise by their expectation under the model."
)
_NOT_RUBINS = (
    " The variance is that of the reference-based estimate in repeated trials. It is not Rubin's, which multiple "
    "imputation reports and which is usually larger."
)


def estimand(means: GroupMeans) -> str:
    """The footnote on what is estimated: in whom, and averaged over what."""
    what, trial, mixed = quantity(means), details(means).trial, bool(details(means).levels)
    at_mean = " Covariates are set to each group's means." * means.estimand.endswith("at_mean")
    at = " and ".join(f"{label(means, name)} is set to {text}" for name, text in details(means).at.items())
    at, other = at and f" In every row, {at}.", "other " * bool(at)
    if trial is not None:
        correction = "with no correction" if trial.estimator == "model" else "then corrected by the arm's own responses"
        return (
            f"The {what} if every subject in the {'subgroup' if trial.subgroups else 'population'} had been assigned "
            f"to that arm. Model predictions are averaged over all those subjects"
            f"{' and over the random effects' * mixed}, {correction}."
            f"{' All subgroups share one fit.' * bool(trial.subgroups)}"
        )
    if means.estimand == "ls_mean":
        return (
            f"The {what} of a subject with {'random effects of zero and ' * mixed}any {other}covariates at their "
            "means, with the levels of any other factors weighted equally. It is not the group's average"
            f"{', and its comparisons are subject-specific' * mixed}.{at}"
        )
    if means.estimand.startswith("conditional") and mixed:
        how = "averaged over what their data say" if means.method == "exact" else "at the modes"
        return f"The {what} of the very subjects in each group, {how} of their own random effects.{at_mean}"
    rows = "the group's own rows"
    if set(means.by) & set(details(means).at):
        unset = [label(means, name) for name in means.by if name not in details(means).at]
        rows = f"the analysed rows of the same {' and '.join(unset)}" if unset else "all analysed rows"
    if means.standardize:
        rows = f"all analysed rows, each predicted under that level of {label(means, means.standardize)}"
    zeger = " by Zeger's approximation" * (means.method != "exact" and means.link == "logit")
    effects = f" and over the random effects{zeger}" * mixed
    return f"The {what} predicted by the model, averaged over {rows}{effects}.{at_mean}{at}"


def model(means: GroupMeans) -> str:
    """The footnote on the model and its fitting, with the labels of the formula's variables."""
    analysis, family = details(means), family_name(means)
    key = "; ".join(
        f"{name}: {label(means, name)}"
        for name in analysis.source.get("labels", {})
        if re.search(rf"(?<![\w.]){re.escape(quoted_name(name))}(?![\w.])", analysis.formula)
    )
    kind, approximation = ("mixed model", f" ({analysis.fitted_by})") if analysis.levels else ("regression", "")
    fitting = (
        f"{family[0].upper()}{family[1:]} {kind}, {analysis.formula}, fitted to {analysis.rows:,} rows by maximum "
        f"likelihood{approximation}."
    )
    return " ".join(filter(None, [fitting, analysis.beyond_lme4, key and f"{key}."]))


def _scenario(trial: TrialDetails, name: str) -> str:
    """The sentence that states one missing-data scenario."""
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


def _scenarios(means: GroupMeans, trial: TrialDetails) -> list[str]:
    """A sentence for each scenario that filled in some row, after the reasons that it is for."""
    departures = [name for name in trial.scenarios if name != "at_random"]
    if trial.estimator == "sequential":
        return [_SEQUENTIAL]
    if trial.missing != "by_reason" or not departures:
        return [_scenario(trial, name) for name in departures or trial.scenarios]
    sentences = []
    for name in departures:
        reasons = " or ".join(reason for reason, scenario in trial.by_reason.items() if scenario == name)
        sentence = _scenario(trial, name)
        sentences.append(f"Where {label(means, str(trial.reason))} is {reasons}, {sentence[0].lower()}{sentence[1:]}")
    return [*sentences, "Other subjects' responses are missing at random."]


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
        sentences += _scenarios(means, trial)
        sentences += ["The rest of a shorter follow-up counts as missing."] * trial.completes_rows
    if trial.delta:
        shifts = " and ".join(f"{signed(value)} in {arm}" for arm, value in trial.delta.items())
        sentences.append(f"After dropout, the prediction is shifted on the {SCALES[means.link]} scale by {shifts}.")
    if trial.delta_column:
        shift = f"each subject's {label(means, trial.delta_column)}"
        sentences.append(f"After dropout, the prediction is shifted on the {SCALES[means.link]} scale by {shift}.")
    return " ".join([*sentences, *trial.reach])


def variance_caveat(scenarios: Sequence[str]) -> str:
    """A sentence that the variance is not Rubin's, if some scenario is reference-based; otherwise empty."""
    return _NOT_RUBINS if set(scenarios) & set(REFERENCE_BASED) else ""


def intervals(means: GroupMeans) -> str:
    """The footnote on the intervals' scale, and on where the standard errors come from."""
    trial, proportions, kind = details(means).trial, details(means).proportions, interval_kind(means)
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
            "tests use t."
            + _WILSON * bool(proportions and proportions.on_boundary.any())
            + variance_caveat(trial.scenarios if trial else ())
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
