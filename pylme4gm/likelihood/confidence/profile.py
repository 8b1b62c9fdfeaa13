"""Profile-likelihood limits: where the signed root of the likelihood ratio, zeta, reaches the normal quantile.

Zeta is nearly linear in a parameter, so secant steps find a limit in a few maximisations. The size is walked as
alpha = 1 / size. See docs/intervals.md.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.confidence.held_maximum import HeldMaximum, fresh_information, held_maximum
from pylme4gm.likelihood.confidence.reported_parameters import RANGES, Parameter, covariances_at_phi, reported_values
from pylme4gm.likelihood.confidence.surfaces import Surface
from pylme4gm.likelihood.estimation.newton import LARGEST_SIGMA, positive_part
from pylme4gm.likelihood.laplace.constrained_step import HeldCoefficient, HeldCorrelation, HeldSd

BETTER = 0.005  # a gain in log-likelihood that counts as another maximum: that of 0.1 standard errors
_ZETA_TOLERANCE = 1e-3  # in standard errors; the limit is then interpolated
_GROWTH = 3.0  # the most by which a step multiplies the distance from the estimate
_FARTHEST_ETA = 1e4  # a coefficient that can move eta this far has no limit
_LARGEST_ALPHA = 1e3
_MAXIMISATIONS = 60
_RESTARTS = 5


@dataclass(frozen=True)
class ProfileLimits:
    """The limits of R parameters."""

    limits: Array
    """(R, 2) at the end of a parameter's range if the profile does not cross before it; NaN if the search failed."""
    gain: float
    """How far the highest log-likelihood seen is above the fit's. The limits are measured from it."""
    values: Array
    """(R,) the parameters there."""


class _Axis(NamedTuple):
    """How a parameter is walked: from `centre`, first by `step`, and no farther than `ends`."""

    centre: float
    step: float
    ends: tuple[float, float]


class _Visit(NamedTuple):
    """A point of a profile, at some distance from its centre."""

    distance: float
    zeta: float
    maximum: HeldMaximum


class _HigherPoint(Exception):
    """Raised when a profile rises above the maximum that it is measured from."""

    def __init__(self, maximum: HeldMaximum) -> None:
        self.maximum = maximum


def _values(surface: Surface, parameters: list[Parameter], phi: Array) -> Array:
    likelihood = surface.likelihood
    beta = likelihood.model.basis @ phi[: likelihood.p]
    return reported_values(parameters, beta, covariances_at_phi(likelihood.variance_parameters, phi), phi[-1])


def _axis(surface: Surface, top: HeldMaximum, parameter: Parameter, z: float) -> _Axis:
    """The parameter's axis. The first step is Wald's, but short where the information says little."""
    likelihood, phi = surface.likelihood, top.point.phi
    free = len(phi) - (surface.size is not None)
    covariance = np.linalg.inv(positive_part(top.information[:free, :free]))
    centre = float(_values(surface, [parameter], phi)[0])
    if parameter.kind == "size":
        return _Axis(phi[-1], min(z * covariance[-1, -1] ** 0.5, 1 + phi[-1]), (0, max(_LARGEST_ALPHA, 2 * phi[-1])))
    if parameter.kind == "correlation":
        return _Axis(centre, 0.1 * z, (-1, 1))
    if parameter.kind == "coefficient":
        row = likelihood.model.basis[parameter.column]
        unit, error = float(np.linalg.norm(row)), float(row @ covariance[: len(row), : len(row)] @ row) ** 0.5
        return _Axis(centre, min(z * error, 2 * unit), (centre - _FARTHEST_ETA * unit, centre + _FARTHEST_ETA * unit))
    variance_parameters, k, j = likelihood.variance_parameters, parameter.term, parameter.column
    unit = float(np.linalg.norm(variance_parameters.bases[k][j]))
    slope = np.array([covariances_at_phi(variance_parameters, step)[k][j, j] for step in np.eye(len(phi))[:free]])
    step = (centre**2 + z * float(slope @ covariance @ slope) ** 0.5) ** 0.5 - centre
    return _Axis(centre, min(step, unit + centre / 2), (0, max(LARGEST_SIGMA * unit, 1.1 * centre)))


def _maximum_at(surface: Surface, start: HeldMaximum, parameter: Parameter, value: float) -> HeldMaximum:
    """The maximum with the parameter held at a value on its axis."""
    term, column, size = parameter.term, parameter.column, surface.size
    with suppress(np.linalg.LinAlgError):
        match parameter.kind:
            case "size":
                return held_maximum(surface, start, 1 / value if value > 0 else np.inf, None)
            case "sd":
                return held_maximum(surface, start, size, HeldSd(term, column, value))
            case "correlation":
                return held_maximum(surface, start, size, HeldCorrelation(term, (column, parameter.other), value))
            case "coefficient":
                return held_maximum(surface, start, size, HeldCoefficient(column, value))
    return start._replace(converged=False)


