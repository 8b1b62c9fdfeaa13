"""The covariance of the estimated parameters, four ways."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pylme4gm.errors import FitError
from pylme4gm.families import Array
from pylme4gm.likelihood.evaluation import Evaluation
from pylme4gm.likelihood.newton import SINGULAR
from pylme4gm.likelihood.quadrature import Point
from pylme4gm.likelihood.spread import Spread

CovarianceKind = Literal["observed", "empirical", "sandwich", "lme4"]

# A finite-difference Hessian has collapsed if some standard error is under this share of the one
# from Henderson's equations. Sound ones are at least about as large.
_COLLAPSED = 0.6


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """Of (beta, the variance parameters, alpha = 1 / size)."""

    matrix: Array
    spread: Spread
    cells: Array
    """Which variance parameters those are, and their estimates."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def is_positive(matrix: Array) -> bool:
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or (diagonal <= 0).any():
        return False
    return not matrix.size or np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 1e-13


def partial_inverse(information: Array, free: Array, optional: list[int]) -> tuple[Array, Array] | None:
    """Invert over the free parameters, holding `optional` ones too, in turn, until that is possible.

    Returns the inverse, with zeros for the parameters held, and which stayed free.
    """
    free = free.copy()
    for next_held in [*optional, None]:
        part = information[np.ix_(free, free)]
        if is_positive(part):
            inverse = np.zeros_like(information)
            inverse[np.ix_(free, free)] = np.linalg.inv(part)
            return (inverse + inverse.T) / 2, free
        if next_held is not None:
            free[next_held] = False
    return None


def _held_notes(point: Point, free: Array, expected: Array) -> tuple[str, ...]:
    notes, held = [], ~free[point.likelihood.p : -1]
    if held.any():
        at_zero = (point.likelihood.spread.column_sizes(point.cells)[held] < SINGULAR).all()
        reason = "is on its boundary, 0" if at_zero else "is not identified"
        notes.append(
            f"{'sigma' if len(held) == 1 else 'A variance parameter'} {reason}, and is held fixed in the covariance."
        )
    if expected[-1] and not free[-1]:
        reason = "is infinite (the Poisson fit)" if point.alpha == 0 else "is not identified"
        notes.append(f"The size {reason}, and is held fixed in the covariance.")
    return tuple(notes)


def likelihood_covariance(
    point: Point, found: Evaluation, kind: CovarianceKind, free_size: bool, held: Array, ridge: float
) -> Covariance:
    """Observed, empirical or sandwich. Information is taken in (beta, Lambda, log size); `held` marks cells."""
    likelihood, size = point.likelihood, len(point.psi)
    p, spread = likelihood.p, likelihood.spread
    expected = np.append(np.ones(size - 1, bool), free_size and kind != "empirical")
    free = expected.copy()
    free[p:] &= np.append((spread.column_sizes(point.cells) >= SINGULAR) & ~held, point.alpha > 0)
    products = found.scores.T @ found.scores
    information = products.copy() if kind == "empirical" else found.information.copy()
    if kind != "empirical" and point.alpha > 0:
        # Away from the optimum the scale matters. This is the information in log size, in alpha's units.
        information[-1, -1] -= found.gradient[-1] / point.alpha
    if kind == "empirical" and len(found.scores) <= free.sum():
        raise FitError(
            f"The empirical covariance needs more subjects ({len(found.scores)}) than parameters ({free.sum()}). "
            "Use covariance='observed', as method='exact' does."
        )
    information[:p, :p] += ridge * np.eye(p)
    inverted = partial_inverse(information, free, list(range(size - 1, p - 1, -1)))
    if inverted is None:
        raise FitError(
            f"The {kind} information is not positive definite, so it gives no covariance. Simplify the model."
        )
    matrix, free = inverted
    if kind == "sandwich":
        matrix = matrix @ products @ matrix
    back = np.eye(size)
    back[:p, :p] = likelihood.model.basis
    return Covariance(
        matrix=back @ matrix @ back.T, spread=spread, cells=point.cells, notes=_held_notes(point, free, expected)
    )


def hessian_covariance(hessian: Array, free_theta: Array, basis: Array, ridge: float) -> tuple[Array, Array] | None:
    """Twice the inverse of lme4's Hessian in (theta, beta), reordered to (beta, theta)."""
    count, p = len(free_theta), len(basis)
    order = [*range(count, count + p), *range(count)]
    back = np.eye(p + count)
    back[:p, :p] = basis
    information = back.T @ hessian[np.ix_(order, order)] @ back / 2
    information[:p, :p] += ridge * np.eye(p)
    inverted = partial_inverse(
        information, np.append(np.ones(p, dtype=bool), free_theta), list(range(p + count - 1, p - 1, -1))
    )
    return None if inverted is None else (back @ inverted[0] @ back.T, inverted[1][p:])


def hessian_fault(matrix: Array | None, reference: Array) -> str | None:
    """What is wrong with a covariance from lme4's Hessian, judged by `reference` for beta, or None."""
    if matrix is None:
        return "lme4's finite-difference Hessian is not positive definite"
    p = len(reference)
    ratio = float(np.sqrt(np.min(np.diag(matrix)[:p] / np.diag(reference), initial=1)))
    if ratio < _COLLAPSED:
        return f"lme4's finite-difference Hessian has collapsed (a standard error is {ratio:.2g} of its right size)"
    return None
