"""The conventions of CDISC's ADaM: numeric companions of labels, parameters, and derived records."""

import pandas as pd

from pylme4gm.data.columns import typed_column
from pylme4gm.errors import DataError, listing


def _named(frame: pd.DataFrame, wanted: str) -> str | None:
    """The one column of that name, in any case."""
    matches = [name for name in frame.columns if name.upper() == wanted.upper()]
    return matches[0] if len(matches) == 1 else None


def companion_order(frame: pd.DataFrame, name: str, categorical: bool = False) -> list[str] | None:
    """The labels of a text column in the order of its numeric companion, as TRT01PN is TRT01P's, if it has one.

    With `categorical`, those of a Categorical too.
    """
    companion = _named(frame, f"{name}N")
    if companion is None or _named(frame, name) != name or frame[companion].dtype.kind not in "iuf":
        return None
    column = typed_column(name, frame[name])
    if column.kind != "text" and not (categorical and column.kind == "category"):
        return None
    levels, numbers = column.levels, typed_column(companion, frame[companion]).numbers
    pairs = pd.DataFrame({"code": levels.codes, "number": numbers})[levels.codes >= 0].dropna().drop_duplicates()
    if len(pairs) != len(levels.values) or not (pairs["code"].is_unique and pairs["number"].is_unique):
        return None
    return [levels.texts[code] for code in pairs.sort_values("number")["code"]]


def with_companion_order(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The frame with each of these text columns made categorical, if its companion gives it an order."""
    frame = frame.copy(deep=False)
    for name in names:
        if name in frame.columns and (order := companion_order(frame, name)):
            frame[name] = pd.Categorical(typed_column(name, frame[name]).values, order, ordered=True)
    return frame


def _texts(frame: pd.DataFrame, name: str | None) -> tuple[list[str], int]:
    """A column's labels, and the number of rows that have one."""
    try:
        column = None if name is None else typed_column(name, frame[name])
    except DataError:
        column = None
    return ([], 0) if column is None else (column.levels.texts, int((~column.missing).sum()))


def mixed_records(fitted: pd.DataFrame) -> list[str]:
    """Warnings for rows that an analysis of an ADaM data set would as a rule have left out."""
    messages = []
    parameter, derived = _named(fitted, "PARAMCD"), _named(fitted, "DTYPE")
    if len(codes := _texts(fitted, parameter)[0]) > 1:
        messages.append(
            f"The fitted rows mix {len(codes)} values of {parameter} ({listing(codes, 4)}). Fit only the rows of "
            "one: select them from the table first or, on the command line, give "
            f"--where '{parameter} == \"{codes[0]}\"'."
        )
    kinds, count = _texts(fitted, derived)
    if count:
        messages.append(
            f"{count:,} of the fitted rows have a {derived} ({listing(kinds, 4)}), so they were derived, not observed. "
            f"Fit only the rows where {derived} is blank: select them from the table first or, on the command line, "
            f"give --where 'is.na({derived})'."
        )
    return messages
