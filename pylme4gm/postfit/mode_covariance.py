"""The conditional covariance of the random effects at their modes, for any structure: lme4's condVar and more.

With b = Lambda u it is the inverse of H = A'WA + I, where A = Z Lambda. The factor with most effects is called first.
Its block of H is block diagonal, so only the other effects' columns of the inverse are solved for. Effects that no
chain of rows links are independent, and share a solve: two nested intercepts need one, however many sites there are.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.random_effects import cholesky_factors, working_weights

_CELLS = 4_000_000  # of the inverse, at a time


class ModeCovariance:
    """H^-1 for q effects, D of them in each row. The first factor has `width` of those, and its effects come first."""

    def __init__(self, fit: FittedModel) -> None:
        terms, self._factors = fit.model.terms, cholesky_factors(fit)
        largest = max(terms, key=lambda term: len(term.levels) * term.width)
        first = [k for k, term in enumerate(terms) if term.name == largest.name]
        self._order = first + [k for k in range(len(terms)) if k not in first]
        self.width, self._levels = sum(terms[k].width for k in first), len(largest.levels)
        self._q1 = self.width * self._levels
        # A column's effects lie together, in the order of its levels.
        sizes = [len(terms[k].levels) for k in self._order for _ in terms[k].columns]
        self._starts, self.q = np.cumsum([0, *sizes[:-1]]), sum(sizes)
        self.fitted_rows = self.rows([term.values for term in terms], [term.codes for term in terms])
        self._weights = working_weights(fit)
        places, values = (part[: self.width] for part in self.fitted_rows)
        blocks = [[np.bincount(places[0], a * b * self._weights, self._levels) for a in values] for b in values]
        precision = np.array(blocks).T + np.eye(self.width)
        self._first_inverse = 1 / precision if self.width == 1 else np.linalg.inv(precision)
        if self.q > self._q1:
            self._factor_whole()

    def _factor_whole(self) -> None:
        """Factor H, and give each effect its connected component and each of the others its shared solve."""
        from scipy.sparse.csgraph import connected_components  # slow to import, and rarely needed

        from pylme4gm.likelihood.estimation.sparse_factor import SparseFactor

        A = self.matrix(*self.fitted_rows)
        H = sparse.csc_matrix(A.T @ (A * self._weights[:, None]) + sparse.identity(self.q))
        self._lu = SparseFactor(H)
        self._cross = H[: self._q1, self._q1 :]
        self._component = connected_components(H, directed=False)[1]
        others = self._component[self._q1 :]
        order = np.argsort(others, kind="stable")
        self._solve_of = np.empty(len(others), dtype=np.intp)
        self._solve_of[order] = np.arange(len(others)) - np.searchsorted(others[order], others[order])

    def rows(self, random: list[Array], levels: list[Array]) -> tuple[Array, Array]:
        """The (D, M) places and values of M rows of A, from each term's model matrix and levels. A new level has 0."""
        places = [np.maximum(levels[k], 0) for k in self._order for _ in self._factors[k]]
        values = [(random[k] @ self._factors[k]).T * (levels[k] >= 0) for k in self._order]
        return np.array(places) + self._starts[:, None], np.vstack(values)

    def matrix(self, places: Array, values: Array) -> sparse.csr_array:
        """(M, q) those rows of A."""
        pointers = np.arange(0, values.size + 1, len(values))
        return sparse.csr_array((values.T.ravel(), places.T.ravel(), pointers), shape=(values.shape[1], self.q))

    def solve(self, right: Array) -> Array:
        """H^-1 times the (q, k) `right`."""
        if self.q > self._q1:
            return self._lu.solve(right)
        by_level = right.reshape(self.width, self._levels, -1)
        return np.asarray(np.einsum("lab,blk->alk", self._first_inverse, by_level)).reshape(right.shape)

    def _inverse_columns(self) -> Iterator[tuple[int, Array, Array]]:
        """For some solves at a time: the first one's number, the other effects in each, and the (q, solves) result."""
        count, step = self._solve_of.max() + 1 if self.q > self._q1 else 0, max(1, _CELLS // self.q)
        for start in range(0, count, step):
            members = (self._solve_of[:, None] == np.arange(start, min(start + step, count))).astype(float)
            yield start, members, self.solve(np.vstack([np.zeros((self._q1, members.shape[1])), members]))

    @cached_property
    def _first_blocks(self) -> Array:
        """(levels, width, width) the first factor's diagonal blocks of H^-1, from H11 (H^-1)11 + H12 (H^-1)21 = I."""
        remainder, shape = np.tile(np.eye(self.width), (self._levels, 1, 1)), (self.width, self._levels, -1)
        for _, members, solved in self._inverse_columns():
            cross = (self._cross @ members).reshape(shape)
            remainder -= np.einsum("alc,blc->lab", cross, solved[: self._q1].reshape(shape))
        return np.asarray(np.einsum("lab,lbc->lac", self._first_inverse, remainder))

    def variances(self, places: Array, values: Array) -> Array:
        """(M,) a'H^-1 a for each row a that `rows` gave: the variance of its Z b, given the data and the parameters."""
        leading = values[: self.width]
        variance = np.einsum("am,mab,bm->m", leading, self._first_blocks[places[0]], leading)
        for start, _, solved in self._inverse_columns():
            for j in range(self.width, len(places)):
                column = self._solve_of[places[j] - self._q1] - start
                rows = np.flatnonzero((column >= 0) & (column < solved.shape[1]))
                for k in range(j + 1):
                    is_linked = self._component[places[k, rows]] == self._component[places[j, rows]]
                    cell = solved[places[k, rows], column[rows]] * is_linked
                    variance[rows] += (1 if k == j else 2) * values[k, rows] * values[j, rows] * cell
        return np.asarray(np.maximum(variance, 0))


@per_fit
def mode_covariance(fit: FittedModel) -> ModeCovariance:
    """That of a fit with at least one random term."""
    return ModeCovariance(fit)
