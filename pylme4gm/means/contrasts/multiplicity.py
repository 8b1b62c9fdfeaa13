"""Tests and critical values, alone or adjusted for several comparisons."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pylme4gm.arrays import Array
from pylme4gm.intervals import critical_value

_DIRECTIONS = 2**16
_BATCH = 2**11
_SEED = 2020  # fixed, so that a report's numbers can be reproduced


@dataclass(frozen=True, kw_only=True)
class Tests:
    """A family of t or z tests, with the covariance of their estimates."""

    statistic: Array
    """Large values speak against the null: for a two-sided test, the absolute z or t."""
    sides: int
    df: Array | None
    """None for a normal reference."""
    vcov: Array

    @property
    def p(self) -> Array:
        return self.sides * _upper_tail(self.statistic, self.df)


# From the tests and the intervals' two-sided alpha to critical values and p-values.
Procedure = Callable[[Tests, float], tuple[Array | float, Array]]


def _upper_tail(statistic: Array | float, df: Array | float | None) -> Array:
    return special.ndtr(-statistic) if df is None else special.stdtr(df, -statistic)


def unadjusted(tests: Tests, alpha: float) -> tuple[Array | float, Array]:
    return critical_value(alpha / 2, tests.df), tests.p


def bonferroni(tests: Tests, alpha: float) -> tuple[Array | float, Array]:
    count = len(tests.statistic)
    return critical_value(alpha / 2 / count, tests.df), np.minimum(count * tests.p, 1)


def holm(tests: Tests, alpha: float) -> tuple[Array | float, Array]:
    """Holm's step-down p-values. His procedure has no intervals, so the critical value is Bonferroni's."""
    p, order = tests.p, np.argsort(tests.p)
    p[order] = np.minimum(np.maximum.accumulate(np.arange(len(p), 0, -1) * p[order]), 1)
    return bonferroni(tests, alpha)[0], p


def _reaches(vcov: Array) -> tuple[int, dict[int, Array]]:
    """The rank, and by the number of sides, the largest statistic along each of many unit directions."""
    from scipy import stats  # slow to import, and rarely needed

    scale = np.sqrt(np.diag(vcov))
    values, vectors = np.linalg.eigh(vcov / np.outer(scale, scale))
    kept = values > 1e-10 * values[-1]
    root, rank = vectors[:, kept] * np.sqrt(values[kept]), int(kept.sum())
    sampler = stats.qmc.Sobol(rank, seed=_SEED)
    extremes = []
    for _ in range(_DIRECTIONS // _BATCH):
        points = special.ndtri(np.clip(sampler.random(_BATCH), 1e-12, 1 - 1e-12))
        along = points @ root.T / np.linalg.norm(points, axis=1)[:, None]
        extremes.append([along.max(axis=1), -along.min(axis=1)])
    both = np.concatenate(extremes, axis=1)
    # Averaging neighbours after sorting makes each tail probability 16 times cheaper.
    return rank, {
        sides: np.sort(ends).reshape(-1, 16).mean(axis=1) for sides, ends in ((1, both.ravel()), (2, both.max(axis=0)))
    }


def single_step(tests: Tests, alpha: float) -> tuple[Array | float, Array]:
    """Critical values and p-values from the largest statistic under the joint normal, or t on each row's df.

    Such a vector is a direction times a length, whose square is chi-squared or F. Only the direction is sampled,
    so the tail is smooth, and a singular correlation (as of all pairs) needs no special care.
    """
    from scipy import optimize

    (rank, reaches), count = _reaches(tests.vcov), len(tests.statistic)

    def tail(c: float, df: float | None, sides: int) -> float:
        reach = reaches[sides]
        squared = (c / reach) ** 2
        longer = special.chdtrc(rank, squared) if df is None else special.fdtrc(rank, df, squared / rank)
        beyond = longer * (reach > 0) if c > 0 else 1 - longer * (reach < 0)
        single = float(sides * _upper_tail(c, df))
        return float(np.clip(beyond.mean(), single, count * single))

    def critical(df: float | None) -> float:
        widest = float(critical_value(alpha / 2 / count, None if df is None else np.array(df)))
        return optimize.brentq(lambda c: tail(c, df, 2) - alpha, 0, widest + 1)

    dfs = [None] * count if tests.df is None else tests.df.tolist()
    by_df = {df: critical(df) for df in set(dfs)}
    p = [tail(value, df, tests.sides) for value, df in zip(tests.statistic, dfs, strict=True)]
    return np.array([by_df[df] for df in dfs]), np.array(p)


ADJUSTMENTS: dict[str, Procedure] = {"holm": holm, "bonferroni": bonferroni, "single-step": single_step}
