"""Maximum log-likelihoods that can be subtracted: each under one approximation, and from one program.

An approximation is a node count, with 1 for Laplace's, or None for the exact likelihood. nagq="auto" settles the
estimates and not the likelihood itself, so here it means the exact one.
"""

import math
from collections.abc import Sequence

import numpy as np

from pylme4gm import limits
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.estimation.glm import fit_without_effects
from pylme4gm.likelihood.estimation.maximum_likelihood import find_optimum
from pylme4gm.likelihood.estimation.node_count import NODE_COUNTS
from pylme4gm.likelihood.laplace.capacity import suits_blocked_factor
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.at_estimates import point_at_estimates, unidentified_cells
from pylme4gm.model.inference.random_effects import whitened_parameters
from pylme4gm.postfit.fit_arguments import asked_settings

_SETTLED = 1e-3  # on the log-likelihood, between one node count and the next


def approximation_of(fit: FittedModel) -> int | None:
    """The approximation that the fit stands for."""
    return None if not fit.model.terms or (fit.nodes > 1 and asked_settings(fit).nagq is None) else fit.nodes


def approximation_text(nodes: int | None) -> str:
    if nodes is None:
        return "quadrature with enough nodes to be exact"
    return "Laplace's approximation" if nodes == 1 else f"quadrature with {nodes} nodes"


def common_approximation(fits: Sequence[FittedModel]) -> int | None:
    """The fits' own approximation if they share one, or else the best that all of them have."""
    mixed = [fit for fit in fits if fit.model.terms]  # any rule is exact for the others
    if any(not fit.structure.has_scores or (fit.nodes == 1 and unidentified_cells(fit).any()) for fit in mixed):
        return 1
    if len({fit.nodes for fit in mixed}) == 1 and any(map(approximation_of, mixed)):
        return mixed[0].nodes
    return None


def needs_lme4(fit: FittedModel) -> bool:
    """Whether the model is too large for numpy's dense factor, so that lme4 alone can refit it."""
    return not fit.structure.has_scores and not suits_blocked_factor(fit.model.terms)


def _exact_loglik(point: Point, nodes: int) -> float:
    """The log-likelihood at the first count beyond `nodes` that leaves it where it was, or at the most allowed."""
    loglik, effects = point.loglik(nodes), point.likelihood.d
    most = limits.NODES_BY_COLUMNS[effects] if effects > 1 else NODE_COUNTS[-1] * effects
    for count in (count for count in NODE_COUNTS if nodes < count <= most):
        coarser, loglik = loglik, point.loglik(count)
        if abs(loglik - coarser) < _SETTLED:
            break
    return loglik


def _laplace_maximum(model: ModelArrays, size: float | None) -> float:
    # These load scipy.linalg, which is slow to import.
    from pylme4gm.likelihood.laplace.likelihood import LaplaceLikelihood
    from pylme4gm.likelihood.laplace.search import find_laplace_maximum

    maximum = find_laplace_maximum(LaplaceLikelihood(model), fit_without_effects(model), size)
    return maximum.loglik if maximum.converged else math.nan


def refitted_loglik(fit: FittedModel, model: ModelArrays, nodes: int | None) -> float:
    """The maximum for `model`, which has the fit's rows and random terms. NaN if the search does not reach it."""
    size = None if fit.free_size else fit.estimates.size
    try:
        if fit.nesting is None:
            return _laplace_maximum(model, size)
        likelihood = Likelihood(model, fit.nesting, whitened_parameters(fit))
        optimum = find_optimum(likelihood, fit_without_effects(model), size, nodes)
    except np.linalg.LinAlgError:
        return math.nan
    if not optimum.reached:
        return math.nan
    return optimum.point.loglik(optimum.nagq) if nodes else _exact_loglik(optimum.point, optimum.nagq)


@per_fit
def maximum_loglik(fit: FittedModel, nodes: int | None) -> float:
    """The fit's own model's maximum under that approximation. NaN if it cannot be reached.

    A fit that lme4 made alone is refitted too, since lme4 may stop short, and its Laplace deviance is a little rough.
    """
    if needs_lme4(fit):
        return fit.loglik if fit.converged else math.nan
    if fit.search.reached and (nodes == fit.nodes or not fit.model.terms):
        return point_at_estimates(fit).loglik(fit.nodes)
    if fit.search.reached_exact_optimum and nodes is None:
        return _exact_loglik(point_at_estimates(fit), fit.nodes)
    return refitted_loglik(fit, fit.model, nodes)
