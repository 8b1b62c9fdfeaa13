"""The random effects' covariance as parameters: each term has G = T Lambda Lambda' T'.

lme4's theta is Lambda with T = I. The numpy likelihood takes T that makes the term's columns orthonormal,
so that a slope on calendar year is the same problem, with the same nodes, as one on the visit number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pylme4gm.families import Array
from pylme4gm.likelihood.arrays import Term, orthonormal_basis


@cache
def lower_cells(width: int) -> tuple[Array, Array]:
    """The rows and columns of a lower triangle, by columns."""
    columns, rows = np.triu_indices(width)
    return rows, columns


def joined(parts: Sequence[Array], dtype: type = float) -> Array:
    return np.concatenate([np.zeros(0, dtype), *parts])


def _lower_root(root: Array) -> Array:
    """The lower-triangular factor, with no negative diagonal, of root root'."""
    if len(root) == 1:
        return np.abs(root)
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return upper.T * np.where(np.diag(upper) < 0, -1, 1)


def _whitening(term: Term) -> Array:
    if term.is_intercept:
        return np.ones((1, 1))
    scale = np.sqrt(np.mean(term.values**2, axis=0))
    scale[scale == 0] = 1
    if np.linalg.matrix_rank(term.values / scale, tol=1e-7 * np.sqrt(len(term.values))) < term.width:
        return np.diag(1 / scale)
    return orthonormal_basis(term.values)


@dataclass(frozen=True)
class Spread:
    bases: list[Array]
    """Each term's T."""

    @classmethod
    def whitened(cls, terms: Sequence[Term]) -> "Spread":
        return cls([_whitening(term) for term in terms])

    @classmethod
    def of_lme4(cls, terms: Sequence[Term]) -> "Spread":
        return cls([np.eye(term.width) for term in terms])

    @cached_property
    def cells(self) -> tuple[Array, Array, Array]:
        """Each parameter's term, and its row and column there."""
        lower = [lower_cells(len(basis)) for basis in self.bases]
        terms = joined([np.full(len(rows), k) for k, (rows, _) in enumerate(lower)], int)
        return terms, joined([rows for rows, _ in lower], int), joined([columns for _, columns in lower], int)

    @cached_property
    def diagonal(self) -> Array:
        return self.cells[1] == self.cells[2]

    @cached_property
    def alone(self) -> Array:
        """The parameters with a column of Lambda to themselves, which enter the model only as squares."""
        return self.cells[2] == np.array([len(basis) - 1 for basis in self.bases], int)[self.cells[0]]

    def column_sizes(self, values: Array) -> Array:
        """For each parameter, the length of its column of Lambda."""
        column = np.cumsum(self.diagonal) - 1
        return np.sqrt(np.bincount(column, values**2))[column]

    def factors(self, values: Array) -> list[Array]:
        factors = [np.zeros_like(basis) for basis in self.bases]
        for value, term, row, column in zip(values, *self.cells, strict=True):
            factors[term][row, column] = value
        return factors

    def _packed(self, roots: Sequence[Array]) -> Array:
        return joined([_lower_root(root)[lower_cells(len(root))] for root in roots])

    def to_theta(self, values: Array) -> Array:
        return self._packed([basis @ factor for basis, factor in zip(self.bases, self.factors(values), strict=True)])

    def from_theta(self, theta: Array) -> Array:
        pairs = zip(self.bases, self.factors(theta), strict=True)
        return self._packed([np.linalg.solve(basis, factor) for basis, factor in pairs])

    def variance(self, values: Array, random: Sequence[Array], count: int) -> tuple[Array, Array]:
        """The total random-effect variance z'Gz of each of `count` rows, and its gradient in the parameters."""
        variance, gradients = np.zeros(count), [np.zeros((count, 0))]
        for own, basis, factor in zip(random, self.bases, self.factors(values), strict=True):
            whitened = own @ basis
            scaled = whitened @ factor
            variance += np.einsum("ij,ij->i", scaled, scaled)
            rows, columns = lower_cells(len(factor))
            gradients.append(2 * whitened[:, rows] * scaled[:, columns])
        return variance, np.hstack(gradients)
