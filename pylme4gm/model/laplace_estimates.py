"""The estimates that numpy's Laplace search gives, in lme4's parameters.

Importing this loads scipy.linalg, which is slow, and which other fits do without.
"""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import FitError
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.estimation.glm import GlmFit
from pylme4gm.likelihood.laplace.likelihood import LaplaceLikelihood
from pylme4gm.likelihood.laplace.lme4_derivatives import lme4_derivatives
from pylme4gm.likelihood.laplace.search import find_laplace_maximum, settled_maximum
from pylme4gm.model.estimates import Estimates


def laplace_estimates(
    model: ModelArrays, glm: GlmFit, size: float | None, derivatives: bool
) -> tuple[Estimates, Array]:
    """The estimates, with their `derivatives` if asked, and the (N,) Z b at the modes. FitError if the search fails."""
    try:
        maximum = settled_maximum(find_laplace_maximum(LaplaceLikelihood(model), glm, size), size)
    except (np.linalg.LinAlgError, MemoryError) as error:
        raise FitError(f"The search for the optimum broke down. {error}") from error
    if not maximum.converged:
        raise FitError("The search for the optimum did not converge.")
    point = maximum.point
    gradient, hessian = lme4_derivatives(point, maximum.information, point.theta) if derivatives else (None, None)
    estimates = Estimates(
        beta=point.beta,
        theta=point.theta,
        size=point.size if size is None else size,
        modes=np.concatenate([modes.ravel() for modes in point.term_modes()]),
        nagq=1,
        deviance=-2 * point.loglik,
        evaluations=maximum.evaluations,
        code=0,
        gradient=gradient,
        hessian=hessian,
    )
    return estimates, point.random_part()
