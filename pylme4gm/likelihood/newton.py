"""Newton's method on the likelihood, with variances and the size allowed to reach their boundaries.

Steps are taken in x, which is psi with each cell that stands alone in its column of Lambda squared: for one
intercept, (gamma, sigma^2, alpha). There the ridge between sigma and size is straight, and the slope at
sigma = 0 tells a maximum from a saddle. A column of several cells passes through zero, and needs no bound.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.quadrature import Likelihood, Point

_ITERATIONS = 100
_FAR = 2.0  # standard errors
LARGEST_SIGMA = 50.0
SINGULAR = 1e-4  # lme4's own threshold for a variance parameter at zero
# The floors stand in for 0, where the derivatives are limits. This is their share of a row's variance.
_FLOOR = 1e-6

# Where the information comes from: Louis's identity, or, for a rule too coarse for that, differences of the
# gradient, updated by BFGS for as long as the steps shrink quickly.
Curvature = Literal["louis", "differences"]


@dataclass(frozen=True)
class Slopes:
    """The log-likelihood's gradient and information in x."""

    gradient: Array
    information: Array


class Summit(NamedTuple):
    point: Point
    slopes: Slopes
    step: Array
    """The next step, which was too short to take."""
    loglik: float
    """After that step."""
    reached: bool


