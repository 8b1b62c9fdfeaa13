"""E g^-1(eta + b) for b ~ N(0, variance), with its derivatives in eta and in the variance."""

import math

import numpy as np

from pylme4gm.families import Array, Link, Triple

ZEGER = 0.346
# The trapezoid rule's error falls as exp(-2 pi d / step), where d is the distance from the real axis
# to the integrand's nearest pole or blow-up. These steps, in b, keep it under 1e-10. Gauss-Hermite
# would need thousands of nodes at sigma = 10.
_STEP = {"logit": 0.7, "cloglog": 0.35}
_NORMAL_STEP = 0.75
_CHUNK = 65_536


def _trapezoid(link: Link, eta: Array, variance: Array) -> Triple:
    sd = np.sqrt(variance)
    widest = float(sd.max(initial=0))
    step = 1 / math.hypot(1 / _NORMAL_STEP, widest / _STEP[link.name])
    # A small mean is dominated by effects about sigma^2 above zero, so the grid reaches further.
    count = math.ceil((6.7 + min(widest, 6)) / step) if widest else 0
    z = np.arange(-count, count + 1) * step
    weights = np.exp(-z * z / 2)
    weights /= weights.sum()
    result = np.empty((3, len(eta)))
    size = max(1, _CHUNK // len(z))
    for start in range(0, len(eta), size):
        rows = slice(start, start + size)
        result[:, rows] = [part @ weights for part in link.mean(eta[rows, None] + sd[rows, None] * z)]
    return result[0], result[1], result[2] / 2


def _attenuated(link: Link, eta: Array, variance: Array, rate: float) -> Triple:
    c = 1 / np.sqrt(1 + rate * variance)
    mean, slope, _ = link.mean(c * eta)
    return mean, c * slope, -rate / 2 * c**3 * eta * slope


def exact_integral(link: Link, eta: Array, variance: Array) -> Triple:
    if link.name == "log":
        mean = link.mean(eta + variance / 2)[0]
        return mean, mean, mean / 2
    if link.name == "probit":
        return _attenuated(link, eta, variance, 1)
    return _trapezoid(link, eta, variance)


def zeger_integral(link: Link, eta: Array, variance: Array) -> Triple:
    """The paper's choice: Zeger's approximation for the logit, and the closed form for the log."""
    return _attenuated(link, eta, variance, ZEGER) if link.name == "logit" else exact_integral(link, eta, variance)
