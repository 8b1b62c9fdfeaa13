"""Links and response distributions, each a record of functions of the linear predictor.

Throughout, `y` is a count of events, `n` the number of trials behind it (1 for the count
families) and `alpha` is 1 / size, so that alpha = 0 is the Poisson distribution.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[Any]
Triple = tuple[Array, Array, Array]

# Far quadrature nodes have no weight, but their squared scores must stay finite.
_ETA_CAP = 120.0
# Counts up to this use exact running sums, which stay accurate as alpha goes to 0.
_TABLE_COUNTS = 20_000
_WEIGHT_STEP = 1e-5


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(np.maximum(eta, -4 * _ETA_CAP), _ETA_CAP))


def _normal_density(x: Array) -> Array:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Link:
    name: str
    link: Callable[[Array], Array]
    mean: Callable[[Array], Triple]
    """The inverse link, with its first and second derivatives."""
    inverse: Callable[[Array], Array]
    """The same without them."""


def _logit_mean(eta: Array) -> Triple:
    odds = _exp(eta)
    rest = 1 / (1 + odds)
    mu = odds * rest
    slope = mu * rest
    return mu, slope, slope * (rest - mu)


def _expit(eta: Array) -> Array:
    odds = np.minimum(eta, _ETA_CAP)
    np.exp(odds, out=odds)
    odds /= odds + 1
    return odds


def _probit_mean(eta: Array) -> Triple:
    density = _normal_density(eta)
    return special.ndtr(eta), density, -eta * density


def _cloglog_mean(eta: Array) -> Triple:
    hazard = _exp(eta)
    slope = hazard * np.exp(-hazard)
    return -np.expm1(-hazard), slope, slope * (1 - hazard)


def _log_mean(eta: Array) -> Triple:
    mu = _exp(eta)
    return mu, mu, mu


def _cloglog(mu: Array) -> Array:
    return np.log(-np.log1p(-mu))


LINKS = {
    "logit": Link("logit", special.logit, _logit_mean, _expit),
    "probit": Link("probit", special.ndtri, _probit_mean, special.ndtr),
    "cloglog": Link("cloglog", _cloglog, _cloglog_mean, lambda eta: -np.expm1(-_exp(eta))),
    "log": Link("log", np.log, _log_mean, _exp),
}


def _logit_kernel(y: Array, n: Array, eta: Array, alpha: float) -> Triple:
    # In place, because a fit spends more time here than anywhere else in numpy.
    value = np.minimum(eta, _ETA_CAP)
    expected = np.exp(value)
    total = expected + 1
    expected /= total
    grouped = (n != 1).any()
    if grouped:
        expected *= n
    curvature = expected / total
    value *= y
    np.log(total, out=total)
    value -= np.multiply(total, n, out=total) if grouped else total
    return value, np.subtract(y, expected, out=expected), curvature


def _logit_weight(n: Array, eta: Array, alpha: float) -> Array:
    odds = np.exp(-np.abs(eta))
    return n * odds / (1 + odds) ** 2


def _probit_tails(eta: Array) -> tuple[Array, Array, Array, Array]:
    low, high = special.log_ndtr(eta), special.log_ndtr(-eta)
    log_density = -0.5 * (eta * eta + math.log(2 * math.pi))
    return low, high, np.exp(log_density - low), np.exp(log_density - high)


def _probit_kernel(y: Array, n: Array, eta: Array, alpha: float) -> Triple:
    eta = np.clip(eta, -_ETA_CAP, _ETA_CAP)
    low, high, up, down = _probit_tails(eta)
    rest = n - y
    return y * low + rest * high, y * up - rest * down, y * up * (up + eta) + rest * down * (down - eta)


def _probit_weight(n: Array, eta: Array, alpha: float) -> Array:
    _, _, up, down = _probit_tails(np.clip(eta, -_ETA_CAP, _ETA_CAP))
    return n * up * down


def _cloglog_kernel(y: Array, n: Array, eta: Array, alpha: float) -> Triple:
    hazard = _exp(eta)
    mu = -np.expm1(-hazard)
    up = hazard * np.exp(-hazard) / mu
    survived = (n - y) * hazard
    return y * np.log(mu) - survived, y * up - survived, y * up * (up + hazard - 1) + survived


def _cloglog_weight(n: Array, eta: Array, alpha: float) -> Array:
    hazard = _exp(eta)
    return n * hazard * (hazard * np.exp(-hazard) / -np.expm1(-hazard))


def _count_kernel(y: Array, n: Array, eta: Array, alpha: float) -> Triple:
    eta = np.minimum(eta, _ETA_CAP)
    mu = np.exp(eta)
    if alpha == 0:
        return y * eta - mu, y - mu, mu
    excess = alpha * mu
    shrink = 1 / (1 + excess)
    return y * eta - (y + 1 / alpha) * np.log1p(excess), (y - mu) * shrink, (1 + alpha * y) * mu * shrink**2


def _count_weight(n: Array, eta: Array, alpha: float) -> Array:
    mu = _exp(eta)
    return mu / (1 + alpha * mu)


def _binomial_constant(y: Array, n: Array) -> Array:
    if n.max() <= 1:
        return np.zeros(len(n))
    return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)


def _count_constant(y: Array, n: Array) -> Array:
    return -special.gammaln(y + 1)


def rising_terms(y: Array, alpha: float) -> Triple:
    """The negative binomial's sum of log(1 + k alpha) over k < y, and two derivatives in alpha."""
    k = np.arange(min(y.max(), _TABLE_COUNTS), dtype=float)
    ratio = k / (1 + k * alpha)
    table = np.zeros((3, len(k) + 1))
    np.cumsum([np.log1p(k * alpha), ratio, -ratio * ratio], axis=1, out=table[:, 1:])
    value, first, second = table[:, np.minimum(y, _TABLE_COUNTS).astype(np.intp)]
    large = y > _TABLE_COUNTS
    if large.any():
        count, size = y[large], 1 / alpha
        digammas = special.digamma(count + size) - special.digamma(size)
        trigammas = special.polygamma(1, size) - special.polygamma(1, count + size)
        value[large] = special.gammaln(count + size) - special.gammaln(size) + count * math.log(alpha)
        first[large] = size * (count - size * digammas)
        second[large] = -(size**2) * (count - 2 * size * digammas + size**2 * trigammas)
    return value, first, second


