"""`at=`: the values to which columns are set in every row, and their combinations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import limits
from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column, label_text, typed_column
from pylme4gm.errors import DataError, listing, suggestion
from pylme4gm.means.estimands.groups import Groups
from pylme4gm.model.derived_columns import made_from_covariate
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Change
from pylme4gm.model.new_rows import column_change
from pylme4gm.model.typed_columns import fit_column
from pylme4gm.notices import add_warning

At = Mapping[str, Any] | None
_MOST_LISTED = 6


@dataclass(frozen=True)
class Setting:
    """The K values that a column is given."""

    name: str
    labels: pd.Series
    change: Change
    """Of K rows, one with each value."""
    fitted: Array
    """(N,) which of the values each fitted row has, or -1."""

    def __len__(self) -> int:
        return len(self.labels)


def _given_column(name: str, values: Any) -> Column:
    if isinstance(values, np.ndarray):
        values = np.atleast_1d(values)
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if isinstance(values, Mapping) or any(pd.api.types.is_list_like(value) for value in listed):
        raise DataError(f"at= gives {name!r} a nested {type(values).__name__}. Give a value or a flat list of them.")
    if isinstance(values, set | frozenset):
        listed.sort(key=lambda value: (isinstance(value, str), value))
    if any(isinstance(value, float | np.floating) and np.isinf(value) for value in listed):
        raise DataError(f"at= gives {name!r} an infinite value. Give finite ones.")
    column = typed_column(name, pd.Series(listed, dtype=object))
    if not listed or column.missing.any():
        raise DataError(f"at= gives {name!r} {'a missing' if listed else 'no'} value. Give a value or a list of them.")
    if len(listed) > limits.GROUPS:
        raise DataError(f"at= gives {name!r} {len(listed):,} values; the limit is {limits.GROUPS:,}. Give fewer.")
    return Column(name, column.kind, pd.Series(column.values.tolist()))


def _setting(fit: FittedModel, name: str, values: object) -> Setting:
    predictors = fit.provenance.roles.predictors
    if name not in predictors:
        raise DataError(
            f"at= names {name!r}, which is not among the model's covariates ({listing(predictors)}), so setting it "
            f"would change nothing.{suggestion(name, predictors)}"
        )
    given = _given_column(name, values)
    change, labels, fitted = column_change(fit, given), given.values, np.full(len(fit.data), -1)
    if name in fit.data.columns:
        column = fit_column(fit, name, "at=")
        if change.numbers is None:
            labels = column.values.iloc[change.source].reset_index(drop=True)
            wanted, held = column.levels.codes[change.source], column.levels.codes
        else:
            if given.kind == "text":
                labels = pd.to_datetime(labels) if column.kind == "date" else pd.to_numeric(labels)
            is_text = column.kind in ("text", "category")
            wanted, held = change.numbers, pd.to_numeric(column.values.astype(str)) if is_text else column.numbers
        fitted = pd.Index(wanted).unique().get_indexer(pd.Index(held))
    if labels.duplicated().any():
        raise DataError(
            f"at= gives {name!r} the value {labels[labels.duplicated()].tolist()[0]!r} twice. Give it once."
        )
    return Setting(name, labels, change, fitted)


def at_settings(fit: FittedModel, at: At, per: float | None) -> list[Setting]:
    """The checked values of `at`. It may not set the exposure if `per` does. Adds its warnings."""
    if at is not None and not isinstance(at, Mapping):
        raise DataError(f"at={at!r} must map columns to their values, as in at={{'x': [-1, 0, 1]}}.")
    settings = [_setting(fit, name, values) for name, values in (at or {}).items()]
    exposures = {name for part in fit.provenance.roles.offset if part.is_exposure for name in part.columns}
    for setting in settings:
        if per is not None and setting.name in exposures:
            raise DataError(f"at= and per= both set the exposure {setting.name!r}. Leave one out.")
        if setting.change.numbers is not None:
            add_warning(*made_from_covariate(fit, setting.name, [*(at or {}), *(exposures if per else ())]))
    return settings


def combinations(settings: Sequence[Setting], rows: int, columns: int) -> Array:
    """(settings, C) each one's value in every combination. DataError if so many copies of a matrix are too large."""
    shape = [len(setting) for setting in settings]
    if (count := float(np.prod(shape, dtype=float))) * rows * columns > limits.CELLS:
        raise DataError(
            f"Setting {listing(setting.name for setting in settings)} to {count:,.0f} levels or values, with {rows:,} "
            f"rows, needs over {limits.CELLS:,} cells. Use fewer levels or values."
        )
    return np.indices(shape).reshape(len(shape), int(count))


