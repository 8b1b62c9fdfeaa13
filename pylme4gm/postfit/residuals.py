"""A fit's residuals: lme4's three kinds at the conditional modes, and randomized quantile residuals."""

import numpy as np
import pandas as pd
from scipy import special

from pylme4gm.arrays import Array
from pylme4gm.errors import check_choice, warn
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.random_effects import linear_predictor
from pylme4gm.model.overdispersion import response_moments
from pylme4gm.postfit.draw_order import default_draw_order
from pylme4gm.postfit.ordered_model import OrderedModel, ordered_model
from pylme4gm.randomness import generator

_SWEEPS = 40  # of Metropolis steps, after a start that is already close
_STEP = 2.4  # in conditional SDs: the quickest random walk in one dimension


def _moments_at_modes(fit: FittedModel) -> tuple[Array, Array]:
    return response_moments(fit.model.family, fit.model.trials, linear_predictor(fit), 1 / fit.estimates.size)[:2]


def _response(fit: FittedModel) -> Array:
    """The response less its fitted value, per trial."""
    return fit.model.response_for_r()["y"] - fit.model.family.link.inverse(linear_predictor(fit))


def _pearson(fit: FittedModel) -> Array:
    mean, variance = _moments_at_modes(fit)
    return (fit.model.y - mean) / np.sqrt(np.maximum(variance, 1e-300))


def _deviance(fit: FittedModel) -> Array:
    y, trials, size, mean = fit.model.y, fit.model.trials, fit.estimates.size, _moments_at_modes(fit)[0]
    half = special.kl_div(y, mean)
    if fit.model.family.is_binomial:
        half += special.kl_div(trials - y, np.maximum(trials - mean, 1e-16 * trials))
    elif np.isfinite(size):
        half -= (y + size) * np.log1p((y - mean) / (mean + size)) - (y - mean)
    return np.sign(y - mean) * np.sqrt(2 * np.maximum(half, 0))


def _posterior_predictor(model: OrderedModel, rng: np.random.Generator) -> Array:
    """(N, 1) the linear predictor at one draw of the random effects from their posterior.

    A draw from Laplace's normal approximation is made exact by Metropolis steps, for a factor's levels all at once.
    """
    design, (family, trials, fixed, alpha) = model.design, model.rows
    weights = family.weight(trials, fixed + design.to_rows(model.modes), alpha)
    noise = design.to_effects(np.sqrt(weights) * rng.standard_normal(weights.shape))
    effects = model.modes + design.solve(weights, noise + rng.standard_normal(noise.shape), 1e-6)
    steps = design.by_factor(_STEP / np.sqrt(design.information_diagonal(weights)))
    eta = fixed + design.to_rows(effects)
    kernel = family.kernel(model.y, trials, eta, alpha)[0]
    for _ in range(_SWEEPS):
        for factor, factor_effects, factor_steps in zip(design.factors, design.by_factor(effects), steps, strict=True):
            for loading, u, step in zip(factor.loadings.T, factor_effects, factor_steps, strict=True):
                move = step * rng.standard_normal(u.shape)
                moved_eta = eta + loading[:, None] * move[factor.codes]
                moved_kernel = family.kernel(model.y, trials, moved_eta, alpha)[0]
                gain = np.bincount(factor.codes, (moved_kernel - kernel)[:, 0])[:, None] - move * (u + move / 2)
                is_taken = gain > -rng.standard_exponential(u.shape)
                u += move * is_taken
                is_moved = is_taken[factor.codes]
                eta, kernel = np.where(is_moved, moved_eta, eta), np.where(is_moved, moved_kernel, kernel)
    return eta


def _distribution_function(model: OrderedModel, eta: Array, counts: Array) -> Array:
    """(N, 1) the chance of at most these counts, which may be -1."""
    family, trials, _, alpha = model.rows
    mean, at_least_zero = family.link.inverse(eta), np.maximum(counts, 0)
    if family.is_binomial:
        below = np.where(counts < trials, 1 - special.betainc(at_least_zero + 1, trials - counts, mean), 1)
    elif alpha:
        below = 1 - special.betainc(at_least_zero + 1, 1 / alpha, alpha * mean / (1 + alpha * mean))
    else:
        below = special.gammaincc(at_least_zero + 1, mean)
    return np.where(counts < 0, 0, below)


def _quantile(fit: FittedModel, rng: np.random.Generator) -> Array:
    """Dunn and Smyth's residuals, on (0, 1).

    The data and a posterior draw of the effects are together a draw from the model, so these are independent and
    uniform. At the modes, which follow the data, they would be too close to one half.
    """
    order = default_draw_order(fit)
    model = ordered_model(fit, order, free_coefficients=False)
    eta = _posterior_predictor(model, rng) if fit.model.terms else model.rows.fixed
    low, high = (_distribution_function(model, eta, counts)[:, 0] for counts in (model.y - 1, model.y))
    uniform = np.empty(len(low))
    uniform[order.rows] = low + (high - low) * rng.random(len(low))
    return np.clip(uniform, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)  # so that each has a normal quantile


_AT_MODES = {"response": _response, "pearson": _pearson, "deviance": _deviance}


def residuals(fit: FittedModel, kind: str, rng: object) -> pd.Series:
    """The residuals of this kind, by the index of the rows used."""
    check_choice("kind", kind, [*_AT_MODES, "quantile"])
    if kind != "quantile" and rng is not None:
        warn([f'rng has no effect on {kind} residuals. Only kind="quantile" is random.'])
    values = _quantile(fit, generator(rng)) if kind == "quantile" else _AT_MODES[kind](fit)
    return pd.Series(values, index=fit.data.index, name=kind)
