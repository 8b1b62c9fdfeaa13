"""Fit.update: the fit again, with some of its arguments changed and the rest kept."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pylme4gm.data.formula import Formula, parse_formula, updated_formula
from pylme4gm.data.frames import find_column, own_frame
from pylme4gm.data.other_tools import check_family
from pylme4gm.errors import DataError, listing, suggestion, warn
from pylme4gm.families import FAMILIES, Family
from pylme4gm.model.fit_model import fit_model
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.settings import Settings, checked_link, checked_settings
from pylme4gm.postfit.fit_arguments import (
    Call,
    asked_settings,
    call_of,
    check_imported,
    whole_table,
    with_fitted_levels,
)

_OPTIONS = ("family", "link", "event", "weights", "size", "nagq", "warm_start", "control")
_FAMILY_OF_OPTION = {"event": "binomial", "weights": "binomial", "size": "negative_binomial"}


def _family(fit: FittedModel, options: Mapping[str, Any]) -> Family:
    """The new family and link, once every option is known to apply to it."""
    for option in options:
        if option not in _OPTIONS:
            raise DataError(
                f"update() has no option {option!r}. It takes {listing(_OPTIONS)}.{suggestion(option, _OPTIONS)}"
            )
    name = options.get("family", fit.model.family_name)
    check_family(name, FAMILIES)
    for option, family in _FAMILY_OF_OPTION.items():
        if options.get(option) is not None and name != family:
            raise DataError(
                f"{option}={options[option]!r} does not apply to the {name} family. Leave it out, or give "
                f"family={family!r}."
            )
    return checked_link(name, options.get("link", fit.model.link_name if name == fit.model.family_name else None))


def _settings(fit: FittedModel, family: Family, options: Mapping[str, Any]) -> Settings:
    """The fit's settings under the options. A family that is new to having a size estimates it."""
    old = asked_settings(fit)
    size = options.get("size", old.size if fit.model.family.has_size else None) if family.has_size else math.inf
    kept = {"nagq": old.nagq or "auto", "warm_start": old.warm_start, "control": old.control}
    return checked_settings(size, **{name: options.get(name, value) for name, value in kept.items()})


def _kept_event(fit: FittedModel, formula: Formula, table: pd.DataFrame) -> str | None:
    """The fit's event, unless the response is another column that does not have that value."""
    event = fit.provenance.event
    if event is None or formula.response is None:
        return None
    is_same_column = formula.response in fit.provenance.roles.response or formula.response not in table.columns
    return event if is_same_column or event in find_column(table, formula.response, "").levels.texts else None


def _kept_weights(call: Call, options: Mapping[str, Any]) -> str | None:
    if call.computed_weights and "weights" not in options:
        raise DataError(
            f"R's model has weights = {call.computed_weights[:60]}, which is not a column. Give data= with a column "
            "of the trials, and name it in weights=."
        )
    return options.get("weights", call.weights)


def _row_warnings(fit: FittedModel, updated: FittedModel) -> list[str]:
    """The warning for an update that lost or regained rows of the fit's own table, if it did."""
    before, after = fit.data.index, updated.data.index
    if len(before) == len(after) and before.isin(after).all():
        return []
    return [
        f"The updated fit uses {len(after):,} rows and the first used {len(before):,}, and they drop different ones "
        "for missing values. To compare them with anova(), fit both to the rows that have every variable."
    ]


def update(fit: FittedModel, formula: str | None, data: object, options: Mapping[str, Any]) -> FittedModel:
    """The model refitted with R's dot `formula`, other `data`, or other `options` of glmer and glmer_nb."""
    if hasattr(formula, "columns"):
        raise DataError("update() takes a formula first. For other data, write update(data=...).")
    family, call = _family(fit, options), call_of(fit)
    asked = settings = _settings(fit, family, options)
    new_formula = parse_formula(call.formula) if formula is None else updated_formula(call.formula, formula)
    if not new_formula.has_random_term:  # these two then have nothing to act on, and wait for a later update
        settings = _settings(fit, family, {"nagq": "auto", "control": None, **options})
    table, warnings = whole_table(fit) if data is None else own_frame(data), []
    if fit.provenance.r_call is not None:
        table = table if data is None else with_fitted_levels(table, fit)
        warnings += check_imported(fit, call, table, list(new_formula.roles))
        if call.subset and data is not None:
            warnings.append(f"R's subset = {call.subset[:60]} is not applied to data=. Select those rows yourself.")
    event = weights = None
    if family.is_binomial:
        event, weights = options.get("event", _kept_event(fit, new_formula, table)), _kept_weights(call, options)
    updated = fit_model(new_formula.text, table, family, event, weights, settings)
    provenance = replace(updated.provenance, settings=asked)
    if data is None:
        warnings += _row_warnings(fit, updated)
        if fit.provenance.unused is None:
            provenance = replace(provenance, unused=None, n_dropped=provenance.n_dropped + fit.provenance.n_dropped)
            warnings.append(
                f"The {fit.provenance.n_dropped:,} rows that the first fit dropped for missing values were not saved "
                "with it, so they stay out. Give data= to have them considered."
            )
    warn(warnings)
    return replace(updated, provenance=provenance, messages=(*updated.messages, *warnings))
