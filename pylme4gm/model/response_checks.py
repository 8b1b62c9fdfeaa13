"""The model's arrays from R's reply, with the response checked against its family."""

from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import row_name
from pylme4gm.data.response import constant_response
from pylme4gm.errors import DataError
from pylme4gm.families import Family
from pylme4gm.likelihood.design.model_arrays import ModelArrays, Term

# A proportion times its trials may miss a whole number by this much, as in R.
_WHOLE_TOLERANCE = 1e-3


def _refuse_rows(bad: Array, values: Array, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise DataError for the first row that `bad` marks, if any."""
    if bad.any():
        row = int(np.argmax(bad))
        raise DataError(f"{problem}: {values[row]:g} in the {row_name(index, row)}. {remedy}")


def _whole(values: Array, index: pd.Index, what: str, remedy: str, tolerance: float = 1e-8) -> Array:
    """The values rounded, if all are whole numbers from 0."""
    _refuse_rows(values < 0, values, index, f"{what} cannot be negative", "Correct it, or make it missing.")
    whole = np.round(values)
    _refuse_rows(abs(values - whole) > tolerance, values, index, f"{what} must be a whole number", remedy)
    return whole


def _binomial_response(reply: dict[str, Any], name: str, index: pd.Index) -> tuple[Array, Array]:
    """The (N,) events and trials, from cbind(), a proportion with weights, or a binary response."""
    response, weights = reply["response"], reply.get("weights")
    if response.shape[1] == 2:
        if weights is not None:
            raise DataError(f"The response {name} already gives the trials, so weights= cannot be used with it.")
        events = _whole(response[:, 0], index, f"The successes of {name}", "Give counts.")
        problem = f"The successes of {name} exceed the trials, leaving negative failures"
        _refuse_rows(response[:, 1] < 0, response[:, 1], index, problem, "Correct that row.")
        return events, events + _whole(response[:, 1], index, f"The failures of {name}", "Give counts.")
    share = (response[:, 0] > 1).astype(float) if "response_levels" in reply else response[:, 0]
    remedy = (
        "For another coding give event=; for counts write cbind(successes, failures), or a proportion with weights=."
    )
    if weights is None:
        _refuse_rows((share != 0) & (share != 1), share, index, f"The binary response {name!r} must be 0 or 1", remedy)
        return share, np.ones(len(share))
    problem = f"The proportion {name!r} must be from 0 to 1, or successes would exceed trials"
    _refuse_rows((share < 0) | (share > 1), share, index, problem, remedy)
    trials = _whole(weights, index, "The weights, which are numbers of trials,", "Other weights are not supported.")
    what = f"The proportion {name!r} times its weights"
    return _whole(share * trials, index, what, "Give it unrounded, or use cbind().", _WHOLE_TOLERANCE), trials


def _count_response(reply: dict[str, Any], name: str, index: pd.Index) -> tuple[Array, Array]:
    """The (N,) counts, and trials of 1."""
    if "weights" in reply and (reply["weights"] != 1).any():
        raise DataError("The count model has prior weights, which are not supported. Refit it without weights=.")
    remedy = "For a rate, model the count and add offset(log(exposure))."
    counts = _whole(reply["response"][:, 0], index, f"The count {name!r}", remedy)
    return counts, np.ones(len(counts))


def model_from_r(reply: dict[str, Any], family: Family, index: pd.Index) -> ModelArrays:
    """The checked arrays of `frame_arrays` in r/model/frame.R. `index` names the rows in messages."""
    name = reply["response_name"][0]
    if reply["response"].shape[1] > 1 + family.is_binomial:
        raise DataError(f"The response {name} has too many columns. cbind(successes, failures) is for the binomial.")
    y, trials = (_binomial_response if family.is_binomial else _count_response)(reply, name, index)
    if not y.any() or (np.array_equal(y, trials) if family.is_binomial else (y == y[0]).all()):
        raise constant_response(name, f"{y.max() / max(trials.max(), 1):g}")
    terms = [
        Term(
            name=term["name"][0],
            columns=term["columns"],
            codes=term["codes"].astype(np.intp) - 1,
            levels=term["levels"],
            values=term["values"],
        )
        for term in reply["terms"]
    ]
    matrix = np.ascontiguousarray(reply["X"].reshape(len(y), -1))
    matrix.flags.writeable = False
    return ModelArrays(
        family_name=family.name,
        link_name=family.link.name,
        X=matrix,
        names=reply.get("names", []),
        y=y,
        trials=trials,
        offset=reply["offset"],
        terms=terms,
        dropped=reply.get("dropped", []),
    )
