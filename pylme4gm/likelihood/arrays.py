"""The model as plain arrays, and its estimates. N rows, p coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pylme4gm.data.columns import row_name
from pylme4gm.data.response import constant_response
from pylme4gm.errors import DataError
from pylme4gm.families import FAMILIES, Array, Family

# A proportion times its trials may miss a whole number by this much, as in R.
_WHOLE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Term:
    """One random term, such as (1 + time | subject), with d columns."""

    name: str
    columns: list[str]
    codes: Array
    """(N,) each row's level."""
    levels: pd.Index
    values: Array
    """(N, d) the term's own model matrix."""

    @property
    def width(self) -> int:
        return len(self.columns)

    def matrix(self, values: Array) -> sparse.csr_array:
        """The term's block of Z, with `values` in place of its own."""
        indices = self.codes[:, None] * self.width + np.arange(self.width)
        pointers = np.arange(0, values.size + 1, self.width)
        shape = (len(values), len(self.levels) * self.width)
        return sparse.csr_array((values.ravel(), indices.ravel(), pointers), shape=shape)


@dataclass(frozen=True)
class Model:
    family_name: str
    link_name: str
    X: Array
    names: list[str]
    y: Array
    """(N,) events."""
    trials: Array
    """(N,) 1 for the count families."""
    offset: Array
    offset_terms: list[str]
    terms: list[Term]
    dropped: list[str]
    """Columns that lme4 took out of X for rank deficiency."""

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name][self.link_name]

    @cached_property
    def is_scalar(self) -> bool:
        """Whether the one random term is an intercept, as in the paper."""
        return len(self.terms) == 1 and self.terms[0].columns == ["(Intercept)"]

    @cached_property
    def subject(self) -> Term:
        """The term with the most levels, passing over one that has a level for each row."""
        return max(self.terms, key=lambda term: (len(term.levels) < len(self.y), len(term.levels)))

    @cached_property
    def one_trial_each(self) -> bool:
        """With one binary trial a subject, the data say nothing about sigma."""
        most = np.bincount(self.subject.codes, self.trials).max()
        return self.is_scalar and self.family.is_binomial and bool(most <= 1)

    @cached_property
    def basis(self) -> Array:
        """(p, p) T, such that the columns of X T are orthogonal with mean square 1."""
        if not self.names:
            return np.zeros((0, 0))
        parts = np.array_split(self.X, len(self.X) // 8192 + 1)
        root = np.linalg.qr(np.vstack([np.linalg.qr(part, mode="r") for part in parts]), mode="r")
        return np.linalg.inv(root * np.sign(np.diag(root))[:, None]) * np.sqrt(len(self.X))

    def response_for_r(self) -> dict[str, Array]:
        return {"y": self.y / np.maximum(self.trials, 1), "trials": self.trials}


@dataclass(frozen=True)
class Estimates:
    """lme4's answer."""

    beta: Array
    theta: Array
    """Each term's lower Cholesky factor, by columns. For one random intercept, (sigma,)."""
    size: float
    """Infinite for the Poisson and binomial families."""
    modes: Array
    """The conditional modes, on the scale of the linear predictor, in the order of Z's columns."""
    nagq: int
    deviance: float
    """As lme4 reports it, which for nagq > 1 may lack the saturated term."""
    evaluations: float
    code: int
    """The optimiser's exit code; 0 is success."""
    gradient: Array | None = None
    hessian: Array | None = None
    """Finite differences of the deviance in (theta, beta), if lme4 took them."""

    @classmethod
    def from_r(cls, reply: dict[str, Any], nagq: int) -> "Estimates":
        def scalar(name: str) -> float:
            return float(np.ravel(reply[name])[0]) if np.size(reply.get(name, ())) else 0.0

        hessian = reply.get("hessian")
        if hessian is not None and hessian.shape != (len(reply["theta"]) + len(reply["beta"]),) * 2:
            hessian = None  # nAGQ = 0 differences theta alone
        return cls(
            reply["beta"],
            reply["theta"],
            scalar("size"),
            reply["modes"].ravel(),
            nagq,
            scalar("deviance"),
            scalar("evaluations"),
            int(scalar("code")),
            reply.get("gradient"),
            hessian,
        )

    def without_derivatives(self) -> "Estimates":
        return replace(self, gradient=None, hessian=None)


def cholesky_factors(terms: list[Term], theta: Array) -> list[Array]:
    factors, used = [], 0
    for term in terms:
        columns, rows = np.triu_indices(term.width)
        factor = np.zeros((term.width, term.width))
        factor[rows, columns] = theta[used : used + len(rows)]
        factors.append(factor)
        used += len(rows)
    return factors


def split_modes(terms: list[Term], modes: Array) -> list[Array]:
    """Each term's modes, as (levels, d)."""
    ends = np.cumsum([len(term.levels) * term.width for term in terms])
    return [part.reshape(-1, term.width) for term, part in zip(terms, np.split(modes, ends[:-1]), strict=True)]


def _refuse_rows(bad: Array, values: Array, index: pd.Index, problem: str, remedy: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise DataError(f"{problem}: {values[row]:g} in the {row_name(index, row)}. {remedy}")


def _whole(values: Array, index: pd.Index, what: str, remedy: str, tolerance: float = 1e-8) -> Array:
    _refuse_rows(values < 0, values, index, f"{what} cannot be negative", "Correct it, or make it missing.")
    whole = np.round(values)
    _refuse_rows(abs(values - whole) > tolerance, values, index, f"{what} must be a whole number", remedy)
    return whole


def _binomial_response(reply: dict[str, Any], name: str, index: pd.Index) -> tuple[Array, Array]:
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
    if "weights" in reply and (reply["weights"] != 1).any():
        raise DataError("The count model has prior weights, which are not supported. Refit it without weights=.")
    remedy = "For a rate, model the count and add offset(log(exposure))."
    counts = _whole(reply["response"][:, 0], index, f"The count {name!r}", remedy)
    return counts, np.ones(len(counts))


def model_from_r(reply: dict[str, Any], family: Family, index: pd.Index) -> Model:
    """Check the arrays of `frame_arrays` in r/frame.R. `index` names the rows in messages."""
    name = reply["response_name"][0]
    if reply["response"].shape[1] > 1 + family.is_binomial:
        raise DataError(f"The response {name} has too many columns. cbind(successes, failures) is for the binomial.")
    y, trials = (_binomial_response if family.is_binomial else _count_response)(reply, name, index)
    if not y.any() or (np.array_equal(y, trials) if family.is_binomial else (y == y[0]).all()):
        raise constant_response(name, f"{y.max() / max(trials.max(), 1):g}")
    terms = [
        Term(
            term["name"][0],
            term["columns"],
            term["codes"].astype(np.intp) - 1,
            pd.Index(term["levels"]),
            term["values"],
        )
        for term in reply["terms"]
    ]
    matrix = np.ascontiguousarray(reply["X"].reshape(len(y), -1))
    matrix.flags.writeable = False
    return Model(
        family.name,
        family.link.name,
        matrix,
        reply.get("names", []),
        y,
        trials,
        reply["offset"],
        reply.get("offset_terms", []),
        terms,
        reply.get("dropped", []),
    )
