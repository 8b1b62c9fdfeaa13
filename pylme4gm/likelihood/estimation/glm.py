"""The GLM without the random effects, which gives the search its start and detects separation."""

from dataclasses import dataclass

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.families import FAMILIES
from pylme4gm.likelihood.design.model_arrays import ModelArrays

_ITERATIONS = 100
_GAIN_TOLERANCE = 1e-7  # on twice the log-likelihood that a step promises
# Newton's method moves a separated row's logit or log by about 1 at every step, for ever.
_STILL_MOVING = 0.1
_CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class GlmFit:
    """The GLM's coefficients, and the direction of separation if there is any."""

    gamma: Array
    """(p,) under the canonical link, in the model's orthonormal basis."""
    escape: Array | None
    """(p,) a direction of beta along which the likelihood rises without end, or None."""


def _newton_step(information: Array, gradient: Array) -> Array:
    """The Newton step, by least squares where separation has made the information singular."""
    try:
        return np.linalg.solve(information, gradient)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(information, gradient, rcond=1e-15)[0]


def fit_without_effects(model: ModelArrays) -> GlmFit:
    """The GLM fitted by Newton's method with step halving.

    Separation does not depend on the link, so the canonical one serves for all.
    """
    family = FAMILIES["binomial"]["logit"] if model.family.is_binomial else FAMILIES["poisson"]["log"]
    p = len(model.names)
    X = model.X @ model.basis
    chunks = [slice(start, start + _CHUNK_ROWS) for start in range(0, len(X), _CHUNK_ROWS)]

    def evaluate(gamma: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient and the Newton step."""
        loglik, gradient, information = 0.0, np.zeros(p), np.eye(p) * 1e-12
        for rows in chunks:
            eta = model.offset[rows] + X[rows] @ gamma
            density, score, curvature = family.kernel(model.y[rows], model.trials[rows], eta, 0)
            loglik += density.sum()
            gradient += score @ X[rows]
            information += X[rows].T @ (X[rows] * curvature[:, None])
        return loglik, gradient, _newton_step(information, gradient)

    empirical_eta = family.link.link((model.y + 0.5) / (model.trials + family.is_binomial))
    gamma = (empirical_eta - model.offset) @ X / len(X)
    if p == 0:
        return GlmFit(gamma, None)
    loglik, gradient, step = evaluate(gamma)
    moderate_gamma, converged_steps = gamma, 0
    for _ in range(_ITERATIONS):
        # A few steps past convergence, a finite optimum leaves nothing moving, even at an outlying x.
        converged_steps += bool(gradient @ step < _GAIN_TOLERANCE)
        if converged_steps > 2 or np.abs(X @ step).max() < _STILL_MOVING / 100:
            break
        share = min(1.0, float((5 + np.linalg.norm(gamma)) / np.linalg.norm(step)))
        while (proposal := evaluate(gamma + share * step))[0] < loglik - 1e-12 * abs(loglik) and share > 1e-6:
            share /= 2
        if gradient @ step > 0.1:
            moderate_gamma = gamma + share * step  # stops short of the far-out values that separation leads to
        gamma = gamma + share * step
        loglik, gradient, step = proposal
    escape = model.basis @ step
    return GlmFit(moderate_gamma, escape) if separated(model.X, escape).any() else GlmFit(gamma, None)


def separated(X: Array, escape: Array | None) -> Array:
    """(N,) whether each row's predicted mean runs to a boundary along the direction `escape`."""
    return np.zeros(len(X), dtype=bool) if escape is None else np.abs(X @ escape) > _STILL_MOVING
