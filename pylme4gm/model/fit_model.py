"""From a formula and a table to a FittedModel: have R build the model, find its estimates, and examine them."""

import uuid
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
from pylme4gm.data.recipe import Prepared, prepare_recipe
from pylme4gm.errors import DataError, FitError, FormulaError, warn
from pylme4gm.families import Family
from pylme4gm.likelihood.design.model_arrays import ModelArrays, Term
from pylme4gm.likelihood.design.nesting import find_nesting
from pylme4gm.likelihood.estimation.glm import fit_without_effects
from pylme4gm.likelihood.laplace.capacity import check_memory
from pylme4gm.model.column_roles import ColumnRoles
from pylme4gm.model.diagnosis import examine
from pylme4gm.model.fitted import FittedModel, Provenance, origin_for_r
from pylme4gm.model.fitting_routes import OpenFrame, find_estimates
from pylme4gm.model.response_checks import model_from_r
from pylme4gm.model.settings import Settings, check_against_model
from pylme4gm.model.structures import structure_of
from pylme4gm.model.unlogged_offset import unlogged_offsets
from pylme4gm.model.versions import versions
from pylme4gm.notices import add_warning, collected
from pylme4gm.progress import stages

_LIMITS = {"columns": limits.COLUMNS, "cells": limits.CELLS, "random_columns": limits.RANDOM_COLUMNS}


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
    """The error for a factor with one level, which says first what levels were lost with incomplete rows."""
    problem = f"The term {term} has a factor with a single level in the rows used, so it has no effect to estimate."
    return DataError(" ".join([*lost_levels, problem] if lost_levels else [problem, "Take it out of the formula."]))


def _other_rows(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """The rows of the frame that are not at these positions."""
    if len(rows) == len(frame):
        return frame.iloc[:0]
    unused = np.ones(len(frame), bool)
    unused[rows] = False
    return frame.iloc[np.flatnonzero(unused)]


def _intercept_terms(formula: Formula, prepared: Prepared) -> list[Term]:
    """An intercept for each column that is a grouping factor alone: the least that the model's terms can be."""
    factors = [column for column in prepared.recipe.data if column["name"] in formula.groups and "levels" in column]
    ones = np.broadcast_to(1.0, (len(prepared.rows), 1))
    return [
        Term(
            name=factor["name"],
            columns=["(Intercept)"],
            codes=factor["values"] - 1,
            levels=factor["levels"],
            values=ones,
        )
        for factor in factors
    ]


def _build_in_r(
    key: str, formula: Formula, prepared: Prepared, family: Family, used: pd.DataFrame
) -> tuple[ModelArrays, ColumnRoles]:
    """The checked arrays of the model frame that R builds, and then holds under `key`."""
    reply = rbridge.call_with_warnings("open_frame", key=key, recipe=origin_for_r(prepared.recipe), limits=_LIMITS)
    if "bad" in reply:
        raise _bad_value(reply["bad"], formula, used)
    if "single_level" in reply:
        raise _single_level(reply["single_level"][0], prepared.lost_levels)
    if "response_levels" in reply and prepared.event is None:
        # R would take the first level as the failure, whatever it means.
        raise FormulaError("Name the response column alone, and give the value that is the event in event=.")
    return model_from_r(reply, family, used.index), ColumnRoles.from_r(reply["roles"])


def build_model(text: str, data: pd.DataFrame, family: Family, event: object, weights: object) -> ModelArrays:
    """The arrays that `fit_model` would fit, with no warning."""
    key, formula = uuid.uuid4().hex, parse_formula(text)
    with collected():
        prepared = prepare_recipe(formula, data, family, event, weights)
        try:
            return _build_in_r(key, formula, prepared, family, data.iloc[prepared.rows])[0]
        finally:
            rbridge.forget(key)


def fit_model(
    text: str, data: object, family: Family, event: object, weights: object, settings: Settings
) -> FittedModel:
    """The model of the formula `text`, fitted to the complete rows of `data`. Its warnings are issued."""
    frame, key = own_frame(data), uuid.uuid4().hex
    with stages() as stage, collected() as notices:
        stage("Building the model")
        formula = parse_formula(text)
        prepared = prepare_recipe(formula, frame, family, event, weights)
        used = frame if len(prepared.rows) == len(frame) else frame.iloc[prepared.rows]
        if len(set(formula.groups)) > 1:  # before lme4's set-up, which is slow on so large a model
            check_memory(_intercept_terms(formula, prepared))
        try:
            model, roles = _build_in_r(key, formula, prepared, family, used)
            add_warning(*unlogged_offsets(roles, used, model.link_name))
            nesting = find_nesting(model)
            check_against_model(settings, model, structure_of(model, nesting))
            glm = fit_without_effects(model)
            estimates, search = find_estimates(OpenFrame(key, model, nesting, settings), glm, stage)
        except FitError:
            warn(notices.warnings)  # one of them may be the cause
            raise
        finally:
            rbridge.forget(key)
        stage("Checking the fit")
        provenance = Provenance(
            formula=formula.text,
            event=prepared.event,
            data=used,
            unused=_other_rows(frame, prepared.rows),
            roles=roles,
            n_dropped=len(frame) - len(used),
            plain=not settings.warm_start and settings.control is None and estimates.nagq == 1,
            versions=versions(),
            settings=settings,
        )
        fit = FittedModel(
            model=model,
            nesting=nesting,
            estimates=estimates,
            free_size=settings.size is None,
            escape=glm.escape,
            origin=prepared.recipe,
            provenance=provenance,
            search=search,
        )
        return examine(fit, notices.warnings + mixed_records(used))
