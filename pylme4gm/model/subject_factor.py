"""Whether the levels of a model's finest grouping factor are subjects or sites, whose rows can look alike."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.column_names import names_a_time, names_sites, names_subjects
from pylme4gm.errors import DataError
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.typed_columns import fit_column


def tells_rows_apart(codes: Array, level: Array) -> bool:
    """Whether no level has one of the (N,) codes twice. Missing codes are passed over."""
    known = codes >= 0
    return bool(known.any()) and pd.Index(level[known] * (codes.max() + 1) + codes[known]).is_unique


def _time_columns(fit: FittedModel, most_rows: int) -> Iterator[Array]:
    """The codes of the columns that are named as times, and have few values or are terms of the model."""
    roles = fit.provenance.roles
    terms = set(roles.predictors) - {name for part in roles.offset for name in part.columns}
    for name in filter(names_a_time, fit.data.columns):
        with suppress(DataError):  # a column of lists, say
            levels = fit_column(fit, name, "The data").levels
            if name in terms or len(levels.values) <= 2 * most_rows:
                yield levels.codes


def holds_sites(fit: FittedModel, factor: str, level: Array) -> bool:
    """Whether the factor, with these (N,) levels, groups several subjects.

    Its name decides if it is a subject's, or a site's with binomial trials in its rows. Otherwise a level with several
    rows is a subject if a column of times tells them apart.
    """
    if any(map(names_subjects, factor.split(":"))):
        return False
    if names_sites(factor) and (fit.model.trials > 1).any():
        return True
    most_rows = int(np.bincount(level).max())
    return most_rows > 1 and not any(tells_rows_apart(codes, level) for codes in _time_columns(fit, most_rows))
