"""Links and response distributions, each a record of functions of the linear predictor.

Throughout, `y` is a count of events, `n` the number of trials behind it (1 for the count
families) and `alpha` is 1 / size, so that alpha = 0 is the Poisson distribution. A *kernel* is the part
of a row's log density that depends on eta. Its derivative in eta is the *score*, and minus its second
derivative the *curvature*. Every function works element by element.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pylme4gm.arrays import Array

Triple = tuple[Array, Array, Array]

# Far quadrature nodes have no weight, but their squared scores must stay finite.
_ETA_CAP = 120.0
# Counts up to this use exact running sums, which stay accurate as alpha goes to 0.
_TABLE_COUNTS = 20_000
_WEIGHT_STEP = 1e-5  # in eta, for the central difference of a working weight


def _exp(eta: Array) -> Array:
    """exp(eta), kept finite and above zero."""
    return np.exp(np.minimum(np.maximum(eta, -4 * _ETA_CAP), _ETA_CAP))


def _normal_density(x: Array) -> Array:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Link:
    """A link function g, with its inverse."""

    name: str
    link: Callable[[Array], Array]
    """mu -> eta."""
    mean: Callable[[Array], Triple]
    """eta -> the mean, with its first and second derivatives in eta."""
    inverse: Callable[[Array], Array]
    """eta -> the mean alone, which is quicker."""


def _logit_mean(eta: Array) -> Triple:
    odds = _exp(eta)
    complement = 1 / (1 + odds)
    mu = odds * complement
    slope = mu * complement
    return mu, slope, slope * (complement - mu)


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
    density = np.minimum(eta, _ETA_CAP)
    expected = np.exp(density)
    odds_plus_one = expected + 1
    expected /= odds_plus_one
    grouped = (n != 1).any()
    if grouped:
        expected *= n
    curvature = expected / odds_plus_one
    density *= y
    np.log(odds_plus_one, out=odds_plus_one)
    density -= np.multiply(odds_plus_one, n, out=odds_plus_one) if grouped else odds_plus_one
    return density, np.subtract(y, expected, out=expected), curvature


def _logit_weight(n: Array, eta: Array, alpha: float) -> Array:
    odds = np.exp(-np.abs(eta))
    return n * odds / (1 + odds) ** 2


def _probit_tails(eta: Array) -> tuple[Array, Array, Array, Array]:
    """log Phi(eta) and log Phi(-eta), then the normal density over each of those probabilities."""
    log_p, log_q = special.log_ndtr(eta), special.log_ndtr(-eta)
    log_density = -0.5 * (eta * eta + math.log(2 * math.pi))
    return log_p, log_q, np.exp(log_density - log_p), np.exp(log_density - log_q)


def _probit_kernel(y: Array, n: Array, eta: Array, alpha: float) -> Triple:
    eta = np.clip(eta, -_ETA_CAP, _ETA_CAP)
    log_p, log_q, over_p, over_q = _probit_tails(eta)
    failures = n - y
    curvature = y * over_p * (over_p + eta) + failures * over_q * (over_q - eta)
    return y * log_p + failures * log_q, y * over_p - failures * over_q, curvature


def _probit_weight(n: Array, eta: Array, alpha: float) -> Array:
    _, _, over_p, over_q = _probit_tails(np.clip(eta, -_ETA_CAP, _ETA_CAP))
    return n * over_p * over_q


def _cloglog_kernel(y: Array, n: Array, eta: Array, alpha: float) -> Triple:
    hazard = _exp(eta)
    mu = -np.expm1(-hazard)
    event_score = hazard * np.exp(-hazard) / mu
    failure_hazard = (n - y) * hazard
    curvature = y * event_score * (event_score + hazard - 1) + failure_hazard
    return y * np.log(mu) - failure_hazard, y * event_score - failure_hazard, curvature


def _cloglog_weight(n: Array, eta: Array, alpha: float) -> Array:
    hazard = _exp(eta)
    return n * hazard * (hazard * np.exp(-hazard) / -np.expm1(-hazard))


def _count_kernel(y: Array, n: Array, eta: Array, alpha: float) -> Triple:
    """The negative binomial kernel, or the Poisson's at alpha = 0. The variance is mu (1 + alpha mu)."""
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
    """The sum of log(1 + k alpha) over k < y, with its first and second derivatives in alpha.

    It is the part of the negative binomial's log density that has alpha but no eta: the log of a rising factorial.
    """
    k = np.arange(min(y.max(), _TABLE_COUNTS), dtype=float)
    ratio = k / (1 + k * alpha)
    table = np.zeros((3, len(k) + 1))
    np.cumsum([np.log1p(k * alpha), ratio, -ratio * ratio], axis=1, out=table[:, 1:])
    total, first, second = table[:, np.minimum(y, _TABLE_COUNTS).astype(np.intp)]
    large = y > _TABLE_COUNTS
    if large.any():
        count, size = y[large], 1 / alpha
        digammas = special.digamma(count + size) - special.digamma(size)
        trigammas = special.polygamma(1, size) - special.polygamma(1, count + size)
        total[large] = special.gammaln(count + size) - special.gammaln(size) + count * math.log(alpha)
        first[large] = size * (count - size * digammas)
        second[large] = -(size**2) * (count - 2 * size * digammas + size**2 * trigammas)
    return total, first, second


