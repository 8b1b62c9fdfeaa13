"""The maximum of a surface with at most one reported parameter held, by quasi-Newton steps in phi."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.confidence.surfaces import Surface, SurfacePoint
from pylme4gm.likelihood.estimation.newton import LARGEST_SIGMA, Derivatives, bfgs_update
from pylme4gm.likelihood.laplace.constrained_step import Constraints, Held

_TOLERANCE = 3e-3  # on the step not taken, in standard errors; the log-likelihood is short by half its square
# The gradient of a nested rule is off by that rule's small error, so a step this short may find nothing higher.
_STALLED = 0.05
_ITERATIONS = 150
_STEPS_PER_INFORMATION = 6
_RIDGE = 1e-7  # on the coefficients' information, which separation makes singular
_MODEST_LOSS = 10.0  # in log-likelihood; a start that loses more is compared with a plainer one


class HeldMaximum(NamedTuple):
    """Where a search ended, and whether it converged there."""

    point: SurfacePoint
    information: Array
    """(P, P) in phi: rough, but a good guess for a search nearby."""
    converged: bool
    diverged: bool = False
    """Whether the search was given up because a variance or alpha grew without limit."""


def fresh_information(surface: Surface, point: SurfacePoint) -> Array:
    """(P, P) the information in phi, with a ridge that keeps steps finite under separation."""
    return surface.information(point) + np.diag(_RIDGE * (np.arange(len(point.phi)) < surface.likelihood.p))


def _evaluated(surface: Surface, phi: Array, start: SurfacePoint) -> SurfacePoint | None:
    """The point at phi, or None where the likelihood overflows."""
    with suppress(np.linalg.LinAlgError):
        point = surface.at(phi, start)
        if np.isfinite(point.loglik + point.phi_gradient.sum()):
            return point
    return None


def _excess(phi: Array, target: Array, p: int) -> float:
    """How many times longer the step to `target` is than one over which a quadratic model can be trusted."""
    return float(np.max(np.abs(target - phi) / np.concatenate([3 + np.abs(phi[:p]), 1 + 4 * np.abs(phi[p:])])))


def _newton_step(constraints: Constraints, point: SurfacePoint, information: Array) -> tuple[Array, float]:
    """The phi to which Newton's step leads, and the root of twice the gain that it promises.

    That is the step's length in standard errors, except towards a boundary, where a short step can gain much.
    """
    target, length = constraints.target(point.phi, point.phi_gradient, information)
    return target, max(length**2, 2 * float(point.phi_gradient @ (target - point.phi)) - length**2) ** 0.5


def _first_point(surface: Surface, constraints: Constraints, start: HeldMaximum) -> SurfacePoint | None:
    """A point with the held value: where the quadratic model puts the maximum, or else with little else moved."""
    point, information = start.point, start.information
    # The slope is left out: at a held maximum it only pushes against the constraint, and where that is curved it
    # would carry the other parameters far along it.
    level = np.zeros(len(point.phi))
    predicted = _evaluated(surface, constraints.target(point.phi, level, information)[0], point)
    if predicted is not None and predicted.loglik > point.loglik - _MODEST_LOSS:
        return predicted
    nearest = _evaluated(surface, constraints.target(point.phi, level, np.eye(len(level)))[0], point)
    return max(filter(None, [predicted, nearest]), key=lambda candidate: candidate.loglik, default=None)


def _uphill(
    surface: Surface, constraints: Constraints, point: SurfacePoint, information: Array, target: Array
) -> SurfacePoint | None:
    """The first higher point, of `target` and those to which ever more damped steps lead."""
    damping, evaluations = 1.0, 0
    for _ in range(30):
        excess = _excess(point.phi, target, surface.likelihood.p)
        if excess <= 1:
            proposal, evaluations = _evaluated(surface, target, point), evaluations + 1
            if proposal is not None and proposal.loglik > point.loglik:
                return proposal
        damping *= 3 * max(excess / 2, 1)
        target, length = _newton_step(constraints, point, damping * information)
        if length**2 < _TOLERANCE**2 / 10 or evaluations > 12:
            break
    return None


def held_maximum(surface: Surface, start: HeldMaximum, size: float | None, held: Held | None) -> HeldMaximum:
    """The maximum nearest `start` with this size, None for a free one, and with `held` at its value."""
    likelihood, information = surface.likelihood, start.information
    constraints = Constraints(likelihood.model.basis, likelihood.variance_parameters, size, held)
    point = start.point if constraints.allow(start.point.phi) else _first_point(surface, constraints, start)
    if point is None:
        return start._replace(converged=False)
    age = 1  # the steps since the information was computed; the start's is from another point
    for _ in range(_ITERATIONS):
        target, length = _newton_step(constraints, point, information)
        if length < _TOLERANCE:
            return HeldMaximum(point, information, True)
        if np.abs(point.phi[likelihood.p :]).max() > 4 * LARGEST_SIGMA**2:
            return HeldMaximum(point, information, False, diverged=True)
        higher = _uphill(surface, constraints, point, information, target)
        if higher is None and age == 0:
            return HeldMaximum(point, information, length < _STALLED)
        if higher is None or age >= _STEPS_PER_INFORMATION:
            point = higher or point
            information, age = fresh_information(surface, point), 0
        else:
            before = Derivatives(point.phi_gradient, information)
            information = bfgs_update(before, higher.phi_gradient, higher.phi - point.phi).information
            point, age = higher, age + 1
    return HeldMaximum(point, information, False)
