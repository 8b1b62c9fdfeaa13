"""The maximum of a quadratic model in phi over the valid parameters, with at most one reported parameter held.

The coefficients are solved for. Each covariance is written R R', with R linear in x, so that any x is valid and a
boundary is an ordinary point. Alpha is one more covariance, of one column. None of this touches the data.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.newton import bounded_step, positive_part
from pylme4gm.likelihood.laplace.covariance_cells import (
    covariances,
    lower_cells,
    quadratic_forms,
    semidefinite_factor,
    unit_triangles,
)

_ITERATIONS = 100
_GAIN_TOLERANCE = 1e-20
_NUDGE = 0.01  # standard errors added to each variance at the start, because R = 0 is stationary


@dataclass(frozen=True)
class HeldCoefficient:
    """One element of beta, by its column of the model's X."""

    column: int
    value: float


@dataclass(frozen=True)
class HeldSd:
    """The standard deviation of one column of a term, in that column's own units. It may be 0."""

    term: int
    column: int
    value: float


@dataclass(frozen=True)
class HeldCorrelation:
    """The correlation of two columns of a term, from -1 to 1."""

    term: int
    columns: tuple[int, int]
    value: float


Held = HeldCoefficient | HeldSd | HeldCorrelation


@dataclass(frozen=True)
class Root:
    """One covariance as R R', where R is the (n,) x times the (n, d, d) `directions`. `x` is the start."""

    directions: Array
    x: Array
    lower: Array
    upper: Array


def _free_root(covariance: Array) -> Root:
    """A triangular root along the covariance's own axes, largest first, so that only its last columns can vanish."""
    variances, axes = np.linalg.eigh(covariance)
    x = lower_cells([np.diag(np.sqrt(np.abs(variances[::-1])))])
    return Root(axes[:, ::-1] @ unit_triangles(len(axes)), x, np.full(len(x), -np.inf), np.full(len(x), np.inf))


def _held_root(covariance: Array, basis: Array, held: HeldSd | HeldCorrelation) -> Root:
    """A triangular root whose first rows are those of the held columns, where the constraint is linear.

    With the held effects first and R their Cholesky factor, a held SD is R[0, 0]. A held correlation r makes R's second
    row s (r, sqrt(1 - r^2)), which leaves its length s free.
    """
    width, leading = len(basis), [held.column] if isinstance(held, HeldSd) else list(held.columns)
    axes, upper = np.linalg.qr(basis[leading].T, mode="complete")
    to_held = axes.T.copy()  # from the whitened effects to the held ones, scaled, and then the rest
    to_held[: len(leading)] = basis[leading] / np.linalg.norm(basis[leading], axis=1)[:, None]
    factor, directions = semidefinite_factor(to_held @ covariance @ to_held.T), unit_triangles(width)
    x = lower_cells([factor])
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    if isinstance(held, HeldSd):
        x[0] = low[0] = high[0] = held.value / abs(upper[0, 0])
    else:
        directions[1] = held.value * directions[1] + np.sqrt(1 - held.value**2) * directions[width]
        x[1], low[:2] = np.linalg.norm(factor[1]), 0
        x[width] = low[width] = high[width] = 0
    return Root(np.linalg.inv(to_held) @ directions, x, low, high)


def _nearest_valid(roots: list[Root], centre: Array, slope: Array, information: Array) -> Array:
    """The cells v of the roots' covariances that maximise slope'(v - centre) less half the information's square.

    That is the likelihood's quadratic model, slope'd - d' information d / 2 with d = v - centre. As v is quadratic in
    the roots' x, every x gives valid covariances, and Newton's method in x finds the maximum with no new evaluation.
    """
    forms = [quadratic_forms(root.directions) for root in roots]
    x, lower, upper = (np.concatenate([getattr(root, name) for root in roots]) for name in ("x", "lower", "upper"))
    ends = np.cumsum([len(form) for form in forms])
    blocks = [(slice(end - len(form), end), form) for end, form in zip(ends, forms, strict=True)]

    def half_jacobian(x: Array) -> Array:
        jacobian = np.zeros((len(x), len(x)))
        for block, form in blocks:
            jacobian[block, block] = form @ x[block]
        return jacobian

    for _ in range(_ITERATIONS):
        jacobian = 2 * half_jacobian(x)
        by_cell = slope - information @ (jacobian @ x / 2 - centre)
        gradient, curvature = by_cell @ jacobian, jacobian.T @ information @ jacobian
        for block, form in blocks:
            curvature[block, block] -= 2 * np.tensordot(by_cell[block], form, 1)
        moving = np.flatnonzero(((x > lower) | (gradient > 0)) & ((x < upper) | (gradient < 0)))
        step, curvature = np.zeros(len(x)), positive_part(curvature[moving][:, moving])
        step[moving] = bounded_step(curvature, gradient[moving], (lower - x)[moving], (upper - x)[moving])
        if not gradient @ step > _GAIN_TOLERANCE:
            break
        straight, bent = jacobian @ step, half_jacobian(step) @ step
        shares = 2.0 ** -np.arange(40)
        changes = np.outer(shares, straight) + np.outer(shares**2, bent)
        gains = changes @ by_cell - np.einsum("sa,sa->s", changes @ information, changes) / 2
        if not gains.max() > 0:
            break
        x = np.clip(x + shares[gains.argmax()] * step, lower, upper)
    x[(np.abs(x) < 1e-10) & (lower < upper)] = 0
    return half_jacobian(x) @ x


