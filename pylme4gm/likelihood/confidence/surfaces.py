"""Either likelihood as a surface over phi, the parameters of laplace/covariance_cells.py, and its refits.

In phi a variance of 0 and a correlation of 1 are ordinary points of a convex set, so one search profiles every model.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import block_diag

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.glm import GlmFit
from pylme4gm.likelihood.estimation.maximum_likelihood import find_optimum, unidentified
from pylme4gm.likelihood.estimation.newton import Curvature, NewtonSearch
from pylme4gm.likelihood.estimation.node_count import rough_nodes
from pylme4gm.likelihood.laplace.covariance_cells import (
    covariances,
    lower_cells,
    quadratic_forms,
    to_phi,
    unit_triangles,
)
from pylme4gm.likelihood.laplace.likelihood import LaplaceLikelihood, LaplacePoint
from pylme4gm.likelihood.laplace.search import LaplaceSearch, find_laplace_maximum, observed_information
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point

_DIFFERENCE_STEP = 1e-5
_NEAR_ZERO = 0.1  # for a whitened SD
_REFIT_TOLERANCE = 5e-3  # in standard errors: far below a percentile's Monte Carlo error


class SurfacePoint(Protocol):
    """The log-likelihood and its (P,) gradient at one value of phi."""

    @property
    def phi(self) -> Array: ...
    @property
    def loglik(self) -> float: ...
    @property
    def phi_gradient(self) -> Array: ...


class Refit(NamedTuple):
    """The estimates for another response."""

    psi: Array
    converged: bool


@dataclass(frozen=True)
class QuadraturePoint:
    """A `SurfacePoint` of the quadrature likelihood."""

    phi: Array
    loglik: float
    phi_gradient: Array
    evaluated: Point


class QuadratureSurface:
    """The likelihood under a rule of `nodes` nodes, for a fit at psi. A `size` of None is estimated."""

    def __init__(self, likelihood: Likelihood, nodes: int, psi: Array, size: float | None) -> None:
        self.likelihood, self.nodes, self.size = likelihood, nodes, size
        parameters = likelihood.variance_parameters
        self._forms = [quadratic_forms(unit_triangles(len(basis))) for basis in parameters.bases]
        # The gradient in a variance is a limit at 0, so each is taken a floor above, and the log-likelihood led back.
        floored = np.concatenate([np.zeros(likelihood.p), parameters.diagonal, [size is None]])
        self._floor = NewtonSearch(likelihood, size is None).floor
        self._floors = self._floor * floored
        self.fitted = self.at(to_phi(parameters, psi) if likelihood.d else psi, None)

    def at(self, phi: Array, start: Any) -> QuadraturePoint:
        """The point at phi, with its modes sought from those of the point `start`."""
        likelihood, psi, first = self.likelihood, phi + self._floors, self.likelihood.p
        jacobians = []
        for forms, G in zip(self._forms, covariances(likelihood.variance_parameters, psi[first:-1]), strict=True):
            cells = psi[first : first + len(forms)] = lower_cells([np.linalg.cholesky(G)])
            jacobians.append((slice(first, first + len(forms)), 2 * forms @ cells))
            first += len(forms)
        point = likelihood.at(psi, None if start is None else start.evaluated.modes)
        evaluation = point.evaluate(self.nodes)
        gradient = evaluation.gradient.copy()
        for term, jacobian in jacobians:
            gradient[term] = np.linalg.solve(jacobian.T, gradient[term])
        gradient[-1] = gradient[-1] if self.size is None else 0
        return QuadraturePoint(phi, evaluation.loglik - gradient @ self._floors, gradient, point)

    def information(self, point: Any) -> Array:
        """(P, P) the information in phi, by forward differences that keep every covariance valid."""
        p, phi, least = self.likelihood.p, point.phi, 1e6 * self._floor
        directions = [np.eye(p)]
        for G in covariances(self.likelihood.variance_parameters, phi[p:-1]):
            axes = np.linalg.cholesky(G + least * np.eye(len(G)))
            columns, rows = np.triu_indices(len(G))
            vectors = axes[:, rows] + axes[:, columns]
            directions.append(lower_cells([vectors[:, None] * vectors]))
        steps = _DIFFERENCE_STEP * block_diag(*directions, phi[-1] + least).T
        changes = np.zeros_like(steps)
        for k in range(len(phi) - (self.size is not None)):
            changes[k] = point.phi_gradient - self.at(phi + steps[k], point).phi_gradient
        information = np.linalg.solve(steps, changes)
        return (information + information.T) / 2

    @cached_property
    def _refit_guess(self) -> Array | None:
        """(P, P) the fit's information in the Newton search's x, or None where the fit is no safe start for a refit.

        A column of Lambda at 0 is a saddle, and with few counts to a subject the ridge between sigma and the size can
        have several peaks.
        """
        likelihood, point = self.likelihood, self.fitted.evaluated
        parameters, block = likelihood.variance_parameters, likelihood.block
        near_saddle = (parameters.column_sizes(point.cells)[~parameters.alone] < _NEAR_ZERO).any()
        on_ridge = self.size is None and likelihood.d and len(block.y) < 1.5 * len(block.unit)
        if near_saddle or on_ridge or unidentified(likelihood).any():
            return None
        return NewtonSearch(likelihood, self.size is None).differenced_derivatives(point, self.nodes).information

    def refit(self, y: Array, glm: GlmFit) -> Refit:
        """The maximum for (N,) other counts of events: sought from the fit if that is safe, and else from `glm`."""
        model, block = self.likelihood.model, self.likelihood.block
        likelihood = Likelihood(
            model, self.likelihood.nesting, self.likelihood.variance_parameters, replace(block, y=y[block.rows])
        )
        if self._refit_guess is not None and glm.escape is None:
            search = NewtonSearch(likelihood, self.size is None)
            start = likelihood.at(self.fitted.evaluated.psi)
            curvature: Curvature = "louis" if self.nodes >= rough_nodes(start) else "differences"
            maximum = search.maximise(start, self.nodes, _REFIT_TOLERANCE, curvature, self._refit_guess)
            if maximum.converged:
                return Refit(search.final_psi(maximum.point, maximum.step), True)
        optimum = find_optimum(likelihood, glm, self.size, self.nodes)
        return Refit(optimum.point.psi, optimum.reached)


class LaplaceSurface:
    """Laplace's approximation for any random terms, for a fit at psi. A `size` of None is estimated."""

    def __init__(self, likelihood: LaplaceLikelihood, psi: Array, size: float | None) -> None:
        self.likelihood, self.size = likelihood, size
        self.fitted = likelihood.at(psi)

    def at(self, phi: Array, start: Any) -> LaplacePoint:
        """The point at phi, with its modes sought from those of the point `start`."""
        return LaplacePoint(self.likelihood, phi, start)

    def information(self, point: Any) -> Array:
        """(P, P) the information in phi."""
        return observed_information(point, self.size is None)

    @cached_property
    def _fitted_information(self) -> Array:
        return self.information(self.fitted)

    def refit(self, y: Array, glm: GlmFit) -> Refit:
        """The maximum for (N,) other counts of events: sought from the fit, and failing that from `glm`."""
        likelihood = self.likelihood.with_response(y)
        maximum = LaplaceSearch(likelihood, self.size).maximise(self.fitted, self._fitted_information, _REFIT_TOLERANCE)
        if not maximum.converged:
            maximum = find_laplace_maximum(likelihood, glm, self.size)
        return Refit(maximum.point.psi, maximum.converged)


Surface = QuadratureSurface | LaplaceSurface
