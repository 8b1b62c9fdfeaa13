"""The checks' statistics and the parameters' scores, for R responses at once.

Each statistic approximates the score for its fault: a sum of terms whose posterior means, given the data, average
zero. Such a sum keeps its mean when subjects drop out because of earlier responses, as a plain count would not.
"""

from typing import NamedTuple

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.families import rising_terms, size_kernel
from pylme4gm.likelihood.design.factor_effects import FactorEffects
from pylme4gm.likelihood.estimation.batched_modes import joint_modes
from pylme4gm.likelihood.estimation.newton import SINGULAR
from pylme4gm.model.overdispersion import dispersion_ratio
from pylme4gm.postfit.ordered_model import OrderedModel

FEWEST_LEVELS = 5  # for a skewness and a kurtosis
_TINY = 1e-300


class Statistics(NamedTuple):
    """Arrays whose last axis is that of the R responses."""

    dispersion: Array
    excess_zeros: Array
    """The zeros, less those expected at the modes."""
    correlation: Array
    """Of neighbouring Pearson residuals."""
    excess_correlation: Array
    """The same, less the negative correlation that estimating a subject's effects brings."""
    shapes: Array
    """(effects, 2, R) the skewness and kurtosis of each of `shaped_effects`."""
    coefficients: Array
    """(p, R) the change in the coefficients, which stands for their scores."""
    variance_scores: Array
    """(t, R) in the cells of each term's covariance, and in 1 / size if that is asked for."""


def shaped_effects(model: OrderedModel) -> list[tuple[int, int]]:
    """The factor and column of each random effect that has a variance, and enough levels to show a shape."""
    return [
        (position, column)
        for position, factor in enumerate(model.design.factors)
        for column in range(len(factor.columns))
        if factor.levels >= FEWEST_LEVELS and factor.root[column, column] >= SINGULAR
    ]


def _shape(modes: Array, reliability: Array) -> Array:
    """(2, R) the posterior means of the third and fourth Hermite polynomials, from the levels' (L, R) modes.

    The modes are scaled to their expected size, and asinh draws in the statistics' long tails.
    """
    share = reliability / np.maximum(reliability.mean(axis=0), _TINY)
    centred = modes - share * modes.mean(axis=0)
    scaled = centred / np.maximum(np.sqrt(np.mean(centred**2, axis=0)), _TINY)
    square, share_squared = scaled**2, share**2
    third = np.sum(scaled * (square - 3 * share), axis=0)
    fourth = np.sum(square * (square - 6 * share) + 3 * share_squared, axis=0)
    variances = [6 * np.sum(share_squared * share, axis=0), 24 * np.sum(share_squared**2, axis=0)]
    return np.arcsinh(np.array([third, fourth]) / np.sqrt(np.maximum(variances, _TINY)) / 2)


def _covariance_scores(factor: FactorEffects, score: Array, information: Array) -> list[Array]:
    """The (R,) scores in the cells of G, which unlike those in Lambda do not vanish at a variance of 0."""
    totals = [factor.by_level(z, score) for z in factor.z.T]
    cells = zip(*np.tril_indices(len(totals)), strict=True)
    return [
        np.sum(totals[j] * totals[k] - information[:, :, j, k], axis=0) for j, k in cells if j == k or factor.root[j, k]
    ]


def _size_score(y: Array, eta: Array, alpha: float, weighted_leverage: Array) -> Array:
    """(R,) Laplace's score in 1 / size."""
    by_row = rising_terms(y, alpha)[1] + size_kernel(y, eta.copy(), alpha, False)[2]
    return np.sum(by_row + weighted_leverage / 2, axis=0)


def statistics(model: OrderedModel, y: Array, start: Array, neighbours: Array, free_size: bool) -> Statistics:
    """The statistics of the (N, R) responses, each at its own modes of the coefficients and the random effects.

    The search for those begins at the (q, R) `start`. `neighbours` is (2, pairs): rows that follow one another.
    """
    design, (family, trials, fixed, alpha), (earlier, later) = model.design, model.rows, neighbours
    modes = joint_modes(design, model.rows, y, start)
    eta = fixed + design.to_rows(modes)
    score, weights = family.kernel(y, trials, eta, alpha)[1], family.weight(trials, eta, alpha)

    # With H the hat matrix of the random effects, `unexplained` is the diagonal of I - H, one factor at a time.
    # `shared` is the conditional covariance of two neighbours' eta. It gives their residuals a correlation, -`induced`.
    unexplained, shared = np.ones(y.shape), np.zeros((len(earlier), y.shape[1]))
    explained: list[Array] = []
    scores = []
    for factor in design.factors:
        information = factor.marginal_information(weights)
        with_others_held = factor.explained(information)
        unexplained *= 1 - weights * factor.predictor_covariance(with_others_held, slice(None), slice(None))
        shared += factor.predictor_covariance(with_others_held, earlier, later)
        if explained:  # a site's rows tell far less of its effect than they would if its subjects' effects were known
            absorbed = factor.absorbed_information(design.factors[0], explained[0], weights)
            information = factor.marginal_information(weights, absorbed)
        explained.append(factor.explained(information))
        scores += _covariance_scores(factor, score, information)
    leverage = 1 - unexplained
    if free_size:
        scores.append(_size_score(y, eta, alpha, weights * leverage))

    root_weights = np.sqrt(np.maximum(weights, _TINY))
    pearson = score / root_weights
    before, after = pearson[earlier], pearson[later]
    lengths = np.sqrt(np.sum(before**2, axis=0) * np.sum(after**2, axis=0))
    correlation = np.sum(before * after, axis=0) / np.maximum(lengths, _TINY)
    induced = np.sum(root_weights[earlier] * root_weights[later] * shared, axis=0)
    induced /= np.maximum(np.sum(unexplained[earlier] + unexplained[later], axis=0) / 2, _TINY)

    dispersion = excess_zeros = np.zeros(y.shape[1])
    if not family.is_binomial or trials.max() > 1:
        dispersion = dispersion_ratio(family, y, trials, eta, alpha, leverage)[0]
        excess_zeros = np.sum((y == 0) - np.exp(family.kernel(np.zeros((1, 1)), trials, eta, alpha)[0]), axis=0)
    by_factor = design.by_factor(modes)
    shapes = [_shape(by_factor[k][j], explained[k][j, j]) for k, j in shaped_effects(model)]
    return Statistics(
        dispersion,
        excess_zeros,
        correlation,
        correlation + induced,
        np.reshape(shapes, (len(shapes), 2, y.shape[1])),
        modes[: design.p],
        np.reshape(scores, (len(scores), y.shape[1])),
    )
