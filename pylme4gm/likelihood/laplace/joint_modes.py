"""The conditional modes of all the random effects together, by Newton's method on the penalized log-likelihood."""

from typing import NamedTuple

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.laplace.blocked_cholesky import BlockedCholesky
from pylme4gm.likelihood.laplace.random_design import RandomDesign

_ITERATIONS = 200
# On a step's length in conditional SDs. The determinant is not stationary at the modes, and gradients are differenced.
_TOLERANCE = 1e-9
_ROUNDING = 1e-4  # a step this short that a fresh factor does not halve is rounding error
_SLOW = 0.1  # a factor is kept while each step is at most this share of the one before


class Joint(NamedTuple):
    """The penalized log-likelihood at the (q,) spherical effects u, with the rows' (N,) eta, scores and curvatures."""

    u: Array
    penalized: float
    eta: Array
    score: Array
    curvature: Array


class PenalizedLikelihood:
    """The rows' kernels less u'u / 2, for the (N,) fixed part of eta and a symmetric (D, D) root of the covariance."""

    def __init__(self, model: ModelArrays, design: RandomDesign, fixed: Array, root: Array, alpha: float) -> None:
        self.model, self.design, self.fixed, self.root, self.alpha = model, design, fixed, root, alpha
        self.A = root @ design.values

    def to_rows(self, u: Array) -> Array:
        """A u."""
        return self.design.matrix @ self.design.scaled(self.root, u)

    def to_effects(self, by_row: Array) -> Array:
        """A' times the (N,) or (N, k) `by_row`."""
        return self.design.scaled(self.root, self.design.transposed @ by_row)

    def at(self, u: Array) -> Joint:
        model, eta = self.model, self.fixed + self.to_rows(u)
        kernel, score, curvature = model.family.kernel(model.y, model.trials, eta, self.alpha)
        return Joint(u, float(kernel.sum() - u @ u / 2), eta, score, curvature)

    def factor(self, weights: Array) -> BlockedCholesky:
        return BlockedCholesky(self.design, self.A, weights)

    def _uphill(self, joint: Joint, step: Array, length: float) -> Joint | None:
        """The first of ever shorter shares of `step` that is no lower. A short step's gain is lost in rounding."""
        for halvings in range(40):
            proposal = self.at(joint.u + step / 2**halvings)
            if length < 0.01 or proposal.penalized >= joint.penalized - 1e-14 * abs(joint.penalized):
                return proposal
        return None

    def maximum(self, start: Array, factor: BlockedCholesky | None) -> Joint:
        """The joint density at the modes. `factor` is one from parameters nearby, to use for as long as it serves.

        Raises `LinAlgError` if they cannot be found.
        """
        joint, previous_length = self.at(start), np.inf
        for _ in range(_ITERATIONS):
            gradient = self.to_effects(joint.score) - joint.u
            length = np.inf
            if factor is not None:
                step = factor.solve(gradient)
                length = abs(float(step @ gradient)) ** 0.5
            if length < _TOLERANCE:
                return joint
            if factor is None or not length <= _SLOW * previous_length:
                factor = self.factor(joint.curvature)
                step = factor.solve(gradient)
                length = abs(float(step @ gradient)) ** 0.5
                if previous_length / 2 < length < _ROUNDING:
                    return joint
            higher = self._uphill(joint, step, length)
            if higher is None:
                break
            joint, previous_length = higher, length
        raise np.linalg.LinAlgError("The conditional modes were not found.")
