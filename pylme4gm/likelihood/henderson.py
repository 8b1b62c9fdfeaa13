"""Henderson's mixed-model equations at the modes, solved without a dense inverse.

With G = Lambda Lambda', the matrix is [X, Z Lambda]' W [X, Z Lambda] + diag(0, I), which stays
regular when a variance is 0. Its random block is diagonal for one random intercept and sparse
otherwise, so only the p by p Schur complement is ever dense.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pylme4gm.families import Array
from pylme4gm.likelihood.arrays import Model, random_matrix

_SOLVE_COLUMNS = 64
_DENSE_CELLS = 4_000_000


class Henderson:
    def __init__(self, model: Model, weights: Array, factors: Sequence[Array], ridge: float) -> None:
        self.model, self.factors = model, factors
        X = model.X @ model.basis
        weighted = X * weights[:, None]
        self._is_diagonal = sum(term.width for term in model.terms) == 1
        if self._is_diagonal:
            term = model.terms[0]
            z, count = term.values[:, 0] * factors[0][0, 0], len(term.levels)
            self._diagonal = 1 + np.bincount(term.codes, z * z * weights, count)
            cross = np.array([np.bincount(term.codes, z * each, count) for each in weighted.T]).reshape(-1, count).T
            self._solved_cross = cross / self._diagonal[:, None]
        elif model.terms:
            from scipy.sparse.linalg import splu  # slow to import, and rarely needed

            Z = self.scaled_z([term.values for term in model.terms])
            block = sparse.csc_matrix(Z.T @ (Z * weights[:, None]) + sparse.identity(Z.shape[1]))
            self._lu = splu(block, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            cross = Z.T @ weighted
            self._solved_cross = self._lu.solve(cross)
        else:
            cross = self._solved_cross = np.zeros((0, X.shape[1]))
        self._schur = X.T @ weighted - cross.T @ self._solved_cross
        self._inverse = np.linalg.inv(self._schur + ridge * np.eye(X.shape[1]))

    def scaled_z(self, values: Sequence[Array]) -> sparse.csr_array:
        """Z Lambda, given each term's model matrix."""
        scaled = [own @ factor for own, factor in zip(values, self.factors, strict=True)]
        return random_matrix(self.model.terms, scaled, len(self.model.y))

    @property
    def beta_covariance(self) -> Array:
        """With the variance parameters taken as known: lme4's vcov(use.hessian = FALSE)."""
        return self.model.basis @ self._inverse @ self.model.basis.T

    @property
    def step_scale(self) -> Array:
        """Columns that each move beta by one standard error, or by a bounded step where that is huge."""
        return self.model.basis @ np.linalg.inv(np.linalg.cholesky(self._schur + 0.1 * np.eye(len(self._schur)))).T

    def covariance(self, by_beta: Array, by_row: Array, group: Array, values: Sequence[Array]) -> Array:
        """Of Q quantities, with gradients (Q, p) in beta. Each row adds `by_row` times its Z b to its `group`'s."""
        count, terms = len(by_beta), self.model.terms
        if not terms:
            return by_beta @ self.beta_covariance @ by_beta.T
        if self._is_diagonal and count * len(self._diagonal) <= _DENSE_CELLS:
            cells, z = group * len(self._diagonal) + terms[0].codes, values[0][:, 0] * self.factors[0][0, 0]
            by_u = np.bincount(cells, by_row * z, count * len(self._diagonal)).reshape(count, -1)
            random = by_u / self._diagonal @ by_u.T
        else:
            summing = sparse.csc_array((by_row, group, np.arange(len(group) + 1)), shape=(count, len(group)))
            by_u = summing.tocsr() @ self.scaled_z(values)
            if self._is_diagonal:
                random = ((by_u * (1 / self._diagonal)) @ by_u.T).toarray()
            else:
                starts = range(0, count, _SOLVE_COLUMNS)
                random = np.hstack([by_u @ self._lu.solve(by_u[k : k + _SOLVE_COLUMNS, :].toarray().T) for k in starts])
        fixed = by_beta @ self.model.basis - by_u @ self._solved_cross
        return random + fixed @ self._inverse @ fixed.T
