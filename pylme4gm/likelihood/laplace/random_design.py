"""The random effects' model matrix Z, arranged by grouping factor for the blocked Cholesky factor.

The factor with most columns comes first. It has q1 columns of Z, and the others have q2 between them. A row of Z has
D nonzero values, d1 of them in the first factor. A vector of q = q1 + q2 effects holds factor after factor, each as a
(d, levels) array.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import Term

# With this share of its cells filled, the block between the first factor and the others is quicker dense.
_DENSE_SHARE = 0.1
_PRODUCT_CELLS = 500_000  # of a sparse block's dense product, at a time


@dataclass(frozen=True, kw_only=True)
class GroupingFactor:
    """The terms that share one grouping factor, with d columns between them."""

    terms: list[int]
    """Their positions among the model's terms."""
    codes: Array
    """(N,) each row's level."""
    levels: int
    columns: slice
    """Its place among a row's D values."""
    effects: slice
    """Its place among the q effects."""

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start

    def by_level(self, values: Array) -> Array:
        """(levels,) the sums of the rows' (N,) values."""
        return np.bincount(self.codes, values, self.levels)


def grouping_factors(terms: Sequence[Term]) -> list[GroupingFactor]:
    """The model's grouping factors, in falling order of their columns of Z."""
    by_name: dict[str, list[int]] = {}
    for position, term in enumerate(terms):
        by_name.setdefault(term.name, []).append(position)
    shapes = [
        (sum(terms[k].width for k in shared), len(terms[shared[0]].levels), shared) for shared in by_name.values()
    ]
    factors, column, effect = [], 0, 0
    for width, levels, shared in sorted(shapes, key=lambda shape: -shape[0] * shape[1]):
        columns, effects = slice(column, column + width), slice(effect, effect + width * levels)
        codes = terms[shared[0]].codes.astype(np.intp)
        factors.append(GroupingFactor(terms=shared, codes=codes, levels=levels, columns=columns, effects=effects))
        column, effect = columns.stop, effects.stop
    return factors


class DenseCross:
    """The cells of the (q1, q2) block of Z'WZ, all of them. Its values are a (d1, cells) array.

    `cells` is (D - d1, N): where each of a row's values in the other factors meets its level of the first.
    """

    def __init__(self, cells: Array, levels: int, q2: int) -> None:
        self.cells, self.levels, self.q2, self.count = cells, levels, q2, levels * q2

    def matrix(self, values: Array) -> Array:
        return values.reshape(len(values) * self.levels, self.q2)

    def gram(self, matrix: Array) -> Array:
        """(q2, q2) the block's transpose times itself."""
        return matrix.T @ matrix

    def product(self, matrix: Array, right: Array) -> Array:
        """(d1, cells) the block times the (q2, q2) `right`, at the block's own cells."""
        return (matrix @ right).reshape(len(matrix) // self.levels, self.count)

    def level_products(self, left: Array, right: Array) -> Array:
        """(d1, d1, levels) each level's rows of one block times those of another, transposed."""
        shape = len(left), self.levels, self.q2
        return np.einsum("alk,blk->abl", left.reshape(shape), right.reshape(shape))


class SparseCross:
    """The same as `DenseCross`, for only the cells that some row fills."""

    def __init__(self, cells: Array, levels: int, q2: int) -> None:
        self._filled, positions = np.unique(cells.ravel(), return_inverse=True)
        self.cells, self.levels, self.q2, self.count = positions.reshape(cells.shape), levels, q2, len(self._filled)
        self._level, self._column = np.divmod(self._filled, q2)
        self._starts = np.searchsorted(self._level, np.arange(levels + 1))

    def matrix(self, values: Array) -> sparse.csr_array:
        width = len(values)
        starts = np.append(self._starts[:-1] + self.count * np.arange(width)[:, None], values.size)
        shape = width * self.levels, self.q2
        return sparse.csr_array((values.ravel(), np.tile(self._column, width), starts), shape=shape)

    def gram(self, matrix: sparse.csr_array) -> Array:
        return (matrix.T.tocsr() @ matrix).toarray()

    def product(self, matrix: sparse.csr_array, right: Array) -> Array:
        product, at_a_time = np.empty((matrix.shape[0] // self.levels, self.count)), 1 + _PRODUCT_CELLS // self.q2
        for first in range(0, self.levels, at_a_time):
            last = min(first + at_a_time, self.levels)
            cells = slice(self._starts[first], self._starts[last])
            for k, values in enumerate(product):
                rows = matrix[k * self.levels + first : k * self.levels + last]
                values[cells] = (rows @ right).take(self._filled[cells] - first * self.q2)
        return product

    def level_products(self, left: Array, right: Array) -> Array:
        return np.array([[np.bincount(self._level, a * b, self.levels) for b in right] for a in left])


class RandomDesign:
    """Z, for each term's (d, d) basis T. It does not depend on the response or the parameters."""

    def __init__(self, terms: Sequence[Term], bases: Sequence[Array]) -> None:
        self.factors = grouping_factors(terms)
        self.first = first = self.factors[0]
        order = [k for factor in self.factors for k in factor.terms]
        self.values = np.ascontiguousarray(np.vstack([(terms[k].values @ bases[k]).T for k in order]))
        """(D, N) each row's nonzero values."""
        ends = dict(zip(order, np.cumsum([terms[k].width for k in order]), strict=True))
        self.term_columns = [slice(ends[k] - term.width, ends[k]) for k, term in enumerate(terms)]
        """Each term's place among the D values."""
        self.q1, self.q = first.effects.stop, self.factors[-1].effects.stop
        self.q2 = self.q - self.q1
        positions = np.vstack(
            [
                factor.effects.start + factor.levels * np.arange(factor.width)[:, None] + factor.codes
                for factor in self.factors
            ]
        )
        self.other_positions = positions[first.width :] - self.q1
        """(D - d1, N) the places of a row's values among the other factors' q2 effects."""
        starts = np.arange(0, positions.size + 1, len(positions))
        shape = len(first.codes), self.q
        self.matrix = sparse.csr_array((self.values.T.ravel(), positions.T.ravel(), starts), shape=shape)
        self.transposed = self.matrix.T

    @cached_property
    def cross(self) -> DenseCross | SparseCross:
        cells, levels = self.first.codes * self.q2 + self.other_positions, self.first.levels
        return (DenseCross if cells.size >= _DENSE_SHARE * levels * self.q2 else SparseCross)(cells, levels, self.q2)

    def by_factor(self, effects: Array) -> list[Array]:
        """Each factor's (d, levels) part of a (q,) vector."""
        return [effects[factor.effects].reshape(factor.width, -1) for factor in self.factors]

    def scaled(self, root: Array, effects: Array) -> Array:
        """The (q, ...) effects, with each level's multiplied by its factor's block of the (D, D) `root`."""
        parts = [
            (root[factor.columns, factor.columns] @ effects[factor.effects].reshape(factor.width, -1)).ravel()
            for factor in self.factors
        ]
        return np.concatenate(parts).reshape(effects.shape)
