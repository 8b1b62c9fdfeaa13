"""The maximum likelihood estimates, with a given number of nodes or as many as they need.

This is step 1 of the default fit in docs/methods.md, "Fitting". lme4 then confirms the answer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.glm import GlmFit
from pylme4gm.likelihood.estimation.newton import SINGULAR, Derivatives, Maximum, NewtonSearch, Nodes, positive_part
from pylme4gm.likelihood.estimation.node_count import (
    LINK_SCALE,
    NODE_COUNTS,
    exact_nodes,
    fewest_nodes,
    rough_nodes,
    settled_nodes,
)
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point

# Tolerances on the last Newton step, in standard errors. It is taken too, so the error left is about their square.
_ROUGH, _FINE = 0.1, 5e-3
_PEAK = 0.3  # near enough to a second peak to tell whether it is the higher
SHORT_STEP = 0.02  # within this of the maximum, a rough information serves
REPEATED_ROWS = 1.5  # to a group, on average: enough to tell its variance from a row's own
_ENOUGH_FOR_LOUIS = 19  # nodes: enough to guide the search, whatever sigma is
# With this many distinct units, one in so many is enough to get near the maximum.
_MANY_UNITS, _SAMPLED = 32_000, 16
_LEVEL = 0.01  # in log-likelihood: between ends of a ridge that are this level, Newton's method can miss a peak


@dataclass(frozen=True, kw_only=True)
class Optimum:
    """The maximum of the likelihood under a rule of `nagq` nodes."""

    point: Point
    nagq: int
    information: Array
    """(P, P) in the search's x, accurate enough to measure distances by."""
    free_size: bool
    reached: bool
    """Whether the search converged."""
    exact_nodes: int | None
    """A node count at which the likelihood counts as exact, if one was sought."""
    node_shift: float
    """How far more nodes would move the estimates, in standard errors."""

    @property
    def beta(self) -> Array:
        """(p,) the coefficients of the model's X."""
        return self.point.likelihood.model.basis @ self.point.gamma

    @property
    def theta(self) -> Array:
        """(t,) lme4's variance parameters."""
        return self.point.likelihood.variance_parameters.to_theta(self.point.cells)

    def remaining_step(self) -> float:
        """The length of Newton's step from the point, in standard errors, by the exact gradient of its rule."""
        likelihood = self.point.likelihood
        search = NewtonSearch(likelihood, self.free_size, unidentified(likelihood))
        point = search.inside(self.point)
        return search.step(point, Derivatives(search.gradient(point, self.nagq), self.information))[1]

    def scale(self, step: float) -> Array:
        """(t + p, t + p) a square root of the covariance of lme4's (theta, beta), to scale its optimiser's steps.

        Theta is not linear in the cells, so the root is that which holds over `step` standard errors.
        """
        likelihood, cells = self.point.likelihood, self.point.cells
        p, t, alone = likelihood.p, len(cells), likelihood.variance_parameters.alone
        order = [*range(p, p + t), *range(p)]
        # The ridge keeps steps finite where the likelihood is flat, as under separation.
        covariance = np.linalg.inv(positive_part(self.information[order][:, order]) + 0.1 * np.eye(p + t))
        cells_by_x = np.where(alone, 1 / (2 * np.sqrt(np.maximum(cells**2, np.sqrt(covariance.diagonal()[:t])))), 1)
        root = np.linalg.cholesky((covariance + covariance.T) / 2)
        theta = self.theta
        moves = root[:t] * cells_by_x[:, None]
        if t > 1:
            moves = np.array(
                [likelihood.variance_parameters.to_theta(cells + step * move) - theta for move in moves.T]
            ).T
            moves /= step
        else:
            moves *= likelihood.variance_parameters.bases[0][0, 0]
        return np.vstack([moves, likelihood.model.basis @ root[t:]])


def unidentified(likelihood: Likelihood) -> Array:
    """(t,) whether the data say nothing about each cell: the inner ones, if each group has one binary trial."""
    block, layout = likelihood.block, likelihood.layout
    one_trial_each = likelihood.family.is_binomial and block.by_group(block.trials).max() <= 1
    return (layout.rows < layout.inner) & one_trial_each


