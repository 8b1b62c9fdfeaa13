"""Saying why an exposure has no logarithm."""

import numpy as np

from pylme4gm.data.columns import Column


def exposure_fault(column: Column, row: int, is_logged: bool) -> str | None:
    """The cause and the remedy, if this row's exposure is zero or less. If `is_logged`, zero is minus infinity."""
    values = column.numbers
    zero, negative = (np.isneginf(values), np.zeros(len(values), bool)) if is_logged else (values == 0, values < 0)
    if not (zero[row] or negative[row]):
        return None
    others = (zero if zero[row] else negative).sum() - 1
    state = "negative" if negative[row] else "the log of zero" if is_logged else "zero"
    remedy = (
        "Correct it, or make the response missing."
        if negative[row]
        else "A row with no time at risk has no rate: make its response missing, which keeps the subject in the trial. "
        "If it was followed for part of a day, count that day."
    )
    more = f" and in {others:,} more" if others else ""
    return f"An exposure must be above zero, but {column.name!r} is {state} there{more}. {remedy}"
