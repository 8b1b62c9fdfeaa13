"""The variance of the responses over the model's, and the warning when it is clearly too large."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pylme4gm.arrays import Array
from pylme4gm.families import Family
from pylme4gm.likelihood.design.factor_effects import factor_effects
from pylme4gm.likelihood.quadrature.gauss_hermite import gauss_hermite
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.random_effects import linear_predictor, whitened_parameters, working_weights
from pylme4gm.rounding import significant

# Both must be passed. Below this ratio, standard errors are under 10% too small.
_CLEAR_RATIO, _CLEAR_P_VALUE = 1.2, 0.001
_NODES = 25


def response_moments(family: Family, trials: Array, eta: Array, alpha: float) -> tuple[Array, Array, Array]:
    """The mean and variance of each count given its linear predictor, and the variance's slope in the mean."""
    mean = family.link.inverse(eta)
    if family.is_binomial:
        return trials * mean, trials * mean * (1 - mean), 1 - 2 * mean
    return mean, mean * (1 + alpha * mean), 1 + 2 * alpha * mean


def dispersion_ratio(
    family: Family, y: Array, trials: Array, eta: Array, alpha: float, leverage: Array
) -> tuple[Array, Array]:
    """The responses' variance over the model's, for each column of the (N, R) arrays, and the rows' (N, R) weights.

    It is Pearson's statistic over its degrees of freedom, with two changes for small counts: each square loses the part
    that is linear in the residual, and is divided by the variance plus 1. A single trial says nothing of dispersion.
    """
    mean, variance, slope = response_moments(family, trials, eta, alpha)
    residual = y - mean
    weights = ((trials > 1) | (not family.is_binomial)) / (1 + variance)
    expected = variance * (1 - leverage)
    excess = np.einsum("nr,nr->r", weights, residual * (residual - slope) - expected)
    return 1 + excess / np.maximum(np.einsum("nr,nr->r", weights, expected), 1e-300), weights * variance


def _least_leverage(fit: FittedModel) -> Array:
    """(N, 1) the leverage of the factor with most effects, or without one the coefficients' average.

    It leaves the rest out, which understates the dispersion.
    """
    model = fit.model
    if not model.terms:
        return np.full((len(model.y), 1), model.X.shape[1] / len(model.y))
    factor = factor_effects(model.terms, whitened_parameters(fit), fit.estimates.theta)[0]
    weights, every_row = working_weights(fit)[:, None], slice(None)
    explained = factor.explained(factor.marginal_information(weights))
    return np.clip(weights * factor.predictor_covariance(explained, every_row, every_row), 0, 1)


def _posterior_excess(fit: FittedModel) -> float:
    """The numerator of `dispersion_ratio`, by quadrature over the first effect of the factor with most effects.

    With few trials and a large variance, a level's posterior is too skewed for its leverage to stand for it.
    """
    model, family, eta = fit.model, fit.model.family, linear_predictor(fit)[:, None]
    factor = factor_effects(model.terms, whitened_parameters(fit), fit.estimates.theta)[0]
    loading, y, trials = factor.loadings[:, 0], model.y[:, None], model.trials[:, None]
    mode = factor.by_level(loading, family.kernel(y, trials, eta, 0.0)[1])  # there the score equals the effect
    z, log_weights = gauss_hermite(_NODES)
    moves = z / np.sqrt(1 + factor.by_level(loading**2, working_weights(fit)[:, None]))
    eta = eta + loading[:, None] * moves[factor.codes]
    ones = np.ones(len(y))
    log_joint = factor.by_level(ones, family.kernel(y, trials, eta, 0.0)[0]) - (mode + moves) ** 2 / 2
    posterior = special.softmax(log_joint + log_weights, axis=1)
    mean, variance, slope = response_moments(family, trials, eta, 0.0)
    excess = ((y - mean) * (y - mean - slope) - variance) * (trials > 1) / (1 + variance)
    return float(np.vdot(posterior, factor.by_level(ones, excess)))


def _upper_tail(ratio: float, shares: Array, leverage: Array, variance: Array) -> float:
    """The chance of so large a ratio, from the gamma distribution with its first three cumulants for Poisson counts."""
    freedom = shares * (1 - leverage)
    second = 2 * np.vdot(freedom, shares)
    third = np.vdot(freedom * shares, 8 * shares + 4 / (1 + variance))
    shape = 4 * second**3 / third**2
    return float(special.gammaincc(shape, shape + (ratio - 1) * freedom.sum() * np.sqrt(shape / second)))


def dispersion_remedy(fit: FittedModel) -> str:
    """A sentence on what to do about overdispersion in a Poisson or binomial fit."""
    refit = "Use glmer_nb()"
    if fit.model.family.is_binomial:
        refit = "Add a random intercept with a level for each row (or use glmer_nb(), if events are rare)"
    if fit.structure.has_scores:
        return f'{refit}, or ask for covariance="sandwich" in the means and in coefficient_table().'
    return f'{refit}; covariance="sandwich" does not cover these random terms.'


def overdispersion(fit: FittedModel) -> Iterator[str]:
    """The warning for a Poisson or grouped binomial fit whose responses clearly vary more than it allows."""
    model = fit.model
    has_row_effects = any(len(term.levels) == len(model.y) for term in model.terms)
    if model.family.has_size or model.is_binary or has_row_effects or len(model.y) <= model.X.shape[1]:
        return
    y, trials, eta = model.y[:, None], model.trials[:, None], linear_predictor(fit)[:, None]
    leverage = _least_leverage(fit)
    (ratio,), shares = dispersion_ratio(model.family, y, trials, eta, 0.0, leverage)
    if ratio >= _CLEAR_RATIO and model.family.is_binomial and model.terms:
        ratio = min(ratio, 1 + _posterior_excess(fit) / np.vdot(shares, 1 - leverage))
    if not ratio >= _CLEAR_RATIO:
        return
    if _upper_tail(ratio, shares, leverage, response_moments(model.family, trials, eta, 0.0)[1]) < _CLEAR_P_VALUE:
        yield (
            f"Overdispersion: the responses vary {significant(ratio, 2)} times as much as the "
            f"{'binomial' if model.family.is_binomial else 'Poisson'} model allows, so its standard errors and "
            f"p-values may be far too small, except by the sandwich or the jackknife. {dispersion_remedy(fit)}"
        )