class Constraints:
    """The parameters that a search may take: valid covariances, alpha from 0 unless `size` is given, and `held`.

    `basis` is the (p, p) matrix that takes gamma to beta.
    """

    def __init__(
        self, basis: Array, variance_parameters: VarianceParameters, size: float | None, held: Held | None = None
    ) -> None:
        self.basis, self.variance_parameters, self.held, self.p = basis, variance_parameters, held, len(basis)
        self.alpha = None if size is None else 1 / size
        self._free_gamma = np.eye(self.p)
        if isinstance(held, HeldCoefficient):
            self._free_gamma = np.linalg.qr(basis[held.column][:, None], mode="complete")[0][:, 1:]

    def _linear_part(self, phi: Array) -> tuple[Array, Array]:
        """A (P,) step to the held coefficient and size, and the (P, n) directions that keep them, gamma's first."""
        step, p = np.zeros(len(phi)), self.p
        if isinstance(self.held, HeldCoefficient):
            row = self.basis[self.held.column]
            step[:p] = row * (self.held.value - row @ phi[:p]) / (row @ row)
        if self.alpha is not None:
            step[-1] = self.alpha - phi[-1]
        return step, block_diag(self._free_gamma, np.eye(len(phi) - p, len(phi) - p - (self.alpha is not None)))

    def _matrices(self, cells: Array) -> list[Array]:
        """The terms' covariances, and a free alpha as one more."""
        parameters = self.variance_parameters
        count = len(parameters.diagonal)
        return covariances(parameters, cells[:count]) + [np.array([[alpha]]) for alpha in cells[count:]]

    def _best_cells(self, cells: Array, slope: Array, information: Array) -> Array:
        """The valid cells at which a quadratic model about `cells` is highest."""
        held = self.held if isinstance(self.held, HeldSd | HeldCorrelation) else None
        unbounded = cells + np.linalg.solve(information, slope)
        if held is None and all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in self._matrices(unbounded)):
            return unbounded
        nudges = self._matrices(_NUDGE / np.sqrt(information.diagonal() + 1))
        starts = [G + np.diag(nudge.diagonal()) for G, nudge in zip(self._matrices(cells), nudges, strict=True)]
        roots = [_free_root(start) for start in starts]
        if held is not None:
            roots[held.term] = _held_root(starts[held.term], self.variance_parameters.bases[held.term], held)
        return _nearest_valid(roots, cells, slope, information)

    def target(self, phi: Array, gradient: Array, information: Array) -> tuple[Array, float]:
        """The allowed phi at which the quadratic model about `phi` is highest, and the way there in standard errors."""
        shift, directions = self._linear_part(phi)
        slope = (gradient - information @ shift) @ directions
        information, k, p = (
            positive_part(directions.T @ information @ directions),
            self._free_gamma.shape[1],
            self.p,
        )
        solved = np.linalg.solve(information[:k, :k], np.column_stack([slope[:k], information[:k, k:]]))
        cells = phi[p : p + len(slope) - k]
        profiled = information[k:, k:] - information[k:, :k] @ solved[:, 1:]
        best_cells = self._best_cells(cells, slope[k:] - information[k:, :k] @ solved[:, 0], positive_part(profiled))
        step = np.concatenate([solved[:, 0] - solved[:, 1:] @ (best_cells - cells), best_cells - cells])
        target = phi + shift + directions @ step
        target[p : p + len(cells)] = best_cells
        if self.alpha is not None:
            target[-1] = self.alpha
        return target, abs(float(step @ information @ step)) ** 0.5

    def allow(self, phi: Array) -> bool:
        """Whether a search can start at phi as it is."""
        return self.held is None and (self.alpha is None or phi[-1] == self.alpha)