def crossed_groups(
    strata: Groups, settings: Sequence[Setting], by: Sequence[str], chosen: Array
) -> tuple[Groups, Array]:
    """The groups of `by`, and the (C, strata) group of each of the `chosen` combinations in each stratum.

    They are the strata of the columns that are not set, each with every value of those that are.
    """
    in_by = {
        setting.name: (setting, values) for setting, values in zip(settings, chosen, strict=True) if setting.name in by
    }
    shape = [*(len(setting) for setting, _ in in_by.values()), len(strata)]
    if (count := int(np.prod(shape))) > limits.GROUPS:
        raise DataError(
            f"by= makes {count:,} groups; the limit is {limits.GROUPS:,}. Use fewer values of {listing(in_by)}: if a "
            "column is continuous, cut it into bands first."
        )
    *values, stratum = np.indices(shape).reshape(len(shape), count)
    codes = dict(zip(in_by, values, strict=True))
    labels = {name: in_by[name][0].labels.iloc[codes[name]] for name in in_by}
    for name, column in strata.labels.items():
        labels[str(name)], codes[str(name)] = column.iloc[stratum], typed_column("", column).levels.codes[stratum]
    order = np.lexsort([stratum, *(codes[name] for name in reversed(by))])
    table = pd.DataFrame({name: labels[name].iloc[order].reset_index(drop=True) for name in by}, pd.RangeIndex(count))
    position = np.argsort(order).reshape(shape)
    fitted = np.array([*(setting.fitted for setting, _ in in_by.values()), strata.index])
    index = np.where((fitted < 0).any(axis=0), -1, position[tuple(fitted)])
    averaged = np.where(strata.index < 0, -1, position[tuple(np.maximum(fitted, 0))])
    groups = position[(*(values[:, None] for _, values in in_by.values()), np.arange(len(strata)))]
    return Groups(table, index, averaged), np.broadcast_to(groups, (chosen.shape[1], len(strata)))


def at_texts(settings: Sequence[Setting], by: Sequence[str]) -> dict[str, str]:
    """What each column was set to, such as "-1, 0, 1", in words for a title."""
    texts = {}
    for setting in settings:
        values = [f"{value:.6g}" if isinstance(value, float) else label_text(value) for value in setting.labels]
        text = ", ".join(values)
        if len(values) > _MOST_LISTED:
            text = f"{len(values):,} values from {values[0]} to {values[-1]}"
        texts[setting.name] = text + " (averaged)" * (len(values) > 1 and setting.name not in by)
    return texts


def at_notes(fit: FittedModel, settings: Sequence[Setting], by: Sequence[str]) -> list[str]:
    """Notes on what was set, on the observed columns, and on values beyond the data."""
    if not settings:
        return []
    stated = "; ".join(f"{name} = {text}" for name, text in at_texts(settings, by).items())
    notes = [f"at= sets {stated} in every row. The counts and observed means are of the rows as they were seen."]
    for setting in settings:
        if setting.change.numbers is not None and (column := fit_column(fit, setting.name, "at=")).kind == "number":
            low, high = column.numbers.min(), column.numbers.max()
            if setting.change.numbers.min() < low or setting.change.numbers.max() > high:
                notes.append(f"at= extrapolates: the fitted rows have {setting.name} from {low:.6g} to {high:.6g}.")
    return notes
