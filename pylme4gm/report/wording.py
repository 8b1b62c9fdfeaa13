"""What a result is, in a statistician's plain words. Each sentence is true for the options that were used."""

import re

from pylme4gm.data.formula import quoted_name
from pylme4gm.errors import DataError
from pylme4gm.means.details import Details, TrialDetails
from pylme4gm.means.results import Contrasts, GroupMeans, alternative_text, interval_kind, percent

_MODELS = {"logit": "logistic", "probit": "probit", "cloglog": "complementary log-log"}
_COVARIANCES = {
    "observed": "the inverse observed information",
    "empirical": "the inverse empirical information",
    "sandwich": "the sandwich (robust) estimator",
    "lme4": "the Hessian of the fitted deviance",
}
_SCALES = {"logit": "logit", "probit": "probit", "cloglog": "complementary log-log", "log": "log"}
_ADJUSTMENTS = {
    None: "There is no adjustment for multiplicity.",
    "holm": "Over all comparisons, p-values are adjusted by Holm's method and intervals by Bonferroni's.",
    "bonferroni": "Over all comparisons, p-values and intervals are adjusted by Bonferroni's method.",
    "single-step": "Over all comparisons, p-values and intervals are adjusted by the single-step method.",
}


def details(means: GroupMeans) -> Details:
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
        f"{means.per:g} {name}"
        if re.fullmatch("(?i)(day|week|month|year|hour)s", name)
        else f"{means.per:g} units of {name}"
    )


def quantity(means: GroupMeans) -> str:
    if means.family == "binomial":
        return "percentage" if means.per is None else f"percentage over {exposure_text(means)}"
    return "mean count" if means.per is None else f"rate per {exposure_text(means)}"


def mean_name(means: GroupMeans) -> str:
    kinds = {"ls_mean": "Least-squares", "conditional": "Subjects' own", "conditional_at_mean": "Subjects' own"}
    kind = kinds.get(means.estimand, "Adjusted" if means.standardize else "Model-based")
    return f"{kind} {quantity(means)}"


def interval_name(means: GroupMeans) -> str:
    return f"{percent(means.level)} {'CI' if interval_kind(means) == 'confidence' else 'PI'}"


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
        return (
            f"The {what} of a subject with random effects of zero and covariates at their means, with the "
            "levels of other "
            "factors weighted equally. It is not the group's average, and its comparisons are subject-specific."
        )
    if means.estimand.startswith("conditional"):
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


def population(means: GroupMeans, name: str | None) -> str:
    about, start = details(means), f"{name.rstrip('.')}. " if name else ""
    if about.trial is None:
        return f"{start}The {about.rows:,} rows with every variable of the model; N counts their subjects."
    trial = about.trial
    source = "the population table" if trial.population_given else "the data"
    counted = f"distinct values of {label(means, trial.subject)}" if trial.subject else "rows"
    return (
        f"{start}N counts the {sum(trial.subjects.values()):,} {counted} in {source} that have the model's "
        "covariates, with a response or not."
    )


def model(means: GroupMeans) -> str:
    about = details(means)
    family = _MODELS.get(means.link) or {"poisson": "Poisson"}.get(means.family, "negative binomial")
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


def _scenario(means: GroupMeans, trial: TrialDetails) -> str:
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
    }[trial.missing]


def missing_data(means: GroupMeans) -> str:
    trial = details(means).trial
    if trial is None:
        return "Rows with a missing value are left out. The model's fit assumes that they are missing at random."
    if not trial.unseen:
        return "No response was missing."
    if trial.estimator == "model":
        return "The model is fitted to the observed responses, which assumes that the others are missing at random."
    sentences = [_scenario(means, trial)]
    if trial.planned is not None:
        sentences.append(f"Follow-up shorter than {trial.planned:g} is completed to that exposure in the same way.")
    if trial.delta:
        shifts = " and ".join(f"{value:+g} in {arm}" for arm, value in trial.delta.items())
        sentences.append(f"After dropout, the prediction is shifted on the {_SCALES[means.link]} scale by {shifts}.")
    return " ".join(sentences)


def intervals(means: GroupMeans) -> str:
    trial, kind = details(means).trial, interval_kind(means)
    scale = {
        "inverse": f"formed on the {_SCALES[means.link]} scale",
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
        )
    if kind == "prediction":
        return (
            f"{start} It allows for the subjects' unknown effects and for error in the coefficients, in large samples."
        )
    covariates = "allow for the sampling of covariates" if means.random_covariates else "take the covariates as fixed"
    how = "as for a sum of lognormals" if means.method != "exact" and means.link == "log" else "by the delta method"
    return (
        f"{start} Standard errors are large-sample ones, {how} from {_COVARIANCES[str(means.covariance)]}, and "
        f"{covariates}."
    )


def comparisons(result: Contrasts) -> str:
    sides = "Two-sided" if result.alternative == "two-sided" else "One-sided"
    scale = "" if result.measure == "difference" else " Ratios are compared on the log scale."
    points = result.measure == "difference" and result.means.family == "binomial"
    tested = alternative_text(result) if not points else alternative_text(result, 100) + " percentage points"
    own = not (result.means.standardize == result.factor or result.means.estimand == "ls_mean")
    unadjusted = " The groups are not standardized, so comparisons include any imbalance in the covariates." * own
    return (
        f"{sides} p-values are for {tested}; intervals are two-sided.{scale} {_ADJUSTMENTS[result.adjust]}{unadjusted}"
    )
