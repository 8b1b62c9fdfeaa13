"""The table of a fit's variances and covariances."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.random_effects import term_covariances


def variance_components(fit: FittedModel) -> pd.DataFrame:
    """A row for each variance and, where `other` is filled, each covariance."""
    rows: list[tuple[Any, ...]] = []
    for term, (matrix, sd, correlation) in zip(fit.model.terms, term_covariances(fit), strict=True):
        rows += [(term.name, name, None, matrix[k, k], sd[k], math.nan) for k, name in enumerate(term.columns)]
        rows += [
            (term.name, term.columns[j], term.columns[k], matrix[j, k], math.nan, correlation[j, k])
            for j, k in zip(*np.triu_indices(term.width, 1), strict=True)
        ]
    return pd.DataFrame(rows, columns=["group", "term", "other", "variance", "std_dev", "correlation"])
