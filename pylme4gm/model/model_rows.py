"""A model's rows under other values, rebuilt by R from the fitted terms and proved on the real rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from pylme4gm import rbridge
from pylme4gm.arrays import Array
from pylme4gm.data.frames import find_column
from pylme4gm.data.recipe import RColumn, tables_for_r
from pylme4gm.errors import FitError
from pylme4gm.model.column_roles import OffsetPart, Variable
from pylme4gm.model.fitted import FittedModel, origin_for_r

_TOLERANCE = 1e-7  # on a rebuilt column, relative to its size


@dataclass(frozen=True)
class Change:
    """A column's values in M new rows."""

    source: Array
    """(M,) the fitted row whose value each takes, or -1 for a number that no fitted row has."""
    numbers: Array | None = None
    """(M,) used where `source` is -1. Dates and durations are in days."""
    column: RColumn | None = None
    """All M values, for a column that a model from R does not hold."""
    is_given: bool = False
    """Whether the values are the user's, so that one which is no level of a factor is an error."""

    def take(self, rows: Array) -> "Change":
        numbers = None if self.numbers is None else self.numbers[rows]
        column = None if self.column is None else {**self.column, "values": self.column["values"][rows]}
        return replace(self, source=self.source[rows], numbers=numbers, column=column)


@dataclass(frozen=True)
class Request:
    """M new rows, described by how they differ from fitted ones."""

    base: Array
    """(M,) the fitted row from which each new one takes every column that is not changed."""
    changes: Mapping[str, Change] = field(default_factory=dict)
    variables: Mapping[int, Array] = field(default_factory=dict)
    """By `Variable.position`, the (M,) fitted rows whose values a variable takes, whatever its columns are."""
    averaging: sparse.csr_array | None = None
    """(Q, M) weights, to get Q averages in place of the rows. An average may be determined where its rows are not."""
    is_new: bool = False
    """Whether the rows are the user's own, so that no term may take anything from `base`."""

    def changing(self, name: str, change: Change) -> "Request":
        return replace(self, changes={**self.changes, name: change})


@dataclass(frozen=True, kw_only=True)
class Rows:
    """M rows of the model, in the coding that was fitted."""

    X: Array
    """(M, p)"""
    offset: Array
    """(M,) on the link scale."""
    random: list[Array]
    """Each random term's (M, d) model matrix."""
    known: Array
    """(M,) whether the data determine the row's prediction. The other rows hold zeros."""
    log_exposure: Array | None = None
    """The exposure's part of the offset, if it was asked for."""

    def take(self, rows: Array) -> "Rows":
        return Rows(
            X=self.X[rows],
            offset=self.offset[rows],
            random=[z[rows] for z in self.random],
            known=self.known[rows],
            log_exposure=None if self.log_exposure is None else self.log_exposure[rows],
        )


def stacked(parts: Sequence[Rows]) -> Rows:
    """The parts' rows, one part after another."""
    exposures = [part.log_exposure for part in parts if part.log_exposure is not None]
    return Rows(
        X=np.vstack([part.X for part in parts]),
        offset=np.concatenate([part.offset for part in parts]),
        random=[np.vstack(matrices) for matrices in zip(*(part.random for part in parts), strict=True)],
        known=np.concatenate([part.known for part in parts]),
        log_exposure=np.concatenate(exposures) if exposures else None,
    )


def fitted_rows(fit: FittedModel) -> Rows:
    """The N rows as they were fitted."""
    model = fit.model
    return Rows(
        X=model.X, offset=model.offset, random=[term.values for term in model.terms], known=np.ones(len(model.y), bool)
    )


def agrees(built: Array, fitted: Array, rows: Array | slice = slice(None)) -> bool:
    """Whether `built` equals those rows of `fitted`, to a tolerance relative to each column's size."""
    whole, fitted = fitted, fitted[rows]
    if built.shape != fitted.shape:
        return False
    return np.array_equal(built, fitted) or bool(
        (np.abs(built - fitted) <= _TOLERANCE * (np.abs(whole).max(axis=0, initial=0) + 1e-30)).all()
    )


def not_rebuilt(what: str) -> FitError:
    """The error for a part of the model that R failed to reproduce."""
    return FitError(
        f"R did not rebuild the model's own {what}, so its rows cannot be predicted under other values. Refit it "
        "with glmer(), with each term computed as a column."
    )


class _Coding:
    """The linear map from the columns that R builds now to those that were fitted.

    It is found on the real rows, so it holds whatever contrasts were in force and whichever columns were dropped.
    A new row is determined only if it keeps every relation that the real rows have among their columns.
    """

    def __init__(self, real: Array, fitted: Array, what: str) -> None:
        self.same = agrees(real, fitted)
        if self.same:
            return
        self.scale = np.abs(real).max(axis=0) + 1e-300
        self.scale[self.scale < 1e-200] = 1
        left, values, right = np.linalg.svd(real / self.scale, full_matrices=len(real) < real.shape[1])
        rank = int((values > 1e-9 * values[0]).sum())
        self.relations = right[rank:].T
        self.map = right[:rank].T @ (left[:, :rank].T @ fitted / values[:rank, None])
        if not agrees(real / self.scale @ self.map, fitted):
            raise not_rebuilt(what)

    def carry(self, built: Array) -> tuple[Array, Array]:
        """The rows in the fitted coding, and which are determined."""
        known = np.asarray(np.isfinite(built).all(axis=1))
        built = np.ascontiguousarray(built if known.all() else np.where(known[:, None], built, 0))
        if self.same:
            return built, known
        built = built / self.scale
        known &= (np.abs(built @ self.relations) <= 1e-6 * (1 + np.abs(built).max(axis=1))[:, None]).all(axis=1)
        return built @ self.map * known[:, None], known


