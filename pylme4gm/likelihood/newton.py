"""Newton's method on the likelihood, with sigma and size allowed to reach their boundaries.

Steps are taken in x = (gamma, sigma^2, alpha). There the ridge between sigma and size is straight,
and the slope at sigma = 0 tells a maximum from a saddle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.quadrature import Likelihood, Point

_ITERATIONS = 100
_FAR = 2.0  # standard errors
LARGEST_SIGMA = 50.0
# The floors stand in for 0, where the derivatives are limits. This is their share of a row's variance.
_FLOOR = 1e-6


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


def _constant(nodes: int, point: Point) -> int:
    return nodes


def _to_x(psi: Array) -> Array:
    return np.concatenate([psi[:-2], [psi[-2] ** 2, psi[-1]]])


def _to_psi(x: Array) -> Array:
    return np.concatenate([x[:-2], [np.sqrt(x[-2]), x[-1]]])


def gradient_at(point: Point, nodes: int) -> Array:
    gradient = point.evaluate(nodes).gradient.copy()
    gradient[-2] /= 2 * point.sigma
    return gradient


def louis_slopes(point: Point, nodes: int) -> Slopes:
    information = point.evaluate(nodes, information=True).information.copy()
    gradient = gradient_at(point, nodes)
    information[-2, -2] += 2 * gradient[-2]
    information[-2] /= 2 * point.sigma
    information[:, -2] /= 2 * point.sigma
    return Slopes(gradient, information)


def positive_part(information: Array) -> Array:
    """The matrix with its eigenvalues made positive, so that every step goes uphill."""
    if not information.size:
        return information
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T * np.outer(scale, scale)


class Search:
    """`free` says whether sigma and alpha may move."""

    def __init__(self, likelihood: Likelihood, free_sigma: bool, free_size: bool) -> None:
        model = likelihood.model
        self.likelihood = likelihood
        self.free = np.array([True] * likelihood.p + [free_sigma, free_size])
        self.floor = _FLOOR / max(1.0, float(model.y.mean()))
        self.lower = np.array([-np.inf] * likelihood.p + [self.floor, self.floor * free_size])
        self.upper = np.array([np.inf] * likelihood.p + [LARGEST_SIGMA**2, np.inf])

    def inside(self, point: Point) -> Point:
        """The point, moved from a boundary to its floor."""
        x = _to_x(point.psi)
        return point if (x >= self.lower).all() else self.move(point, x)

    def move(self, point: Point, x: Array) -> Point:
        return self.likelihood.at(_to_psi(np.clip(x, self.lower, self.upper)), point.modes)

    def settle(self, point: Point, step: Array) -> Array:
        """Psi after a last step, with exact zeros in place of the floors."""
        x = np.minimum(_to_x(point.psi) + step, self.upper)
        x[self.free & (x <= self.lower + 1e-3 * self.floor)] = 0
        return _to_psi(x)

    def step(self, point: Point, slopes: Slopes) -> tuple[Array, float]:
        """The Newton step within the bounds, and its length in standard errors."""
        x, gradient = _to_x(point.psi), slopes.gradient
        resting = ((x <= self.lower * 1.001) & (gradient <= 0)) | ((x >= self.upper * 0.999) & (gradient >= 0))
        moving = np.flatnonzero(self.free & ~resting)
        information = positive_part(slopes.information[np.ix_(moving, moving)])
        low, high = (self.lower - x)[moving], (self.upper - x)[moving]
        step, open_ = np.zeros(len(moving)), np.ones(len(moving), dtype=bool)
        while open_.any():
            target = step.copy()
            target[open_] += np.linalg.solve(
                information[np.ix_(open_, open_)], (gradient[moving] - information @ step)[open_]
            )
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

    def differenced_slopes(self, point: Point, nodes: int) -> Slopes:
        """For a rule too coarse for Louis's identity: forward differences of its exact gradient."""
        x, gradient = _to_x(point.psi), gradient_at(point, nodes)
        information = np.zeros((len(x), len(x)))
        for k in np.flatnonzero(self.free):
            step = np.zeros(len(x))
            step[k] = 1e-5 if k < self.likelihood.p else 1e-5 * x[k] + 10 * self.floor
            moved = self.likelihood.at(_to_psi(x + step), point.modes)
            information[k] = (gradient - gradient_at(moved, nodes)) / step[k]
        return Slopes(gradient, (information + information.T) / 2)

    def climb(self, point: Point, nodes: Callable[[Point], int], tolerance: float, differenced: bool = False) -> Summit:
        """Step until the next step is shorter than `tolerance`."""
        for iteration in range(_ITERATIONS + 1):
            count = nodes(point)
            slopes = (self.differenced_slopes if differenced else louis_slopes)(point, count)
            step, length = self.step(point, slopes)
            if length < tolerance:
                return Summit(
                    point, slopes, step, point.evaluate(count).loglik + slopes.gradient @ step - length**2 / 2
                )
            x = _to_x(point.psi)
            rule: Callable[[Point], int] = partial(_constant, count)
            if length > _FAR:
                # The likelihood flattens as sigma^2 grows, so Newton's step falls well short. And this
                # far out, a gain is plain even between two node counts.
                step, rule = step * (1 + 1.5 * np.clip(step[-2] / x[-2], 0, 1)), nodes
            here = point.evaluate(count).loglik
            better = self._uphill(point, here, step, rule, not differenced) if iteration < _ITERATIONS else None
            if better is None:
                break
            point = better
        return Summit(point, slopes, np.zeros_like(step), point.evaluate(count).loglik)

    def _uphill(
        self, point: Point, here: float, step: Array, nodes: Callable[[Point], int], information: bool
    ) -> Point | None:
        x = _to_x(point.psi)
        # Far from the optimum the quadratic model is poor: limit the change in eta, sigma^2 and alpha.
        reach = np.append(3 + np.abs(x[:-2]), 1 + 4 * x[-2:])
        length = 1 / max(1.0, float(np.max(np.abs(step) / reach)))
        for _ in range(12):
            with np.errstate(all="ignore"):  # a step too far may overflow; it is then turned down
                trial = self.move(point, x + length * step)
                found = trial.evaluate(nodes(trial), information)
            if found.loglik > here - 1e-13 * abs(here) and np.isfinite(found.gradient.sum() + found.information.sum()):
                return trial
            length /= 3
        return None
