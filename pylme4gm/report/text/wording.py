"""Short names for a set of means, in a statistician's words: its outcome, quantity, assumption and interval."""

import re

from pylme4gm.errors import DataError
from pylme4gm.means.result_details import ResultDetails
from pylme4gm.means.results import Contrasts, GroupMeans, at_text, interval_kind, percent
from pylme4gm.rounding import significant

BINOMIAL_MODELS = {"logit": "logistic", "probit": "probit", "cloglog": "complementary log-log"}
SCALES = {"logit": "logit", "probit": "probit", "cloglog": "complementary log-log", "log": "log"}


def details(means: GroupMeans) -> ResultDetails:
    """What the means keep for their report. Means that came from no fit are refused."""
    if means.details is None:
        raise DataError("These means were not computed from a fit, so they cannot be reported. Compute them again.")
    return means.details


def label(means: GroupMeans, name: str) -> str:
    """A variable's label, if its file gave one."""
    return str((means.details and means.details.source.get("labels", {}).get(name)) or name)


def labelled(means: GroupMeans, text: str) -> str:
    """An expression, with labels for the names in it."""
    return re.sub(r"`([^`]*)`|[A-Za-z][\w.]*", lambda match: label(means, match[1] or match[0]), text)


def outcome(means: GroupMeans) -> str:
    """The response as the formula has it, in labels, with the event."""
    analysis = details(means)
    response = re.sub(r"^I\((.*)\)$", r"\1", analysis.formula.partition(" ~ ")[0].strip())
    return labelled(means, response) + (f" = {analysis.event}" if analysis.event else "")


def exposure_text(means: GroupMeans) -> str:
    """The exposure that a rate is for, such as "365 days"."""
    name = labelled(means, (means.details and means.details.exposure_name) or "exposure")
    if means.per == 1:
        return f"unit of {name}"
    is_time_unit = re.fullmatch("(?i)(day|week|month|year|hour)s", name)
    return f"{significant(means.per or 1)} {'' if is_time_unit else 'units of '}{name}"


def quantity(means: GroupMeans) -> str:
    """What the means measure, such as "percentage" or "rate per 365 days"."""
    if means.per is None and (trial := means.details and means.details.trial) and trial.per_planned:
        return f"{'percentage over the' if means.family == 'binomial' else 'rate per'} planned exposure"
    if means.family == "binomial":
        return "percentage" if means.per is None else f"percentage over {exposure_text(means)}"
    return "mean count" if means.per is None else f"rate per {exposure_text(means)}"


def mean_name(means: GroupMeans) -> str:
    """The row label of the means, such as "Adjusted percentage"."""
    kinds = {"ls_mean": "Least-squares", "conditional": "Subjects' own", "conditional_at_mean": "Subjects' own"}
    kind = kinds.get(means.estimand, "Adjusted" if means.standardize else "Model-based")
    name = f"{kind} {quantity(means)}" + " at the mean covariates" * means.estimand.endswith("at_mean")
    return name + "," * bool(means.estimand.endswith("at_mean") and at_text(means)) + at_text(means)


def assumption(means: GroupMeans) -> str:
    """What trial means assume of missing responses, in a few words for a heading."""
    trial = details(means).trial
    assert trial is not None
    is_idle = trial.missing not in ("at_random", "by_reason", *trial.scenarios)
    name = (
        trial.assumption.removeprefix("by the ").replace(", delta by", ", shift by").replace(", delta ", ", shift of ")
    )
    return name + " (the scenario asked for reached no row)" * is_idle


def interval_name(result: GroupMeans | Contrasts) -> str:
    """Such as "95% CI", or for adjusted contrasts "simultaneous 95% CI"."""
    if isinstance(result, Contrasts):
        return "simultaneous " * is_adjusted(result) + interval_name(result.means)
    return f"{percent(result.level)} {'CI' if interval_kind(result) == 'confidence' else 'PI'}"


def is_adjusted(result: Contrasts) -> bool:
    """Whether an adjustment was asked for, and had several tests to adjust."""
    return result.adjust is not None and int(result.table["p_value"].notna().sum()) > 1


def family_name(means: GroupMeans) -> str:
    """Such as "logistic" or "Poisson"."""
    if means.family == "binomial":
        return BINOMIAL_MODELS.get(means.link, f"{means.link}-binomial")
    return "Poisson" if means.family == "poisson" else "negative binomial"
