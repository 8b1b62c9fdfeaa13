"""The model without its random effects: a start for the optimum, and the test for separation."""

from dataclasses import dataclass

import numpy as np

from pylme4gm.families import FAMILIES, Array
from pylme4gm.likelihood.arrays import Model

_ITERATIONS = 100
_GAIN_TOLERANCE = 1e-7
# Newton's method moves a separated row's logit or log by about 1 at every step, for ever.
_STILL_MOVING = 0.1
_CHUNK = 16_384


@dataclass(frozen=True)
class PlainFit:
    gamma: Array
    """Under the canonical link, in the model's orthogonal basis."""
    escape: Array | None
    """A direction of beta along which the likelihood rises without end, if there is one."""


def _solved(information: Array, gradient: Array) -> Array:
    try:
        return np.linalg.solve(information, gradient)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(information, gradient, rcond=1e-15)[0]


def plain_fit(model: Model) -> PlainFit:
    """Separation does not depend on the link, so the canonical one serves for all."""
    family = FAMILIES["binomial"]["logit"] if model.family.is_binomial else FAMILIES["poisson"]["log"]
    p = len(model.names)
    X = model.X @ model.basis
    chunks = [slice(start, start + _CHUNK) for start in range(0, len(X), _CHUNK)]

    def newton(gamma: Array) -> tuple[float, Array, Array]:
        loglik, gradient, information = 0.0, np.zeros(p), np.eye(p) * 1e-12
        for rows in chunks:
            value, first, second = family.kernel(
                model.y[rows], model.trials[rows], model.offset[rows] + X[rows] @ gamma, 0
            )
            loglik += value.sum()
            gradient += first @ X[rows]
            information += X[rows].T @ (X[rows] * second[:, None])
        return loglik, gradient, _solved(information, gradient)

    guess = family.link.link((model.y + 0.5) / (model.trials + family.is_binomial))
    gamma = (guess - model.offset) @ X / len(X)
    if p == 0:
        return PlainFit(gamma, None)
    loglik, gradient, step = newton(gamma)
    start, settled = gamma, 0
    for _ in range(_ITERATIONS):
        # A few steps past convergence, a finite optimum leaves nothing moving, even at an outlying x.
        settled += bool(gradient @ step < _GAIN_TOLERANCE)
        if settled > 2 or np.abs(X @ step).max() < _STILL_MOVING / 100:
            break
        length = min(1.0, float((5 + np.linalg.norm(gamma)) / np.linalg.norm(step)))
        while (trial := newton(gamma + length * step))[0] < loglik - 1e-12 * abs(loglik) and length > 1e-6:
            length /= 2
        if gradient @ step > 0.1:
            start = gamma + length * step  # stops short of the far-out values that separation leads to
        gamma = gamma + length * step
        loglik, gradient, step = trial
    escape = model.basis @ step
    return PlainFit(start, escape) if separated(model.X, escape).any() else PlainFit(gamma, None)


def separated(X: Array, escape: Array | None) -> Array:
    """The rows whose predicted mean runs to a boundary."""
    return np.zeros(len(X), dtype=bool) if escape is None else np.abs(X @ escape) > _STILL_MOVING
