"""The user's table: a private pandas copy, and finding a column in it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pylme4gm.data.columns import Column, tidy_text, typed_column
from pylme4gm.errors import DataError, Error, listing, suggestion, warn

# Where read_data records how it read a table, in DataFrame.attrs.
SOURCE = "pylme4gm"
# The Polars Categoricals. Their categories have no order of the user's, so they are held, and sorted, as text.
_DECLARED_LABELS = "pylme4gm labels"


def _from_polars(data: Any) -> pd.DataFrame:
    """A Polars frame in pandas. Its to_pandas() needs pyarrow, and makes floats of integers with nulls."""
    columns: dict[str, Any] = {}
    table = data.collect() if hasattr(data, "collect") else data
    for series in table.get_columns():
        if type(series.dtype).__name__ == "Enum":
            columns[series.name] = pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
        elif series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
            columns[series.name] = series.to_numpy()
        else:
            columns[series.name] = pd.Series(series.to_list(), dtype=object)
    frame = pd.DataFrame(columns)
    frame.attrs[_DECLARED_LABELS] = [
        name for name, kind in table.schema.items() if type(kind).__name__ == "Categorical"
    ]
    return frame


def own_frame(data: object) -> pd.DataFrame:
    """A copy that later changes to the user's frame cannot reach, with text for column names."""
    if type(data).__module__.startswith("polars") and hasattr(data, "select"):
        frame = _from_polars(data)
    elif isinstance(data, pd.DataFrame):
        frame = data.copy()
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(dict(data)).copy()
        except ValueError as error:
            raise DataError(f"data= is not a table: {error}. Give columns of equal length.") from error
    else:
        raise DataError(
            f"data= is a {type(data).__name__}. Give a pandas or Polars DataFrame; read_data() opens a file."
        )
    if not all(isinstance(name, str) for name in frame.columns):
        frame.columns = pd.Index([str(name) for name in frame.columns])
    return frame


def match_case(frame: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """The frame with columns renamed, and a warning, where they differ from a wanted name in case alone."""
    wanted, renamed = list(wanted), {}
    for name in wanted:
        near = [column for column in frame.columns if str(column).casefold() == tidy_text(name).casefold()]
        if len(near) == 1 and near[0] not in wanted:
            renamed[near[0]] = name
    if not renamed:
        return frame
    note = "Columns were matched without regard to case: " + ", ".join(
        f"{old!r} as {new!r}" for old, new in renamed.items()
    )
    warn([f"{note}."])
    frame = frame.rename(columns=renamed)
    source = frame.attrs[SOURCE]
    frame.attrs[SOURCE] = {**source, "renamed": renamed, "notes": [*source["notes"], f"{note}."]}
    return frame


def find_column(frame: pd.DataFrame, name: str, asked_by: str, error: type[Error] = DataError) -> Column:
    """The one column of that name. `asked_by` is the argument that an error blames."""
    names = frame.columns.tolist()
    if name not in names:
        advice = suggestion(name, names) or f" The columns are {listing(names, 20)}."
        if name in frame.index.names:
            advice = " It is the index: call reset_index() first."
        raise error(f"{asked_by} names {name!r}, which is not a column of the data.{advice}")
    if names.count(name) > 1:
        raise DataError(f"The data have {names.count(name)} columns named {name!r}. Rename all but one.")
    column = typed_column(name, frame[name])
    return replace(column, declared_labels=True) if name in frame.attrs.get(_DECLARED_LABELS, ()) else column
