"""The variance parameters: the free cells of each random term's Cholesky factor Lambda.

A term's effects have the covariance G = T Lambda Lambda' T'. The cells are Lambda's lower triangle, by columns and
term after term, t in all. lme4's theta is the cells with T = I. The numpy likelihood takes the T that whitens the
term, making its columns orthonormal, so that a slope on calendar year is the same problem, with the same nodes, as
one on the visit number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import Term, orthonormal_basis


@cache
def _lower_cells(width: int) -> tuple[Array, Array]:
    """The row and column indices of a lower triangle, by columns."""
    columns, rows = np.triu_indices(width)
    return rows, columns


def _joined(arrays: Sequence[Array], dtype: type = float) -> Array:
    """The arrays end to end, which is empty if there are none."""
    return np.concatenate([np.zeros(0, dtype), *arrays])


def _cholesky_from_root(root: Array) -> Array:
    """The lower-triangular factor, with no negative diagonal, of root root'."""
    if len(root) == 1:
        return np.abs(root)
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return upper.T * np.where(np.diag(upper) < 0, -1, 1)


def _whitening(term: Term) -> Array:
    """(d, d) the T that makes a term's columns orthonormal, or that only rescales them if they are collinear."""
    if term.is_intercept:
        return np.ones((1, 1))
    scale = np.sqrt(np.mean(term.values**2, axis=0))
    scale[scale == 0] = 1
    if np.linalg.matrix_rank(term.values / scale, tol=1e-7 * np.sqrt(len(term.values))) < term.width:
        return np.diag(1 / scale)
    return orthonormal_basis(term.values)


@dataclass(frozen=True)
class VarianceParameters:
    """The map between a (t,) vector of cells and each term's covariance, for one choice of T."""

    bases: list[Array]
    """Each term's (d, d) T."""

    @classmethod
    def whitened(cls, terms: Sequence[Term]) -> Self:
        """The numpy likelihood's parameters."""
        return cls([_whitening(term) for term in terms])

    @classmethod
    def of_lme4(cls, terms: Sequence[Term]) -> Self:
        """lme4's parameters, in which the cells are theta."""
        return cls([np.eye(term.width) for term in terms])

    @cached_property
    def cells(self) -> tuple[Array, Array, Array]:
        """Three (t,) arrays: each cell's term, and its row and column in that term's Lambda."""
        triangles = [_lower_cells(len(basis)) for basis in self.bases]
        terms = _joined([np.full(len(rows), k) for k, (rows, _) in enumerate(triangles)], int)
        return terms, _joined([rows for rows, _ in triangles], int), _joined([cols for _, cols in triangles], int)

    @cached_property
    def diagonal(self) -> Array:
        """(t,) whether each cell is on its Lambda's diagonal."""
        return self.cells[1] == self.cells[2]

    @cached_property
    def alone(self) -> Array:
        """(t,) whether each cell has a column of Lambda to itself, and so enters the model only as its square."""
        return self.cells[2] == np.array([len(basis) - 1 for basis in self.bases], int)[self.cells[0]]

    def column_sizes(self, cells: Array) -> Array:
        """(t,) for each cell, the Euclidean length of its column of Lambda."""
        column = np.cumsum(self.diagonal) - 1
        return np.sqrt(np.bincount(column, cells**2))[column]

    def factors(self, cells: Array) -> list[Array]:
        """Each term's (d, d) Lambda."""
        factors = [np.zeros_like(basis) for basis in self.bases]
        for value, term, row, column in zip(cells, *self.cells, strict=True):
            factors[term][row, column] = value
        return factors

    def _cells_from_roots(self, roots: Sequence[Array]) -> Array:
        """(t,) the cells of the Cholesky factors of the covariances that have these square roots."""
        return _joined([_cholesky_from_root(root)[_lower_cells(len(root))] for root in roots])

    def to_theta(self, cells: Array) -> Array:
        """(t,) lme4's theta for the same covariances, with no negative diagonal."""
        return self._cells_from_roots(
            [basis @ factor for basis, factor in zip(self.bases, self.factors(cells), strict=True)]
        )

    def from_theta(self, theta: Array) -> Array:
        """(t,) the cells for the same covariances as lme4's theta, with no negative diagonal."""
        pairs = zip(self.bases, self.factors(theta), strict=True)
        return self._cells_from_roots([np.linalg.solve(basis, factor) for basis, factor in pairs])

    def variance(self, cells: Array, random: Sequence[Array], count: int) -> tuple[Array, Array]:
        """The (count,) random-effect variances z'Gz on the link scale, and their (count, t) gradient in the cells.

        `random` holds each term's (count, d) model matrix.
        """
        variance, gradients = np.zeros(count), [np.zeros((count, 0))]
        for z, basis, factor in zip(random, self.bases, self.factors(cells), strict=True):
            whitened = z @ basis
            scaled = whitened @ factor
            variance += np.einsum("ij,ij->i", scaled, scaled)
            rows, columns = _lower_cells(len(factor))
            gradients.append(2 * whitened[:, rows] * scaled[:, columns])
        return variance, np.hstack(gradients)
