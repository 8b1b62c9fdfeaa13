"""The observed group mean, with a standard error clustered by subject."""

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.arrays import Model
from pylme4gm.means.groups import Groups


def observed_mean(model: Model, groups: Groups, per: float | None) -> Array:
    """Total events over total trials or, for a rate, over total exposure. NaN for a group with no rows."""
    with np.errstate(invalid="ignore"):
        return groups.total(model.y) / groups.total(_denominator(model, per))


def _denominator(model: Model, per: float | None) -> Array:
    return model.trials if per is None else np.exp(model.offset) / per


def observed_error(model: Model, groups: Groups, per: float | None) -> Array:
    """The ratio estimator's, with K / (K - 1) for a group's K subjects. NaN if there is no spread to go by."""
    denominator, mean = _denominator(model, per), observed_mean(model, groups, per)
    rows = groups.index >= 0
    group, subjects = groups.index[rows], len(model.subject.levels)
    cells, cell = np.unique(group * subjects + model.subject.codes[rows], return_inverse=True)
    residual = np.bincount(cell, model.y[rows] - mean[group] * denominator[rows])
    squares, count = (np.bincount(cells // subjects, each, len(groups)) for each in (residual**2, None))
    error = np.sqrt(squares * count / np.maximum(count - 1, 1)) / groups.total(denominator)
    return np.where((count > 1) & (squares > 1e-20), error, np.nan)
