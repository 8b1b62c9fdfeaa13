"""The model matrices with one column set to another value, rebuilt by R from the fitted terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.data.frames import find_column
from pylme4gm.data.recipe import RColumn, column_for_r
from pylme4gm.errors import DataError, FitError, listing
from pylme4gm.families import Array
from pylme4gm.model.fitted import Fitted
from pylme4gm.model.inference import origin_for_r


@dataclass(frozen=True)
class Rows:
    X: Array
    offset: Array
    random: list[Array]


def _variables(fit: Fitted) -> list[RColumn] | None:
    """None for a model that this package fitted, which holds its own."""
    if fit.provenance.r_call is None:
        return None
    data = fit.data
    return [
        column_for_r(find_column(data, name, [], "The formula"))
        for name in data.columns
        if name in fit.provenance.formula
    ]


def _check_estimable(fit: Fitted, column: str, real: dict[str, Any], altered: list[dict[str, Any]]) -> None:
    """A dropped column is harmless only if it stays the same combination of the others."""
    model = fit.model
    kept = real["kept"] - 1
    lost = np.setdiff1d(np.arange(real["X"].shape[1]), kept)
    combination = model.basis @ ((model.X @ model.basis).T @ real["X"][:, lost]) / len(model.X)
    for each in altered:
        scale = np.abs(each["X"][:, lost]).max(axis=0) + np.abs(real["X"][:, lost]).max(axis=0) + 1e-6
        if (np.abs(each["X"][:, lost] - each["X"][:, kept] @ combination) > 1e-5 * scale).any():
            raise DataError(
                f"Cannot standardize over {column!r}: lme4 dropped {listing(model.dropped)} for rank deficiency, so "
                f"the data cannot predict every row under every level. Remove the term confounded with {column!r}."
            )


def counterfactual_rows(fit: Fitted, column: str, examples: Array) -> list[Rows]:
    """For each row in `examples`, the matrices as if every row had its value of `column`."""
    model = fit.model
    origin = origin_for_r(fit.inference.origin)
    reply = rbridge.call("counterfactual_arrays", origin=origin, data=_variables(fit), column=column, rows=examples)
    real, altered = reply["real"], reply["altered"]
    kept = real["kept"] - 1
    if (kept < 0).any() or not np.allclose(real["X"][:, kept], model.X, rtol=1e-8, atol=1e-10):
        raise FitError("R did not rebuild the model's own X, so it cannot be standardized. Refit it with glmer().")
    if model.dropped:
        _check_estimable(fit, column, real, altered)
    built = [Rows(each["X"][:, kept], each["offset"], each["random"]) for each in altered]
    if not all(np.isfinite(rows.X).all() and np.isfinite(rows.offset).all() for rows in built):
        raise DataError(f"Cannot standardize over {column!r}: a term is undefined for some rows under another level.")
    unchanged = (np.array_equal(rows.X, built[0].X) and np.array_equal(rows.offset, built[0].offset) for rows in built)
    if len(built) > 1 and all(unchanged):
        raise DataError(f"standardize={column!r} is in no fixed term of the model. Add it to the formula.")
    return built