def size_kernel(y: Array, eta: Array, alpha: float, with_curvatures: bool) -> tuple[Array, Array, Array, list[Array]]:
    """The negative binomial kernel, its scores in eta and in alpha, and a list of curvatures if they are asked for.

    They are minus the second derivatives in eta, in eta and alpha, and in alpha. For speed each array reuses the memory
    of one that is no longer needed, and `eta` is overwritten.
    """
    mu = np.exp(np.minimum(eta, _ETA_CAP, out=eta))
    excess = alpha * mu
    log_inflation = np.log1p(excess)
    shrink = np.reciprocal(np.add(excess, 1, out=excess), out=excess)
    score = y - mu
    score *= shrink
    weight = np.multiply(mu, shrink, out=mu)
    density = np.multiply(eta, y, out=eta)
    density -= (y + 1 / alpha) * log_inflation
    score_at_zero = np.subtract(log_inflation, alpha * weight, out=log_inflation)  # alpha's, for a count of 0
    score_at_zero *= 1 / alpha**2
    curvatures = []
    if with_curvatures:
        curvature = np.multiply(shrink, weight, out=shrink)
        curvature *= 1 + alpha * y
        curvatures = [curvature, score * weight, 2 / alpha * score_at_zero - (y + 1 / alpha) * weight * weight]
    alpha_score = np.subtract(score_at_zero, np.multiply(y, weight, out=weight), out=score_at_zero)
    return density, score, alpha_score, curvatures


@dataclass(frozen=True)
class Family:
    """A response distribution under one link.

    A row's log density is its kernel plus `constant`, and for the negative binomial `rising_terms` too.
    """

    name: str
    link: Link
    kernel: Callable[[Array, Array, Array, float], Triple]
    """(y, n, eta, alpha) -> the kernel, the score and the curvature."""
    weight: Callable[[Array, Array, float], Array]
    """(n, eta, alpha) -> the expected information in eta: lme4's working weight."""
    constant: Callable[[Array, Array], Array]
    """(y, n) -> the log density's part that has no parameter."""

    def weight_slope(self, n: Array, eta: Array, alpha: float) -> Array:
        """The working weight's derivative in eta."""
        if self.link.name == "logit":
            return n * self.link.mean(eta)[2]
        if self.link.name == "log":
            weight = self.weight(n, eta, alpha)
            return weight * (1 - alpha * weight)
        above, below = self.weight(n, eta + _WEIGHT_STEP, alpha), self.weight(n, eta - _WEIGHT_STEP, alpha)
        return (above - below) / (2 * _WEIGHT_STEP)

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
    """The named family under its default link."""
    return next(iter(FAMILIES[name].values()))
