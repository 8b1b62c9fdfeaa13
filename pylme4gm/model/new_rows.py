"""Rows that the user gives, in the coding that was fitted: its levels, contrasts, knots, scaling and offsets."""

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column, typed_column
from pylme4gm.data.frames import SOURCE, find_column
from pylme4gm.data.label_matching import distinct_labels, match_labels
from pylme4gm.data.recipe import column_for_r
from pylme4gm.errors import DataError, listing
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Change, Request, Rows, rebuild
from pylme4gm.model.typed_columns import fit_column


def _measure(column: Column) -> str:
    """What a column of quantities holds, in words."""
    return "dates" if column.kind == "date" else "durations" if column.values.dtype.kind == "m" else "numbers"


def _numbers(given: Column, measure: str) -> Array:
    """The given values as the numbers that R takes for that measure. Text is read as numbers or as ISO dates."""
    if given.kind in ("text", "category"):
        codes, labels = distinct_labels(given.values)
        parsed = (
            pd.to_datetime(labels, errors="coerce", format="ISO8601")
            if measure == "dates"
            else pd.to_numeric(labels.astype(str), errors="coerce")
        )
        if parsed.isna().any():
            raise DataError(
                f"{given.name!r} was fitted as {measure}, but is given the value {labels[parsed.isna()][0]!r}. "
                f"Give {measure}."
            )
        given = typed_column(given.name, pd.Series(parsed.take(codes), given.values.index))
    if _measure(given) != measure:
        saved = " A saved fit holds its durations as numbers of days." * (_measure(given) == "durations")
        raise DataError(
            f"{given.name!r} was fitted as {measure}, but is given as {_measure(given)}. Give {measure}.{saved}"
        )
    if (is_infinite := np.isinf(given.numbers)).any():
        raise DataError(
            f"{given.name!r} is infinite in the {given.where(int(np.argmax(is_infinite)))}. Correct it or leave it out."
        )
    return given.numbers


def _label_change(fit: FittedModel, fitted: Column, given: Column) -> Change:
    """For each given label, a fitted row that has it. DataError names a label that none has."""
    (fitted_codes, known), (codes, labels) = distinct_labels(fitted.values), distinct_labels(given.values)
    positions, remarks = match_labels(given.name, labels, known)
    value_codes = fit.data.attrs.get(SOURCE, {}).get("codes", {}).get(given.name, {})
    if (positions < 0).all() and all(label in value_codes for label in known):  # the codes behind value labels
        positions = match_labels(given.name, labels, pd.Index([value_codes[label] for label in known]))[0]
    examples = np.zeros(len(known), dtype=np.intp)
    examples[fitted_codes] = np.arange(len(fitted_codes))
    if (positions >= 0).all():
        return Change(examples[positions][codes])
    spells_numbers = fitted.kind != "logical" and pd.to_numeric(known.astype(str), errors="coerce").notna().all()
    if spells_numbers and given.name not in fit.provenance.roles.factors:  # as in log(dose), with doses as text
        return Change(np.full(len(codes), -1), _numbers(given, "numbers"), is_given=True)
    raise DataError(
        " ".join(
            [
                f"{given.name!r} is given the level {listing(labels[positions < 0].tolist(), 4)}, which the fitted "
                f"rows do not have. Its levels are {listing(fitted.levels.texts, 12)}.",
                *remarks,
            ]
        )
    )


def column_change(fit: FittedModel, given: Column) -> Change:
    """The change that gives a predictor these values, none of which is missing."""
    if given.name in fit.data.columns:
        fitted = fit_column(fit, given.name, "The model")
        if fitted.kind in ("text", "category", "logical"):
            return _label_change(fit, fitted, given)
        return Change(np.full(len(given.values), -1), _numbers(given, _measure(fitted)), is_given=True)
    if _measure(given) != "numbers":
        raise DataError(
            f"The model from R does not hold {given.name!r}, so the unit of its {_measure(given)} is not known. Pass "
            "the fitted table in data= when reading the model."
        )
    return Change(np.full(len(given.values), -1), column=column_for_r(given), is_given=True)


def predictor_columns(fit: FittedModel, frame: pd.DataFrame) -> list[Column]:
    """The columns of `frame` that the model's terms use.

    A name that the fit does not hold may be a constant, as `pi` is. R decides that, and refuses if it is not.
    """
    is_from_r = fit.provenance.r_call is not None
    return [
        find_column(frame, name, "The model")
        for name in fit.provenance.roles.predictors
        if name in fit.data.columns or (is_from_r and name in frame.columns)
    ]


def new_rows(fit: FittedModel, columns: list[Column], count: int) -> Rows:
    """The model's rows for `count` values of each of `predictor_columns`, none of which is missing."""
    changes = {column.name: column_change(fit, column) for column in columns}
    return rebuild(fit, [Request(np.zeros(count, dtype=np.intp), changes, is_new=True)])[0]
