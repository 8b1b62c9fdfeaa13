"""The maximum of the Laplace likelihood, and its information by differences of the exact gradient.

Steps are taken in phi, and their lengths are in standard errors. The first are Fisher scoring. BFGS then improves
that information, and differences replace it if the steps stop shrinking.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.glm import GlmFit
from pylme4gm.likelihood.estimation.newton import LARGEST_SIGMA, Derivatives, bfgs_update, positive_part
from pylme4gm.likelihood.estimation.node_count import LINK_SCALE
from pylme4gm.likelihood.laplace.constrained_step import Constraints
from pylme4gm.likelihood.laplace.covariance_cells import lower_cells
from pylme4gm.likelihood.laplace.likelihood import LaplaceLikelihood, LaplacePoint

TOLERANCE = 1e-4  # on the step not taken, so the log-likelihood is within about 1e-8 of its maximum
_ITERATIONS = 200
_FAR = 3.0  # after a step this long, the scoring information at the new point is better than an update of the old
_SCORING_STEPS = 4
# The information is differenced afresh if so many BFGS steps have not shrunk the step to this share.
_STALE_STEPS, _SHRINKAGE = 5, 0.3
_DAMPINGS = 15  # tries at a step that does not go down
_DIFFERENCE_STEP = 1e-4
_RESTARTS = 4


class LaplaceMaximum(NamedTuple):
    """Where a search ended, and whether it converged there."""

    point: LaplacePoint
    information: Array
    """(P, P) in phi: rough until `settled_maximum`, but a good `guess` for a search nearby."""
    converged: bool
    evaluations: int

    @property
    def loglik(self) -> float:
        return self.point.loglik


def observed_information(point: LaplacePoint, free_size: bool) -> Array:
    """(P, P) the information in phi, at one evaluation a parameter. Alpha's row is 0 unless `free_size`.

    The differences are forward, and each adds a covariance of rank one, so that they can be taken at a boundary.
    """
    p, rough = point.likelihood.p, point.scoring_information
    # The ridge keeps the steps finite where the likelihood is flat, as under separation.
    directions = [np.linalg.inv(np.linalg.cholesky(positive_part(rough[:p, :p]) + np.eye(p))).T]
    first = p
    for covariance in point.covariances:
        columns, rows = np.triu_indices(len(covariance))
        term = slice(first, first + len(rows))
        # Axes along which the information is even: those of G plus the sampling variance of a level's effects.
        sampling = 1 / np.sqrt(rough.diagonal()[term].max() + 1)
        axes = np.linalg.cholesky(covariance + sampling * np.eye(len(covariance)))
        vectors = axes[:, rows] + axes[:, columns]
        steps = lower_cells([vectors[:, None] * vectors])
        lengths = np.einsum("ak,ab,bk->k", steps, rough[term, term], steps)
        directions.append(steps / np.sqrt(np.abs(lengths) + (steps**2).sum(axis=0) / (1 + covariance.max()) ** 2))
        first = term.stop
    directions.append(np.eye(int(free_size)) / np.sqrt(rough[-1, -1] + 1))
    steps = _DIFFERENCE_STEP * block_diag(*directions)
    count, information = len(steps), np.zeros_like(rough)
    changes = np.empty_like(steps)
    for k, step in enumerate(steps.T):
        moved = LaplacePoint(point.likelihood, point.phi + np.pad(step, (0, len(rough) - count)), point)
        changes[k] = (point.phi_gradient - moved.phi_gradient)[:count]
    by_step = np.linalg.solve(steps.T, changes)
    information[:count, :count] = (by_step + by_step.T) / 2
    return information


class LaplaceSearch:
    """The search over one likelihood's parameters.

    A `size` of None is estimated; it is infinite for the Poisson and binomial families.
    """

    def __init__(self, likelihood: LaplaceLikelihood, size: float | None) -> None:
        self.likelihood, self.free_size = likelihood, size is None
        self.constraints = Constraints(likelihood.basis, likelihood.variance_parameters, size)
        self._evaluations = 0

    def distance(self, point: LaplacePoint, information: Array) -> float:
        """The length in standard errors of the Newton step from `point`, given the (P, P) information in phi."""
        return self.constraints.target(point.phi, point.phi_gradient, information)[1]

    def _evaluated(self, phi: Array, start: LaplacePoint) -> LaplacePoint | None:
        """The point at phi, or None if it cannot be evaluated."""
        self._evaluations += 1
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            point = LaplacePoint(self.likelihood, phi, start)
            if np.isfinite(point.loglik + point.phi_gradient.sum()):
                return point
        return None

    def _higher(self, point: LaplacePoint, information: Array, target: Array) -> LaplacePoint | None:
        """The first point that is no lower, of `target` and those that ever larger informations lead to."""
        p, damping = self.likelihood.p, 1.0
        # Far from the optimum the quadratic model is poor: limit the change in eta, the variances and alpha.
        largest_step = np.concatenate([3 + np.abs(point.gamma), 1 + 4 * np.abs(point.phi[p:])])
        rounding = 1e-9 + 1e-14 * (abs(point.joint.penalized) + abs(self.likelihood.response.constant))
        for _ in range(_DAMPINGS):
            excess = float(np.max(np.abs(target - point.phi) / largest_step))
            proposal = self._evaluated(target, point) if excess <= 1 else None
            if proposal is not None and proposal.loglik > point.loglik - rounding:
                return proposal
            damping *= 3 if excess <= 1 else 1.5 * excess
            target = self.constraints.target(point.phi, point.phi_gradient, damping * information)[0]
        return None

    def maximise(self, point: LaplacePoint, guess: Array | None = None, tolerance: float = TOLERANCE) -> LaplaceMaximum:
        """The maximum nearest `point`, to within a step of `tolerance` standard errors.

        `point` must have any given size, but need not be for this response. `guess` is a (P, P) information in phi.
        """
        self._evaluations = 0
        if point.likelihood is not self.likelihood:
            point = LaplacePoint(self.likelihood, point.phi, point)
        information = point.scoring_information if guess is None else guess
        lengths: list[float] = []  # of the steps since the information was last computed
        scoring_steps, is_differenced = 0, False
        for _ in range(_ITERATIONS):
            target, length = self.constraints.target(point.phi, point.phi_gradient, information)
            if length < tolerance:
                # The last step is taken if it reaches a boundary, so that a variance of 0 is exact.
                if ((target == 0) & (point.phi != 0)).any():
                    point = self._evaluated(target, point) or point
                return LaplaceMaximum(point, information, True, self._evaluations)
            higher = self._higher(point, information, target)
            if (higher is None and is_differenced) or np.abs(point.phi[self.likelihood.p :]).max() > LARGEST_SIGMA**2:
                break
            lengths.append(length)
            is_differenced = higher is None or (
                len(lengths) > _STALE_STEPS and length > _SHRINKAGE * lengths[-_STALE_STEPS]
            )
            if higher is None or is_differenced:
                point, lengths = higher or point, []
                information = observed_information(point, self.free_size)
                self._evaluations += len(information) - (not self.free_size)
            elif length > _FAR and scoring_steps < _SCORING_STEPS:
                point, information, scoring_steps, lengths = higher, higher.scoring_information, scoring_steps + 1, []
            else:
                before = Derivatives(point.phi_gradient, information)
                point, information = (
                    higher,
                    bfgs_update(before, higher.phi_gradient, higher.phi - point.phi).information,
                )
        return LaplaceMaximum(point, information, False, self._evaluations)


def find_laplace_maximum(likelihood: LaplaceLikelihood, glm: GlmFit, size: float | None) -> LaplaceMaximum:
    """The maximum likelihood estimates, from the GLM's coefficients and moderate uncorrelated random effects."""
    family, parameters = likelihood.family, likelihood.variance_parameters
    scale = LINK_SCALE[family.link.name]
    cells = (0.7 * scale if family.is_binomial else 0.4) * parameters.diagonal * np.where(parameters.cells[1], 0.5, 1)
    start = likelihood.at(np.concatenate([scale * glm.gamma, cells, [0.2 if size is None else 1 / size]]))
    return LaplaceSearch(likelihood, size).maximise(start)


def settled_maximum(maximum: LaplaceMaximum, size: float | None) -> LaplaceMaximum:
    """The maximum with its observed information, and converged only if Newton's step by that information is short.

    BFGS can overrate the curvature along a ridge, and stop early. The search then goes on.
    """
    search = LaplaceSearch(maximum.point.likelihood, size)
    for _ in range(_RESTARTS):
        if not maximum.converged:
            break
        information = observed_information(maximum.point, size is None)
        if search.distance(maximum.point, information) < 10 * TOLERANCE:
            return maximum._replace(information=information)
        resumed = search.maximise(maximum.point, information)
        maximum = resumed._replace(evaluations=maximum.evaluations + resumed.evaluations)
    return maximum._replace(converged=False)
