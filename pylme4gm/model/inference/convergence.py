"""How far a fit's estimates lie from an optimum: the length of Newton's step, in standard errors."""

from collections.abc import Callable

import numpy as np

from pylme4gm.likelihood.estimation.maximum_likelihood import SHORT_STEP
from pylme4gm.likelihood.estimation.newton import Derivatives, NewtonSearch
from pylme4gm.likelihood.estimation.node_count import rough_nodes
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.at_estimates import (
    differenced_derivatives,
    exact_evaluation,
    exact_node_count,
    interior_point,
    likelihood_of,
    newton_search,
    point_at_estimates,
    rough_information,
    unidentified_cells,
)
from pylme4gm.model.inference.covariances import parameter_covariance
from pylme4gm.model.inference.lme4_hessian import deviance_derivatives
from pylme4gm.model.structures import LikelihoodSource

FAR = 0.1  # standard errors from an optimum


@per_fit
def _rule_derivatives(fit: FittedModel) -> Derivatives:
    """The gradient of the fit's rule, with an information that is worked out well only if the step is not short."""
    search, point = newton_search(fit), interior_point(fit)
    rough = Derivatives(search.gradient(point, fit.nodes), rough_information(fit))
    if search.step(point, rough)[1] <= SHORT_STEP:
        return rough
    if fit.nodes < rough_nodes(point_at_estimates(fit)):
        return differenced_derivatives(fit)
    return search.louis_derivatives(point, fit.nodes)


@per_fit
def distance_with_size(fit: FittedModel) -> float:
    """The distance from the optimum of the fit's rule, over every estimated parameter. It needs scores."""
    return 0.0 if fit.search.reached else newton_search(fit).step(interior_point(fit), _rule_derivatives(fit))[1]


def _quadrature_distance(fit: FittedModel) -> float:
    # A Laplace fit at glmer.nb's size is a sound fit for that size, which gets its own warning.
    if fit.search.reached or fit.estimates.nagq != 1 or not fit.free_size or not fit.model.terms:
        return distance_with_size(fit)
    at_fixed_size = NewtonSearch(likelihood_of(fit), False, unidentified_cells(fit))
    return at_fixed_size.step(interior_point(fit), _rule_derivatives(fit))[1]


def _deviance_distance(fit: FittedModel) -> float:
    gradient, t = deviance_derivatives(fit)[0], len(fit.estimates.theta)
    score = np.concatenate([gradient[t:], gradient[:t], [0]]) / 2
    return float(np.sqrt(abs(score @ parameter_covariance(fit, "lme4").matrix @ score)))


_DISTANCES: dict[LikelihoodSource, Callable[[FittedModel], float]] = {
    "quadrature": _quadrature_distance,
    "lme4": _deviance_distance,
}


@per_fit
def distance_from_optimum(fit: FittedModel) -> float:
    """The distance from the optimum of the rule that the fit used: has it converged?"""
    return _DISTANCES[fit.structure.likelihood](fit)


@per_fit
def distance_from_exact_optimum(fit: FittedModel) -> float:
    """The distance from the optimum of the exact likelihood, or 0 if that is unknown: was the rule good enough?"""
    if not fit.structure.has_scores:
        return 0.0
    nodes = exact_node_count(fit)
    if nodes == fit.nodes:
        return distance_with_size(fit)
    if fit.search.reached_exact_optimum:
        return fit.search.node_shift
    search, point = newton_search(fit), interior_point(fit)
    if point is point_at_estimates(fit):
        exact_evaluation(fit)  # the covariance needs it next, and it serves here too
    return search.step(point, search.louis_derivatives(point, nodes))[1]
