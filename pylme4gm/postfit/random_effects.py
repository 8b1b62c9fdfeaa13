"""Fit.random_effects: the conditional modes and their conditional SDs, as lme4's as.data.frame(ranef())."""

import numpy as np
import pandas as pd

from pylme4gm.likelihood.design.model_arrays import Term
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.random_effects import term_modes
from pylme4gm.model.typed_columns import fit_column
from pylme4gm.postfit.mode_covariance import mode_covariance

_COLUMNS = ["group", "level", "term", "estimate", "std_error"]


def level_labels(fit: FittedModel, term: Term) -> pd.Index:
    """A term's levels: the data's own values if one column is the grouping factor, and else lme4's labels."""
    if term.name not in fit.data.columns:
        return pd.Index(term.levels, name=term.name)
    first = np.unique(term.codes, return_index=True)[1]
    return pd.Index(fit_column(fit, term.name, "The formula").values.iloc[first], name=term.name)


def modes_by_factor(fit: FittedModel) -> pd.Series | dict[str, pd.DataFrame]:
    """The conditional modes: a Series for one random intercept, and otherwise a table for each grouping factor."""
    tables: dict[str, pd.DataFrame] = {}
    for term, modes in zip(fit.model.terms, term_modes(fit), strict=True):
        table = pd.DataFrame(modes, index=level_labels(fit, term), columns=term.columns, copy=True)
        tables[term.name] = pd.concat([tables[term.name], table], axis=1) if term.name in tables else table
    return table.iloc[:, 0].rename("mode") if fit.model.has_one_intercept else tables


def random_effects(fit: FittedModel) -> pd.DataFrame:
    """A row for each effect, by term, then the term's column, then level. It is empty if there is no random term."""
    terms, tables = fit.model.terms, []
    for position, (term, modes) in enumerate(zip(terms, term_modes(fit), strict=True)):
        count, labels = len(term.levels), level_labels(fit, term)
        levels = [np.arange(count) if other.name == term.name else np.full(count, -1) for other in terms]
        covariance = mode_covariance(fit)
        for column, name in enumerate(term.columns):
            # An effect is the Z b of a row of its level that has 1 in its column, and 0 in every other.
            picking = [np.zeros((count, other.width)) for other in terms]
            picking[position][:, column] = 1
            error = np.sqrt(covariance.variances(*covariance.rows(picking, levels)))
            columns = term.name, np.asarray(labels), name, modes[:, column], error
            tables.append(pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))))
    if not tables:
        return pd.DataFrame(columns=_COLUMNS).astype({"estimate": float, "std_error": float})
    if len({table["level"].dtype for table in tables}) > 1:  # or whole numbers beside fractions would become floats
        tables = [table.astype({"level": object}) for table in tables]
    return pd.concat(tables, ignore_index=True)
