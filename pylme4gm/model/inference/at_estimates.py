"""The numpy likelihood at a fit's estimates, and the node count that makes it exact.

All but `log_likelihood` need `Structure.has_scores`. The fit's *rule* is the quadrature that it maximised, of
`fit.nodes` nodes; the *exact* likelihood is that of `exact_node_count` nodes (docs/methods.md, "Fitting").
"""

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.maximum_likelihood import unidentified
from pylme4gm.likelihood.estimation.newton import Derivatives, NewtonSearch
from pylme4gm.likelihood.estimation.node_count import NODE_SHIFT, exact_nodes, optimum_shift, rough_nodes, settled_nodes
from pylme4gm.likelihood.quadrature.evaluation import Evaluation
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.random_effects import whitened_parameters

_FEWEST_SOUND_NODES = 5  # a rule of fewer counts as coarse, whatever its optimum
_TRUSTED_NODES = 7  # of fewer, a fit's own count is also held against the rough one
_ROUNDING = 1.2  # the margin by which a count that the fit accepted is not turned down now


@per_fit
def point_at_estimates(fit: FittedModel) -> Point:
    """The likelihood at the estimates. It keeps the modes, and each evaluation that is asked of it."""
    assert fit.nesting is not None
    return fit.search.point or fit.estimates.point_in(Likelihood(fit.model, fit.nesting, whitened_parameters(fit)))


def likelihood_of(fit: FittedModel) -> Likelihood:
    """The likelihood as a function of the parameters psi."""
    return point_at_estimates(fit).likelihood


def log_likelihood(fit: FittedModel) -> float:
    """That of the fit's rule, with all its constants. For nAGQ > 1 some versions of lme4 omit the saturated term."""
    if fit.structure.has_scores and fit.nodes > 1:
        return point_at_estimates(fit).loglik(fit.nodes)
    return -fit.estimates.deviance / 2


@per_fit
def unidentified_cells(fit: FittedModel) -> Array:
    """(t,) whether the data say nothing about each variance parameter."""
    return unidentified(likelihood_of(fit))


@per_fit
def newton_search(fit: FittedModel) -> NewtonSearch:
    """The search over the parameters that were estimated and are identified."""
    return NewtonSearch(likelihood_of(fit), fit.free_size, unidentified_cells(fit))


@per_fit
def interior_point(fit: FittedModel) -> Point:
    """The estimates, moved just off any boundary so that the search can differentiate there."""
    return newton_search(fit).inside(point_at_estimates(fit))


@per_fit
def rough_information(fit: FittedModel) -> Array:
    """(P, P) an information matrix in the search's parameters that is good enough to measure distances by."""
    if fit.search.information is not None:
        return fit.search.information
    return newton_search(fit).louis_derivatives(interior_point(fit), rough_nodes(point_at_estimates(fit))).information


@per_fit
def differenced_derivatives(fit: FittedModel) -> Derivatives:
    """The gradient of the fit's rule, and its information by differences: Louis's identity needs an exact rule."""
    return newton_search(fit).differenced_derivatives(interior_point(fit), fit.nodes)


@per_fit
def exact_node_count(fit: FittedModel) -> int:
    """Enough nodes for the likelihood to count as exact."""
    if fit.search.exact_nodes is not None:
        return fit.search.exact_nodes
    point = point_at_estimates(fit)
    if point.likelihood.d < 2:
        return exact_nodes(point) if point.likelihood.d else 1
    # A count that the fit chose is not turned down now over a rounding error.
    least = max(fit.nodes, rough_nodes(point) + 1 if fit.nodes < _TRUSTED_NODES else 0)
    return settled_nodes(newton_search(fit), interior_point(fit), rough_information(fit), least, slack=2)[0]


def exact_evaluation(fit: FittedModel) -> Evaluation:
    """The exact likelihood at the estimates, with its information and each unit's scores."""
    return point_at_estimates(fit).evaluate(exact_node_count(fit), information=True, scores=True)


@per_fit
def has_coarse_rule(fit: FittedModel) -> bool:
    """Whether the fit's rule has another optimum than the exact likelihood, as that of nagq="auto" never has."""
    if fit.search.reached_exact_optimum or fit.nodes >= exact_node_count(fit):
        return False
    search, point = newton_search(fit), interior_point(fit)
    exact = Derivatives(search.gradient(point, exact_node_count(fit)), rough_information(fit))
    moved = optimum_shift(search, point, exact, search.gradient(point, fit.nodes))
    return fit.nodes < _FEWEST_SOUND_NODES or moved > _ROUNDING * NODE_SHIFT
