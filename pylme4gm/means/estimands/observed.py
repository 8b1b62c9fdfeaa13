"""The observed group mean, with a standard error clustered by subject.

`denominator` has each row's trials or, for a rate, its exposure.
"""

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.means.estimands.groups import Groups


def observed_mean(model: ModelArrays, groups: Groups, denominator: Array) -> Array:
    """(Q,) each group's events over its denominator; NaN for a group with no rows."""
    with np.errstate(invalid="ignore"):
        return groups.total(model.y) / groups.total(denominator)


def observed_error(model: ModelArrays, groups: Groups, denominator: Array) -> Array:
    """(Q,) the ratio estimator's standard error, with K / (K - 1) for a group's K subjects; NaN without spread."""
    mean, rows = observed_mean(model, groups, denominator), groups.index >= 0
    group, subjects = groups.index[rows], model.subjects.max() + 1
    cell, cells = pd.factorize(group * subjects + model.subjects[rows])
    residual = np.bincount(cell, model.y[rows] - mean[group] * denominator[rows])
    squares, count = (np.bincount(cells // subjects, weights, len(groups)) for weights in (residual**2, None))
    error = np.sqrt(squares * count / np.maximum(count - 1, 1)) / groups.total(denominator)
    return np.where((count > 1) & (squares > 1e-20), error, np.nan)
