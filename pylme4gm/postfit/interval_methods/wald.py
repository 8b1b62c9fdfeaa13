"""Wald limits: a coefficient's from `Fit.vcov`, and the others' on scales that keep them within their ranges."""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import listing
from pylme4gm.intervals import standard_errors
from pylme4gm.likelihood.confidence.reported_parameters import Parameter, covariances_at_cells, reported_values
from pylme4gm.likelihood.confidence.surfaces import LaplaceSurface
from pylme4gm.likelihood.estimation.covariance import Covariance, CovarianceKind, partial_inverse
from pylme4gm.likelihood.estimation.newton import SINGULAR
from pylme4gm.likelihood.laplace.capacity import suits_blocked_factor
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.covariances import coefficient_covariance
from pylme4gm.notices import add_note, add_warning
from pylme4gm.postfit.interval_methods.maximised_likelihood import names_where, surface_of, unidentified_parameters

_STEP = 1e-6  # of the delta method's differences, in standard errors
_AT_ONE = 1e-6  # a correlation this near 1 or -1 is on its boundary
_LARGEST_LOG = 700.0


def _laplace_covariance(fit: FittedModel, surface: LaplaceSurface) -> Covariance:
    """The inverse information of (gamma, the cells, alpha), with whatever is on its boundary held fixed."""
    point, variance_parameters, p = surface.fitted, surface.likelihood.variance_parameters, surface.likelihood.p
    information = point.psi_derivatives(surface.information(point))[1]
    free_cells = variance_parameters.column_sizes(point.cells) >= SINGULAR
    free = np.concatenate([np.ones(p, bool), free_cells, [fit.free_size and point.alpha > 0]])
    matrix, _ = partial_inverse(information, free, p, fit.ridge) or (0 * information, free)
    return Covariance(matrix=matrix, variance_parameters=variance_parameters, cells=point.cells)


def _dispersion_covariance(fit: FittedModel) -> Covariance:
    """A covariance for the variance parameters and alpha. Unlike lme4's, it does not take the size as known."""
    if fit.structure.has_scores:
        return coefficient_covariance(fit, "observed")
    surface = surface_of(fit) if suits_blocked_factor(fit.model.terms) else None
    return _laplace_covariance(fit, surface) if isinstance(surface, LaplaceSurface) else coefficient_covariance(fit)


def _dispersion_limits(fit: FittedModel, parameters: list[Parameter], z: float) -> Array:
    """(R - p, 2) limits on glmmTMB's scales: the log of an SD or the size, and r / sqrt(1 - r^2) for a correlation."""
    covariance, p = _dispersion_covariance(fit), len(fit.model.names)
    matrix, centre = covariance.matrix[p:, p:], np.append(covariance.cells, 1 / fit.estimates.size)
    is_correlation = np.array([parameter.kind == "correlation" for parameter in parameters])

    def values_at(x: Array) -> Array:
        term_covariances = covariances_at_cells(covariance.variance_parameters, x[:-1])
        return reported_values(parameters, fit.estimates.beta, term_covariances, x[-1])

    def unbounded_at(x: Array) -> Array:
        values = values_at(x)
        return np.where(is_correlation, values / np.sqrt(1 - values**2), np.log(values))

    steps = _STEP * np.sqrt(np.abs(matrix.diagonal()))
    jacobian = np.zeros((len(parameters), len(centre)))
    for k in np.flatnonzero(steps):
        step = steps[k] * np.eye(len(centre))[k]
        jacobian[:, k] = (unbounded_at(centre + step) - unbounded_at(centre - step)) / (2 * steps[k])
    errors = np.sqrt(np.einsum("ra,ab,rb->r", jacobian, matrix, jacobian))
    # Where the limits would overflow, the estimate is on its boundary but for rounding.
    is_free = np.where(is_correlation, np.abs(values_at(centre)) < 1 - _AT_ONE, z * errors < _LARGEST_LOG)
    limits = unbounded_at(centre)[:, None] + np.outer(np.where(is_free & (errors > 0), errors, np.nan), [-z, z])
    return np.where(is_correlation[:, None], limits / np.sqrt(1 + limits**2), np.exp(limits))


def wald_limits(fit: FittedModel, parameters: list[Parameter], z: float, kind: CovarianceKind | None) -> Array:
    """(R, 2) the limits z standard errors from the estimates. NaN for a parameter on its boundary.

    `kind` is the coefficients' covariance.
    """
    p, covariance = len(fit.model.names), coefficient_covariance(fit, kind)
    add_warning(*covariance.warnings)
    limits = fit.estimates.beta[:, None] + np.outer(standard_errors(covariance.matrix)[:p], [-z, z])
    if len(parameters) > p:
        if kind is not None:
            add_note(f"covariance={kind!r} gives the coefficients' limits. The others rest on the model's information.")
        with np.errstate(all="ignore"):  # a boundary is infinite on these scales
            limits = np.vstack([_dispersion_limits(fit, parameters[: len(parameters) - p], z), limits])
    if missing := names_where(parameters, np.isnan(limits).any(axis=1) & ~unidentified_parameters(fit, parameters)):
        add_warning(
            f"There is no Wald interval for {listing(missing)}: the estimate is on its boundary, or has no standard "
            "error. Use method='profile'."
        )
    return limits
