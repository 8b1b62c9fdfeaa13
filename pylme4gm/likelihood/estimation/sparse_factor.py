"""The sparse factor of the random effects' precision matrix, in an order that fills little."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pylme4gm.arrays import Array

_HUB = 10  # times the root of the matrix's order: a column with more entries is a hub, as in the AMD ordering


def _is_small_blocks_and_hubs(matrix: sparse.csc_matrix) -> bool:
    """Whether the matrix has hubs, and without them falls into blocks that are each smaller than a hub."""
    most = _HUB * np.sqrt(matrix.shape[0])
    others = np.flatnonzero(np.diff(matrix.indptr) <= most)
    if len(others) in (0, matrix.shape[0]):
        return False
    block = connected_components(matrix[:, others][others], directed=False)[1]
    return bool(np.bincount(block).max() <= most)


class SparseFactor:
    """The factor of a symmetric positive definite (q, q) matrix, in minimum degree order.

    Finding that order takes the square of a column's entries, and an item that every subject answers has one for each
    subject. Where only such hubs link small blocks, the columns go by their numbers of entries, with no search.
    """

    def __init__(self, matrix: sparse.csc_matrix) -> None:
        self._order, ordering = np.arange(matrix.shape[0]), "MMD_AT_PLUS_A"
        if _is_small_blocks_and_hubs(matrix):
            self._order, ordering = np.argsort(np.diff(matrix.indptr), kind="stable"), "NATURAL"
            matrix = matrix[:, self._order][self._order]
        self._lu = splu(matrix, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(self, right: Array) -> Array:
        """The matrix's inverse times the (q, k) `right`."""
        solved = np.empty(right.shape)
        solved[self._order] = self._lu.solve(right[self._order])
        return solved
