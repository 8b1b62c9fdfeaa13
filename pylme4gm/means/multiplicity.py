"""Adjustments for several comparisons. Each gives a critical value and adjusted p-values."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pylme4gm.families import Array

_DIRECTIONS = 2**16
_BATCH = 2**11
_SEED = 2020  # fixed, so that a report's numbers can be reproduced


def _two_sided(z: Array) -> Array:
    return 2 * special.ndtr(-np.abs(z))


def _critical(alpha: float) -> float:
    return float(-special.ndtri(alpha / 2))


def unadjusted(z: Array, vcov: Array, alpha: float) -> tuple[float, Array]:
    return _critical(alpha), _two_sided(z)


def bonferroni(z: Array, vcov: Array, alpha: float) -> tuple[float, Array]:
    return _critical(alpha / len(z)), np.minimum(len(z) * _two_sided(z), 1)


def holm(z: Array, vcov: Array, alpha: float) -> tuple[float, Array]:
    """Holm's procedure has no intervals of its own, so they are Bonferroni's."""
    order = np.argsort(-np.abs(z))
    p = np.empty(len(z))
    p[order] = np.minimum(np.maximum.accumulate(np.arange(len(z), 0, -1) * _two_sided(z[order])), 1)
    return _critical(alpha / len(z)), p


def single_step(z: Array, vcov: Array, alpha: float) -> tuple[float, Array]:
    """From the distribution of the largest |z| under the joint normal.

    A normal vector is a direction times a chi-distributed length. Only the direction is sampled, so
    the tail is smooth, and a singular correlation (as of all pairs) needs no special care.
    """
    from scipy import optimize, stats  # slow to import, and rarely needed

    scale = np.sqrt(np.diag(vcov))
    values, vectors = np.linalg.eigh(vcov / np.outer(scale, scale))
    kept = values > 1e-10 * values[-1]
    root, rank = vectors[:, kept] * np.sqrt(values[kept]), int(kept.sum())
    sampler = stats.qmc.Sobol(rank, seed=_SEED)
    reaches = []
    for _ in range(_DIRECTIONS // _BATCH):
        points = special.ndtri(np.clip(sampler.random(_BATCH), 1e-12, 1 - 1e-12))
        reaches.append(np.abs(points @ root.T).max(axis=1) / np.linalg.norm(points, axis=1))
    # Averaging neighbours after sorting makes each tail probability 16 times cheaper.
    reach = np.sort(np.concatenate(reaches)).reshape(-1, 16).mean(axis=1)

    def tail(c: float) -> float:
        single = float(_two_sided(np.array(c)))
        return float(np.clip(special.chdtrc(rank, (c / reach) ** 2).mean(), single, len(z) * single))

    critical = optimize.brentq(lambda c: tail(c) - alpha, 0, _critical(alpha / len(z)) + 1)
    return critical, np.array([tail(abs(value)) for value in z])


ADJUSTMENTS: dict[str, Callable[[Array, Array, float], tuple[float, Array]]] = {
    "holm": holm,
    "bonferroni": bonferroni,
    "single-step": single_step,
}
