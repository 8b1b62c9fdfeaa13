"""Newton's method for the maximum likelihood, with variances and the size allowed to reach their boundaries.

Steps are taken in x, which is psi with each cell that stands alone in its column of Lambda squared: for one
intercept, (gamma, sigma^2, alpha). There the ridge between sigma and size is straight, and the slope at sigma = 0
tells a maximum from a saddle. A column of several cells passes through zero, and needs no bound.

A step's length is in standard errors: the square root of step' information step.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point

_ITERATIONS = 100
_FAR = 2.0  # standard errors from the maximum, beyond which the quadratic model is poor
LARGEST_SIGMA = 50.0  # the bound on any cell of Lambda
SINGULAR = 1e-4  # lme4's own threshold for a variance parameter at zero
# At 0, a variance or alpha has derivatives only as limits, so it stops at a floor: this share of a row's variance.
_FLOOR = 1e-6

# Where the information comes from: Louis's identity, or, for a rule too coarse for that, differences of the
# gradient, updated by BFGS for as long as the steps shrink quickly.
Curvature = Literal["louis", "differences"]
# A node count, or a function that chooses one for each point.
Nodes = int | Callable[[Point], int]


@dataclass(frozen=True)
class Derivatives:
    """The log-likelihood's (P,) gradient and (P, P) information in x."""

    gradient: Array
    information: Array


class Maximum(NamedTuple):
    """Where a search ended, and whether it converged there."""

    point: Point
    derivatives: Derivatives
    step: Array
    """(P,) the next step in x, which was too short to take."""
    loglik: float
    """The log-likelihood predicted after that step."""
    converged: bool


def positive_part(information: Array) -> Array:
    """The information with its eigenvalues made positive, so that every Newton step goes uphill."""
    if not information.size:
        return information
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-12))
    scale = scale[:, None] * scale
    with suppress(np.linalg.LinAlgError):
        if np.linalg.cholesky(information / scale).diagonal().min() > 1e-4:
            return information
    eigenvalues, vectors = np.linalg.eigh(information / scale)
    return (vectors * np.maximum(np.abs(eigenvalues), 1e-12)) @ vectors.T * scale


def bfgs_update(before: Derivatives, gradient: Array, step: Array) -> Derivatives:
    """The derivatives after `step`, with the information updated by BFGS if the step shows a positive curvature."""
    information = positive_part(before.information)
    change, expected = before.gradient - gradient, information @ step
    if change @ step > 0.05 * (expected @ step) > 0:
        information = (
            information + np.outer(change, change) / (change @ step) - np.outer(expected, expected) / (expected @ step)
        )
    return Derivatives(gradient, information)


