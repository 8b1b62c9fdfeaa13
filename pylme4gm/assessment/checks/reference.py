"""The statistics' distribution under the fitted model, allowing for the estimation of its parameters.

Every array's last axis has the data first, and then the replicates.
"""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.assessment.checks.statistics import Statistics, statistics
from pylme4gm.postfit.ordered_model import OrderedModel
from pylme4gm.postfit.simulation import draw_given_predictor
from pylme4gm.progress import stages

_BLOCK_CELLS = 50_000  # rows times replicates in one step, so that the arrays stay in the processor's cache
_REPLICATES_PER_SCORE = 5
_UPPER_SHARE = 0.8  # of a test's level, for the side that makes intervals too short


def simulated_statistics(
    model: OrderedModel, neighbours: Array, free_size: bool, replicates: int, rng: np.random.Generator
) -> Statistics:
    """The statistics of the data, and of responses drawn with new random effects."""
    design, (family, trials, fixed, alpha) = model.design, model.rows
    blocks, step = [statistics(model, model.y, model.modes, neighbours, free_size)], max(_BLOCK_CELLS // len(fixed), 1)
    with stages() as show:
        for done in range(0, replicates, step):
            show(f"Checking the fit: {done:,} of {replicates:,} replicates")
            effects = rng.standard_normal((design.q, min(step, replicates - done)))
            effects[: design.p] = 0
            y = draw_given_predictor(
                family, trials, fixed + design.to_rows(effects), 1 / alpha if alpha else np.inf, rng
            )
            blocks.append(statistics(model, y, effects, neighbours, free_size))
    return Statistics(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))


def _scores(model: OrderedModel, simulated: Statistics) -> Array:
    """(1 + replicates, k) the scores, as many as the replicates can bear.

    If the coefficients are too many, the level and the spread of the linear predictor stand for them.
    """
    coefficients, most = simulated.coefficients, len(simulated.dispersion) // _REPLICATES_PER_SCORE
    if len(coefficients) + len(simulated.variance_scores) > most:
        fixed = model.rows.fixed
        coefficients = np.hstack([np.ones_like(fixed), fixed]).T @ model.design.X @ coefficients
    return np.vstack([simulated.variance_scores, coefficients])[:most].T


class ScoreAdjustment:
    """Takes from a statistic the part that the parameters' scores predict, as Neyman's C(alpha) test does.

    The data's scores are near zero, because the model was fitted to them, and a replicate's are not. To first order,
    what is left is what a refit of each replicate would give.
    """

    def __init__(self, model: OrderedModel, simulated: Statistics) -> None:
        scores = _scores(model, simulated)
        scores = (scores - scores[1:].mean(axis=0)) / np.maximum(scores[1:].std(axis=0), 1e-12)
        self._regressors = np.column_stack([np.ones(len(scores)), scores])
        self._projection = np.linalg.pinv(self._regressors[1:], 1e-8)
        leverage = np.einsum("rk,kr->r", self._regressors[1:], self._projection)
        data_leverage = np.sum((self._regressors[0] @ self._projection) ** 2)
        self._inflation = np.append(1, np.sqrt((1 + data_leverage) / np.maximum(1 - leverage, 1e-6)))

    def excess(self, values: Array) -> Array:
        """The values' residuals from the replicates' regression on the scores, all with the variance of the data's."""
        return (values - values[..., 1:] @ self._projection.T @ self._regressors.T) * self._inflation


def upper_p_value(values: Array) -> float:
    """The share of the values, the data's among them, that are at least the data's."""
    return float(np.mean(values >= values[0] - 1e-12))


def two_sided_p_value(values: Array) -> float:
    """The least level at which the data's value is in a tail. The upper tail has four fifths of the level."""
    return min(upper_p_value(values) / _UPPER_SHARE, upper_p_value(-values) / (1 - _UPPER_SHARE), 1.0)
