"""Has the fit converged, and what should its reader be told?"""

import numpy as np

from pylme4gm.errors import listing
from pylme4gm.likelihood.glm import separated
from pylme4gm.likelihood.newton import LARGEST_SIGMA
from pylme4gm.model.inference import Inference

FAR = 0.1  # standard errors from an optimum
_MOST_INFORMATION = 1e9  # in one subject; rounding then costs a standard error about 0.1%


def _newton_distance(inference: Inference) -> float:
    """For a model with no numpy likelihood, from the finite differences of lme4's deviance."""
    gradient = inference.sound_derivatives[0]
    count = len(inference.estimates.theta)
    score = np.concatenate([gradient[count:], gradient[:count]]) / 2
    return float(np.sqrt(abs(score @ inference.covariance("lme4").matrix @ score)))


def _size_warning(inference: Inference) -> str | None:
    """glmer.nb searches the size apart from the other parameters, and can miss in two ways."""
    found = inference.estimates
    by_glmer_nb = found.nagq == 1 or isinstance(inference.origin, bytes)
    if not (inference.model.is_scalar and inference.free_size and by_glmer_nb and inference.distances.own > FAR):
        return None
    cause = "glmer.nb searches only near its first guess"
    if found.nagq > 1:
        cause = "with nAGQ > 1, glmer.nb searches the wrong function, and its results should not be reported"
    return (
        f"The size ({found.size:.4g}) is not at the maximum of the likelihood, which is about "
        f"{inference.distances.own:.2g} standard errors away: {cause}. glmer_nb() with its defaults finds it."
    )


def _failure(inference: Inference) -> str | None:
    model, found = inference.model, inference.estimates
    if found.nagq == 0:
        return "The fit used nAGQ = 0, which does not maximise the likelihood. Refit it with nAGQ of 1 or more."
    if not model.is_scalar:
        distance = _newton_distance(inference)
    elif found.theta[0] >= 0.99 * LARGEST_SIGMA:
        return (
            "The fit did not converge: sigma grows without limit, because the response hardly varies within a "
            "subject. Do not report these results; analyse one row for each subject."
        )
    else:
        # A Laplace fit at glmer.nb's size is a sound fit for that size, which gets its own warning.
        distance = inference.distances.own_but_size if found.nagq == 1 else inference.distances.own
    if distance <= FAR:
        return None
    return (
        f"The fit did not converge: it stopped {distance:.2g} standard errors from its optimum. Do not report "
        "these results; refit with the default settings, or simplify the model."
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


def diagnose(inference: Inference) -> tuple[bool, list[str]]:
    """Whether the fit converged, and the warnings that it calls for."""
    model, messages = inference.model, []
    if model.dropped:
        messages.append(
            f"X is rank deficient, so lme4 dropped {listing(model.dropped)}: other columns already carry the same "
            "information, or that combination has no rows. Its effect cannot be estimated."
        )
    if inference.escape is not None:
        messages.append(_separation(inference))
    if model.one_trial_each:
        messages.append(
            "Each subject has one binary trial, so sigma is not identified. It is held fixed in the covariance; "
            "the marginal means are still well determined."
        )
    if np.bincount(model.subject.codes, inference.working_weights).max() > _MOST_INFORMATION:
        messages.append(
            "A subject's counts run to a billion or more, where rounding reaches the standard errors. With counts "
            "this large, model their logs with a linear mixed model."
        )
    if inference.singular:
        what = (
            "sigma is estimated as 0"
            if model.is_scalar
            else "a random-effect variance is 0, or a correlation is 1 or -1"
        )
        messages.append(f"Singular fit: {what}. The means and their intervals remain valid.")
    if inference.stored_hessian_fault:
        used = "the observed information" if model.is_scalar else "a Hessian taken with better steps"
        messages.append(f"{inference.stored_hessian_fault}. The coefficients' standard errors use {used} instead.")
    failure = _failure(inference)
    if not model.is_scalar:
        messages.extend(inference.covariance("lme4").warnings)
    return failure is None, [*messages, *filter(None, [_size_warning(inference), failure])]
