"""Henderson's mixed-model equations at the modes, solved without a dense inverse.

With G = Lambda Lambda', the matrix is [X, Z Lambda]' W [X, Z Lambda] + diag(0, I), which stays
regular when a variance is 0. Its random block is diagonal for one random intercept and sparse
otherwise, so only the p by p Schur complement is ever dense.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import ModelArrays, random_matrix
from pylme4gm.likelihood.quadrature.posterior_moments import summing_matrix

# These bound the memory: right-hand sides solved at a time, and the size of a dense gradient in u.
_SOLVE_COLUMNS = 64
_DENSE_CELLS = 4_000_000


class Henderson:
    """The factored equations, for the (N,) working weights W and each term's Lambda on lme4's scale.

    `ridge` is added to the coefficients' information in the orthonormal basis.
    """

    def __init__(self, model: ModelArrays, weights: Array, factors: Sequence[Array], ridge: float) -> None:
        self.model, self.factors = model, factors
        X = model.X @ model.basis
        WX = X * weights[:, None]
        self._is_diagonal = sum(term.width for term in model.terms) == 1
        if self._is_diagonal:
            term = model.terms[0]
            z, levels = term.values[:, 0] * factors[0][0, 0], len(term.levels)
            self._diagonal = 1 + np.bincount(term.codes, z * z * weights, levels)
            cross = np.array([np.bincount(term.codes, z * column, levels) for column in WX.T]).reshape(-1, levels).T
            self._solved_cross = cross / self._diagonal[:, None]
        elif model.terms:
            from pylme4gm.likelihood.estimation.sparse_factor import SparseFactor  # slow to import, and rarely needed

            Z = self._scaled_z([term.values for term in model.terms])
            precision = sparse.csc_matrix(Z.T @ (Z * weights[:, None]) + sparse.identity(Z.shape[1]))
            self._lu = SparseFactor(precision)
            cross = Z.T @ WX
            self._solved_cross = self._lu.solve(cross)
        else:
            cross = self._solved_cross = np.zeros((0, X.shape[1]))
        self._schur = X.T @ WX - cross.T @ self._solved_cross
        self._schur_inverse = np.linalg.inv(self._schur + ridge * np.eye(X.shape[1]))

    def _scaled_z(self, values: Sequence[Array]) -> sparse.csr_array:
        """Z Lambda, given each term's model matrix."""
        scaled = [z @ factor for z, factor in zip(values, self.factors, strict=True)]
        return random_matrix(self.model.terms, scaled, len(self.model.y))

    @property
    def beta_covariance(self) -> Array:
        """(p, p) beta's covariance with the variance parameters taken as known: lme4's vcov(use.hessian = FALSE)."""
        return self.model.basis @ self._schur_inverse @ self.model.basis.T

    @property
    def step_scale(self) -> Array:
        """(p, p) columns that each move beta by one standard error, or by a bounded step where that is huge."""
        return self.model.basis @ np.linalg.inv(np.linalg.cholesky(self._schur + 0.1 * np.eye(len(self._schur)))).T

    def covariance(self, by_beta: Array, by_row: Array, group: Array, values: Sequence[Array]) -> Array:
        """(Q, Q) the prediction covariance of Q functions of (beta, b), by the paper's Lemma 3.1.

        `by_beta` is their (Q, p) gradient in beta. Each row belongs to the function `group`, whose derivative in that
        row's Z b is `by_row`; both are (N,). `values` holds each term's model matrix for those rows. See
        docs/methods.md, "Conditional means".
        """
        count, terms = len(by_beta), self.model.terms
        if not terms:
            return by_beta @ self.beta_covariance @ by_beta.T
        if self._is_diagonal and count * len(self._diagonal) <= _DENSE_CELLS:
            cells, z = group * len(self._diagonal) + terms[0].codes, values[0][:, 0] * self.factors[0][0, 0]
            by_u = np.bincount(cells, by_row * z, count * len(self._diagonal)).reshape(count, -1)
            from_u = by_u / self._diagonal @ by_u.T
        else:
            by_u = summing_matrix(group, by_row, count).tocsr() @ self._scaled_z(values)
            if self._is_diagonal:
                from_u = ((by_u * (1 / self._diagonal)) @ by_u.T).toarray()
            else:
                starts = range(0, count, _SOLVE_COLUMNS)
                from_u = np.hstack([by_u @ self._lu.solve(by_u[k : k + _SOLVE_COLUMNS, :].toarray().T) for k in starts])
        adjusted = by_beta @ self.model.basis - by_u @ self._solved_cross
        return from_u + adjusted @ self._schur_inverse @ adjusted.T
