"""A Fit as an R model, live or in an RDS file."""

import os
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.arrays import Array
from pylme4gm.errors import warn
from pylme4gm.exchange.saved_record import write_record
from pylme4gm.likelihood.estimation.covariance import is_positive
from pylme4gm.model.fitted import FittedModel, origin_for_r
from pylme4gm.model.inference.covariances import coefficient_covariance
from pylme4gm.model.inference.random_effects import random_part
from pylme4gm.output import whole_file
from pylme4gm.rbridge.session import r_folder

_CARRIED = ("carried/comparison.R", "carried/refitting.R", "carried/methods.R")
"""The R code that is saved with a model."""


def _derivatives(fit: FittedModel) -> tuple[Array, Array]:
    """The deviance's gradient and Hessian in (theta, beta), such that R's vcov is the Fit's."""
    p, t, ours = len(fit.model.names), len(fit.estimates.theta), coefficient_covariance(fit)
    to_theta, jacobian = ours.variance_parameters.to_theta, np.zeros((t + p, len(ours.matrix)))
    jacobian[t:, :p] = np.eye(p)
    for k, step in enumerate(1e-7 * np.eye(t)):
        jacobian[:t, p + k] = (to_theta(ours.cells + step) - to_theta(ours.cells)) / 1e-7
    covariance = jacobian @ ours.matrix @ jacobian.T
    held = np.diag(covariance) == 0
    covariance[held, held] = 1
    if not is_positive(covariance):  # at a boundary theta has no covariance, and R needs only beta's
        covariance[:t], covariance[:, :t] = np.eye(t, t + p), np.eye(t + p, t)
    gradient = np.zeros(t + p) if fit.estimates.gradient is None else fit.estimates.gradient
    return gradient, 2 * np.linalg.inv(covariance)


def export(fit: FittedModel, path: str | None = None) -> Any:
    """The model as a live R object, which is also saved at `path` if one is given."""
    gradient, hessian = _derivatives(fit)
    record, unsaved_columns = write_record(fit)
    warn(unsaved_columns)
    return rbridge.call(
        "export_model",
        origin=origin_for_r(fit.origin),
        estimates={**vars(fit.estimates), "gradient": gradient, "hessian": hessian, "random": random_part(fit)},
        nagq=fit.estimates.nagq,
        free_size=fit.free_size,
        loglik=fit.loglik,
        sources=[str(r_folder() / name) for name in _CARRIED] if fit.provenance.r_call is None else None,
        record=record,
        path=path,
    )


def save(fit: FittedModel, path: str | os.PathLike[str]) -> None:
    """Write the RDS file whole, or not at all."""
    with whole_file(path) as scratch:
        scratch.touch()  # a folder that cannot be written fails here, with a plain message
        export(fit, str(scratch))