def size_kernel(y: Array, eta: Array, alpha: float, curved: bool) -> tuple[Array, Array, Array, list[Array]]:
    """The negative binomial kernel with its derivatives in eta and in alpha.

    Last, if `curved`, minus its second derivatives: in eta, in both, and in alpha. `eta` is overwritten.
    """
    mu = np.exp(np.minimum(eta, _ETA_CAP, out=eta))
    shrink = alpha * mu
    logged = np.log1p(shrink)
    shrink += 1
    np.reciprocal(shrink, out=shrink)
    first = y - mu
    first *= shrink
    weight = np.multiply(mu, shrink, out=mu)
    eta *= y
    eta -= (y + 1 / alpha) * logged
    gap = np.subtract(logged, alpha * weight, out=logged)
    gap *= 1 / alpha**2
    second = []
    if curved:
        shrink *= weight
        shrink *= 1 + alpha * y
        second = [shrink, first * weight, 2 / alpha * gap - (y + 1 / alpha) * weight * weight]
    gap -= np.multiply(y, weight, out=weight)
    return eta, first, gap, second


@dataclass(frozen=True)
class Family:
    name: str
    link: Link
    kernel: Callable[[Array, Array, Array, float], Triple]
    """(y, n, eta, alpha) -> the log density's part in eta, its derivative, minus its second derivative."""
    weight: Callable[[Array, Array, float], Array]
    """(n, eta, alpha) -> the expected information in eta: lme4's working weight."""
    constant: Callable[[Array, Array], Array]
    """(y, n) -> the log density's part that has no parameter."""

    def weight_slope(self, n: Array, eta: Array, alpha: float) -> Array:
        """The weight's derivative in eta."""
        if self.link.name == "logit":
            return n * self.link.mean(eta)[2]
        if self.link.name == "log":
            weight = self.weight(n, eta, alpha)
            return weight * (1 - alpha * weight)
        return (self.weight(n, eta + _WEIGHT_STEP, alpha) - self.weight(n, eta - _WEIGHT_STEP, alpha)) / (
            2 * _WEIGHT_STEP
        )

    @property
    def is_binomial(self) -> bool:
        return self.name == "binomial"

    @property
    def has_size(self) -> bool:
        return self.name == "negative_binomial"


# The first link of each family is its default.
FAMILIES = {
    "binomial": {
        "logit": Family("binomial", LINKS["logit"], _logit_kernel, _logit_weight, _binomial_constant),
        "probit": Family("binomial", LINKS["probit"], _probit_kernel, _probit_weight, _binomial_constant),
        "cloglog": Family("binomial", LINKS["cloglog"], _cloglog_kernel, _cloglog_weight, _binomial_constant),
    },
    "poisson": {"log": Family("poisson", LINKS["log"], _count_kernel, _count_weight, _count_constant)},
    "negative_binomial": {
        "log": Family("negative_binomial", LINKS["log"], _count_kernel, _count_weight, _count_constant)
    },
}


def default_family(name: str) -> Family:
    return next(iter(FAMILIES[name].values()))
