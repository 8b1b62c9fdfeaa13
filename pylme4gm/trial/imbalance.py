"""Covariates that differ between the arms by more than randomization allows, as one measured after it may."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.notices import add_warning

_FALSE_ALARMS = 0.001  # the level of the test, over all covariates
_SHIFT = 0.25  # standard errors by which adjusting must move a mean


@dataclass(frozen=True)
class Covariate:
    """A column of the model, over M target rows."""

    name: str
    values: Array
    """(M,) numbers, or the codes of a factor's levels."""
    is_factor: bool

    @property
    def columns(self) -> sparse.csr_array:
        """(M, C) the numbers, centred, or an indicator of each level."""
        if not self.is_factor:
            return sparse.csr_array((self.values - self.values.mean())[:, None])
        codes = np.unique(self.values, return_inverse=True)[1]
        return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def _means_by(group: Array, columns: sparse.csr_array) -> sparse.csr_array:
    shares = 1 / np.bincount(group)[group]
    return sparse.csr_array((shares, (group, np.arange(len(group))))) @ columns


def _p_values(unit_means: sparse.csr_array, arm: Array) -> Array:
    """For each column, the F test that the randomized units' means are alike in all arms."""
    units, sizes = len(arm), np.bincount(arm)
    overall = unit_means.mean(axis=0)
    between = sizes @ (_means_by(arm, unit_means).toarray() - overall) ** 2
    squares = unit_means.power(2).sum(axis=0)
    total, df = squares - units * overall**2, (len(sizes) - 1, units - len(sizes))
    varies = total > 1e-9 * squares + 1e-300
    statistic = between * df[1] / (df[0] * np.maximum(total - between, 1e-12 * total + 1e-300))
    return np.where(varies, special.fdtrc(*df, statistic * varies), 1.0)


def imbalanced(covariates: list[Covariate], arm: Array, subject: Array, cluster: Array) -> list[Covariate]:
    """Those that fail the test. Clusters were randomized if each has one arm, and otherwise subjects."""
    unit = np.unique(cluster if parents(cluster, arm) is not None else subject, return_inverse=True)[1]
    unit_arm = parents(unit, arm)
    if unit_arm is None or len(unit_arm) <= arm.max() + 1:
        return []
    failing = []
    for covariate in covariates:
        unit_means = _means_by(unit, covariate.columns)
        if abs(unit_means).max() < 1e-9 * np.abs(covariate.values).max():  # the same mean in all units, to rounding
            continue
        p_values = _p_values(unit_means, unit_arm)
        if p_values.min() * len(p_values) * len(covariates) < _FALSE_ALARMS:
            failing.append(covariate)
    return failing


def _explained(covariate: Covariate, rows: Array, means: Array) -> Array:
    """The least-squares fit of these rows' means on the covariate."""
    values = covariate.values[rows]
    if covariate.is_factor:
        return np.bincount(values, means)[values] / np.bincount(values)[values]
    centred = values - values.mean()
    return centred * (centred @ means) / max(float(centred @ centred), 1e-300)


def warn_if_it_moves_a_mean(covariate: Covariate, row_means: Array, arm: Array, stratum: Array, errors: Array) -> None:
    """Warn if standardizing over this covariate moves some arm's mean in some stratum.

    `row_means` (A, M) are the model's under each arm, and `errors` (A, strata) the standard errors of the trial means.
    """
    for (own_arm, at), error in np.ndenumerate(errors):
        if np.isnan(error):
            continue
        rows = np.flatnonzero(stratum == at)
        explained = _explained(covariate, rows, row_means[own_arm, rows])
        if abs(explained.mean() - explained[arm[rows] == own_arm].mean()) > _SHIFT * error:
            add_warning(
                f"{covariate.name!r} differs between the arms by more than randomization allows, and adjusting for it "
                "moves the estimate. If it was measured after randomization, take it out of the model."
            )
            return
