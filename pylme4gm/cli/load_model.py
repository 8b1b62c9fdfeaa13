"""From the command line's options to a fit: read, select the rows, and fit or open the model."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pylme4gm.cli.options import ModelOptions, flag, split_names
from pylme4gm.data.adam import with_companion_order
from pylme4gm.data.condition import Condition, parse_condition
from pylme4gm.data.formula import Formula, parse_formula
from pylme4gm.data.frames import match_case
from pylme4gm.data.other_tools import check_family
from pylme4gm.data.selection import Steps, join_population
from pylme4gm.errors import DataError, check_choice, warn
from pylme4gm.families import FAMILIES, default_family
from pylme4gm.files.read_data import read_data
from pylme4gm.fit import Fit, opened
from pylme4gm.fitting import fit_family, read_rds

_ADAM_SUBJECT = "USUBJID"
_READING = ("sep", "decimal", "encoding", "na_values", "keep_default_na")


@dataclass(frozen=True, kw_only=True)
class Subjects:
    """The options of `trial` that say who is in it."""

    column: str | None = None
    population: str | None = None
    where: str | None = None

    def condition(self) -> Condition | None:
        return None if self.where is None else parse_condition(self.where, "--population-where")


@dataclass(frozen=True)
class Loaded:
    """A fit, with the steps that selected its rows and, for a trial, the subject's column and the population."""

    fit: Fit
    steps: list[str] = field(default_factory=list)
    subject: str | None = None
    population: pd.DataFrame | None = None


def _read(model: ModelOptions, source: str) -> pd.DataFrame:
    options = {name: getattr(model, name) for name in _READING}
    return read_data(source, sheet=model.sheet, text_columns=split_names(model.text_columns) or None, **options)


def _read_second_table(model: ModelOptions, source: str) -> pd.DataFrame:
    """A population or rows to predict, read with the data's reading options, less those that do not apply to it."""
    options = {name: getattr(model, name) for name in _READING}
    text_columns = split_names(model.text_columns)
    while True:
        try:
            return read_data(source, text_columns=text_columns or None, **options)
        except DataError as error:
            name = next((name for name in options if str(error).startswith(f"{name}={options[name]!r} does not")), None)
            absent = [
                column
                for column in text_columns
                if str(error).startswith((f"text_columns= names {column!r}", "text_columns=["))
            ]
            if source == "-" or (name is None and not absent):
                raise
            options.pop(name or "", None)
            text_columns = [column for column in text_columns if column not in absent]


def _refuse(model: ModelOptions, names: Sequence[str], reason: str) -> None:
    """Raise if any of these options was given."""
    for name in names:
        if getattr(model, name) is not None:
            raise DataError(f"{flag(name)} does not apply {reason}. Leave it out.")


def _fit_arguments(model: ModelOptions, as_authors: bool) -> dict[str, Any]:
    """The arguments of `fit_family`. With `as_authors`, the defaults are lme4's plain Laplace fit."""
    if model.family is None:
        raise DataError("Give --family: binomial, poisson or negative_binomial.")
    check_family(model.family, FAMILIES)
    _refuse(model, ["data"], "with --formula")
    nagq = model.nagq or ("1" if as_authors else "auto")
    try:
        control = None if model.control is None else json.loads(model.control)
    except ValueError as error:
        raise DataError(
            f'--control {model.control!r} is not JSON ({error}). Write it as \'{{"optimizer": "bobyqa"}}\'.'
        ) from None
    warm_start = not as_authors if model.warm_start is None else model.warm_start
    options = {"nagq": int(nagq) if nagq.isdecimal() else nagq, "warm_start": warm_start, "control": control}
    if default_family(model.family).has_size:
        _refuse(model, ["event", "weights"], "to the negative binomial family")
        check_choice("link", model.link or "log", ["log"])
        return {**options, "size": model.size}
    _refuse(model, ["size"], f"to the {model.family} family")
    return {**options, "link": model.link, "event": model.event, "weights": model.weights}


def _unused_reading(model: ModelOptions, has_second_table: bool) -> list[str]:
    """Beside a saved model, a warning for each reading option that has no file to apply to."""
    names = [] if model.data is not None else ["sheet", *([] if has_second_table else [*_READING, "text_columns"])]
    return [
        f"{flag('no_' + name if getattr(model, name) is False else name)} has no effect: it says how to read a data "
        "file, and this is a saved model."
        for name in names
        if getattr(model, name) not in (getattr(ModelOptions, name), [], ())
    ]