def positive_part(information: Array) -> Array:
    """The matrix with its eigenvalues made positive, so that every step goes uphill."""
    if not information.size:
        return information
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-12))
    scale = scale[:, None] * scale
    with suppress(np.linalg.LinAlgError):
        if np.linalg.cholesky(information / scale).diagonal().min() > 1e-4:
            return information
    values, vectors = np.linalg.eigh(information / scale)
    return (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T * scale


def _secant(old: Slopes, gradient: Array, step: Array) -> Slopes:
    """The BFGS update, where the step shows a positive curvature."""
    information = positive_part(old.information)
    change, expected = old.gradient - gradient, information @ step
    if change @ step > 0.05 * (expected @ step) > 0:
        information = (
            information + np.outer(change, change) / (change @ step) - np.outer(expected, expected) / (expected @ step)
        )
    return Slopes(gradient, information)


class Search:
    """`free` marks the parameters that may move: all but alpha and the cells in `held`, unless told otherwise."""

    def __init__(self, likelihood: Likelihood, free_size: bool, held: Array | None = None) -> None:
        p, alone = likelihood.p, likelihood.spread.alone
        self.likelihood = likelihood
        self.squared = p + np.flatnonzero(alone)
        self.free = np.concatenate([np.ones(p, bool), np.ones_like(alone) if held is None else ~held, [free_size]])
        self.floor = _FLOOR / max(1.0, float(likelihood.block.y.mean()))
        far = np.full(p, np.inf)
        self.lower = np.concatenate([-far, np.where(alone, self.floor, -LARGEST_SIGMA), [self.floor * free_size]])
        self.upper = np.concatenate([far, np.where(alone, LARGEST_SIGMA**2, LARGEST_SIGMA), [np.inf]])

    def to_x(self, psi: Array) -> Array:
        x = psi.copy()
        x[..., self.squared] **= 2
        return x

    def to_psi(self, x: Array) -> Array:
        psi = x.copy()
        psi[..., self.squared] **= 0.5
        return psi

    def stretch(self, point: Point) -> Array:
        """The derivative of x in psi."""
        stretch = np.ones(len(point.psi))
        stretch[self.squared] = 2 * point.psi[self.squared]
        return stretch

    def in_x(self, point: Point, gradient: Array, information: Array) -> Slopes:
        """Slopes in psi as slopes in x. Leading axes, as of units, are kept."""
        stretch = self.stretch(point)
        gradient, information = gradient / stretch, information.copy()
        information[..., self.squared, self.squared] += 2 * gradient[..., self.squared]
        return Slopes(gradient, information / (stretch[:, None] * stretch))

    def gradient(self, point: Point, nodes: int) -> Array:
        return point.evaluate(nodes).gradient / self.stretch(point)

    def louis_slopes(self, point: Point, nodes: int) -> Slopes:
        found = point.evaluate(nodes, information=True)
        return self.in_x(point, found.gradient, found.information)

    def differenced_slopes(self, point: Point, nodes: int) -> Slopes:
        """Forward differences of the rule's exact gradient."""
        x, gradient = self.to_x(point.psi), self.gradient(point, nodes)
        sizes = np.where(self.lower >= 0, 1e-5 * x + 10 * self.floor, 1e-5)
        information = np.zeros((len(x), len(x)))
        for k in np.flatnonzero(self.free):
            step = np.zeros(len(x))
            step[k] = sizes[k]
            moved = self.likelihood.at(self.to_psi(x + step), point.modes)
            information[k] = (gradient - self.gradient(moved, nodes)) / step[k]
        return Slopes(gradient, (information + information.T) / 2)

    def inside(self, point: Point) -> Point:
        """The point, moved from a boundary to its floor."""
        x = self.to_x(point.psi)
        return point if (x >= self.lower).all() else self.move(point, x)

    def move(self, point: Point, x: Array) -> Point:
        return self.likelihood.at(self.to_psi(np.clip(x, self.lower, self.upper)), point.modes)

    def settle(self, point: Point, step: Array) -> Array:
        """Psi after a last step, with exact zeros in place of the floors and of columns that have vanished."""
        x = np.minimum(self.to_x(point.psi) + step, self.upper)
        x[self.free & (self.lower > 0) & (x <= self.lower + 1e-3 * self.floor)] = 0
        psi, spread = self.to_psi(x), self.likelihood.spread
        cells = psi[self.likelihood.p : -1]
        cells[~spread.alone & (spread.column_sizes(cells) < np.sqrt(self.floor))] = 0
        return psi

    def resting(self, x: Array, gradient: Array) -> Array:
        """The parameters that a bound holds."""
        margin = 1e-3 * np.abs(x)
        return ((x - margin <= self.lower) & (gradient <= 0)) | ((x + margin >= self.upper) & (gradient >= 0))

    def step(self, point: Point, slopes: Slopes) -> tuple[Array, float]:
        """The Newton step within the bounds, and its length in standard errors."""
        x = self.to_x(point.psi)
        moving = np.flatnonzero(self.free & ~self.resting(x, slopes.gradient))
        information, gradient = positive_part(slopes.information[moving][:, moving]), slopes.gradient[moving]
        low, high = (self.lower - x)[moving], (self.upper - x)[moving]
        step = np.linalg.solve(information, gradient)
        open_ = np.full(len(moving), ((step < low) | (step > high)).any())
        step *= ~open_
        while open_.any():
            target = step.copy()
            target[open_] += np.linalg.solve(information[open_][:, open_], (gradient - information @ step)[open_])
            outside = open_ & ((target < low) | (target > high))
            if not outside.any():
                step = target
                break
            # Go as far as the first bound, hold that parameter there, and solve for the others.
            reach = np.full(len(step), np.inf)
            reach[outside] = (np.clip(target, low, high) - step)[outside] / (target - step)[outside]
            step += reach.min() * (target - step)
            open_[np.argmin(reach)] = False
        full = np.zeros(len(x))
        full[moving] = step
        return full, abs(float(step @ information @ step)) ** 0.5

    def climb(
        self,
        point: Point,
        nodes: int | Callable[[Point], int],
        tolerance: float,
        curvature: Curvature = "louis",
        guide: Array | None = None,
    ) -> Summit:
        """Step until the next step is shorter than `tolerance`. `guide` is a guess at the information."""
        rule = nodes if callable(nodes) else lambda _: nodes
        louis = curvature == "louis"
        lengths: list[float] = []
        slopes = None if guide is None else Slopes(self.gradient(point, rule(point)), guide)
        for _ in range(_ITERATIONS):
            count, fresh = rule(point), slopes is None
            if slopes is None:
                slopes = (self.louis_slopes if louis else self.differenced_slopes)(point, count)
            step, length = self.step(point, slopes)
            here = point.evaluate(count).loglik
            if length < tolerance:
                return Summit(point, slopes, step, here + slopes.gradient @ step - length**2 / 2, True)
            x = self.to_x(point.psi)
            if length > _FAR and len(self.squared):
                # The likelihood flattens as a variance grows, so Newton's step falls well short.
                step = step * (1 + 1.5 * np.clip(np.min(step[self.squared] / x[self.squared]), 0, 1))
            # Near the top the information hardly changes, and the next point needs only its gradient.
            keep = not louis or length**2 < tolerance
            # Far out, a gain is plain even between two node counts.
            better = self._uphill(point, here, step, rule if length > _FAR else count, not keep, length)
            if better is None and fresh:
                break
            lengths = [length] if fresh else [*lengths, length]
            stale = len(lengths) > 3 and length > 0.3 * lengths[-4] or louis and len(lengths) > 1
            if better is None or not keep or stale or rule(better) != count:
                point, slopes = better or point, None
            else:
                point, slopes = better, _secant(slopes, self.gradient(better, count), self.to_x(better.psi) - x)
        slopes = slopes or self.louis_slopes(point, count)
        return Summit(point, slopes, np.zeros_like(step), point.evaluate(count).loglik, False)

    def _uphill(
        self, point: Point, here: float, step: Array, nodes: int | Callable[[Point], int], louis: bool, length: float
    ) -> Point | None:
        x, p = self.to_x(point.psi), self.likelihood.p
        # Far from the optimum the quadratic model is poor: limit the change in eta, the variances and alpha.
        reach = np.where(self.lower >= 0, 1 + 4 * x, np.abs(x) + np.where(np.arange(len(x)) < p, 3, 0.5))
        share = 1 / max(1.0, float(np.max(np.abs(step) / reach)))
        # The gradient takes the recentring of outer nodes as fixed, so it is off by that rule's small error.
        slack = 1e-13 * abs(here) + 1e-3 * length * (self.likelihood.layout.outer > 0 and length < 0.1)
        for _ in range(12):
            with np.errstate(all="ignore"):  # a step too far may overflow; it is then turned down
                trial = self.move(point, x + share * step)
                found = trial.evaluate(nodes(trial) if callable(nodes) else nodes, louis)
            if found.loglik > here - slack and np.isfinite(found.gradient.sum() + found.information.sum()):
                return trial
            share /= 3
        return None
