"""Henderson's mixed-model equations at the modes, solved without a dense inverse.

With G = Lambda Lambda', the matrix is [X, Z Lambda]' W [X, Z Lambda] + diag(0, I), which stays
regular when a variance is 0. Its random block is diagonal for one random intercept and sparse
otherwise, so only the p by p Schur complement is ever dense.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pylme4gm.families import Array
from pylme4gm.likelihood.arrays import Model

_SOLVE_COLUMNS = 64


class Henderson:
    def __init__(self, model: Model, weights: Array, factors: Sequence[Array], ridge: float) -> None:
        self.model, self.factors = model, factors
        X = model.X @ model.basis
        weighted = X * weights[:, None]
        Z = self.scaled_z([term.values for term in model.terms])
        if model.is_scalar:
            self._diagonal = 1 + (Z * Z).T @ weights
        else:
            from scipy.sparse.linalg import splu  # slow to import, and rarely needed

            block = sparse.csc_matrix(Z.T @ (Z * weights[:, None]) + sparse.identity(Z.shape[1]))
            self._lu = splu(block, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        cross = Z.T @ weighted
        self._solved_cross = cross / self._diagonal[:, None] if model.is_scalar else self._lu.solve(cross)
        self._schur = X.T @ weighted - cross.T @ self._solved_cross
        self._inverse = np.linalg.inv(self._schur + ridge * np.eye(X.shape[1]))

    def scaled_z(self, values: Sequence[Array]) -> sparse.csr_array:
        """Z Lambda, given each term's model matrix."""
        blocks = [
            term.matrix(own @ factor) for term, own, factor in zip(self.model.terms, values, self.factors, strict=True)
        ]
        return blocks[0] if len(blocks) == 1 else sparse.csr_array(sparse.hstack(blocks))

    @property
    def beta_covariance(self) -> Array:
        """With the variance parameters taken as known: lme4's vcov(use.hessian = FALSE)."""
        return self.model.basis @ self._inverse @ self.model.basis.T

    @property
    def step_scale(self) -> Array:
        """Columns that each move beta by one standard error, or by a bounded step where that is huge."""
        return self.model.basis @ np.linalg.inv(np.linalg.cholesky(self._schur + 0.1 * np.eye(len(self._schur)))).T

    def covariance(self, by_beta: Array, by_u: sparse.csr_array) -> Array:
        """Of the Q quantities with gradients (Q, p) in beta and (Q, q) in the spherical effects."""
        if self.model.is_scalar:
            random = ((by_u * (1 / self._diagonal)) @ by_u.T).toarray()
        else:
            starts = range(0, by_u.shape[0], _SOLVE_COLUMNS)
            random = np.hstack([by_u @ self._lu.solve(by_u[k : k + _SOLVE_COLUMNS, :].toarray().T) for k in starts])
        fixed = by_beta @ self.model.basis - by_u @ self._solved_cross
        return random + fixed @ self._inverse @ fixed.T
