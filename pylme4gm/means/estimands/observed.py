"""The observed group mean, with a standard error clustered by subject.

`denominator` has each row's trials or, for a rate, its exposure.
"""

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.means.estimands.groups import Groups


def observed_mean(model: ModelArrays, groups: Groups, denominator: Array) -> Array:
    """(Q,) each group's events over its denominator; NaN for a group with no rows."""
    with np.errstate(invalid="ignore"):
        return groups.total(model.y) / groups.total(denominator)


def _clustered_variance(groups: Groups, residual: Array, cluster: Array) -> Array:
    """(Q,) the variance of each group's total, with K / (K - 1) for its K clusters; NaN if there is only one."""
    rows, clusters = groups.index >= 0, int(cluster.max()) + 1
    cell, cells = pd.factorize(groups.index[rows] * clusters + cluster[rows])
    totals = np.bincount(cell, residual[rows])
    squares, count = (np.bincount(cells // clusters, weights, len(groups)) for weights in (totals**2, None))
    return np.where(count > 1, squares * count / np.maximum(count - 1, 1), np.nan)


def observed_error(model: ModelArrays, groups: Groups, denominator: Array) -> Array:
    """(Q,) the ratio estimator's standard error; NaN without spread.

    It is clustered by subject, and each factor that crosses the subjects adds its excess over the rows that share a
    level of both (Cameron, Gelbach and Miller's two-way clustering).
    """
    residual = model.y - observed_mean(model, groups, denominator)[groups.index] * denominator
    variance = _clustered_variance(groups, residual, model.subjects)
    for codes in {term.name: term.codes for term in model.terms}.values():
        if parents(model.subjects, codes) is None and parents(codes, model.subjects) is None:
            both = pd.factorize(model.subjects.astype(np.int64) * (codes.max() + 1) + codes)[0]
            excess = _clustered_variance(groups, residual, codes) - _clustered_variance(groups, residual, both)
            variance += np.fmax(excess, 0)  # a group within one level is a statement about that level
    return np.where(variance > 1e-20, np.sqrt(variance) / groups.total(denominator), np.nan)
