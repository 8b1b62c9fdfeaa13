"""The arguments of glmer that give a fit again. Where they were not kept, they are worked out and then checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pylme4gm import rbridge
from pylme4gm.data.columns import spelling, typed_column
from pylme4gm.data.formula import parse_formula
from pylme4gm.errors import DataError, listing
from pylme4gm.exchange.r_script import stored_columns
from pylme4gm.likelihood.design.column_space import same_partition, same_span
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.estimation.glm import fit_without_effects
from pylme4gm.likelihood.estimation.maximum_likelihood import find_optimum
from pylme4gm.likelihood.estimation.node_count import NODE_COUNTS
from pylme4gm.model.fit_model import build_model
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.at_estimates import likelihood_of, unidentified_cells
from pylme4gm.model.model_rows import agrees
from pylme4gm.model.settings import Settings

_FIT_AFRESH = (
    "That happens where R computed a term, such as a spline's knots, from rows that it then dropped. Fit the model "
    "with glmer() or glmer_nb(), and update that fit."
)


@dataclass(frozen=True)
class Call:
    """A fit's formula and weights as glmer takes them, and the subset= that a model fitted in R may have had."""

    formula: str
    weights: str | None = None
    computed_weights: str | None = None
    """R's weights=, if it is not a column's name."""
    subset: str | None = None


def call_of(fit: FittedModel) -> Call:
    """What the fit was called with. R's offset= becomes a term of the formula."""
    if fit.provenance.r_call is None:
        return Call(fit.provenance.formula, stored_columns(fit)[1])
    reply = rbridge.call("call_arguments", text=fit.provenance.r_call)
    return Call(**{name: texts[0] for name, texts in reply.items()})


def _is_automatic_count(fit: FittedModel, size: float | None) -> bool:
    """Whether nagq="auto" gives the node count of this reopened fit."""
    if not fit.model.terms:
        return True
    if fit.nodes == 1:
        return not fit.provenance.plain and (not fit.structure.has_scores or bool(unidentified_cells(fit).any()))
    if fit.nodes not in NODE_COUNTS:
        return False
    return find_optimum(likelihood_of(fit), fit_without_effects(fit.model), size, None).nagq == fit.nodes


@per_fit
def asked_settings(fit: FittedModel) -> Settings:
    """The settings that the fit was asked for. A saved fit has its outcome alone, and no `control`."""
    if fit.provenance.settings is not None:
        return fit.provenance.settings
    size = None if fit.free_size else fit.estimates.size
    is_automatic = _is_automatic_count(fit, size) if fit.provenance.r_call is None else not fit.model.terms
    return Settings(size, None if is_automatic else fit.nodes, not fit.provenance.plain, None)


def with_fitted_levels(table: pd.DataFrame, fit: FittedModel) -> pd.DataFrame:
    """The table with the factors of a model from R, which it may hold as numbers or text, in R's order of levels."""
    table = table.copy(deep=False)
    for name in fit.data.select_dtypes("category").columns:
        if list(table.columns).count(name) == 1 and table[name].dtype != fit.data[name].dtype:
            known, levels = fit.data[name].cat.categories.tolist(), typed_column(name, table[name]).levels
            by_spelling = {spelling(label): label for label in known}
            labels = [text if text in known else by_spelling.get(spelling(text), text) for text in levels.texts]
            values = np.array([*labels, None], dtype=object)[levels.codes]
            table[name] = pd.Categorical(values, list(dict.fromkeys(known + labels)), fit.data[name].cat.ordered)
    return table


def whole_table(fit: FittedModel) -> pd.DataFrame:
    """The rows used and those known to be dropped, in the order of their index if both keep to it."""
    used, dropped = fit.data, fit.provenance.unused
    if dropped is None or dropped.empty:
        return used
    if fit.provenance.r_call is not None:
        dropped = with_fitted_levels(dropped, fit)
        shared = used.columns.intersection(dropped.select_dtypes("category").columns)
        used = used.astype({name: dropped[name].dtype for name in shared if used[name].dtype == "category"})
    table = pd.concat([used, dropped])
    if used.index.is_monotonic_increasing and dropped.index.is_monotonic_increasing:
        table = table.sort_index(kind="stable")
    table.attrs = fit.data.attrs
    return table


def _differing_part(built: ModelArrays, fitted: ModelArrays) -> str | None:
    """The first part in which two arrays of one model differ by more than their coding."""
    if not (np.array_equal(built.y, fitted.y) and np.array_equal(built.trials, fitted.trials)):
        return "response"
    if not agrees(built.offset, fitted.offset):
        return "offset"
    if not same_span(built.X, fitted.X):
        return "fixed effects"
    has_terms = len(built.terms) == len(fitted.terms) and all(
        any(same_partition(new.codes, old.codes) and same_span(new.values, old.values) for new in built.terms)
        for old in fitted.terms
    )
    return None if has_terms else "random terms"


def check_imported(fit: FittedModel, call: Call, table: pd.DataFrame, needed: list[str]) -> list[str]:
    """The warnings for refitting a model from R. DataError if glmer would build another model from its call.

    `needed` are the columns that the new fit takes from `table`.
    """
    roles = fit.provenance.roles
    variables = {*roles.variables, *roles.response}
    if absent := [name for name in needed if name not in table.columns and name in variables and table is fit.data]:
        raise DataError(
            f"R's model does not hold the column {listing(absent)}, only what it computed from it. Give the table as "
            "data=, here or when you open the model."
        )
    formula = parse_formula(call.formula)
    if call.computed_weights or not {*formula.roles, *filter(None, [call.weights])} <= set(fit.data.columns):
        return []
    event = fit.provenance.event if formula.response else None
    built = build_model(call.formula, fit.data, fit.model.family, event, call.weights)
    if part := _differing_part(built, fit.model):
        raise DataError(f"The formula and data of R's model do not give its own {part} again. {_FIT_AFRESH}")
    if agrees(built.X, fit.model.X):
        return []
    return [
        "R's model had other contrasts, or other scaling, than glmer() uses, so the new coefficients are coded "
        "differently. Likelihoods and means do not depend on that."
    ]
