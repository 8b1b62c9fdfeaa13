"""The rows of a table of means by the levels of one factor, within each combination of the other `by` columns."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pylme4gm.data.columns import Levels, label_text, typed_column
from pylme4gm.errors import DataError, listing, suggestion
from pylme4gm.means.results import GroupMeans
from pylme4gm.notices import add_warning

Stratum = dict[int, int]
"""The table's row for each level of the factor that a stratum has."""
Combination = dict[int, float]
"""Rows of the table, each with its coefficient."""


def level_code(texts: Sequence[str], factor: str, argument: str, value: object) -> int:
    """The place among a factor's levels of the value that `argument` gave."""
    if label_text(value) in texts:
        return texts.index(label_text(value))
    raise DataError(
        f"{argument}{value!r} is not a level of {factor!r}, which has {listing(texts)}.{suggestion(value, texts)}"
    )


def weight_matrix(rows: Sequence[Combination], count: int) -> sparse.csr_array:
    """(len(rows), count) the combinations as a matrix."""
    values, columns = [w for row in rows for w in row.values()], [k for row in rows for k in row]
    return sparse.csr_array((values, columns, np.cumsum([0, *map(len, rows)])), shape=(len(rows), count), dtype=float)


def strata_of(means: GroupMeans, factor: str) -> tuple[Levels, list[Stratum]]:
    """The factor's levels, and the strata in order."""
    if not isinstance(means, GroupMeans):
        raise DataError(
            f"means is a {type(means).__name__}. Give the result of trial_means(), marginal_means(), "
            "conditional_means() or ls_means()."
        )
    if factor not in means.by:
        raise DataError(
            f"The factor {factor!r} is not one of the by= columns ({listing(means.by)}).{suggestion(factor, means.by)}"
        )
    others = {name: typed_column(name, means.table[name]).levels for name in means.by}
    levels = others.pop(factor)
    strata: dict[tuple[int, ...], Stratum] = {}
    for row in np.argsort(levels.codes, kind="stable"):
        strata.setdefault(tuple(other.codes[row] for other in others.values()), {})[int(levels.codes[row])] = int(row)
    return levels, [stratum for _, stratum in sorted(strata.items())]


def visit_column(means: GroupMeans) -> str | None:
    """The column of a trial's visits, if these are its means by visit."""
    return means.details.trial.visit if means.details and means.details.trial else None


def warn_if_conditional(means: GroupMeans, factor: str) -> None:
    """Warn that a comparison of conditional means is no test of a treatment."""
    if means.estimand.startswith("conditional") and not (means.details and not means.details.levels):
        add_warning(
            "A contrast of conditional means compares these very subjects, chance differences included, so its p-value "
            f"is no test of a treatment. For that, use contrast(marginal_means(fit, by, standardize={factor!r}), "
            f"{factor!r}), or trial_means()."
        )
