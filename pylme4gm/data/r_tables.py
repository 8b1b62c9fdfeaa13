"""R data frames as pandas frames, with the meaning that their classes carry."""

from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.frames import SOURCE
from pylme4gm.data.value_labels import Missing, apply_labels, without_missing
from pylme4gm.errors import DataError
from pylme4gm.notices import add_warning

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_FURTHEST_SECONDS = 2.5e11  # from 1970 to the year 9999


def _milliseconds(name: str, seconds: Array, unit: str) -> Array:
    """Seconds as numpy's dates or durations. An infinite one, R's min or max of no dates, becomes missing."""
    if endless := int(np.isinf(seconds).sum()):
        add_warning(f"Column {name!r} has {endless:,} infinite dates or times, which were read as missing.")
    known = np.isfinite(seconds)
    if (far := known & (np.abs(seconds) > _FURTHEST_SECONDS)).any():
        raise DataError(
            f"Column {name!r} has a date or time out of range in row {np.argmax(far) + 1}. Correct it in R."
        )
    return np.where(known, np.round(seconds * 1000), np.nan).astype(f"{unit}[ms]")


def _times(name: str, column: dict[str, Any], values: Array) -> pd.Series:
    kind = column["kind"][0]
    if kind == "duration":
        return pd.Series(_milliseconds(name, values * _SECONDS[column.get("units", ["secs"])[0]], "m8"))
    times = pd.Series(_milliseconds(name, values * (86_400 if kind == "date" else 1), "M8"))
    zone = column.get("zone", [""])[0]
    if zone in ("", "UTC", "GMT"):
        return times
    try:
        return times.dt.tz_localize("UTC").dt.tz_convert(zone)
    except (KeyError, ValueError, OSError):
        add_warning(f"The time zone {zone!r} of {name!r} is not known here, so its times are given in UTC.")
        return times


def _series(name: str, column: dict[str, Any]) -> pd.Series:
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
    if kind in ("date", "time", "duration"):
        return _times(name, column, values)
    if kind == "integer64":
        whole = values.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    series = pd.Series(values)
    complete = not series.isna().any()
    if kind == "logical":
        return series.astype(bool if complete else "boolean")
    return series.astype("int64") if kind == "integer" and complete else series


def frame_from_r(columns: list[dict[str, Any]], missing: Missing = lambda _: ()) -> pd.DataFrame:
    """The frame of R's columns, with its variable labels and the codes behind its value labels in attrs."""
    names, built = [], []
    variable_labels, label_codes = {}, {}
    for column in columns:
        name = column["name"][0]
        if column["kind"] == ["unsupported"]:
            add_warning(f"Column {name!r} is a list or matrix in R, and was left out.")
            continue
        series, labels = _series(name, column), {}
        if "user_missing" in column and (declared := column["user_missing"] > 0).any():
            add_warning(f"{declared.sum():,} values of {name!r} are declared missing in the file, and were read so.")
            series = series.mask(declared)
        if "label_names" in column:
            codes = np.asarray(column["label_values"]).tolist()
            labels = {code: text for code, text in zip(codes, column["label_names"], strict=True) if code == code}
        series = without_missing(series, missing(name), labels)
        if "label" in column:
            variable_labels[name] = column["label"][0]
        names.append(name)
        series, code_of = apply_labels(name, series, labels)
        built.append(series)
        if code_of:
            label_codes[name] = code_of
    frame = pd.DataFrame(dict(enumerate(built))).set_axis(names, axis=1)
    if variable_labels or label_codes:
        frame.attrs[SOURCE] = {"labels": variable_labels, "codes": label_codes}
    return frame
