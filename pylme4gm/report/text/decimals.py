"""How many decimals a table shows. Analyses of one quantity share theirs, so that equal numbers read alike."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pylme4gm.means.results import Contrasts, GroupMeans
from pylme4gm.report.text import wording


def decimals_for(std_errors: Any) -> int:
    """Enough decimals, from 2 to 12, to show two digits of the smallest standard error or of a tenth of the median."""
    errors = np.asarray(std_errors, dtype=float)
    errors = errors[np.isfinite(errors) & (errors > 0)]
    if not errors.size:
        return 3
    return int(np.clip(1 - math.floor(math.log10(max(errors.min(), np.median(errors) / 10))), 2, 12))


def _quantity(result: GroupMeans | Contrasts) -> tuple[str, ...]:
    if isinstance(result, Contrasts):
        return *_quantity(result.means), result.measure
    return wording.outcome(result), wording.quantity(result)


def shared_decimals(result: GroupMeans | Contrasts, shown: Iterable[GroupMeans | Contrasts]) -> int:
    """The most decimals that this result needs, or any of the same quantity that is shown with it."""
    alike = [other for other in shown if _quantity(other) == _quantity(result)]
    return max(decimals_for(other.table["std_error"]) for other in (result, *alike))


def exposure_decimals(totals: Any) -> int:
    """0 if every total is whole, as days are, and otherwise 1. A total may have come back from its logarithm."""
    return 0 if np.allclose(totals, np.round(totals), rtol=1e-11, atol=0) else 1
