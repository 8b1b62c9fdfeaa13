"""Which fitted level of each grouping factor a new row belongs to."""

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column
from pylme4gm.data.frames import find_column
from pylme4gm.data.label_matching import distinct_labels, match_labels
from pylme4gm.errors import DataError, listing
from pylme4gm.likelihood.design.model_arrays import Term
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.typed_columns import fit_column

NEW = -1


def grouping_columns(fit: FittedModel, frame: pd.DataFrame, effects: str) -> dict[str, Column]:
    """The columns of `frame` that make the grouping factors, by name."""
    columns = {}
    for name in dict.fromkeys(name for names in fit.provenance.roles.groups for name in names):
        try:
            columns[name] = find_column(frame, name, "The model")
        except DataError as error:
            raise DataError(
                f"{error} effects={effects!r} needs it, with any new label for a new level. effects='marginal' and "
                "effects='zero' do without."
            ) from None
    return columns


def _term_levels(term: Term, names: list[str], codes: list[tuple[Array, Array]]) -> Array:
    """(M,) each new row's level of the term, or NEW, from each column's codes in the fitted and in the new rows."""
    fitted, new = codes[0]
    for fitted_codes, new_codes in codes[1:]:
        width = fitted_codes.max() + 1
        fitted, pairs = pd.factorize(fitted * width + fitted_codes)
        new = np.where((new < 0) | (new_codes < 0), NEW, pd.Index(pairs).get_indexer(pd.Index(new * width + new_codes)))
    level = parents(fitted, term.codes)
    if level is None or (len(level) > len(term.levels) and (new < 0).any()):
        raise DataError(
            f"Cannot tell which level of {term.name} a new value of {listing(names)} belongs to. Compute the grouping "
            "factor as a column and refit, or use effects='marginal'."
        )
    return np.append(level, NEW)[new]


def known_levels(fit: FittedModel, columns: dict[str, Column]) -> tuple[list[Array], list[str]]:
    """For each random term, the (M,) rows' levels or NEW; and warnings of new labels that look like fitted ones."""
    codes, warnings = {}, []
    for name, column in columns.items():
        fitted_codes, known = distinct_labels(fit_column(fit, name, "The model").values)
        new_codes, labels = distinct_labels(column.values)
        positions, remarks = match_labels(name, labels, known)
        codes[name] = fitted_codes, positions[new_codes]
        warnings += [f"{remark} They are predicted as new levels." for remark in remarks]
    groups = zip(fit.model.terms, fit.provenance.roles.groups, strict=True)
    return [_term_levels(term, names, [codes[name] for name in names]) for term, names in groups], warnings


def new_level_notes(fit: FittedModel, levels: list[Array]) -> list[str]:
    """For each grouping factor that has new levels among these, how many rows have one."""
    return [
        f"{np.sum(codes == NEW):,} of {len(codes):,} rows have a level of {term.name} that the fit does not know."
        for term, codes in zip(fit.model.terms, levels, strict=True)
        if (codes == NEW).any()
    ]
