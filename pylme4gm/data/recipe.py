"""From a formula and a table to the rows and columns that R is given."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column, Levels, case_clash, check_labels, typed_column
from pylme4gm.data.exposure_checks import exposure_fault
from pylme4gm.data.formula import Formula
from pylme4gm.data.frames import SOURCE, find_column
from pylme4gm.data.incomplete import complete_rows, lost_levels
from pylme4gm.data.response import event_levels
from pylme4gm.errors import DataError, FormulaError
from pylme4gm.families import Family
from pylme4gm.notices import add_warning

# Text that is all whole numbers may be codes for sites or visits, up to this many.
_MOST_CODES = 20
_WHOLE = re.compile(r"[+-]?\d+")
_MEASUREMENT = re.compile(r"[-+<>≤≥~$€£¥( ]*\d")
_NUMBER_LIKE = re.compile(r"[-+−]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")

RColumn = dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    """All that R needs to build the model, as plain values."""

    formula: str
    data: list[RColumn]
    family: str
    link: str
    weights: str | None


@dataclass(frozen=True)
class Prepared:
    """A recipe, and what was decided in making it."""

    recipe: Recipe
    rows: Array
    """The positions of the rows used."""
    event: str | None
    lost_levels: list[str]
    """The warnings of levels that went with the incomplete rows."""


def factor_for_r(name: str, levels: Levels) -> RColumn:
    if len(set(levels.texts)) < len(levels.texts):
        raise DataError(f"Column {name!r} has different labels that print alike, such as 1 and '1'. Use one type.")
    codes = np.where(levels.codes < 0, np.iinfo(np.int32).min, levels.codes + 1)  # R's NA
    return {"name": name, "kind": "factor", "values": codes.astype(np.int32), "levels": levels.texts}


def column_for_r(column: Column) -> RColumn:
    if column.kind in ("text", "category"):
        return factor_for_r(column.name, column.levels)
    return {"name": column.name, "kind": column.kind, "values": column.numbers}


def tables_for_r(columns: Sequence[Column], frame: pd.DataFrame) -> list[list[RColumn]]:
    """The forms that these columns may have had in R: text as text and value labels as their codes, or factors."""
    codes = frame.attrs.get(SOURCE, {}).get("codes", {})

    def as_read(column: Column) -> RColumn:
        code_of = codes.get(column.name, {})
        if column.kind == "category" and code_of and all(text in code_of for text in column.levels.texts):
            values = pd.Series([*(code_of[text] for text in column.levels.texts), None]).take(column.levels.codes)
            column = typed_column(column.name, values)
        return column_for_r(column) | ({"kind": "text"} if column.kind == "text" else {})

    labelled = any(column.kind in ("text", "category") for column in columns)
    return [list(map(as_read, columns)), *([list(map(column_for_r, columns))] if labelled else [])] if columns else []


def _stray_error(name: str, value: str, place: str, remedy: str) -> DataError:
    return DataError(
        f"Column {name!r} must hold numbers, but has {value!r} in {place}. Correct it, or make it missing "
        f"(na_values= when reading a file).{remedy}"
    )


def _refuse_stray_text(column: Column, frame: pd.DataFrame, remedy: str, share: float) -> bool:
    """Refuse a column in which over `share` of the cells are numbers, but not all. True if all are."""
    levels = column.levels
    is_number = np.array([bool(_NUMBER_LIKE.fullmatch(text)) for text in levels.texts])[levels.codes]
    if is_number.all() or is_number.mean() <= share:
        return bool(is_number.all())
    row = int(np.argmin(is_number))
    value = levels.texts[levels.codes[row]]
    line = frame.attrs.get(SOURCE, {}).get("strays", {}).get(column.name, {}).get(value)
    place = f"line {line} of the file ({column.where(row)})" if line else f"the {column.where(row)}"
    raise _stray_error(column.name, value, place, remedy)


def _as_numbers(column: Column, frame: pd.DataFrame) -> Column:
    """A text or categorical column as numbers, for a place in the formula that needs them."""
    _refuse_stray_text(column, frame, "", share=-1)
    try:
        values = np.array([float(text) for text in column.levels.texts])[column.levels.codes]
    except ValueError as error:
        raise DataError(
            f"Column {column.name!r} holds numbers as text ({error}). Convert it, or set decimal= when reading."
        ) from None
    add_warning(f"Column {column.name!r} holds numbers as text or categories; their values were used.")
    return Column(column.name, "number", pd.Series(values, index=column.values.index))


def _check_text_term(column: Column, frame: pd.DataFrame) -> None:
    """Refuse text that was probably meant as numbers: as a bare term it would become a factor."""
    remedy = f" If its values are labels, write factor({column.name})."
    texts = column.levels.texts
    if not _refuse_stray_text(column, frame, remedy, share=0.5):
        if len(texts) > _MOST_CODES and all(map(_MEASUREMENT.match, texts)):
            raise DataError(
                f"Column {column.name!r} has {len(texts):,} values such as {texts[0]!r}, which look like numbers with "
                f"units or like dates, but are text. Give plain numbers, or dates as 2024-01-31.{remedy}"
            )
        return
    # The cell that made the column text may be in a row that was dropped, such as a row of units.
    for value, line in frame.attrs.get(SOURCE, {}).get("strays", {}).get(column.name, {}).items():
        raise _stray_error(column.name, value, f"line {line} of the file", remedy)
    if len(texts) > _MOST_CODES or not all(_WHOLE.fullmatch(text) for text in texts):
        raise DataError(
            f"Column {column.name!r} holds numbers as text ({len(texts):,} values, such as {texts[-1]!r}). "
            f"Convert it with pandas.to_numeric, or set decimal= when reading a file.{remedy}"
        )
    if len(texts) > 2:
        add_warning(f"Column {column.name!r} holds numbers as text, and is used as a factor with {len(texts)} levels.")


def _check_group(column: Column, frame: pd.DataFrame) -> None:
    """Refuse a grouping column with one subject, or whose IDs were merged by reading them as numbers."""
    if len(column.levels.values) < 2:
        raise DataError(
            f"The grouping column {column.name!r} has only one subject ({column.levels.texts[0]!r}) in the rows "
            "used. A random effect needs several."
        )
    twins = frame.attrs.get(SOURCE, {}).get("twins", {}).get(column.name)
    if twins and column.kind == "number":
        raise DataError(
            f"The file spells values of {column.name!r} as both {twins[0]!r} and {twins[1]!r}, which are one "
            f"number but may be two subjects. Spell them alike, or keep them apart with text_columns={column.name!r}."
        )
    if clash := case_clash(column):
        add_warning(f"{clash} They are kept apart.")


def _checked_for_r(column: Column, roles: set[str], frame: pd.DataFrame, is_log_exposure: bool = False) -> RColumn:
    """The column as R takes it, checked for the roles that it has in the formula."""
    if "group" in roles:
        _check_group(column, frame)
        if roles == {"group"}:
            return factor_for_r(column.name, column.levels)
    if column.kind in ("text", "category"):
        if "number" in roles:
            if roles & {"term", "group"}:
                raise DataError(
                    f"Column {column.name!r} holds labels, but the formula also uses it as a number. Add a "
                    "numeric copy of the column for that."
                )
            column = _as_numbers(column, frame)
        else:
            if "term" in roles and not column.is_categorical:
                _check_text_term(column, frame)
            add_warning(*check_labels(column))
    if column.kind == "number" and np.isinf(column.numbers).any():
        row = int(np.argmax(np.isinf(column.numbers)))
        fault = exposure_fault(column, row, is_logged=True) if is_log_exposure else None
        remedy = fault or "Correct it or make it missing."
        raise DataError(f"Column {column.name!r} is infinite in the {column.where(row)}. {remedy}")
    return column_for_r(column)


def _check_subject_is_not_fixed(formula: Formula, columns: dict[str, Column]) -> None:
    for name in formula.groups:
        is_factor = "term" in formula.roles[name] and columns[name].kind in ("text", "category")
        if is_factor or name in formula.factors:
            raise FormulaError(
                f"The subject ID {name!r} ({len(columns[name].levels.values):,} levels) is both a fixed factor and "
                f"a grouping column, which adds a column to X for each subject. Keep only (1 | {name})."
            )


def _model_columns(formula: Formula, frame: pd.DataFrame, family: Family, weights: object) -> dict[str, Column]:
    """The columns that the formula and weights= name."""
    columns = {name: find_column(frame, name, "The formula", FormulaError) for name in formula.roles}
    if weights is not None:
        if not isinstance(weights, str) or not family.is_binomial:
            raise DataError(
                "weights= takes the name of the column of trials behind a binomial proportion. For the exposure "
                "of a count, add offset(log(exposure)) to the formula."
            )
        columns[weights] = find_column(frame, weights, "weights=")
    add_warning(*(text for column in columns.values() for text in column.changes))
    return columns


def prepare_recipe(formula: Formula, frame: pd.DataFrame, family: Family, event: object, weights: Any) -> Prepared:
    """The complete rows of the model's columns, checked and in R's types. Warnings go to the collector."""
    columns = _model_columns(formula, frame, family, weights)
    if event is not None and not (family.is_binomial and formula.response):
        raise DataError(f"event={event!r} needs a binomial model whose response is one column. Leave it out.")
    _check_subject_is_not_fixed(formula, columns)
    rows, dropped = complete_rows(columns, len(frame))
    lost = lost_levels(formula, columns) if dropped else []
    add_warning(*dropped, *lost)
    data, event_text = [], None
    for name, column in columns.items():
        if len(rows) < len(frame):
            column = column.take(rows)
        if name != formula.response:
            roles = formula.roles.get(name, set()) | ({"number"} if name == weights else set())
            data.append(_checked_for_r(column, roles, frame, formula.exposures.get(name, False)))
        elif family.is_binomial and (event is not None or column.kind != "number"):
            levels = event_levels(column, event)
            data.append(factor_for_r(name, levels))
            event_text = levels.texts[1]
        else:
            data.append(_checked_for_r(column, {"number"}, frame))
    return Prepared(Recipe(formula.text, data, family.name, family.link.name, weights), rows, event_text, lost)
