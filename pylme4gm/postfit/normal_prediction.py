"""Predictions for which a row's random part is normal: exactly so for new levels, and approximately for known ones."""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.covariance import Covariance
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.random_effects import (
    henderson_equations,
    linear_predictor,
    term_modes,
    working_weights,
)
from pylme4gm.postfit.mode_covariance import mode_covariance
from pylme4gm.postfit.row_moments import PredictedRows, normal_integral, quadratic_form, spread_of_mean

_CURVATURE_STEP = 1e-4  # in eta, for the central difference of a row's curvature


@per_fit
def _modes_by_beta(fit: FittedModel) -> Array:
    """(q, p) how far the modes of u fall as beta rises."""
    covariance = mode_covariance(fit)
    A = covariance.matrix(*covariance.fitted_rows)
    return covariance.solve(A.T @ (fit.model.X * working_weights(fit)[:, None]))


@per_fit
def _mean_less_mode(fit: FittedModel) -> Array:
    """(q,) the posterior mean of u less its mode, to first order in the posterior's skewness."""
    model, covariance, eta = fit.model, mode_covariance(fit), linear_predictor(fit)
    above, below = (
        model.family.kernel(model.y, model.trials, eta + step, 1 / fit.estimates.size)[2]
        for step in (_CURVATURE_STEP, -_CURVATURE_STEP)
    )
    skew = (above - below) / (2 * _CURVATURE_STEP) * covariance.variances(*covariance.fitted_rows)
    return -covariance.solve((covariance.matrix(*covariance.fitted_rows).T @ skew)[:, None])[:, 0] / 2


def _linear_part(fit: FittedModel, wanted: PredictedRows, at_mean: bool) -> tuple[Array, Array, Array]:
    """The (M,) eta at the known levels' modes or means, its variance from those, and its (M, p) gradient in beta."""
    rows = wanted.rows
    eta = rows.offset + rows.X @ fit.estimates.beta
    if not any((levels >= 0).any() for levels in wanted.levels):
        return eta, np.zeros(len(eta)), rows.X
    for z, levels, modes in zip(rows.random, wanted.levels, term_modes(fit), strict=True):
        eta += np.einsum("md,md->m", z, modes[levels]) * (levels >= 0)
    covariance = mode_covariance(fit)
    places, values = covariance.rows(rows.random, wanted.levels)
    A = covariance.matrix(places, values)
    if at_mean:
        eta += A @ _mean_less_mode(fit)
    return eta, covariance.variances(places, values), rows.X - A @ _modes_by_beta(fit)


def at_modes(fit: FittedModel, wanted: PredictedRows) -> tuple[Array, Array]:
    """The (M,) eta at the modes, with 0 for a new level, and its prediction variance by Henderson's equations."""
    eta, variance, by_beta = _linear_part(fit, wanted, at_mean=False)
    variance += wanted.new_variance(VarianceParameters.of_lme4(fit.model.terms), fit.estimates.theta)[0]
    return eta, variance + quadratic_form(by_beta, henderson_equations(fit).beta_covariance)


def _integrated(
    fit: FittedModel, wanted: PredictedRows, covariance: Covariance
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The (M,) means, their variances from the parameters and slopes in eta; then eta, its variance and gradient."""
    eta, variance, by_beta = _linear_part(fit, wanted, at_mean=True)
    new_variance, by_cell = wanted.new_variance(covariance.variance_parameters, covariance.cells)
    variance += new_variance
    mean, by_eta, by_variance = normal_integral(fit.model.family.link, eta, variance)
    gradient = np.hstack([by_eta[:, None] * by_beta, by_variance[:, None] * by_cell])
    return mean, quadratic_form(gradient, covariance.matrix), by_eta, eta, variance, by_beta


def population_mean(fit: FittedModel, wanted: PredictedRows, covariance: Covariance) -> tuple[Array, Array]:
    """The (M,) marginal means of rows whose levels are all new, and their variances by the delta method."""
    return _integrated(fit, wanted, covariance)[:2]


def normal_moments(fit: FittedModel, wanted: PredictedRows, covariance: Covariance) -> Array:
    """(4, M) each row's own mean, predicted, and its error variance; then the same two for its eta."""
    mean, from_parameters, by_eta, eta, variance, by_beta = _integrated(fit, wanted, covariance)
    from_effects = spread_of_mean(fit.model.family.link, eta, variance, mean, by_eta)
    return np.array([mean, from_effects + from_parameters, eta, variance + quadratic_form(by_beta, covariance.matrix)])
