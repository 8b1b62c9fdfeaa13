"""Fit.icc: the correlation of two rows that share a level. docs/prediction.md has the definitions."""

import math

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, check_choice
from pylme4gm.families import Link
from pylme4gm.likelihood.design.nesting import parents
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.random_effects import cholesky_factors
from pylme4gm.postfit.row_moments import normal_integral, spread_of_mean

# The variance of the error whose threshold gives each binomial link.
_LATENT_ERRORS = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}
_NORMAL_STEP, _LINK_STEP = 0.75, 0.35  # of the trapezoid rule, in a shared effect's SDs and in eta
_REACH = 8  # in SDs
_CHUNK = 4096


def _term_variances(fit: FittedModel) -> list[Array]:
    """Each term's (N,) variances of its part of eta."""
    pairs = zip(fit.model.terms, cholesky_factors(fit), strict=True)
    return [np.square(term.values @ factor).sum(axis=1) for term, factor in pairs]


def _shared_variances(fit: FittedModel, variances: list[Array]) -> dict[str, Array]:
    """For each grouping factor, the (N,) variance of its own terms and of those on the factors that hold it."""
    terms = fit.model.terms
    return {
        factor.name: np.sum(
            [
                part
                for term, part in zip(terms, variances, strict=True)
                if parents(factor.codes, term.codes) is not None
            ],
            axis=0,
        )
        for factor in terms
    }


def _latent_error(fit: FittedModel, eta: Array, total: Array) -> float:
    """The variance of a row's own error on the link scale.

    For counts it is the lognormal approximation of Nakagawa, Johnson and Schielzeth (2017), at the mean count.
    """
    if fit.model.family.is_binomial:
        return _LATENT_ERRORS[fit.model.link_name]
    return math.log1p(1 / float(np.exp(eta + total / 2).mean()) + 1 / fit.estimates.size)


def _covariance(link: Link, eta: Array, shared: Array, total: Array) -> Array:
    """(n,) the covariance of two responses at this eta, whose random parts have `shared` of their `total` variance."""
    if link.name == "log":
        return np.asarray(np.exp(2 * eta + total) * np.expm1(shared))
    if np.array_equal(shared, total):
        return spread_of_mean(link, eta, total, *normal_integral(link, eta, total)[:2])
    step = 1 / math.hypot(1 / _NORMAL_STEP, math.sqrt(shared.max()) / _LINK_STEP)
    z = step * np.arange(-math.ceil(_REACH / step), math.ceil(_REACH / step) + 1)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    covariance = np.empty(len(eta))
    for rows in np.array_split(np.arange(len(eta)), len(eta) // _CHUNK + 1):
        given_shared = eta[rows, None] + np.sqrt(shared[rows, None]) * z
        unshared = np.repeat(np.maximum(total[rows] - shared[rows], 0), len(z))
        means = normal_integral(link, given_shared.ravel(), unshared)[0].reshape(given_shared.shape)
        covariance[rows] = np.square(means - (means @ weights)[:, None]) @ weights
    return covariance


def _response_variance(fit: FittedModel, eta: Array, total: Array) -> Array:
    """(N,) the variance of a count, or of one trial, over all the random effects."""
    mean = normal_integral(fit.model.family.link, eta, total)[0]
    if fit.model.family.is_binomial:
        return mean * (1 - mean)
    return np.asarray(mean + mean**2 * (np.expm1(total) + np.exp(total) / fit.estimates.size))


def icc(fit: FittedModel, scale: str) -> pd.Series:
    """The intraclass correlation of each grouping factor, given the covariates and pooled over the fitted rows."""
    check_choice("scale", scale, ("latent", "response"))
    model, variances = fit.model, _term_variances(fit)
    if not variances:
        raise DataError("icc needs a grouping factor, and this model has no random term. Add one, as in (1 | id).")
    eta, total = model.offset + model.X @ fit.estimates.beta, np.sum(variances, axis=0)
    covariances = _shared_variances(fit, variances)
    if scale == "latent":
        variance = total + _latent_error(fit, eta, total)
    else:
        variance = _response_variance(fit, eta, total)
        covariances = {name: _covariance(model.family.link, eta, part, total) for name, part in covariances.items()}
    correlations = {name: model.trials @ part / (model.trials @ variance) for name, part in covariances.items()}
    return pd.Series(correlations, name="icc").rename_axis("group")