def _secant(first: _Visit, second: _Visit, z: float) -> float:
    """The distance at which the line through two visits reaches z. Infinite if it does not rise."""
    slope = (second.zeta - first.zeta) / (second.distance - first.distance)
    return second.distance + (z - second.zeta) / slope if slope > 0 else np.inf


def _crossing(
    visit: Callable[[float, _Visit], _Visit], centre: _Visit, step: float, farthest: float, z: float
) -> float:
    """The distance from the centre at which zeta reaches z: infinite if not by `farthest`, NaN if it is not found.

    Each maximisation starts from the farthest visit inside the interval, so that the profile follows one ridge.
    """
    inside, latest, outside, distance = centre, centre, np.inf, min(step, farthest)
    is_bracketed = False
    for _ in range(_MAXIMISATIONS):
        current = visit(distance, inside)
        # An unfinished search understates the profile, so it can show that a value is inside, but not outside.
        if current.maximum.diverged and current.zeta < z:
            return np.inf
        if not current.maximum.converged:
            if distance - inside.distance < 1e-3 * step:
                break
            distance = (inside.distance + distance) / 2
            continue
        proposal = _secant(latest, current, z)
        if abs(current.zeta - z) < _ZETA_TOLERANCE and abs(proposal - distance) < 0.01 * distance:
            return min(proposal, farthest)
        if current.zeta > z:
            outside, is_bracketed = distance, True
        elif distance == farthest:
            return np.inf
        else:
            inside = current
        if not is_bracketed:
            proposal = min(proposal, _GROWTH * distance, farthest)
        elif outside - inside.distance < 1e-5 * step:
            return outside
        elif not inside.distance < proposal < outside:
            proposal = (inside.distance + outside) / 2
        latest, distance = current, proposal
    return np.nan


def _limit(surface: Surface, top: HeldMaximum, parameter: Parameter, axis: _Axis, side: int, z: float) -> float:
    """The lower limit for a `side` of 0, and the upper for 1."""
    on_axis = 1 - side if parameter.kind == "size" else side
    sign, end = 2 * on_axis - 1, axis.ends[on_axis]
    farthest = abs(end - axis.centre)
    if not farthest > 0:  # the estimate is at this end, or is a correlation with an effect that does not vary
        return RANGES[parameter.kind][side]

    def visit(distance: float, start: _Visit) -> _Visit:
        value = end if distance == farthest else axis.centre + sign * distance
        maximum = _maximum_at(surface, start.maximum, parameter, value)
        loss = top.point.loglik - maximum.point.loglik
        if loss < -BETTER:
            raise _HigherPoint(maximum)
        return _Visit(distance, max(2 * loss, 0) ** 0.5, maximum)

    distance = _crossing(visit, _Visit(0, 0, top), axis.step, farthest, z)
    if distance == np.inf or distance == farthest:
        return RANGES[parameter.kind][side]
    value = axis.centre + sign * distance
    return 1 / value if parameter.kind == "size" else value


def _summit(surface: Surface, start: HeldMaximum) -> HeldMaximum:
    """The free maximum nearest `start`, with its information."""
    top = held_maximum(surface, start, surface.size, None)
    return top if top.point is surface.fitted else top._replace(information=fresh_information(surface, top.point))


def profile_limits(
    surface: Surface, parameters: list[Parameter], unbounded: Array, z: float, progress: Callable[[int], None]
) -> ProfileLimits:
    """The limits at which zeta is -z and z.

    The (R, 2) mask `unbounded` marks those known to be the end of their range. `progress` is told each parameter's
    position as its turn comes. A profile that finds a higher maximum starts all of them again from there.
    """
    with np.errstate(all="ignore"):  # a step too far may overflow; it is then turned down
        start = HeldMaximum(surface.fitted, fresh_information(surface, surface.fitted), True)
        for _ in range(_RESTARTS):
            top, limits = _summit(surface, start), np.array([RANGES[parameter.kind] for parameter in parameters], float)
            try:
                for k, parameter in enumerate(parameters):
                    progress(k)
                    axis = _axis(surface, top, parameter, z)
                    for side in np.flatnonzero(~unbounded[k]).tolist():
                        limits[k, side] = _limit(surface, top, parameter, axis, side, z)
                break
            except _HigherPoint as higher:
                start = higher.maximum
        else:
            limits[~unbounded] = np.nan
    return ProfileLimits(limits, top.point.loglik - surface.fitted.loglik, _values(surface, parameters, top.point.phi))
