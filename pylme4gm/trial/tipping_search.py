"""Solving for the shift at which a comparison's conclusion changes, on knots that no argument can move."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pylme4gm.arrays import Array

# Shifts out to 40, beyond which no probability moves. They lie 0.3 apart near 0, and further as the means level off.
KNOTS = 2 * np.sinh(np.linspace(-1, 1, 49) * np.arcsinh(20))
KNOTS[len(KNOTS) // 2] = 0
_LOG_LINK_KNOTS = np.array([0.0, 1.0])

# From (N,) shifts in the active arm and (N,) in the reference, to the (sides, N) clearances of the comparisons.
Clearance = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class ShiftCurve:
    """Results as a function of the shift, from their values at a few shifts along their first axis."""

    at: Callable[[Array], Array]

    @staticmethod
    def knots(link: str) -> Array:
        return _LOG_LINK_KNOTS if link == "log" else KNOTS

    @classmethod
    def through(cls, link: str, values: Array) -> "ShiftCurve":
        """Under the log link a mean is exactly linear in exp(shift). Otherwise a quintic spline is within 1e-5."""
        if link == "log":
            slope = (values[1] - values[0]) / math.expm1(_LOG_LINK_KNOTS[1])
            return cls(lambda shifts: values[0] + np.multiply.outer(np.expm1(np.minimum(shifts, 300)), slope))
        from scipy.interpolate import make_interp_spline  # slow to import, and rarely needed

        spline = make_interp_spline(KNOTS, np.nan_to_num(values), k=5)
        unknown = np.where(np.isnan(values).any(axis=0), np.nan, 0)
        return cls(lambda shifts: spline(np.clip(shifts, KNOTS[0], KNOTS[-1])) + unknown)


def clearance(estimate: Array, p_value: Array, null: float, alternative: str, level: float) -> Array:
    """(2, N) how far each test is beyond significance below and above the null value, as a normal deviate.

    Positive is significant. A one-sided test is held to half of 1 - level, so that it agrees with the interval.
    """
    tail = p_value / 2 if alternative == "two-sided" else p_value
    deviate = -special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16))
    upward = {"greater": deviate, "less": -deviate}.get(alternative, deviate * np.sign(estimate - null))
    return np.array([-upward, upward]) + special.ndtri((1 - level) / 2)


def nearest_crossings(clearances: Clearance, reference_deltas: Array) -> tuple[Array, Array]:
    """For each shift in the reference arm, the active arm's shift nearest 0 at which a clearance is 0, or NaN.

    The second array says where the search met a comparison with no interval.
    """
    from scipy.optimize import brentq  # slow to import, and rarely needed

    def root(side: int, reference_delta: float, start: float, end: float) -> float:
        return brentq(
            lambda delta: clearances(np.array([delta]), np.array([reference_delta]))[side, 0], start, end, xtol=1e-7
        )

    count, outward = len(reference_deltas), KNOTS[len(KNOTS) // 2 :]
    crossings, start = np.full(count, np.nan), clearances(np.zeros(count), reference_deltas)
    last = {-1: start.copy(), 1: start.copy()}
    met_no_interval = np.isnan(start.sum(axis=0))
    for inner, outer in zip(outward, outward[1:], strict=False):
        rows = np.flatnonzero(np.isnan(crossings))
        for direction in (-1, 1) if len(rows) else ():
            now = clearances(np.full(len(rows), direction * outer), reference_deltas[rows])
            met_no_interval[rows] |= np.isnan(now.sum(axis=0))
            for side, k in np.argwhere(last[direction][:, rows] * now <= 0):
                delta = root(side, reference_deltas[rows[k]], direction * inner, direction * outer)
                if not abs(crossings[rows[k]]) < abs(delta):
                    crossings[rows[k]] = delta
            last[direction][:, rows] = now
    return crossings, met_no_interval
