"""Comparing designs by the spaces that their columns span, so that units, contrasts and labels do not matter."""

import numpy as np

from pylme4gm.arrays import Array

# On a column's length outside a space, over its whole length: lme4's threshold for a dependent column.
_TOLERANCE = 1e-7
# Rounding in a basis grows with its condition, which lme4 lets reach the inverse of that threshold.
_ROUNDING = 1e-12


def _basis(columns: Array) -> Array:
    """(N, rank) orthonormal columns with the span of these (N, k) ones."""
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.any():
        return columns[:, :0]
    vectors, values, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    return vectors[:, values > _ROUNDING * values[0]]


def rank(columns: Array) -> int:
    """The dimension of the space that the (N, k) columns span."""
    return _basis(columns).shape[1]


def outside_span(columns: Array, space: Array) -> Array:
    """(k,) whether each of the (N, k) columns is no combination of the (N, m) columns of `space`."""
    basis = _basis(space)
    residuals = columns - basis @ (basis.T @ columns)
    return np.linalg.norm(residuals, axis=0) > _TOLERANCE * np.linalg.norm(columns, axis=0)


def same_span(first: Array, second: Array) -> bool:
    """Whether two sets of columns span one space."""
    return np.array_equal(first, second) or not (outside_span(first, second).any() or outside_span(second, first).any())


def same_partition(first: Array, second: Array) -> bool:
    """Whether two (N,) arrays of codes from 0 put the rows in the same groups."""
    pairs = len(np.unique(first * (second.max() + 1) + second))
    return pairs == len(np.unique(first)) == len(np.unique(second))
