"""The parametric bootstrap's refits, and its percentile limits."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.confidence.reported_parameters import (
    Parameter,
    covariances_at_cells,
    escape_signs,
    reported_values,
)
from pylme4gm.likelihood.confidence.surfaces import Surface
from pylme4gm.likelihood.estimation.glm import fit_without_effects


def refitted_values(surface: Surface, parameters: list[Parameter], y: Array) -> Array | None:
    """(R,) the estimates for (N,) other counts of events, or None if the refit fails.

    A coefficient that the response separates is infinite. To drop that refit would cut a tail off the distribution.
    """
    likelihood, p = surface.likelihood, surface.likelihood.p
    model = replace(likelihood.model, y=np.asarray(y, float))
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        glm = fit_without_effects(model)
        psi, converged = surface.refit(model.y, glm)
        if converged and np.isfinite(psi).all():
            signs = escape_signs(model, glm.escape)
            beta = np.where(signs == 0, model.basis @ psi[:p], signs * np.inf)
            term_covariances = covariances_at_cells(likelihood.variance_parameters, psi[p:-1])
            return reported_values(parameters, beta, term_covariances, psi[-1])
    return None


def percentile_limits(estimates: Array, tail: float) -> tuple[float, float]:
    """The order statistics of rank (B + 1) `tail` from each end of the B estimates that are not NaN.

    Between ranks it interpolates, and next to an infinite estimate it takes the outer of the two.
    """
    ordered = np.sort(estimates[~np.isnan(estimates)])
    if not len(ordered):
        return np.nan, np.nan
    inward, share = divmod(max(round((len(ordered) + 1) * tail - 1, 9), 0), 1)

    def from_end(values: Array) -> float:
        outer, inner = values[int(inward)], values[min(int(inward) + 1, len(values) - 1)]
        return float(outer + share * (inner - outer) if np.isfinite([outer, inner]).all() else outer)

    return from_end(ordered), from_end(ordered[::-1])
