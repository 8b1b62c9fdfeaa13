"""The parameters phi = (gamma, the cells of each term's whitened covariance G = Lambda Lambda', alpha).

They match psi place for place, with G's lower triangle for Lambda's. In phi the likelihood is smooth up to a variance
of 0 or a correlation of 1, its slope there tells a maximum from a saddle, and the parameter space is convex.
"""

from collections.abc import Sequence

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters

# What is left of a variance is rounding error if it is under this share of that variance, or of 0.001.
_ZERO_VARIANCE = 1e-13


def lower_cells(matrices: Sequence[Array]) -> Array:
    """(t, ...) the lower triangles of (d, d, ...) matrices, by columns and end to end."""
    return np.concatenate([matrix[column:, column] for matrix in matrices for column in range(len(matrix))])


def covariances(parameters: VarianceParameters, cells: Array) -> list[Array]:
    """Each term's symmetric (d, d) matrix, from the (t,) cells of its lower triangle."""
    return [lower + lower.T - np.diag(lower.diagonal()) for lower in parameters.factors(cells)]


def semidefinite_factor(covariance: Array) -> Array:
    """The lower Cholesky factor of a covariance, with a column of exact zeros for each rank that it lacks."""
    rest, factor = covariance.copy(), np.zeros_like(covariance)
    for j in range(len(rest)):
        if rest[j, j] > _ZERO_VARIANCE * max(covariance[j, j], 1e-3):
            factor[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(factor[:, j], factor[:, j])
    return factor


def to_phi(parameters: VarianceParameters, psi: Array) -> Array:
    phi, cells = psi.copy(), slice(-1 - len(parameters.diagonal), -1)
    phi[cells] = lower_cells([factor @ factor.T for factor in parameters.factors(psi[cells])])
    return phi


def to_psi(parameters: VarianceParameters, phi: Array) -> Array:
    psi, cells = phi.copy(), slice(-1 - len(parameters.diagonal), -1)
    psi[cells] = lower_cells([semidefinite_factor(matrix) for matrix in covariances(parameters, phi[cells])])
    return psi


def quadratic_forms(directions: Array) -> Array:
    """(cells, n, n) the symmetric Q with x'Qx the cells of R R', where R is x times the (n, d, d) `directions`."""
    forms = lower_cells([np.einsum("mac,nbc->abmn", directions, directions)])
    return (forms + forms.transpose(0, 2, 1)) / 2


def unit_triangles(width: int) -> Array:
    """(cells, d, d) for each cell of a lower triangle, the matrix with a 1 there."""
    return lower_cells([np.eye(width * width).reshape((width,) * 4)])


def in_factor_cells(
    to_whitened: Sequence[Array], cells: Array, gradient: Array, information: Array
) -> tuple[Array, Array]:
    """A (P,) gradient and a (P, P) information in phi, with the (t,) cells of Cholesky factors in the place of G's.

    Each term's G is M F F' M', for its factor F and its (d, d) M in `to_whitened`: I for psi, T^-1 for lme4's theta.
    """
    jacobian, bending = np.eye(len(gradient)), np.zeros_like(information)
    p = first = len(gradient) - len(cells) - 1
    for matrix in to_whitened:
        forms = quadratic_forms(matrix @ unit_triangles(len(matrix)))
        term = slice(first, first + len(forms))
        jacobian[term, term] = 2 * forms @ cells[term.start - p : term.stop - p]
        bending[term, term] = 2 * np.tensordot(gradient[term], forms, 1)
        first = term.stop
    return gradient @ jacobian, jacobian.T @ information @ jacobian - bending