def _request_for_r(request: Request) -> dict[str, Any]:
    def positions(rows: Array) -> Array:
        return (rows + 1).astype(np.int32)

    changes = [
        {**vars(change), "name": name, "source": positions(change.source)} for name, change in request.changes.items()
    ]
    variables = [{"position": place, "source": positions(rows)} for place, rows in request.variables.items()]
    return {"base": positions(request.base), "changes": changes, "variables": variables, "is_new": request.is_new}


def rebuild(fit: FittedModel, requests: Sequence[Request], exposure: OffsetPart | None = None) -> list[Rows]:
    """Each request's rows. R first rebuilds the fitted rows, and its X, Z and offset must reproduce the fit's."""
    model, data, tables = fit.model, fit.data, []
    if fit.provenance.r_call is not None:  # a model that this package fitted holds its own columns
        names = [name for name in fit.provenance.roles.predictors if name in data.columns]
        tables = tables_for_r([find_column(data, name, "The model") for name in names], data)
    slopes = [term for term in model.terms if not term.is_intercept]
    real, *replies = rbridge.call(
        "rebuild_rows",
        origin=origin_for_r(fit.origin),
        tables=tables,
        requests=[_request_for_r(request) for request in requests],
        slopes=bool(slopes),
        exposure=None if exposure is None else exposure.position + 1,
    )
    if not agrees(real["offset"], model.offset):
        raise not_rebuilt("offset")
    fixed = _Coding(real["X"], model.X, "X")
    random = _Coding(real["Z"], np.hstack([term.values for term in slopes]), "Z") if slopes else None
    built = []
    for request, cells in zip(requests, replies, strict=True):
        averaging = request.averaging
        reply = cells if averaging is None else {name: averaging @ part for name, part in cells.items()}
        X, known = fixed.carry(reply["X"])
        known &= np.isfinite(reply["offset"])
        values: Iterator[Array] = iter(())
        if random is not None:
            Z, determined = random.carry(reply["Z"])
            known &= determined
            values = iter(np.split(Z, np.cumsum([term.width for term in slopes])[:-1], axis=1))
        term_matrices = [np.ones((len(X), 1)) if term.is_intercept else next(values) for term in model.terms]
        offset = np.where(known, reply["offset"], 0)
        built.append(Rows(X=X, offset=offset, random=term_matrices, known=known, log_exposure=reply.get("exposure")))
    return built


def fixed_variables(fit: FittedModel) -> list[Variable]:
    """The variables of the fixed terms and of the offset."""
    replies = rbridge.call("fixed_variables", origin=origin_for_r(fit.origin))
    return [Variable.from_r(reply) for reply in replies or ()]


def _is_whole_offset(fit: FittedModel, exposure: OffsetPart) -> bool:
    return fit.provenance.roles.offset == [exposure]


def log_exposures(fit: FittedModel, exposure: OffsetPart) -> Array:
    """(N,) the log of each fitted row's exposure."""
    if _is_whole_offset(fit, exposure):
        return fit.model.offset
    log_exposure = rebuild(fit, [Request(np.arange(len(fit.data)))], exposure)[0].log_exposure
    assert log_exposure is not None
    return log_exposure


def rows_at(
    fit: FittedModel, requests: Sequence[Request], exposure: OffsetPart | None, value: float | None
) -> list[Rows]:
    """Each request's rows with the exposure at `value`, in every term that uses it. None leaves it as it is."""
    if exposure is None:
        return rebuild(fit, requests)
    if value is not None and exposure.elsewhere:
        requests = [
            request.changing(
                exposure.columns[0],
                Change(np.full(len(request.base), -1), np.full(len(request.base), exposure.column_value(value))),
            )
            for request in requests
        ]
    if _is_whole_offset(fit, exposure):  # as a rule R is then not needed
        built = (
            rebuild(fit, requests)
            if any(request.changes or request.variables or request.averaging is not None for request in requests)
            else [fitted_rows(fit).take(request.base) for request in requests]
        )
        built = [replace(rows, log_exposure=rows.offset) for rows in built]
    else:
        built = rebuild(fit, requests, exposure)
    return built if value is None else [at_exposure(rows, np.full(len(rows.offset), np.log(value))) for rows in built]


def at_exposure(rows: Rows, log_exposure: Array) -> Rows:
    """The rows with this (M,) log exposure in their offset. No other term changes."""
    assert rows.log_exposure is not None
    return replace(rows, offset=rows.offset - rows.log_exposure + log_exposure, log_exposure=log_exposure)


def chosen(options: Sequence[Rows], which: Array) -> Rows:
    """Each row from the option that `which` names."""
    return stacked(options).take(which * len(which) + np.arange(len(which)))
