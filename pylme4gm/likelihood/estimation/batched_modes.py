"""The joint modes of the effects for R responses at once, with the variance parameters held.

Newton's steps are solved by conjugate gradients, so time and memory grow with the rows for any random terms. Arrays
have a column for each response. The q effects are spherical: each has the penalty u^2 / 2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.families import Family
from pylme4gm.likelihood.design.factor_effects import FactorEffects

_NEWTON_STEPS, _CONJUGATE_STEPS, _HALVINGS = 30, 60, 20
# On the gradient's squared length. The information is at least I, so it bounds the squared distance in standard errors.
_TOLERANCE = 0.1
_FORCING = 0.003  # the share of that squared length that one Newton step's equations may keep


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("qr,qr->r", left, right)


class SphericalDesign:
    """A = [X, Z Lambda], for an (N, p) X. Each factor's effects follow X's, column after column."""

    def __init__(self, X: Array, factors: Sequence[FactorEffects]) -> None:
        self.X, self.factors, self.p = X, factors, X.shape[1]
        rows = np.arange(len(X) + 1)
        blocks = [
            sparse.csr_array((loading, factor.codes, rows), shape=(len(X), factor.levels))
            for factor in factors
            for loading in factor.loadings.T
        ]
        self._Z = sparse.csr_array(sparse.hstack(blocks) if blocks else (len(X), 0))
        self._Z_transposed, self._squares = self._Z.T, (X.T**2, self._Z.power(2).T)
        self.q = self.p + self._Z.shape[1]

    def by_factor(self, effects: Array) -> list[Array]:
        """Each factor's (d, L, R) part of the (q, R) effects, as a view."""
        parts, start = [], self.p
        for factor in self.factors:
            end = start + factor.levels * len(factor.columns)
            parts.append(effects[start:end].reshape(len(factor.columns), factor.levels, -1))
            start = end
        return parts

    def to_rows(self, effects: Array) -> Array:
        """(N, R) A u."""
        total = self._Z @ effects[self.p :]
        total += self.X @ effects[: self.p]
        return total

    def to_effects(self, by_row: Array) -> Array:
        """(q, R) A' times the (N, R) values."""
        return np.vstack([self.X.T @ by_row, self._Z_transposed @ by_row])

    def information_diagonal(self, weights: Array) -> Array:
        """(q, R) the diagonal of A'WA + I."""
        return 1 + np.vstack([squares @ weights for squares in self._squares])

    def solve(self, weights: Array, right: Array, tolerance: Array | float) -> Array:
        """(q, R) (A'WA + I)^-1 times `right`, leaving at most `tolerance` of each column's squared length."""
        diagonal = self.information_diagonal(weights)
        solution, residual, direction = np.zeros_like(right), right.copy(), right / diagonal
        length = _dots(residual, direction)
        for _ in range(_CONJUGATE_STEPS):
            is_open = _dots(residual, residual) > tolerance
            if not is_open.any():
                break
            by_row = self.to_rows(direction)
            by_row *= weights
            image = self.to_effects(by_row) + direction
            step = np.divide(length, _dots(direction, image), out=np.zeros(len(length)), where=is_open)
            solution += step * direction
            residual -= step * image
            scaled = residual / diagonal
            previous, length = length, _dots(residual, scaled)
            direction = scaled + direction * np.divide(length, previous, out=np.zeros(len(length)), where=is_open)
        return solution


class Rows(NamedTuple):
    """What the responses share: the family, (N, 1) trials and fixed part of the linear predictor, and 1 / size."""

    family: Family
    trials: Array
    fixed: Array
    alpha: float


def joint_modes(design: SphericalDesign, rows: Rows, y: Array, start: Array) -> Array:
    """(q, R) the effects that maximise the penalized likelihood of each of the (N, R) responses."""

    def evaluate(responses: Array, effects: Array) -> tuple[Array, Array, Array]:
        eta = rows.fixed + design.to_rows(effects)
        kernel, score, curvature = rows.family.kernel(responses, rows.trials, eta, rows.alpha)
        return kernel.sum(axis=0) - _dots(effects, effects) / 2, design.to_effects(score) - effects, curvature

    modes, unsettled = start.copy(), np.arange(y.shape[1])
    penalized, gradient, curvature = evaluate(y, modes)
    for _ in range(_NEWTON_STEPS):
        is_open = _dots(gradient, gradient) > _TOLERANCE
        if not is_open.any():
            break
        if not is_open.all():
            unsettled, penalized = unsettled[is_open], penalized[is_open]
            y, gradient, curvature = (values.compress(is_open, axis=1) for values in (y, gradient, curvature))
        step = design.solve(curvature, gradient, np.maximum(_FORCING * _dots(gradient, gradient), _TOLERANCE / 2))
        floor = penalized - 1e-12 * np.abs(penalized)
        for _ in range(_HALVINGS):
            proposal = modes.take(unsettled, axis=1) + step
            penalized, gradient, curvature = evaluate(y, proposal)
            if (penalized >= floor).all():
                break
            step[:, ~(penalized >= floor)] /= 2
        modes[:, unsettled] = proposal
    return modes
