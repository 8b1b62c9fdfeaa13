"""Responses drawn from a fitted model."""

import math

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.errors import check_choice, check_whole, warn
from pylme4gm.families import Family
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.random_effects import cholesky_factors, linear_predictor
from pylme4gm.postfit.draw_order import DrawOrder, default_draw_order
from pylme4gm.randomness import generator

_BLOCK_CELLS = 1_000_000  # replicates times rows in one step, which bounds the working memory
_LARGEST_MEAN = 1e18  # numpy's Poisson counts are 64-bit integers


def draw_given_predictor(family: Family, trials: Array, eta: Array, size: float, rng: np.random.Generator) -> Array:
    """Counts of events, in the shape of the linear predictor `eta`, against which `trials` broadcasts."""
    mean = family.link.inverse(eta)
    if family.is_binomial:
        is_binary = (trials == 1).all()
        return (rng.random(mean.shape) < mean if is_binary else rng.binomial(trials.astype(np.int64), mean)) * 1.0
    if math.isfinite(size):
        mean *= rng.gamma(size, 1 / size, mean.shape)
    return rng.poisson(np.minimum(mean, _LARGEST_MEAN)).astype(float)


def _new_predictors(fit: FittedModel, order: DrawOrder, replicates: int, rng: np.random.Generator) -> Array:
    """(replicates, N) linear predictors with new random effects, for the rows in `order`."""
    model = fit.model
    eta = np.tile((model.offset + model.X @ fit.estimates.beta)[order.rows], (replicates, 1))
    for term, factor, codes in zip(model.terms, cholesky_factors(fit), order.codes, strict=True):
        for loading in (term.values[order.rows] @ factor).T:
            eta += loading * rng.standard_normal((replicates, len(term.levels)))[:, codes]
    return eta


def draw_responses(fit: FittedModel, replicates: int, rng: np.random.Generator, effects: str = "new") -> Array:
    """(replicates, N) counts of events, as floats in the model's row order, with "new" effects or at the "modes"."""
    model, order = fit.model, default_draw_order(fit)
    responses = np.empty((replicates, len(model.y)))
    step = max(_BLOCK_CELLS // len(model.y), 1)
    for start in range(0, replicates, step):
        count = min(step, replicates - start)
        if effects == "new":
            eta = _new_predictors(fit, order, count, rng)
        else:
            eta = np.tile(linear_predictor(fit)[order.rows], (count, 1))
        drawn = draw_given_predictor(model.family, model.trials[order.rows], eta, fit.estimates.size, rng)
        responses[start : start + count, order.rows] = drawn
    return responses


def simulate(fit: FittedModel, replicates: int, rng: object, effects: str) -> pd.DataFrame:
    """Counts of events by the index of the rows used, in columns sim_1, sim_2 and so on."""
    replicates = check_whole("replicates", replicates, 1)
    check_choice("effects", effects, ("new", "modes"))
    if effects == "modes" and not fit.model.terms:
        warn(['effects="modes" has no effect, because the model has no random term.'])
    responses = draw_responses(fit, replicates, generator(rng), effects).astype(np.int64)
    return pd.DataFrame(responses.T, index=fit.data.index, columns=[f"sim_{k + 1}" for k in range(replicates)])
