"""R data frames as pandas frames, and value labels as categories."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.errors import listing


def apply_labels(name: str, values: pd.Series, labels: Mapping[Any, str], notes: list[str]) -> pd.Series:
    """Labelled codes become categories in the order of the codes."""
    present = values.dropna().unique().tolist()
    unlabelled = [value for value in present if value not in labels]
    if unlabelled:
        if special := [f"{value} = {labels[value]}" for value in present if value in labels]:
            notes.append(
                f"Only some values of {name!r} have labels ({listing(special, 4)}), so it keeps its codes. "
                "If one of them means missing, put it in na_values=."
            )
        return values
    ordered = sorted(labels, key=lambda code: (isinstance(code, str), code))
    texts = [labels[code] for code in ordered]
    # Two codes with one label stay two categories.
    named = {
        code: text if texts.count(text) == 1 else f"{text} ({code})" for code, text in zip(ordered, texts, strict=True)
    }
    return pd.Series(pd.Categorical(values.map(named), list(named.values())), index=values.index)


def _series(column: dict[str, Any]) -> pd.Series:
    kind, values = column["kind"][0], column["values"]
    if values.dtype.kind == "f" and kind != "integer64":
        values = np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN that signals in arithmetic
    if kind in ("factor", "ordered", "text"):
        # R's integer NA is the most negative integer.
        codes = np.maximum(values, 0) - 1
        levels = column.get("levels", [])
        if kind == "text":
            return pd.Series(np.array([*levels, None], dtype=object)[codes])
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels), ordered=kind == "ordered"))
    if kind in ("date", "time"):
        seconds = values * (86_400 if kind == "date" else 1)
        return pd.Series(pd.to_datetime(np.round(seconds * 1000), unit="ms"))
    if kind == "integer64":
        whole = values.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    series = pd.Series(values)
    complete = not series.isna().any()
    if kind == "logical":
        return series.astype(bool if complete else "boolean")
    return series.astype("int64") if kind == "integer" and complete else series


def frame_from_r(columns: list[dict[str, Any]], notes: list[str]) -> pd.DataFrame:
    names, built = [], []
    for column in columns:
        name = column["name"][0]
        if column["kind"] == ["unsupported"]:
            notes.append(f"Column {name!r} is a list or matrix in R, and was left out.")
            continue
        series = _series(column)
        if "label_names" in column:
            codes = np.asarray(column["label_values"]).tolist()
            labels = {code: text for code, text in zip(codes, column["label_names"], strict=True) if code == code}
            series = apply_labels(name, series, labels, notes)
        names.append(name)
        built.append(series)
    return pd.DataFrame(dict(enumerate(built))).set_axis(names, axis=1)
