"""Finding new labels among known ones, whatever their types: 3, 3.0 and "3" are one label."""

import re
from collections import defaultdict
from decimal import Decimal

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError, listing

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?")
_LOGICALS = {"false": "0", "true": "1"}


def _meaning(label: object) -> Decimal | str:
    """A label's number if it spells one, and else its text without case."""
    text = label_text(label).casefold()
    text = _LOGICALS.get(text, text)
    return Decimal(text) if _NUMBER.fullmatch(text) else text


def distinct_labels(values: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's position among the distinct values, or -1 if it is missing, and those values, unsorted."""
    codes, labels = pd.factorize(values)
    return codes, labels.astype(labels.categories.dtype) if isinstance(labels, pd.CategoricalIndex) else labels


def match_labels(name: str, given: pd.Index, known: pd.Index) -> tuple[Array, list[str]]:
    """Each given label's position in `known`, or -1, and a sentence if an unmatched one looks like a known one.

    Two texts match only if they are equal, since "07" and "7" may be two subjects. A number matches any spelling of it.
    """
    if given.dtype.kind == "f" and known.dtype.kind != "f" and (np.abs(given) >= 2**53).any():
        raise DataError(
            f"{name!r} is given as floats, which cannot hold all the digits of a label such as "
            f"{np.abs(given).max():.0f}. Give the column as integers or as text."
        )
    are_numbers = given.dtype.kind in "iuf" and known.dtype.kind in "iuf"
    if are_numbers or given.inferred_type == known.inferred_type == "string":
        positions = known.get_indexer(given)
        if are_numbers or (positions >= 0).all():
            return positions, []
    labels, by_meaning = known.tolist(), defaultdict(list)
    for position, label in enumerate(labels):
        by_meaning[_meaning(label)].append(position)
    positions, lookalikes = np.full(len(given), -1), []
    for place, label in enumerate(given.tolist()):
        alike = by_meaning.get(_meaning(label), [])
        equal = [k for k in alike if label == labels[k] or not (isinstance(label, str) and isinstance(labels[k], str))]
        if len(equal) > 1:
            raise DataError(
                f"The value {label!r} of {name!r} could be any of the fitted labels "
                f"{listing(labels[k] for k in equal)}. Give the column as text, spelt as it was fitted."
            )
        if equal:
            positions[place] = equal[0]
        elif alike:
            lookalikes.append(f"{label!r} is not {labels[alike[0]]!r}")
    remark = f"Labels of {name!r} that are text must be spelt as they were fitted: {', '.join(lookalikes[:3])}."
    return positions, [remark] if lookalikes else []
