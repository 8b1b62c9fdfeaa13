"""The rows of a model with the arm set to each of its levels."""

from collections.abc import Sequence

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, listing
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Change, Request, Rows, agrees, fitted_rows, not_rebuilt


def check_in_model(fit: FittedModel, arm: str, asked_by: str) -> None:
    """Raise DataError unless the arm is a predictor."""
    if arm not in fit.provenance.roles.predictors:
        grouping = any(arm in columns for columns in fit.provenance.roles.groups)
        where = "is in no fixed term of the model" if grouping else "is not among the model's terms"
        raise DataError(f"{asked_by}={arm!r} {where}, so every level would get the same mean. Add it to the formula.")


def under_each_arm(request: Request, arm: str, examples: Array) -> list[Request]:
    """For each fitted row in `examples`, the request as if every row had its value of `arm`."""
    return [request.changing(arm, Change(np.full(len(request.base), row))) for row in examples]


def prove_own_arm(fit: FittedModel, built: Sequence[Rows], rows: Array, arms: Array, with_offset: bool = True) -> None:
    """Raise FitError unless each fitted row, rebuilt under its own arm, is the row that was fitted.

    `rows` gives the fitted row behind each rebuilt one, or -1, and `arms` its own arm's place in `built`.
    """
    real = fitted_rows(fit)
    for arm, under_arm in enumerate(built):
        in_arm = np.flatnonzero((arms == arm) & (rows >= 0))
        pairs = [
            ("X", under_arm.X, real.X),
            *(("Z", *pair) for pair in zip(under_arm.random, real.random, strict=True)),
        ]
        for what, rebuilt, as_fitted in [*pairs, ("offset", under_arm.offset, real.offset)][: len(pairs) + with_offset]:
            if not agrees(rebuilt[in_arm], as_fitted, rows[in_arm]):
                raise not_rebuilt(what)


def undetermined(fit: FittedModel) -> str:
    """Why some row has no prediction."""
    if fit.model.dropped:
        return f"lme4 dropped {listing(fit.model.dropped)} for rank deficiency"
    return "a term is undefined there, or has a combination of levels that was never seen"
