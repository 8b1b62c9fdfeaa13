"""Has the fit converged, and what should its reader be told?"""

import math
import re

import numpy as np

from pylme4gm.errors import listing
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.likelihood.estimation.newton import LARGEST_SIGMA
from pylme4gm.model.inference import FAR, FEW_UNITS, Inference

_MOST_INFORMATION = 1e9  # in one subject; rounding then costs a standard error about 0.1%
_RANDOM_INTERCEPT = re.compile(r" \+ \(1 \| [^()]*\)|\(1 \| [^()]*\) \+ ")


def _failure(inference: Inference) -> str | None:
    found = inference.estimates
    if found.nagq == 0:
        return "The fit used nAGQ = 0, which does not maximise the likelihood. Refit it with nAGQ of 1 or more."
    if (
        inference.has_scores
        and (np.abs(inference.variance_parameters.from_theta(found.theta)) >= 0.99 * LARGEST_SIGMA).any()
    ):
        return (
            "The fit did not converge: sigma grows without limit, because the response hardly varies within a "
            "subject. Do not report these results; analyse one row for each subject."
        )
    if inference.own_distance <= FAR:
        return None
    return (
        f"The fit did not converge: it stopped {inference.own_distance:.2g} standard errors from its optimum. Do not "
        "report these results; refit with the default settings, or simplify the model."
    )


def _separation(inference: Inference) -> str:
    model = inference.model
    assert inference.escape is not None
    reach = np.abs(inference.escape) * np.abs(model.X).max(axis=0)
    names = [name for name, size in zip(model.names, reach, strict=True) if size > 0.01 * reach.max()]
    kind = "no events, or only events" if model.family.is_binomial else "no events"
    return (
        f"Separation: {separated(model.X, inference.escape).sum():,} rows belong to a group with {kind}, so there "
        f"is no finite estimate of {listing(names)}. Those coefficients and their standard errors mean nothing, "
        "and means that rest on them get no interval. Merge levels or drop the term."
    )


def _poisson_lognormal(inference: Inference, formula: str) -> list[str]:
    model = inference.model
    one_each = inference.sigma and len(model.terms[0].levels) == len(model.y)
    if not (one_each and inference.free_size and math.isinf(inference.estimates.size)):
        return []
    fixed, found = _RANDOM_INTERCEPT.subn("", formula)
    return [
        "Each subject has one count and the size is estimated as infinite, so this fit is a Poisson-lognormal model, "
        "not a negative binomial one. For the usual negative binomial regression, leave the random term out: "
        + (fixed if found else formula.split("~")[0] + "~ 1")
    ]


def _singular(inference: Inference, troubled: bool) -> str:
    """The assurance is given only where nothing else speaks against it."""
    sound = not troubled and inference.units[1] >= FEW_UNITS and inference.exact_distance <= FAR
    assurance = " The means and their intervals remain valid." if sound else ""
    return f"Singular fit: {inference.singular_means}.{assurance}"


def diagnose(inference: Inference, formula: str, doubted_by_r: bool = False) -> tuple[bool, list[str]]:
    """Whether the fit converged, and the warnings that it calls for."""
    model, messages = inference.model, []
    if model.dropped:
        messages.append(
            f"X is rank deficient, so lme4 dropped {listing(model.dropped)}: other columns already carry the same "
            "information, or that combination has no rows. Its effect cannot be estimated."
        )
    if inference.escape is not None:
        messages.append(_separation(inference))
    huge = model.terms and max(model.y.sum(), model.trials.sum()) > _MOST_INFORMATION / 10
    if huge and np.bincount(model.subjects, inference.working_weights).max() > _MOST_INFORMATION:
        messages.append(
            "A subject's counts run to a billion or more, where rounding reaches the standard errors. With counts "
            "this large, model their logs with a linear mixed model."
        )
    if inference.stored_hessian_fault:
        messages.append(
            f"{inference.stored_hessian_fault}. The coefficients' standard errors use "
            f"{inference.hessian_substitute} instead."
        )
    failure = _failure(inference)
    messages += [*inference.findings(), *_poisson_lognormal(inference, formula), *filter(None, [failure])]
    if inference.singular:
        messages.append(_singular(inference, doubted_by_r or bool(messages)))
    return not any("Do not report" in text for text in messages), messages
