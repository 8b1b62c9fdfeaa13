"""From a formula and a table to a fitted model: check the settings, have R build the model, and fit it."""

import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import limits, rbridge
from pylme4gm.arrays import Array
from pylme4gm.data.adam import mixed_records
from pylme4gm.data.columns import row_name
from pylme4gm.data.exposure_checks import exposure_fault
from pylme4gm.data.formula import Formula, parse_formula
from pylme4gm.data.frames import find_column, own_frame
from pylme4gm.data.recipe import prepare
from pylme4gm.errors import DataError, FormulaError, check_choice, check_flag, check_whole
from pylme4gm.families import Family
from pylme4gm.model.column_roles import ColumnRoles
from pylme4gm.model.fitted import Fitted, Provenance, examine
from pylme4gm.model.fitting_routes import Fitter, Settings
from pylme4gm.model.inference import origin_for_r
from pylme4gm.model.response_checks import model_from_r
from pylme4gm.model.versions import versions
from pylme4gm.progress import stages

_OPTIMIZERS = ("bobyqa", "Nelder_Mead", "nloptwrap", "nlminbwrap")
_LIMITS = {"columns": limits.COLUMNS, "cells": limits.CELLS, "random_columns": limits.RANDOM_COLUMNS}


def _check_control(value: Any, place: str = "control") -> None:
    if not isinstance(value, Mapping):
        raise DataError(
            f"{place}={value!r} must be a mapping of glmerControl's arguments, as in {{'optimizer': 'bobyqa'}}."
        )
    for name, item in value.items():
        if not isinstance(name, str) or not name.isascii():
            raise DataError(f"{place} has the key {name!r}, which is not an argument of glmerControl.")
        if name == "optimizer":  # lme4 would call any R function of that name
            for optimizer in item if isinstance(item, list | tuple) else [item]:
                check_choice("optimizer", optimizer, _OPTIMIZERS)
        elif isinstance(item, Mapping):
            _check_control(item, f"{place}[{name!r}]")
        elif not isinstance(item, str | int | float):
            raise DataError(f"{place}[{name!r}]={item!r} must be text, a number, True, False or a mapping.")


def checked_settings(size: float | None, nagq: object, warm_start: bool, control: Any) -> Settings:
    check_flag("warm_start", warm_start)
    if control is not None:
        _check_control(control)
    if isinstance(nagq, str):
        check_choice("nagq", nagq, ["auto"])
        return Settings(size, None, warm_start, control or None)
    return Settings(size, check_whole("nagq", nagq, 1, limits.NODES), warm_start, control or None)


def _bad_value(bad: dict[str, Any], formula: Formula, used: pd.DataFrame) -> DataError:
    """The error for a term that is not finite in some row."""
    (term, value), row = bad["term"], int(bad["row"][0])
    exposures = (find_column(used, name, "") for name, is_logged in formula.exposures.items() if not is_logged)
    faults = (
        exposure_fault(column, row, False) for column in exposures if column.kind == "number" and column.name in term
    )
    usual = "An exposure must be above zero: correct that row." if "offset" in term else "Correct that row or the term."
    return DataError(f"{term} is {value} in the {row_name(used.index, row)}. {next(filter(None, faults), usual)}")


def _single_level(term: str, lost_levels: list[str]) -> DataError:
    problem = f"The term {term} has a factor with a single level in the rows used, so it has no effect to estimate."
    return DataError(" ".join([*lost_levels, problem] if lost_levels else [problem, "Take it out of the formula."]))


def _other_rows(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    if len(rows) == len(frame):
        return frame.iloc[:0]
    unused = np.ones(len(frame), bool)
    unused[rows] = False
    return frame.iloc[np.flatnonzero(unused)]


def fit_model(text: str, data: object, family: Family, event: object, weights: object, settings: Settings) -> Fitted:
    frame = own_frame(data)
    key = uuid.uuid4().hex
    notes: list[str] = []
    with stages() as stage:
        stage("Building the model")
        formula = parse_formula(text)
        prepared = prepare(formula, frame, family, event, weights, notes)
        used = frame if len(prepared.rows) == len(frame) else frame.iloc[prepared.rows]
        try:
            reply = rbridge.call("open_frame", notes, key=key, recipe=origin_for_r(prepared.recipe), limits=_LIMITS)
            if "bad" in reply:
                raise _bad_value(reply["bad"], formula, used)
            if "single_level" in reply:
                raise _single_level(reply["single_level"][0], prepared.lost_levels)
            if "response_levels" in reply and prepared.event is None:
                # R would take the first level as the failure, whatever it means.
                raise FormulaError("Name the response column alone, and give the value that is the event in event=.")
            model = model_from_r(reply, family, used.index)
            roles = ColumnRoles.from_r(reply["roles"])
            del reply
            inference = Fitter(key, model, prepared.recipe, settings, notes).run(stage)
        finally:
            rbridge.forget(key)
        stage("Checking the fit")
        notes += mixed_records(used)
        plain = not settings.warm_start and settings.control is None and inference.estimates.nagq == 1
        provenance = Provenance(
            formula=formula.text,
            event=prepared.event,
            data=used,
            unused=_other_rows(frame, prepared.rows),
            roles=roles,
            n_dropped=len(frame) - len(used),
            plain=plain,
            versions=versions(),
        )
        return examine(inference, provenance, notes)
