import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pylme4gm.likelihood.estimation.sparse_factor import SparseFactor


def precision(rng, *factors):
    """Z'WZ + I for random intercepts with these codes, with its columns shuffled."""
    rows = np.arange(len(factors[0]))
    Z = sparse.hstack([sparse.csc_matrix((rng.uniform(0.5, 1, len(rows)), (rows, codes))) for codes in factors])
    Z = Z.tocsc()[:, rng.permutation(Z.shape[1])]
    return sparse.csc_matrix(Z.T @ Z + sparse.identity(Z.shape[1]))


@given(st.integers(1, 400), st.integers(1, 6), st.integers(0, 1000))
def test_it_solves_as_a_dense_matrix_does(subjects, items, seed):
    rng = np.random.default_rng(seed)
    matrix = precision(rng, *np.divmod(np.arange(subjects * items), items))
    right = rng.normal(size=(subjects + items, 3))
    assert SparseFactor(matrix).solve(right) == pytest.approx(np.linalg.solve(matrix.toarray(), right), abs=1e-10)


def test_a_full_matrix_has_only_hubs():
    root = np.random.default_rng(0).normal(size=(150, 150))
    matrix = root @ root.T + np.eye(150)
    assert SparseFactor(sparse.csc_matrix(matrix)).solve(matrix) == pytest.approx(np.eye(150), abs=1e-9)


def test_hubs_beside_nested_factors_fill_only_their_own_block():
    subject, item = np.divmod(np.arange(8000), 4)
    matrix = precision(np.random.default_rng(0), subject, subject // 10, item)
    factor = SparseFactor(matrix)._lu
    assert factor.L.nnz + factor.U.nnz == matrix.nnz + matrix.shape[0] + 4 * 3  # the diagonal is in both


def test_hubs_beside_a_long_chain_leave_it_to_the_search():
    row = np.arange(2000)
    matrix = precision(np.random.default_rng(0), row // 2, (row + 1) // 2, row % 2)
    factor, right = SparseFactor(matrix), np.eye(matrix.shape[0], 3)
    assert np.array_equal(factor._order, np.arange(matrix.shape[0]))
    assert matrix @ factor.solve(right) == pytest.approx(right, abs=1e-10)
