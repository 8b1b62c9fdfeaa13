"""The Cholesky factor of H = A'WA + I, where A = Z Lambda, and the cells of its inverse that a gradient needs.

A row has one level of the first factor, so that factor's block of H is block diagonal, with a small factor L for each
level. With C = L^-1 H12, only the Schur complement S = H22 - C'C needs a dense factor.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pylme4gm.arrays import Array
from pylme4gm.likelihood.laplace.random_design import RandomDesign


def _inverse_factors(blocks: Array) -> Array:
    """(d, d, levels) the inverses of the lower Cholesky factors of (d, d, levels) blocks, given by lower triangles.

    The loops are over d, so that numpy works along the levels.
    """
    inverse = np.zeros_like(blocks)
    for j in range(len(blocks)):
        below = np.einsum("abl,bl->al", inverse[:j, :j], blocks[j, :j])
        inverse[j, j] = (blocks[j, j] - np.einsum("al,al->l", below, below)) ** -0.5
        inverse[j, :j] = -inverse[j, j] * np.einsum("al,abl->bl", below, inverse[:j, :j])
    return inverse


class BlockedCholesky:
    """The factor of H, for the rows' (D, N) nonzero values of A and their (N,) weights.

    Raises `LinAlgError` if rounding or overflow leaves H with none.
    """

    def __init__(self, design: RandomDesign, A: Array, weights: Array) -> None:
        self.design, first, cross = design, design.first, design.cross
        leading, self._others = A[: first.width], A[first.width :]
        blocks = np.zeros((first.width, first.width, first.levels))
        for j, weighted in enumerate(leading * weights):
            blocks[j, : j + 1] = [first.by_level(weighted * values) for values in leading[: j + 1]]
            blocks[j, j] += 1
        self._inverse_L = _inverse_factors(blocks)
        self._leading = np.einsum("abn,bn->an", self._inverse_L.take(first.codes, axis=2), leading)
        weighted_others = self._others * weights
        self._C_values = np.array(
            [np.bincount(cross.cells.ravel(), (weighted_others * a).ravel(), cross.count) for a in self._leading], float
        )
        self._C = cross.matrix(self._C_values)
        complement = np.ascontiguousarray(cross.gram(self._C))
        np.negative(complement, out=complement)
        lower_cells = complement.reshape(-1)
        lower_cells[:: design.q2 + 1] += 1
        for j, k, cells in self._other_pairs():
            np.add.at(lower_cells, cells, weighted_others[j] * self._others[k])
        # LAPACK reads by columns, so this is the upper factor of the transpose, made in place.
        upper, failed = lapack.dpotrf(complement.T, overwrite_a=True) if design.q2 else (complement, 0)
        self._upper: Array = upper
        if failed or not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("The random effects' information has no Cholesky factor.")

    def _other_pairs(self) -> Iterator[tuple[int, int, Array]]:
        """Each pair j >= k of a row's values in the other factors, with its (N,) cells in S's lower triangle."""
        positions = self.design.other_positions
        for j, row in enumerate(positions):
            row_start = row * self.design.q2
            for k in range(j + 1):
                yield j, k, row_start + positions[k]

    @cached_property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self._upper.diagonal()).sum() - np.log(self._inverse_L.diagonal()).sum())

    def solve(self, right: Array) -> Array:
        """H^-1 times the (q,) or (q, k) `right`."""
        design, columns = self.design, right.reshape(len(right), -1)
        shape = design.first.width, design.first.levels, columns.shape[1]
        leading = np.einsum("abl,blk->alk", self._inverse_L, columns[: design.q1].reshape(shape))
        others = columns[design.q1 :]
        if design.q2:
            others = lapack.dpotrs(self._upper, others - self._C.T @ leading.reshape(design.q1, -1))[0]
            leading -= (self._C @ others).reshape(shape)
        leading = np.einsum("abl,alk->blk", self._inverse_L, leading)
        return np.concatenate([leading.reshape(design.q1, -1), others]).reshape(right.shape)

    def _inverse_blocks(self) -> tuple[Array, Array, Array]:
        """S^-1; E = C S^-1 at C's cells; and I + E C' for each level of the first factor, as (d1, d1, levels)."""
        cross, inverse = self.design.cross, self._upper
        if self.design.q2:
            triangle = lapack.dpotri(self._upper)[0]
            inverse = np.add(triangle, triangle.T, order="C")
            np.fill_diagonal(inverse, triangle.diagonal())
        E = cross.product(self._C, inverse)
        return inverse, E, cross.level_products(E, self._C_values) + np.eye(len(E))[:, :, None]

    def solved_rows(self) -> Array:
        """(D, N) H^-1 a for each row a of A, at that row's own nonzero places."""
        codes, (inverse, E, by_level) = self.design.first.codes, self._inverse_blocks()
        E_by_row = E.take(self.design.cross.cells, axis=1)
        leading = np.einsum("abn,bn->an", by_level.take(codes, axis=2), self._leading)
        leading -= np.einsum("ajn,jn->an", E_by_row, self._others)
        others = -np.einsum("ajn,an->jn", E_by_row, self._leading)
        for j, k, cells in self._other_pairs():
            between = inverse.take(cells)
            others[j] += between * self._others[k]
            if j != k:
                others[k] += between * self._others[j]
        return np.vstack([np.einsum("abn,an->bn", self._inverse_L.take(codes, axis=2), leading), others])