def _saved_model(model: ModelOptions, source: str, subjects: Subjects | None, has_new_rows: bool = False) -> Loaded:
    """The model in an RDS file, with the population if one is named."""
    if not source.lower().endswith(".rds"):
        raise DataError("Give --formula and --family to fit the data, or a model saved as an .rds file.")
    fit = read_rds(source, data=None if model.data is None else _read(model, model.data))
    fitting = ["family", "where", "link", "event", "weights", "size", "nagq", "warm_start", "control"]
    _refuse(model, fitting, "to a saved model")
    warn(_unused_reading(model, has_new_rows or (subjects is not None and subjects.population is not None)))
    if subjects is None or subjects.population is None:
        return Loaded(fit, subject=subjects.column if subjects else None)
    steps, population = Steps(subjects.column), _read_second_table(model, subjects.population)
    steps.add("Population table", population, rows=False)
    population = steps.where(population, subjects.condition(), "Population", rows=False)
    return Loaded(fit, steps.lines, subjects.column, population)


def _subject_column(formula: Formula, data: pd.DataFrame, population: pd.DataFrame | None) -> str | None:
    """The subject's column: USUBJID, or the grouping column with most levels, short of one for each row."""
    shared = [name for name in data.columns if population is None or name in population.columns]
    groups = [name for name, roles in formula.roles.items() if "group" in roles and shared.count(name) == 1]
    counts = {name: data[name].nunique() for name in groups}
    adam = next((name for name in shared if name.upper() == _ADAM_SUBJECT), None)
    return adam or max(counts, key=lambda name: (counts[name] < len(data), counts[name]), default=None)


def load(
    model: ModelOptions,
    source: str,
    columns: list[str] | None = None,
    as_authors: bool = False,
    subjects: Subjects | None = None,
) -> Loaded:
    """The fit that the options describe: of the selected rows of `source`, or saved in it.

    `columns` are those that the analysis needs beyond the model's. `subjects` is given for a trial.
    """
    if model.formula is None:
        return _saved_model(model, source, subjects)
    options, trial_subjects = _fit_arguments(model, as_authors), subjects or Subjects()
    data, formula = _read(model, source), parse_formula(model.formula)
    where = None if model.where is None else parse_condition(model.where, "--where")
    population_where = trial_subjects.condition()
    named = list(columns or []) if subjects else split_names(columns, data.columns)
    needed = [*formula.roles, *named, *filter(None, [model.weights]), *(where.columns if where else ())]
    data, population = match_case(data, needed), None
    if trial_subjects.population is not None:
        population = match_case(
            _read_second_table(model, trial_subjects.population),
            [*needed, *(population_where.columns if population_where else ())],
        )
    steps = Steps(trial_subjects.column or _subject_column(formula, data, population))
    if subjects or where:
        steps.add("Data", data)
    if population is None:
        data = steps.where(data, where, "Rows")
    elif steps.subject is None:
        raise DataError("--population is joined on the subject's column. Name it with --subject.")
    else:
        data, population = join_population(data, population, needed, (where, population_where), steps)
    fit = fit_family(
        model.formula, with_companion_order(data, needed) if subjects else data, str(model.family), **options
    )
    if steps.lines:
        steps.add("Fitted", opened(fit).data)
    # A grouping column is the subject only as trial_means finds it, since its labels may repeat between sites.
    subject_is_certain = trial_subjects.column or population is not None or str(steps.subject).upper() == _ADAM_SUBJECT
    return Loaded(fit, steps.lines, steps.subject if subject_is_certain else None, population)


def load_with_new_rows(model: ModelOptions, source: str, rows_source: str) -> tuple[Loaded, pd.DataFrame]:
    """The fit, and the rows to predict. They are read first, so that a fault in their file does not wait for a fit."""
    new_rows = _read_second_table(model, rows_source)
    loaded = _saved_model(model, source, None, has_new_rows=True) if model.formula is None else load(model, source)
    return loaded, match_case(new_rows, opened(loaded.fit).provenance.roles.variables)