def bounded_step(information: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The Newton step, kept between `low` and `high` by holding each parameter at the first bound that it meets."""
    step = np.linalg.solve(information, gradient)
    if not ((step < low) | (step > high)).any():
        return step
    step, free = np.zeros(len(step)), np.ones(len(step), bool)
    while free.any():
        target = step.copy()
        target[free] += np.linalg.solve(information[free][:, free], (gradient - information @ step)[free])
        outside = free & ((target < low) | (target > high))
        if not outside.any():
            return target
        share_to_bound = np.full(len(step), np.inf)
        share_to_bound[outside] = (np.clip(target, low, high) - step)[outside] / (target - step)[outside]
        step += share_to_bound.min() * (target - step)
        free[np.argmin(share_to_bound)] = False
    return step


class NewtonSearch:
    """The bounded Newton search over one likelihood's parameters.

    The (P,) mask `free` marks those that may move: every coefficient, the cells that the (t,) mask `held` does not
    mark, and alpha if `free_size`. `squared` holds the positions at which x is psi squared. `lower` and `upper` bound
    x.
    """

    def __init__(self, likelihood: Likelihood, free_size: bool, held: Array | None = None) -> None:
        p, alone = likelihood.p, likelihood.variance_parameters.alone
        self.likelihood = likelihood
        self.squared = p + np.flatnonzero(alone)
        self.free = np.concatenate([np.ones(p, bool), np.ones_like(alone) if held is None else ~held, [free_size]])
        self.floor = _FLOOR / max(1.0, float(likelihood.block.y.mean()))
        no_bound = np.full(p, np.inf)
        self.lower = np.concatenate([-no_bound, np.where(alone, self.floor, -LARGEST_SIGMA), [self.floor * free_size]])
        self.upper = np.concatenate([no_bound, np.where(alone, LARGEST_SIGMA**2, LARGEST_SIGMA), [np.inf]])

    def to_x(self, psi: Array) -> Array:
        x = psi.copy()
        x[..., self.squared] **= 2
        return x

    def to_psi(self, x: Array) -> Array:
        psi = x.copy()
        psi[..., self.squared] **= 0.5
        return psi

    def stretch(self, point: Point) -> Array:
        """(P,) the derivative of x in psi, element by element."""
        stretch = np.ones(len(point.psi))
        stretch[self.squared] = 2 * point.psi[self.squared]
        return stretch

    def derivatives_in_x(self, point: Point, gradient: Array, information: Array) -> Derivatives:
        """A gradient and an information in psi, converted to x. Leading axes, as of units, are kept."""
        stretch = self.stretch(point)
        gradient, information = gradient / stretch, information.copy()
        information[..., self.squared, self.squared] += 2 * gradient[..., self.squared]
        return Derivatives(gradient, information / (stretch[:, None] * stretch))

    def gradient(self, point: Point, nodes: int) -> Array:
        """(P,) the log-likelihood's gradient in x."""
        return point.evaluate(nodes).gradient / self.stretch(point)

    def louis_derivatives(self, point: Point, nodes: int) -> Derivatives:
        """The derivatives in x, with the information by Louis's identity, which needs a nearly exact rule."""
        evaluation = point.evaluate(nodes, information=True)
        return self.derivatives_in_x(point, evaluation.gradient, evaluation.information)

    def differenced_derivatives(self, point: Point, nodes: int) -> Derivatives:
        """The derivatives in x, with the information by forward differences of the rule's exact gradient."""
        x, gradient = self.to_x(point.psi), self.gradient(point, nodes)
        step_sizes = np.where(self.lower >= 0, 1e-5 * x + 10 * self.floor, 1e-5)
        information = np.zeros((len(x), len(x)))
        for k in np.flatnonzero(self.free):
            step = np.zeros(len(x))
            step[k] = step_sizes[k]
            moved = self.likelihood.at(self.to_psi(x + step), point.modes)
            information[k] = (gradient - self.gradient(moved, nodes)) / step[k]
        return Derivatives(gradient, (information + information.T) / 2)

    def inside(self, point: Point) -> Point:
        """The point itself, or the nearest within the bounds if a variance or alpha is under its floor."""
        x = self.to_x(point.psi)
        return point if (x >= self.lower).all() else self.move(point, x)

    def move(self, point: Point, x: Array) -> Point:
        """The point at x, clipped to the bounds, with its modes sought from those of `point`."""
        return self.likelihood.at(self.to_psi(np.clip(x, self.lower, self.upper)), point.modes)

    def final_psi(self, point: Point, step: Array) -> Array:
        """Psi after a last step, with exact zeros in place of the floors and of columns that have vanished."""
        x = np.minimum(self.to_x(point.psi) + step, self.upper)
        x[self.free & (self.lower > 0) & (x <= self.lower + 1e-3 * self.floor)] = 0
        psi, parameters = self.to_psi(x), self.likelihood.variance_parameters
        cells = psi[self.likelihood.p : -1]
        cells[~parameters.alone & (parameters.column_sizes(cells) < np.sqrt(self.floor))] = 0
        return psi

    def at_bound(self, x: Array, gradient: Array) -> Array:
        """Whether each parameter is at a bound that its gradient pushes against."""
        margin = 1e-3 * np.abs(x)
        return ((x - margin <= self.lower) & (gradient <= 0)) | ((x + margin >= self.upper) & (gradient >= 0))

    def step(self, point: Point, derivatives: Derivatives) -> tuple[Array, float]:
        """The (P,) Newton step in x within the bounds, and its length in standard errors."""
        x, step = self.to_x(point.psi), np.zeros(len(point.psi))
        moving = np.flatnonzero(self.free & ~self.at_bound(x, derivatives.gradient))
        information, gradient = positive_part(derivatives.information[moving][:, moving]), derivatives.gradient[moving]
        step[moving] = bounded_step(information, gradient, (self.lower - x)[moving], (self.upper - x)[moving])
        return step, abs(float(step[moving] @ information @ step[moving])) ** 0.5

    def maximise(
        self, point: Point, nodes: Nodes, tolerance: float, curvature: Curvature = "louis", guess: Array | None = None
    ) -> Maximum:
        """The maximum nearest `point`, to within a step of `tolerance` standard errors.

        `guess` is a (P, P) information in x to start with. An information is computed afresh whenever the one in hand
        stops giving quick progress.
        """
        nodes_at = nodes if callable(nodes) else lambda _: nodes
        louis = curvature == "louis"
        lengths: list[float] = []  # of the steps since the information was last computed
        derivatives = None if guess is None else Derivatives(self.gradient(point, nodes_at(point)), guess)
        for _ in range(_ITERATIONS):
            count, fresh = nodes_at(point), derivatives is None
            if derivatives is None:
                derivatives = (self.louis_derivatives if louis else self.differenced_derivatives)(point, count)
            step, length = self.step(point, derivatives)
            loglik = point.evaluate(count).loglik
            if length < tolerance:
                return Maximum(point, derivatives, step, loglik + derivatives.gradient @ step - length**2 / 2, True)
            x = self.to_x(point.psi)
            if length > _FAR and len(self.squared):
                # The likelihood flattens as a variance grows, so Newton's step falls well short.
                step = step * (1 + 1.5 * np.clip(np.min(step[self.squared] / x[self.squared]), 0, 1))
            # Near the maximum the information hardly changes, and the next point needs only its gradient.
            reuse = not louis or length**2 < tolerance
            # Far from it, a gain is plain even between two node counts.
            better = self._line_search(point, loglik, step, length, nodes_at if length > _FAR else count, not reuse)
            if better is None and fresh:
                break
            lengths = [length] if fresh else [*lengths, length]
            stale = (len(lengths) > 3 and length > 0.3 * lengths[-4]) or (louis and len(lengths) > 1)
            if better is None or not reuse or stale or nodes_at(better) != count:
                point, derivatives = better or point, None
            else:
                derivatives = bfgs_update(derivatives, self.gradient(better, count), self.to_x(better.psi) - x)
                point = better
        derivatives = derivatives or self.louis_derivatives(point, count)
        return Maximum(point, derivatives, np.zeros_like(step), point.evaluate(count).loglik, False)

    def _line_search(
        self, point: Point, loglik: float, step: Array, length: float, nodes: Nodes, information: bool
    ) -> Point | None:
        """The first point, on ever shorter shares of `step`, that is no lower than `loglik`. None if there is none.

        With `information`, each point's information is computed in the same pass, ready for the next step.
        """
        x, p = self.to_x(point.psi), self.likelihood.p
        # Far from the optimum the quadratic model is poor: limit the change in eta, the variances and alpha.
        largest_step = np.where(self.lower >= 0, 1 + 4 * x, np.abs(x) + np.where(np.arange(len(x)) < p, 3, 0.5))
        share = 1 / max(1.0, float(np.max(np.abs(step) / largest_step)))
        # The gradient takes the recentring of outer nodes as fixed, so it is off by that rule's small error.
        slack = 1e-13 * abs(loglik) + 1e-3 * length * (self.likelihood.layout.outer > 0 and length < 0.1)
        for _ in range(12):
            with np.errstate(all="ignore"):  # a step too far may overflow; it is then turned down
                proposal = self.move(point, x + share * step)
                evaluation = proposal.evaluate(nodes(proposal) if callable(nodes) else nodes, information)
                is_finite = np.isfinite(evaluation.gradient.sum() + evaluation.information.sum())
            if evaluation.loglik > loglik - slack and is_finite:
                return proposal
            share /= 3
        return None
