"""Percentile limits from the parametric bootstrap: responses drawn from the fit, each refitted by its likelihood."""

import math

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import FitError, listing
from pylme4gm.likelihood.confidence.bootstrap import percentile_limits, refitted_values
from pylme4gm.likelihood.confidence.reported_parameters import Parameter
from pylme4gm.model.fitted import FittedModel
from pylme4gm.notices import add_note, add_warning
from pylme4gm.postfit.interval_methods.maximised_likelihood import names_where, separated_parameters, surface_of
from pylme4gm.postfit.simulation import draw_responses
from pylme4gm.progress import stages

_BATCH_CELLS = 1_000_000  # responses drawn at a time


def bootstrap_estimates(
    fit: FittedModel, parameters: list[Parameter], replicates: int, rng: np.random.Generator
) -> Array:
    """(B, R) the estimates of the B refits that converged, out of `replicates`."""
    surface, batch, estimates = surface_of(fit), max(_BATCH_CELLS // len(fit.model.y), 1), []
    with stages() as stage:
        for first in range(0, replicates, batch):
            for number, y in enumerate(draw_responses(fit, min(batch, replicates - first), rng), first + 1):
                stage(f"Bootstrap refit {number:,} of {replicates:,}")
                if (values := refitted_values(surface, parameters, y)) is not None:
                    estimates.append(values)
    return np.reshape(estimates, (len(estimates), len(parameters)))


def bootstrap_limits(
    fit: FittedModel, parameters: list[Parameter], tail: float, replicates: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """The (R, 2) limits with the share `tail` of the refits beyond each, and the number of refits that failed."""
    estimates = bootstrap_estimates(fit, parameters, replicates, rng)
    converged, failed = len(estimates), replicates - len(estimates)
    if not converged:
        raise FitError(f"All {replicates:,} bootstrap refits failed. Use method='profile', or simplify the model.")
    if failed:
        add_warning(
            f"{failed:,} of {replicates:,} bootstrap refits failed to converge. The limits rest on the other "
            f"{converged:,}, and may be too narrow."
        )
    if converged < (needed := math.ceil(round(1 / tail, 6)) - 1):
        add_warning(
            f"{converged:,} refits are too few for level={1 - 2 * tail:g}, so the limits are their extremes, and too "
            f"narrow. It needs replicates={needed:,} at the least."
        )
    limits = np.reshape([percentile_limits(column, tail) for column in estimates.T], (-1, 2))
    if separated := int(np.isinf(estimates[:, len(parameters) - len(fit.model.names) :]).any(axis=1).sum()):
        add_note(f"{separated:,} of the responses drawn were separated; their infinite coefficients are kept.")
    for parameter, undefined in zip(parameters, np.isnan(estimates).sum(axis=0), strict=True):
        if undefined:
            add_warning(
                f"{parameter.name!r} is undefined in {undefined:,} of {converged:,} refits, where a variance is 0. "
                "Its limits rest on the others."
            )
    if infinite := names_where(parameters, np.isinf(limits).any(axis=1) & ~separated_parameters(fit, parameters)):
        add_warning(
            f"A bootstrap limit of {listing(infinite)} is infinite, as the estimate is in over {100 * tail:g}% of the "
            "refits."
        )
    return limits, failed
