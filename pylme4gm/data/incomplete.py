"""Rows that lack a model variable: how many are dropped, and whether a whole arm goes with them."""

import json

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column
from pylme4gm.data.formula import Formula, quoted_name
from pylme4gm.errors import DataError, listing

# A numeric column with up to this many values may be the code of an arm or a dose.
_MOST_ARMS = 10


def complete_rows(columns: dict[str, Column], n_rows: int) -> tuple[Array, list[str]]:
    """The positions of the rows that have every column, and the warning that counts the others."""
    missing = np.logical_or.reduce([column.missing for column in columns.values()])
    counts = ", ".join(f"{name}: {c.missing.sum():,}" for name, c in columns.items() if c.missing.any())
    if missing.all():
        raise DataError(
            f"No row has every model variable (missing values: {counts})." if n_rows else "The data have no rows."
        )
    dropped = f"{missing.sum():,} of {n_rows:,} rows were dropped for missing values ({counts})."
    return np.flatnonzero(~missing), [dropped] if missing.any() else []


def _is_factor(column: Column, formula: Formula) -> bool:
    """Whether the column is a fixed factor, or a number with few enough values to code an arm."""
    roles = formula.roles.get(column.name, set())
    if "group" in roles or not roles & {"term", "label"}:
        return False
    return column.kind in ("text", "category") or "label" in roles or len(column.levels.values) <= _MOST_ARMS


def _partially_nested(arm: Column, unclustered: list[str], cluster: str) -> str:
    """The remedy where one arm has therapists or groups and another has none."""
    is_bare = arm.kind in ("number", "logical")
    constants = [text.upper() if is_bare else json.dumps(text, ensure_ascii=False) for text in unclustered[:_MOST_ARMS]]
    clustered = " & ".join(f"{quoted_name(arm.name)} != {constant}" for constant in constants)
    return (
        f"If those subjects have no cluster (a partially nested trial), give each a value of {cluster!r} of their own, "
        f"such as their ID, and write the random term as (0 + as.numeric({clustered}) | {quoted_name(cluster)})."
    )


def lost_levels(formula: Formula, columns: dict[str, Column]) -> list[str]:
    """A warning for each factor that loses a level because another column is blank wherever it has a response."""
    seen = ~np.logical_or.reduce([columns[name].missing for name in formula.response_columns], initial=False)
    gapped = [column for column in columns.values() if (column.missing & seen).any()]
    messages = []
    for factor in (column for column in columns.values() if gapped and _is_factor(column, formula)):
        codes, texts = factor.levels.codes, factor.levels.texts
        rows = seen & (codes >= 0)
        totals = np.bincount(codes[rows], minlength=len(texts))
        for blank in gapped:
            lost = (totals > 0) & (np.bincount(codes[rows & ~blank.missing], minlength=len(texts)) == 0)
            if not lost.any():
                continue
            labels = [texts[code] for code in np.flatnonzero(lost)]
            remedy = (
                _partially_nested(factor, labels, blank.name)
                if "group" in formula.roles.get(blank.name, ())
                else f"Fill {blank.name!r} in there (a placebo's dose is 0), or take it out of the model."
            )
            messages.append(
                f"{blank.name!r} is blank in every row where {factor.name!r} is {listing(labels)}, so dropping "
                f"incomplete rows takes {'that level' if len(labels) == 1 else 'those levels'} out of the model. "
                f"{remedy}"
            )
    return messages