def _starting_point(likelihood: Likelihood, glm: GlmFit, size: float | None) -> Point:
    """The point with the GLM's coefficients, moderate uncorrelated random effects, and a size of 10 unless given."""
    scale = LINK_SCALE[likelihood.family.link.name]
    sigma = 0.7 * scale if likelihood.family.is_binomial else 0.3
    cells = (
        sigma * likelihood.variance_parameters.diagonal * np.where(likelihood.variance_parameters.cells[1] > 0, 0.6, 1)
    )
    return likelihood.at(np.concatenate([scale * glm.gamma, cells, [1 / size if size is not None else 0.1]]))


def _best_on_ridge(search: NewtonSearch, maximise: Callable[[Point], Maximum], start: Point) -> Maximum:
    """The highest of the maxima reached from `start` and from the ends of the ridge between sigma and the size.

    The finest intercept and the size both explain overdispersion, which is sigma^2 + log(1 + alpha) on the log scale.
    Along the ridge where that is constant, the likelihood can have several peaks.
    """
    likelihood, first = search.likelihood, maximise(start)
    if not search.free[-1] or likelihood.layout.inner != 1:
        return first
    x, sigma_at = search.to_x(first.point.psi), likelihood.layout.diagonal[0]
    overdispersion = x[sigma_at] + np.log1p(x[-1])
    if overdispersion < 10 * search.floor:
        return first

    def maximise_from(variance: float) -> Maximum:
        on_ridge = x.copy()
        on_ridge[[sigma_at, -1]] = variance, np.expm1(min(overdispersion - variance, 5))
        on_ridge[: likelihood.p] += (x[sigma_at] - variance) / 2 * likelihood.constant_gamma  # keeps the marginal mean
        return maximise(search.move(first.point, on_ridge))

    ends = [variance for variance, gap in ((overdispersion, x[-1]), (0, x[sigma_at])) if gap >= 2 * search.floor]
    maxima = [first, *map(maximise_from, ends)]
    apart = np.ptp([search.to_x(maximum.point.psi)[sigma_at] for maximum in maxima]) > overdispersion / 2
    if apart and np.ptp([maximum.loglik for maximum in maxima]) < _LEVEL:
        maxima.append(maximise_from(overdispersion / 2))
    return max(maxima, key=lambda maximum: maximum.loglik)


def _rough_maximum(search: NewtonSearch, point: Point, nodes: Nodes, tolerance: float) -> Maximum:
    """A first maximum, to a loose tolerance and by Louis's information."""
    maximise, block = partial(search.maximise, nodes=nodes, tolerance=tolerance), search.likelihood.block
    # Repeated counts tell sigma from size; without them the ridge is nearly flat.
    return (
        _best_on_ridge(search, maximise, point) if len(block.y) < REPEATED_ROWS * len(block.unit) else maximise(point)
    )


def _coarse_rule_maximum(search: NewtonSearch, point: Point, nagq: int, guess: Array | None) -> Maximum:
    """The maximum under a rule with too few nodes for Louis's identity, such as Laplace's approximation."""
    maximise = partial(search.maximise, nodes=nagq, tolerance=_FINE / 50, curvature="differences", guess=guess)
    return _best_on_ridge(search, maximise, point) if search.likelihood.d == 1 else maximise(point)


def _after_step(search: NewtonSearch, maximum: Maximum) -> Point:
    """The point one step on from where a search stopped."""
    return search.move(maximum.point, search.to_x(maximum.point.psi) + maximum.step)


def _maximum_with_nodes(search: NewtonSearch, start: Point, nagq: int) -> Maximum:
    """The maximum under a rule of `nagq` nodes."""
    # Few nodes serve to get near; Louis's identity needs at least three.
    few = 3 if search.likelihood.d > 1 and nagq < NODE_COUNTS[0] else None
    rough = _rough_maximum(search, start, lambda point: few or min(rough_nodes(point), 13), 0.5)
    if nagq >= min(rough_nodes(rough.point), _ENOUGH_FOR_LOUIS):
        return search.maximise(rough.point, nagq, _FINE, guess=rough.derivatives.information)
    return _coarse_rule_maximum(search, rough.point, nagq, rough.derivatives.information)


