"""The warning for an exposure that stands in the offset without its logarithm, as in offset(days)."""

import re

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.frames import find_column
from pylme4gm.model.column_roles import EXPOSURE_LINKS, ColumnRoles

_EXPOSURE_NAME = re.compile(
    r"(?i)(^|[^a-z])((person|patient|p)?(day|week|month|year|yr|hour|time)s?|expos(ure)?|duration|follow_?up|at_?risk"
    r"|pop(ulation)?|area|effort)($|[^a-z])"
)
_LARGEST_LOG = 30  # an exposure of 1e13


def _is_no_log(name: str, values: Array) -> bool:
    """Whether values above 0 that vary are too large for logs, are all whole, or have an exposure's name."""
    if not len(values) or values.min() <= 0 or values.min() == values.max():
        return False
    return bool(values.max() > _LARGEST_LOG or (values == np.round(values)).all() or _EXPOSURE_NAME.search(name))


def unlogged_offsets(roles: ColumnRoles, data: pd.DataFrame, link: str) -> list[str]:
    """A warning for each column that is added as an offset, and looks like an exposure and not like its log."""
    bare = [part for part in roles.offset if part.added and [part.text.strip("`")] == part.columns]
    return [
        f"offset({part.text}) multiplies the mean by exp({part.text}), but {part.columns[0]!r} looks like an exposure "
        f"and not like its log. Write offset(log({part.text})). If it is a log already, start its name with log_."
        for part in bare
        if link in EXPOSURE_LINKS
        and not part.is_exposure
        and _is_no_log(part.columns[0], find_column(data, part.columns[0], "The offset").numbers)
    ]
