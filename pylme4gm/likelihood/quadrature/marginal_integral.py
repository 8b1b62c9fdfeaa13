"""E g^-1(eta + b) for b ~ N(0, variance), with its derivatives in eta and in the variance."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.families import Link, Triple

ZEGER = 0.346
# The trapezoid rule's error falls as exp(-2 pi d / step), where d is the distance from the real axis
# to the integrand's nearest pole or blow-up. These steps, in b, keep it under 1e-10. Gauss-Hermite
# would need thousands of nodes at sigma = 10.
_STEP = {"logit": 0.7, "cloglog": 0.35}
_NORMAL_STEP = 0.75
_CHUNK = 16_384
_LARGEST_EXPONENT = 700  # that does not overflow
_LARGEST_FACTORED_SD = 40  # at which the farthest node's odds do not


def _grid(link: Link, widest: float) -> tuple[Array, Array]:
    """The trapezoid rule's nodes on the standard normal scale, and weights that sum to one, for SDs up to `widest`."""
    step = 1 / math.hypot(1 / _NORMAL_STEP, widest / _STEP[link.name])
    # A small mean is dominated by effects about sigma^2 above zero, so the grid reaches further.
    reach = math.ceil((6.7 + min(widest, 6)) / step) if widest else 0
    z = np.arange(-reach, reach + 1) * step
    weights = np.exp(-z * z / 2)
    return z, weights / weights.sum()


def _trapezoid(link: Link, eta: Array, variance: Array, parts: Callable[[Array], Sequence[Array]], count: int) -> Array:
    """(count, M) the means over b of the `count` functions of eta + b that `parts` gives, by the trapezoid rule."""
    sd = np.sqrt(variance)
    z, weights = _grid(link, float(sd.max(initial=0)))
    result = np.empty((count, len(eta)))
    size, line = max(1, _CHUNK // len(z)), np.vstack([np.ones(len(z)), z])
    coefficients = np.column_stack([eta, sd])
    for start in range(0, len(eta), size):
        rows = slice(start, start + size)
        result[:, rows] = [part @ weights for part in parts(coefficients[rows] @ line)]
    return result


def _logit_mean_at_one_sd(link: Link, eta: Array, sd: float) -> Array:
    """The (M,) means by the same rule. The odds are a row's factor times a node's, which spares the exponentials."""
    z, weights = _grid(link, sd)
    odds_against, node_odds = np.exp(-np.maximum(eta, -_LARGEST_EXPONENT)), np.exp(sd * z)[:, None]
    means, size = np.empty(len(eta)), max(1, _CHUNK // len(z))
    for start in range(0, len(eta), size):
        terms = node_odds + odds_against[start : start + size]
        means[start : start + size] = weights @ np.divide(node_odds, terms, out=terms)
    return means


def _attenuated(link: Link, eta: Array, variance: Array, rate: float) -> Triple:
    """g^-1(eta / sqrt(1 + rate * variance)) and its two derivatives: exact for the probit, Zeger's for the logit."""
    c = 1 / np.sqrt(1 + rate * variance)
    mean, slope, _ = link.mean(c * eta)
    return mean, c * slope, -rate / 2 * c**3 * eta * slope


def exact_integral(link: Link, eta: Array, variance: Array) -> Triple:
    """The (M,) means on the response scale, and their derivatives in eta and in the variance."""
    if link.name == "log":
        mean = link.mean(eta + variance / 2)[0]
        return mean, mean, mean / 2
    if link.name == "probit":
        return _attenuated(link, eta, variance, 1)
    mean, slope, bend = _trapezoid(link, eta, variance, link.mean, 3)
    return mean, slope, bend / 2


def exact_mean(link: Link, eta: Array, variance: Array) -> Array:
    """The (M,) means of `exact_integral`, without the work of the derivatives."""
    if link.name not in _STEP:
        return exact_integral(link, eta, variance)[0]
    if link.name == "logit" and len(eta) and variance.min() == variance.max() <= _LARGEST_FACTORED_SD**2:
        return _logit_mean_at_one_sd(link, eta, math.sqrt(variance[0]))
    return _trapezoid(link, eta, variance, lambda at: [link.inverse(at)], 1)[0]


def zeger_integral(link: Link, eta: Array, variance: Array) -> Triple:
    """The paper's choice: Zeger's approximation for the logit, and the closed form for the log."""
    return _attenuated(link, eta, variance, ZEGER) if link.name == "logit" else exact_integral(link, eta, variance)
