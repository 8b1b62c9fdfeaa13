"""The sparse factor of the random effects' precision matrix, in time that grows in step with its entries."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pylme4gm.arrays import Array

_HUB = 10  # times the root of the matrix's order: a column with more entries is a hub, as in the AMD ordering


def _lu(matrix: sparse.csc_matrix, ordering: str) -> SuperLU:
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


class SparseFactor:
    """The factor of a symmetric positive definite (q, q) matrix, in minimum degree order.

    Finding that order takes the square of a column's entries, and an item that every subject answers has one for each
    subject. Such hubs are kept out of the search and put last, where it would have put them.
    """

    def __init__(self, matrix: sparse.csc_matrix) -> None:
        is_hub = np.diff(matrix.indptr) > _HUB * np.sqrt(matrix.shape[0])
        if is_hub.all() or not is_hub.any():
            self._order, self._lu = np.arange(len(is_hub)), _lu(matrix, "MMD_AT_PLUS_A")
            return
        others = np.flatnonzero(~is_hub)
        places = _lu(matrix[:, others][others], "MMD_AT_PLUS_A").perm_c
        self._order = np.concatenate([others[np.argsort(places)], np.flatnonzero(is_hub)])
        self._lu = _lu(matrix[:, self._order][self._order], "NATURAL")

    def solve(self, right: Array) -> Array:
        """The matrix's inverse times the (q, k) `right`."""
        solved = np.empty(right.shape)
        solved[self._order] = self._lu.solve(right[self._order])
        return solved
