"""The order of a trial's visits, which says what comes after a subject's last."""

import re

import numpy as np
import pandas as pd

from pylme4gm.data.adam import companion_order
from pylme4gm.data.columns import Column
from pylme4gm.errors import DataError, listing

_NUMBER = re.compile(r"(?<![A-Za-z0-9])-?\d+(?:\.\d+)?|\d+")


def _by_their_numbers(texts: list[str]) -> list[str] | None:
    """Labels such as "Week 8" and "Week 16" differ in one number alone, which orders them."""
    numbers = [_NUMBER.findall(text) for text in texts]
    if len({_NUMBER.sub("#", text).casefold() for text in texts}) > 1 or any(len(own) != 1 for own in numbers):
        return None
    values = [float(own[0]) for own in numbers]
    if all(re.search(r"\w ?-\d|\w - \d", text) for text in texts):  # in "V-1" and "V-2" the hyphen is no sign
        values = [abs(value) for value in values]
    return [texts[k] for k in np.argsort(values)] if len(set(values)) == len(values) else None


def ordered_visits(column: Column, data: pd.DataFrame) -> list[str]:
    """The labels in order of time. The alphabet is not such an order."""
    texts = column.levels.texts
    if column.kind not in ("text", "category") or len(texts) < 2:
        return texts
    numbered = _by_their_numbers(texts)
    if column.kind == "text":
        found = companion_order(data, column.name) or numbered
    elif column.values.cat.ordered:
        found = texts
    elif numbered is not None:
        found = numbered if texts in (numbered, sorted(texts)) else None
    else:
        found = None if texts in (sorted(texts), sorted(texts, key=str.casefold)) else texts
    if found is None:
        raise DataError(
            f"The visits in {column.name!r} have no order ({listing(texts)}), so a subject's last one cannot be told. "
            f"Make it an ordered Categorical, give the visits as numbers, or add those as {column.name + 'N'!r}."
        )
    return found
