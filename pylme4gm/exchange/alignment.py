"""Finding a model's rows in the table that the user says it was fitted to.

`held` is the table that the R model holds: its own variables, in the rows that it used. `reply` is that of
`import_model` in r/exchange/import.R.
"""

from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import rbridge
from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column, spelling, typed_column
from pylme4gm.data.frames import SOURCE, find_column, own_frame
from pylme4gm.data.recipe import tables_for_r
from pylme4gm.errors import DataError, listing


def _same_values(kept: Column, given: Column) -> bool:
    """Whether the user's column has the values that R kept, whatever their type."""
    if given.missing.any():
        return False
    if kept.kind == given.kind == "number":
        return bool(np.allclose(kept.numbers, given.numbers, rtol=1e-6, atol=1e-9))
    # R may hold a label as a factor, a number or a date, and spells the logicals in capitals.
    ours, theirs = (
        np.array([spelling(value) for value in column.levels.values])[column.levels.codes] for column in (kept, given)
    )
    return np.array_equal(ours, theirs)


def _candidate_rows(reply: dict[str, Any], held: pd.DataFrame, data: pd.DataFrame) -> list[Array]:
    """Ways in which the fitted rows may lie in `data`: all of it, all but those R dropped, or by row name."""
    count, omitted = len(held), reply["omitted"].astype(np.intp) - 1
    options = []
    if len(data) == count:
        options.append(np.arange(count))
    if len(omitted) and len(data) == count + len(omitted):
        options.append(np.setdiff1d(np.arange(len(data)), omitted))
    if "rows" in reply and reply["rows"].max() <= len(data):
        options.append(reply["rows"].astype(np.intp) - 1)
    if "record" in reply and data.index.is_unique and held.index.isin(data.index).all():
        options.append(data.index.get_indexer(held.index))
    if "record" in reply:
        used = reply["names"]
        complete = ~np.any([find_column(data, name, "The model").missing for name in used if name in data], axis=0)
        if np.size(complete) == len(data) and complete.sum() == count:
            options.append(np.flatnonzero(complete))
    return options


def _forms(column: Column, table: pd.DataFrame) -> list[Column]:
    """A labelled column by its labels and by its codes."""
    codes = table.attrs.get(SOURCE, {}).get("codes", {}).get(column.name)
    return [column, *([typed_column(column.name, column.values.astype(object).map(codes))] if codes else [])]


def _differing_column(held: pd.DataFrame, part: pd.DataFrame, shared: list[str]) -> str | None:
    """The first shared column in which the two tables differ, if any."""
    for name in shared:
        kept, given = (
            _forms(typed_column(name, held[name]), held),
            _forms(find_column(part, name, "The model"), part),
        )
        if not any(_same_values(one, other) for one in kept for other in given):
            return name
    return None


def _dropped_rows(reply: dict[str, Any], rows: Array, count: int, omitted: int) -> Array | None:
    """Where the rows that R dropped lie in the table, if they are there."""
    others = np.setdiff1d(np.arange(count), rows)
    if len(others) == omitted:
        return others
    named = reply.get("omitted_rows", np.zeros(0)).astype(np.intp) - 1
    return named if len(named) == omitted and np.isin(named, others).all() else None


def _merged(held: pd.DataFrame, table: pd.DataFrame, rows: Array, shared: list[str]) -> pd.DataFrame:
    """The held columns, which keep R's levels and their order, and the table's other columns in these rows."""
    part = table.iloc[rows]
    merged = held.set_axis(part.index)
    for name in table.columns.drop_duplicates(keep=False):
        if name not in shared:
            merged[name] = part[name].array
    source = table.attrs.get(SOURCE, {})
    codes = {**source.get("codes", {}), **held.attrs.get(SOURCE, {}).get("codes", {})}
    merged.attrs = {SOURCE: {**source, "codes": codes}} if codes else table.attrs
    return merged


def align(
    reply: dict[str, Any], held: pd.DataFrame, data: object, n_dropped: int
) -> tuple[pd.DataFrame, pd.DataFrame | None, list[str]]:
    """The rows of the user's table that R kept, those that it dropped if they are there, and any warning.

    Every term of the model that can be computed from the table must prove the alignment.
    """
    table = own_frame(data)
    shared = [column["name"][0] for column in reply["columns"] if column["name"][0] in table.columns]
    given = [find_column(table, name, "The model") for name in reply["names"] if name in table.columns]
    if not given:
        raise DataError(
            "data= has none of the model's variables, so its rows cannot be matched. Pass the fitted table."
        )
    problem = f"it has {len(table):,} rows, and the model used {len(held):,} and dropped {n_dropped:,}"
    candidates = _candidate_rows(reply, held, table)
    verdicts = rbridge.call(
        "compare_terms",
        serialized=reply["serialized"],
        tables=tables_for_r(given, table),
        candidates=[(rows + 1).astype(np.int32) for rows in candidates],
    )
    for rows, verdict in zip(candidates, verdicts, strict=True):
        if column := _differing_column(held, table.iloc[rows], shared):
            problem = f"its column {column!r} differs from the model's"
        elif verdict["differing"]:
            problem = f"the term {verdict['differing'][0]} computed from it differs from the model's"
        elif not shared and not verdict["matching"]:
            problem = f"none of the model's terms ({listing(verdict['unknown'])}) can be computed from it"
        else:
            unchecked = (
                f"{listing(verdict['unknown'])} cannot be computed from data=, so the order of its rows was "
                "checked by the model's other terms alone."
            )
            dropped = _dropped_rows(reply, rows, len(table), n_dropped)
            unused = None if dropped is None else table.iloc[dropped]
            return _merged(held, table, rows, shared), unused, [unchecked] if verdict["unknown"] else []
    raise DataError(f"data= does not match the model: {problem}. Pass the table that was fitted, in the same order.")
