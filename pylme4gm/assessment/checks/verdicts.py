"""Each check's row of the table: its figures, and what to do about them."""

import math
from typing import NamedTuple

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.assessment.checks.reference import two_sided_p_value, upper_p_value
from pylme4gm.assessment.checks.result import LEVEL
from pylme4gm.assessment.checks.time_order import TimeOrder
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.overdispersion import dispersion_remedy

_CLEAR_SKEWNESS = 2.5  # in SDs. A skewed distribution has a heavy tail too, so its skewness is named first.


class Verdict(NamedTuple):
    """One check's result. The advice is empty if the check found nothing."""

    observed: float
    expected: float
    p_value: float
    advice: str
    simulated: Array | float


def not_checked(reason: str) -> Verdict:
    return Verdict(math.nan, math.nan, math.nan, f"Not checked: {reason}", math.nan)


def _two_sided(observed: float, excess: Array, if_above: str, if_below: str, least: float = 0.0) -> Verdict:
    """The verdict on a statistic that is `excess[0]` above what is expected, and the replicates' by the rest."""
    expected, p_value = max(observed - excess[0], least), two_sided_p_value(excess)
    advice = "" if p_value >= LEVEL else if_above if excess[0] > 0 else if_below
    return Verdict(observed, expected, p_value, advice, expected + excess[1:])


def dispersion_verdict(fit: FittedModel, ratio: float, excess: Array) -> Verdict:
    remedy = 'Look for outliers and missing terms, and ask for covariance="sandwich" in the means.'
    if not fit.model.family.has_size:
        remedy = dispersion_remedy(fit)
    elif not fit.structure.has_scores:
        remedy = "Look for outliers and missing terms."
    above = f"The responses vary more than the model allows, so intervals may be too short. {remedy}"
    below = "The responses vary less than the model expects, so intervals may be too long."
    if fit.free_size and math.isfinite(fit.estimates.size):
        above = below = f"The variance does not follow the negative binomial's, even at the best size. {remedy}"
    return _two_sided(ratio, excess, above, below)


def zeros_verdict(fit: FittedModel, excess: Array) -> Verdict:
    zeros = float(np.sum((fit.model.y == 0) & (fit.model.trials > 0)))
    first_step = "Overdispersion does that too, so try glmer_nb() first. " if fit.model.family_name == "poisson" else ""
    above = (
        f"There are more zeros than the model expects. {first_step}If some rows could have had no event, model any "
        "event against none, or use a zero-inflated model, as R's glmmTMB has."
    )
    below = "There are fewer zeros than the model expects. See whether rows with no event were left out of the data."
    verdict = _two_sided(zeros, excess, above, below)
    chance_of_none = math.exp(-verdict.expected)
    if zeros == 0 and chance_of_none >= LEVEL:  # where zeros are rare, the replicates differ only in their tiny chances
        return verdict._replace(p_value=max(verdict.p_value, chance_of_none), advice="")
    return verdict


def serial_verdict(order: TimeOrder, correlation: float, excess: Array) -> Verdict:
    remedy = "Try a random slope on time."
    if not order.series.has_effects:
        remedy = f"Add (1 | {order.series.name})." if order.series.name else "Add a trend, or the previous response."
    above = (
        f"Responses that are neighbours in {order.column!r} are more alike than the model allows. {remedy} In a trial "
        'with dropout, use trial_means(estimator="sequential"), which relies less on the model\'s correlation.'
    )
    below = (
        f"Responses that are neighbours in {order.column!r} are less alike than the model expects, as overdispersion "
        'also makes them. In a trial with dropout, compare with trial_means(estimator="sequential").'
    )
    return _two_sided(correlation, excess, above, below, least=-1.0)


def random_effects_verdict(names: list[str], excess: Array) -> Verdict:
    """The verdict on the effect that is farthest from normal, from the (effects, 2, 1 + replicates) excess shapes."""
    standardized = excess / np.maximum(excess.std(axis=-1, keepdims=True), 1e-12)
    distances = np.sum(standardized**2, axis=1)
    worst, largest = int(distances[:, 0].argmax()), distances.max(axis=0)
    skewness, kurtosis = standardized[worst, :, 0]
    shape = f"skewed to the {'right' if skewness > 0 else 'left'}"
    if abs(skewness) < min(abs(kurtosis), _CLEAR_SKEWNESS):
        shape = "heavy-tailed" if kurtosis > 0 else "short-tailed, or in two groups"
    p_value = upper_p_value(largest)
    advice = (
        f"The random effects {names[worst]} do not look normal: they are {shape}. Look at plot(fit) for outlying "
        "levels or a missing covariate, and compare the marginal means with the observed ones."
    )
    return Verdict(largest[0], largest[1:].mean(), p_value, advice if p_value < LEVEL else "", largest[1:])
