"""A Fit as an R model, live or in an RDS file."""

import os
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.arrays import Array
from pylme4gm.errors import warn
from pylme4gm.exchange.saved_record import write_record
from pylme4gm.likelihood.estimation.covariance import is_positive
from pylme4gm.model.fitted import Fitted
from pylme4gm.model.inference import Inference, origin_for_r
from pylme4gm.output import whole_file
from pylme4gm.rbridge.session import r_folder

_CARRIED = ("carried/comparison.R", "carried/refitting.R", "carried/methods.R")
"""The R code that is saved with a model."""


def _derivatives(inference: Inference) -> tuple[Array, Array]:
    """The deviance's gradient and Hessian in (theta, beta), such that R's vcov is the Fit's."""
    found, p, count = inference.estimates, len(inference.model.names), len(inference.estimates.theta)
    known = inference.fit_covariance()
    change = np.zeros((count + p, len(known.matrix)))
    change[count:, :p] = np.eye(p)
    for k, step in enumerate(1e-7 * np.eye(count)):
        change[:count, p + k] = (
            known.variance_parameters.to_theta(known.cells + step) - known.variance_parameters.to_theta(known.cells)
        ) / 1e-7
    covariance = change @ known.matrix @ change.T
    held = np.diag(covariance) == 0
    covariance[held, held] = 1
    if not is_positive(covariance):  # at a boundary theta has no covariance, and R needs only beta's
        covariance[:count], covariance[:, :count] = np.eye(count, count + p), np.eye(count + p, count)
    gradient = np.zeros(count + p) if found.gradient is None else found.gradient
    return gradient, 2 * np.linalg.inv(covariance)


def export(fit: Fitted, path: str | None = None) -> Any:
    inference = fit.inference
    gradient, hessian = _derivatives(inference)
    estimates = {**vars(inference.estimates), "gradient": gradient, "hessian": hessian}
    estimates["random"] = inference.fitted_random_part
    notes: list[str] = []
    record = write_record(fit, notes)
    warn(notes)
    origin = origin_for_r(inference.origin)
    return rbridge.call(
        "export_model",
        origin=origin,
        estimates=estimates,
        nagq=fit.inference.estimates.nagq,
        free_size=inference.free_size,
        loglik=fit.loglik,
        sources=[str(r_folder() / name) for name in _CARRIED] if fit.provenance.r_call is None else None,
        record=record,
        path=path,
    )


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    with whole_file(path) as scratch:
        scratch.touch()  # a folder that cannot be written fails here, with a plain message
        export(fit, str(scratch))
