"""Which random terms have variances that no response could tell apart, whatever its values."""

from collections.abc import Sequence

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import Term

_DEPENDENT = 1e-10  # an eigenvalue of a correlation matrix under this is rounding


def _orthonormal(term: Term) -> Array:
    """(d, N) the term's columns made orthonormal, with zeros in place of any that the others span."""
    lengths = np.sqrt(np.einsum("nd,nd->d", term.values, term.values))
    scaled = term.values / np.where(lengths > 0, lengths, 1)
    eigenvalues, vectors = np.linalg.eigh(scaled.T @ scaled)
    return (vectors / np.sqrt(np.where(eigenvalues > 1e-14, eigenvalues, np.inf))).T @ scaled.T


def _cell_matrices(width: int) -> Array:
    """(cells, d, d) the symmetric matrices with ones at one cell of a covariance."""
    rows, columns = np.tril_indices(width)
    matrices = np.zeros((len(rows), width, width))
    matrices[np.arange(len(rows)), rows, columns] = matrices[np.arange(len(rows)), columns, rows] = 1
    return matrices


def _inner_products(first: Term, z_first: Array, second: Term, z_second: Array) -> Array:
    """(cells, cells) the traces of Z E Z' for a cell of one term times the same for a cell of another."""
    pairs = first.codes
    if second.name != first.name:
        pairs = np.unique(first.codes.astype(np.int64) * len(second.levels) + second.codes, return_inverse=True)[1]
    crossed = np.array([np.bincount(pairs, a * b) for a in z_first for b in z_second])
    fourth = (crossed @ crossed.T).reshape(first.width, second.width, first.width, second.width)
    return np.einsum("kac,lbd,abcd->kl", _cell_matrices(first.width), _cell_matrices(second.width), fourth)


def confounded_terms(terms: Sequence[Term]) -> list[Term]:
    """The terms whose covariances can change together while Z G Z', the linear predictor's covariance, does not."""
    if sum(term.width for term in terms) < 2:
        return []
    with_columns = [(term, _orthonormal(term)) for term in terms]
    blocks: dict[tuple[int, int], Array] = {}
    for j, first in enumerate(with_columns):
        for k, second in enumerate(with_columns):
            blocks[j, k] = blocks[k, j].T if k < j else _inner_products(*first, *second)
    gram = np.block([[blocks[j, k] for k in range(len(terms))] for j in range(len(terms))])
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    is_moved = np.abs(vectors[:, eigenvalues < _DEPENDENT]).max(axis=1, initial=0) > 1e-4
    term_of_cell = np.repeat(np.arange(len(terms)), [len(_cell_matrices(term.width)) for term in terms])
    return [terms[k] for k in np.unique(term_of_cell[is_moved])]
