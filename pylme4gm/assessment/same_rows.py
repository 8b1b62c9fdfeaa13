"""Matching the rows of two fits, whatever their order, or naming how they differ."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column, row_name, spelling
from pylme4gm.data.frames import find_column
from pylme4gm.errors import DataError, listing
from pylme4gm.likelihood.design.column_space import same_partition
from pylme4gm.model.fitted import FittedModel

_Pair = tuple[Array, Array]  # a column's (N,) values in each of two fits


def _codes(first: Column, second: Column) -> _Pair:
    """Codes from 0 that are equal for equal labels, and for numbers of equal rank, so that units do not matter."""
    if first.kind == second.kind == "number":
        return first.levels.codes + 1, second.levels.codes + 1
    labels = [np.array([*map(spelling, column.levels.values), ""])[column.levels.codes] for column in (first, second)]
    codes = pd.factorize(np.concatenate(labels))[0]
    return codes[: len(labels[0])], codes[len(labels[0]) :]


def _shared_columns(first: FittedModel, second: FittedModel) -> dict[str, _Pair]:
    """The codes of either model's variables that both tables have."""
    names = dict.fromkeys(first.provenance.roles.variables + second.provenance.roles.variables)
    return {
        name: _codes(find_column(first.data, name, "The model"), find_column(second.data, name, "The model"))
        for name in names
        if name in first.data.columns and name in second.data.columns
    }


def _by_index(first: pd.Index, second: pd.Index) -> Array | None:
    """(N,) where each label of `first` lies in `second`, if they have the same labels."""
    if first.equals(second):
        return np.arange(len(first))
    is_reordered = first.nlevels == second.nlevels and first.is_unique and second.is_unique
    return second.get_indexer(first) if is_reordered and first.isin(second).all() else None


def _candidate_orders(by_index: Array | None, columns: list[_Pair]) -> Iterator[Array]:
    """Ways in which the rows may correspond: by index, by position, and by their sorted values."""
    if by_index is not None:
        yield by_index
    yield np.arange(len(columns[0][0]))
    first, second = (np.lexsort(keys) for keys in zip(*columns, strict=True))
    yield second[np.argsort(first)]


def _different_rows(first: FittedModel, second: FittedModel, names: tuple[str, str]) -> DataError:
    """The error that counts each fit's rows, quotes some that one lacks, and names the columns that cost it those."""
    parts = [f"{names[0]} has {len(first.data):,} rows and {names[1]} has {len(second.data):,}."]
    for name, fit, other in ((names[0], first, second), (names[1], second, first)):
        extra = fit.data[~fit.data.index.to_flat_index().isin(other.data.index.to_flat_index())]
        if len(extra):
            blank = [
                column
                for column in other.provenance.roles.variables
                if column in extra and extra[column].isna().to_numpy().any()
            ]
            cause = f", where {listing(dict.fromkeys(blank))} is missing" if blank else ""
            parts.append(f"Only {name} has the rows with index {listing(extra.index, 4)}{cause}.")
    return DataError(
        f"anova() compares fits on the same rows, but {' '.join(parts)} Fit each to the rows that have every "
        "variable, as with update(data=)."
    )


def _different_responses(first: FittedModel, second: FittedModel, names: tuple[str, str], differs: Array) -> DataError:
    responses = [
        fit.provenance.formula.split("~")[0].strip() + (f" = {fit.provenance.event!r}" if fit.provenance.event else "")
        for fit in (first, second)
    ]
    return DataError(
        f"anova() compares fits of the same response, but that of {names[0]} ({responses[0]}) differs from that of "
        f"{names[1]} ({responses[1]}) in {differs.sum():,} of {len(differs):,} rows, first in the "
        f"{row_name(first.data.index, int(np.argmax(differs)))}. Give both the same rows, response, event and trials."
    )


def matching_rows(first: FittedModel, second: FittedModel, names: tuple[str, str]) -> tuple[Array, list[str]]:
    """(N,) the row of `second` for each of `first`, and any warning. DataError if their rows or responses differ."""
    if len(first.data) != len(second.data):
        raise _different_rows(first, second, names)
    response = [(first.model.y, second.model.y)]
    if first.model.family.is_binomial and second.model.family.is_binomial:
        response.append((first.model.trials, second.model.trials))
    shared, by_index = _shared_columns(first, second), _by_index(first.data.index, second.data.index)
    columns = [*response, *shared.values()]
    for order in _candidate_orders(by_index, columns):
        if all(np.array_equal(ours, theirs[order]) for ours, theirs in columns):
            return order, []
    if by_index is None:
        raise _different_rows(first, second, names)
    differs = np.logical_or.reduce([ours != theirs[by_index] for ours, theirs in response])
    if differs.any():
        raise _different_responses(first, second, names, differs)
    changed = [name for name, (ours, theirs) in shared.items() if not same_partition(ours, theirs[by_index])]
    warning = (
        f"The values of {listing(changed)} differ between {names[0]} and {names[1]}. They are taken as fits of the "
        "same rows, since their index and their responses agree."
    )
    return by_index, [warning] if changed else []
