"""The covariance of the estimated parameters: observed, empirical, sandwich, or from lme4's Hessian.

docs/methods.md defines each under "The parameters' covariance".
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import FitError
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.newton import SINGULAR
from pylme4gm.likelihood.quadrature.evaluation import Evaluation
from pylme4gm.likelihood.quadrature.marginal_likelihood import Point

CovarianceKind = Literal["observed", "empirical", "sandwich", "lme4"]

# A finite-difference Hessian has collapsed if some standard error is under this share of the one
# from Henderson's equations. Sound ones are at least about as large.
_COLLAPSED = 0.6


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """The covariance of (beta, the variance parameters, alpha = 1 / size), with what was said in finding it."""

    matrix: Array
    """Zero in the rows and columns of parameters that were held fixed."""
    variance_parameters: VarianceParameters
    """Which variance parameters those are: the whitened cells, or lme4's theta."""
    cells: Array
    """(t,) their estimates."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def is_positive(matrix: Array) -> bool:
    """Whether a symmetric matrix is finite and positive definite, whatever the units of its rows."""
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or (diagonal <= 0).any():
        return False
    return not matrix.size or np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 1e-13


def partial_inverse(information: Array, free: Array, p: int, ridge: float) -> tuple[Array, Array] | None:
    """The inverse over the `free` parameters, with zeros for the rest, and the mask of those that stayed free.

    The p coefficients come first, and gain `ridge`. Until the information is positive definite the other parameters
    are held fixed one by one, from the last. None if even that fails.
    """
    information, free = information.copy(), free.copy()
    information[:p, :p] += ridge * np.eye(p)
    for first_held in range(len(free), p - 1, -1):
        free[first_held:] = False
        if is_positive(free_information := information[np.ix_(free, free)]):
            inverse = np.zeros_like(information)
            inverse[np.ix_(free, free)] = np.linalg.inv(free_information)
            return (inverse + inverse.T) / 2, free
    return None


def _gamma_to_beta(basis: Array, parameters: int) -> Array:
    """The square matrix that takes (gamma, other parameters) to (beta, the same others)."""
    jacobian = np.eye(parameters)
    jacobian[: len(basis), : len(basis)] = basis
    return jacobian


def _held_notes(point: Point, free: Array, size_wanted: bool) -> tuple[str, ...]:
    """Notes on the variance parameters and the size that were held fixed in the covariance, and why."""
    notes, held = [], ~free[point.likelihood.p : -1]
    if held.any():
        at_zero = (point.likelihood.variance_parameters.column_sizes(point.cells)[held] < SINGULAR).all()
        reason = "is on its boundary, 0" if at_zero else "is not identified"
        notes.append(
            f"{'sigma' if len(held) == 1 else 'A variance parameter'} {reason}, and is held fixed in the covariance."
        )
    if size_wanted and not free[-1]:
        reason = "is infinite (the Poisson fit)" if point.alpha == 0 else "is not identified"
        notes.append(f"The size {reason}, and is held fixed in the covariance.")
    return tuple(notes)


def likelihood_covariance(
    point: Point, evaluation: Evaluation, kind: CovarianceKind, free_size: bool, held: Array, ridge: float
) -> Covariance:
    """The observed, empirical or sandwich covariance, from an evaluation at `point` with information and scores.

    The information is taken in (beta, Lambda, log size). The cells that the (t,) mask `held` marks are held fixed, as
    is any parameter on its boundary.
    """
    likelihood, p, units = point.likelihood, point.likelihood.p, len(evaluation.scores)
    size_wanted = free_size and kind != "empirical"
    free_cells = (likelihood.variance_parameters.column_sizes(point.cells) >= SINGULAR) & ~held
    free = np.concatenate([np.ones(p, bool), free_cells, [size_wanted and point.alpha > 0]])
    score_products = evaluation.scores.T @ evaluation.scores
    information = score_products if kind == "empirical" else evaluation.information.copy()
    if kind != "empirical" and point.alpha > 0:
        # Away from the optimum the scale matters. This is the information in log size, in alpha's units.
        information[-1, -1] -= evaluation.gradient[-1] / point.alpha
    if kind == "empirical" and units <= free.sum():
        raise FitError(
            f"The empirical covariance needs more subjects ({units}) than parameters ({free.sum()}). "
            "Use covariance='observed', as method='exact' does."
        )
    inverted = partial_inverse(information, free, p, ridge)
    if inverted is None:
        raise FitError(
            f"The {kind} information is not positive definite, so it gives no covariance. Simplify the model."
        )
    matrix, free = inverted
    if kind == "sandwich":
        matrix = matrix @ score_products @ matrix
    to_beta, notes = _gamma_to_beta(likelihood.model.basis, len(free)), _held_notes(point, free, size_wanted)
    return Covariance(
        matrix=to_beta @ matrix @ to_beta.T,
        variance_parameters=likelihood.variance_parameters,
        cells=point.cells,
        notes=notes,
    )


def hessian_covariance(hessian: Array, free_theta: Array, basis: Array, ridge: float) -> tuple[Array, Array] | None:
    """The covariance of (beta, theta), and the (t,) mask of the theta that stayed free. None if there is none.

    It is twice the inverse of `hessian`, which is that of lme4's deviance in (theta, beta).
    """
    t, p = len(free_theta), len(basis)
    order, to_beta = [*range(t, t + p), *range(t)], _gamma_to_beta(basis, p + t)
    information = to_beta.T @ hessian[np.ix_(order, order)] @ to_beta / 2
    inverted = partial_inverse(information, np.append(np.ones(p, dtype=bool), free_theta), p, ridge)
    return None if inverted is None else (to_beta @ inverted[0] @ to_beta.T, inverted[1][p:])


def hessian_fault(matrix: Array | None, reference: Array) -> str | None:
    """What is wrong with a covariance from lme4's Hessian, or None. `reference` is Henderson's (p, p) for beta."""
    if matrix is None:
        return "lme4's finite-difference Hessian is not positive definite"
    p = len(reference)
    ratio = float(np.sqrt(np.min(np.diag(matrix)[:p] / np.diag(reference), initial=1)))
    if ratio < _COLLAPSED:
        return f"lme4's finite-difference Hessian has collapsed (a standard error is {ratio:.2g} of its right size)"
    return None
