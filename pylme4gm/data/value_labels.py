"""Value labels, as SPSS, Stata and haven have them, and the user's missing values in typed columns."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd

from pylme4gm.data.columns import label_text
from pylme4gm.errors import listing
from pylme4gm.notices import add_warning

# For a column's name, the texts of the values that the user declared missing.
Missing = Callable[[str], Collection[str]]


def without_missing(values: pd.Series, missing: Collection[str], labels: Mapping[Any, str] | None = None) -> pd.Series:
    """The values, with those that `missing` names, by value or by label, made missing."""
    if not missing:
        return values
    try:
        present = values.dropna().unique()
    except (TypeError, NotImplementedError):  # cells that are lists
        return values
    numbers = {float(text) for text in missing if text.lstrip("+-").replace(".", "", 1).isdecimal()}
    numeric = values.dtype.kind in "iuf"
    hits = [
        value
        for value in present
        if label_text(value) in missing or (numeric and value in numbers) or (labels or {}).get(value) in missing
    ]
    return values.mask(values.isin(hits)) if hits else values


def apply_labels(name: str, values: pd.Series, labels: Mapping[Any, str] | None) -> tuple[pd.Series, dict[str, Any]]:
    """The values as categories in the order of their codes, and each label's code; unchanged if one has no label."""
    if not labels:
        return values, {}
    present = values.dropna().unique().tolist()
    unlabelled = [value for value in present if value not in labels]
    if unlabelled:
        if special := [f"{value} = {labels[value]}" for value in present if value in labels]:
            add_warning(
                f"Only some values of {name!r} have labels ({listing(special, 4)}), so it keeps its codes. "
                "If one of them means missing, put it in na_values=."
            )
        return values, {}
    ordered = sorted(labels, key=lambda code: (isinstance(code, str), code))
    texts = [labels[code] for code in ordered]
    # Two codes with one label stay two categories.
    named = {
        code: text if texts.count(text) == 1 else f"{text} ({code})" for code, text in zip(ordered, texts, strict=True)
    }
    codes = {text: code for code, text in named.items()}
    return pd.Series(pd.Categorical(values.map(named), list(named.values())), index=values.index), codes