def _near_exact_maximum(search: NewtonSearch, start: Point) -> tuple[Point, int]:
    """A point near the maximum, and the node count that is exact there, for one random effect."""
    likelihood = search.likelihood
    is_large = likelihood.units >= _MANY_UNITS and likelihood.representatives is None
    if is_large and len(likelihood.block.y) >= REPEATED_ROWS * likelihood.units:
        sample = likelihood.keeping(np.random.default_rng(0).random(likelihood.units) < 1 / _SAMPLED)
        sample_search = NewtonSearch(sample, bool(search.free[-1]))
        in_sample = sample_search.maximise(sample.at(start.psi), rough_nodes, _ROUGH)
        if in_sample.converged:
            # The sample's maximum is a few of the whole's standard errors away, which one step covers.
            from_sample = likelihood.at(in_sample.point.psi)
            near = _after_step(search, search.maximise(from_sample, rough_nodes, _SAMPLED))
            exact = exact_nodes(in_sample.point)
            near.evaluate(exact, information=True)  # needed next, unless another unit needs more nodes
            return near, exact_nodes(near, exact)
    near = _after_step(search, _rough_maximum(search, start, rough_nodes, _ROUGH))
    return near, exact_nodes(near)


def _maximum_choosing_nodes(search: NewtonSearch, start: Point) -> tuple[Maximum, int, int, float]:
    """The maximum with as many nodes as it needs, then the `nagq`, `exact_nodes` and `node_shift` of `Optimum`."""
    if search.likelihood.d > 1:
        rough = _rough_maximum(search, start, rough_nodes, 0.3)
        near, information = _after_step(search, rough), rough.derivatives.information
        nagq, node_shift = settled_nodes(search, near, information, rough_nodes(near) + 1)
        return search.maximise(near, nagq, _FINE, guess=information), nagq, nagq, node_shift
    near, exact = _near_exact_maximum(search, start)
    maximum = search.maximise(near, exact, _FINE)
    nagq, node_shift = fewest_nodes(search, maximum.point, maximum.derivatives, exact)
    if nagq != exact:
        maximum = search.maximise(maximum.point, nagq, SHORT_STEP, "differences", maximum.derivatives.information)
    return maximum, nagq, exact, node_shift


def _higher_inside(search: NewtonSearch, optimum: Optimum, start: Point) -> Point | None:
    """A point clearly above an optimum at which a term with slopes is singular, or None if none is found.

    A correlation of 1 or -1 can be a peak of its own, so the search is tried again with the lost variances restored.
    """
    likelihood, parameters = search.likelihood, search.likelihood.variance_parameters
    has_slopes = np.bincount(parameters.cells[0])[parameters.cells[0]] > 1
    is_lost = has_slopes & (parameters.column_sizes(optimum.point.cells) < SINGULAR)
    if not is_lost.any() or unidentified(likelihood).any():
        return None
    psi = optimum.point.psi.copy()
    psi[likelihood.p : -1][is_lost] = start.cells[is_lost]
    inside = search.maximise(search.move(optimum.point, search.to_x(psi)), rough_nodes, _PEAK).point
    return inside if inside.loglik(optimum.nagq) > optimum.point.loglik(optimum.nagq) + _LEVEL else None


def find_optimum(likelihood: Likelihood, glm: GlmFit, size: float | None, nagq: int | None) -> Optimum:
    """The maximum likelihood estimates. A `size` of None is estimated, and a `nagq` of None is chosen."""
    search, start = NewtonSearch(likelihood, free_size=size is None), _starting_point(likelihood, glm, size)
    optimum = _optimum_from(search, start, nagq)
    inside = _higher_inside(search, optimum, start) if likelihood.d > 1 else None
    return optimum if inside is None else _optimum_from(search, inside, nagq)


def _optimum_from(search: NewtonSearch, start: Point, nagq: int | None) -> Optimum:
    """The maximum that the search reaches from `start`."""
    likelihood, exact, node_shift = search.likelihood, None, 0.0
    if not likelihood.d:
        maximum, nagq, exact = search.maximise(start, 1, _FINE / 50), 1, 1
    elif unidentified(likelihood).any():
        # The exact likelihood is flat in that variance, so it has no maximum to start from.
        nagq = nagq or 1
        maximum = _coarse_rule_maximum(search, start, nagq, None)
    elif nagq is None:
        maximum, nagq, exact, node_shift = _maximum_choosing_nodes(search, start)
    else:
        maximum = _maximum_with_nodes(search, start, nagq)
    return Optimum(
        point=likelihood.at(search.final_psi(maximum.point, maximum.step), maximum.point.modes),
        nagq=nagq,
        information=maximum.derivatives.information,
        free_size=bool(search.free[-1]),
        reached=maximum.converged,
        exact_nodes=exact,
        node_shift=node_shift,
    )
