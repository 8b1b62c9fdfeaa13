"""What a saved fit holds beyond its merMod: the `pylme4gm` attribute of the model.

It is an R list. `data` is a data frame of the rows used and then, from format 2, of those that were dropped.
`json` describes the fit and how to restore the pandas types of `data`. `numbers` has the modes, and lme4's
own derivatives if it took any; from format 2, also beta, the size and the deviance.
"""

import datetime
import json
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.data.columns import Column, label_text, typed_column
from pylme4gm.data.frames import SOURCE
from pylme4gm.data.r_tables import frame_from_r
from pylme4gm.data.recipe import RColumn, column_for_r, factor_for_r
from pylme4gm.errors import DataError
from pylme4gm.model.fitted import FittedModel
from pylme4gm.notices import collected

FORMAT = 2


def _to_json(value: Any) -> Any:
    """A label as JSON holds it. Dates and times are tagged, and other objects become text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    return value if value is None or isinstance(value, bool | int | float | str) else label_text(value)


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return pd.Timestamp(value["time"]) if "time" in value else datetime.date.fromisoformat(value["date"])
    return tuple(map(_from_json, value)) if isinstance(value, list) else value


def _describe(column: Column) -> tuple[RColumn, dict[str, Any]]:
    """A column for R, and what R's types would lose."""
    dtype = column.values.dtype
    if column.kind == "logical" or (column.kind == "number" and dtype.kind in "fm"):
        return column_for_r(column), {}
    if column.kind == "number" and dtype.kind in "iu" and np.nanmax(np.abs(column.numbers), initial=0) < 2**53:
        return column_for_r(column), {"whole": True}
    # Everything else keeps its distinct values in JSON. R gets dates as dates, and the rest as a factor.
    description: dict[str, Any] = {"values": [_to_json(value) for value in column.levels.values]}
    if column.kind == "category":
        description["ordered"] = bool(column.values.cat.ordered)
    return column_for_r(column) if column.kind == "date" else factor_for_r(column.name, column.levels), description


def _restore(series: pd.Series, description: dict[str, Any]) -> Any:
    """A column from R, with the pandas type that `_describe` recorded."""
    if description.get("whole"):
        return series.astype("Int64" if series.isna().any() else "int64")
    if "values" not in description:
        return series
    values = pd.Index([_from_json(value) for value in description["values"]], tupleize_cols=False)
    codes = pd.factorize(series, sort=True)[0]
    if "ordered" in description:
        return pd.Categorical.from_codes(codes, values, ordered=description["ordered"])
    return pd.Series(values).reindex(codes).array


def write_record(fit: FittedModel) -> tuple[dict[str, Any], list[str]]:
    """The record for R, and a warning for each column that cannot be saved."""
    estimates, unused = fit.estimates, fit.provenance.unused
    frame = fit.data if unused is None or unused.empty else pd.concat([fit.data, unused])
    data, described, warnings = [], {}, []
    for position, name in enumerate(frame.columns):
        try:
            if not name or name in described:
                raise DataError("Its name is blank or repeated.")
            column, described[name] = _describe(typed_column(name, frame.iloc[:, position]))
            data.append(column)
        except DataError as error:
            warnings.append(f"Column {name!r}, which the model does not use, is not saved. {error}")
    index = None if frame.index.equals(pd.RangeIndex(len(frame))) else [_to_json(label) for label in frame.index]
    description = {
        "format": FORMAT,
        "family": fit.model.family_name,
        "event": fit.provenance.event,
        "size_estimated": fit.free_size,
        "messages": fit.messages,
        "versions": fit.provenance.versions,
        "n_dropped": fit.provenance.n_dropped,
        "plain": fit.provenance.plain,
        "fitted_in_r": fit.provenance.r_call is not None,
        "columns": described,
        "index": index,
        "index_names": [_to_json(name) for name in frame.index.names],
        "source": fit.data.attrs.get(SOURCE),
        "unused_rows": None if unused is None else len(unused),
    }
    numbers: dict[str, Any] = {"modes": estimates.modes, "gradient": estimates.gradient, "hessian": estimates.hessian}
    numbers |= {"beta": estimates.beta, "size": estimates.size, "deviance": estimates.deviance}
    return {"json": json.dumps(description), "data": data, "numbers": numbers}, warnings


def read_record(reply: dict[str, Any]) -> tuple[dict[str, Any], pd.DataFrame, pd.DataFrame | None]:
    """The description, the rows used and those dropped, from the reply of `import_model` in r/exchange/import.R."""
    description = json.loads(reply["record"][0])
    if description["format"] not in range(1, FORMAT + 1):
        raise DataError(
            f"The model was saved in format {description['format']} by a newer pylme4gm. Upgrade to open it."
        )
    with collected():  # its fit has warned of the table already
        frame = frame_from_r(reply["recorded_data"])
    for name, types in description["columns"].items():
        frame[name] = _restore(frame[name], types)
    if description["index"] is not None:
        frame.index = pd.Index([_from_json(label) for label in description["index"]])
    frame.index.names = description["index_names"]
    if description["source"]:
        frame.attrs[SOURCE] = description["source"]
    unused = description.get("unused_rows", None if description["n_dropped"] else 0)
    used = len(frame) - (unused or 0)
    rows = frame.iloc[:used].copy()
    for name, types in description["columns"].items():
        if types.get("whole") and not rows[name].isna().any():
            rows[name] = rows[name].astype("int64")
    return description, rows, None if unused is None else frame.iloc[used:]
