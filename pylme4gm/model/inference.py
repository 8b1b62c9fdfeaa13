"""What is computed from a fit's estimates on demand, whatever its random effects.

`structures.py` has a subclass for each kind of model. The kind is chosen once, and the rest of the package
asks the object for scores, posteriors and covariances.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pylme4gm import rbridge
from pylme4gm.arrays import Array
from pylme4gm.data.recipe import Recipe
from pylme4gm.likelihood.design.model_arrays import ModelArrays, split_modes
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.estimation.covariance import Covariance, CovarianceKind, hessian_covariance, hessian_fault
from pylme4gm.likelihood.estimation.henderson import Henderson
from pylme4gm.likelihood.estimation.newton import SINGULAR
from pylme4gm.model.estimates import Estimates

FAR = 0.1  # standard errors from an optimum
FEW_UNITS = 30  # below this, large-sample covariances give intervals that are too narrow

# How R rebuilds the model: from our recipe, or from the serialized model that the user gave.
Origin = Recipe | bytes


def origin_for_r(origin: Origin) -> dict[str, Any]:
    return {"serialized": origin} if isinstance(origin, bytes) else dict(vars(origin))


class Inference(ABC):
    has_scores: ClassVar[bool] = False
    """Whether the numpy likelihood covers the model."""
    in_paper: ClassVar[bool] = False
    """Whether it is the paper's model of one random intercept, or that model with sigma = 0."""
    singular_means: ClassVar[str] = "a random-effect variance is 0, or a correlation is 1 or -1"
    """What a singular fit is, in words."""
    hessian_substitute: ClassVar[str] = "a Hessian taken with better steps"

    def __init__(
        self, model: ModelArrays, estimates: Estimates, free_size: bool, escape: Array | None, origin: Origin
    ) -> None:
        self.model, self.estimates, self.origin = model, estimates, origin
        self.free_size = free_size
        self.escape = escape
        # Under separation some information is zero to rounding. This keeps its inverse huge but accurate.
        self.ridge = 1e-13 if escape is None else 1e-8
        self._covariances: dict[str, Covariance] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The blocks and factorisations are large and quick to make again."""
        left_out = ("likelihood", "point", "henderson", "search", "_inside", "deletions")
        return {name: value for name, value in vars(self).items() if name not in left_out}

    @cached_property
    def variance_parameters(self) -> VarianceParameters:
        return VarianceParameters.whitened(self.model.terms)

    @cached_property
    def factors(self) -> list[Array]:
        """Each term's Cholesky factor, as lme4 has it."""
        return VarianceParameters.of_lme4(self.model.terms).factors(self.estimates.theta)

    @cached_property
    def modes(self) -> list[Array]:
        return split_modes(self.model.terms, self.estimates.modes)

    def random_part(self, values: list[Array]) -> Array:
        """Z b at the modes, given each term's model matrix."""
        total = np.zeros(len(self.model.y))
        for term, own, modes in zip(self.model.terms, values, self.modes, strict=True):
            total += np.einsum("nd,nd->n", own, modes[term.codes])
        return total

    @property
    def fitted_random_part(self) -> Array:
        return self.random_part([term.values for term in self.model.terms])

    @cached_property
    def eta(self) -> Array:
        return self.model.offset + self.model.X @ self.estimates.beta + self.fitted_random_part

    @cached_property
    def working_weights(self) -> Array:
        """Recomputed at the modes: the ones that lme4 stores are an iteration old."""
        return self.model.family.weight(self.model.trials, self.eta, 1 / self.estimates.size)

    @cached_property
    def henderson(self) -> Henderson:
        return Henderson(self.model, self.working_weights, self.factors, self.ridge)

    @cached_property
    def singular(self) -> bool:
        return bool(
            (
                self.variance_parameters.from_theta(self.estimates.theta)[self.variance_parameters.diagonal] < SINGULAR
            ).any()
        )

    @property
    def sigma(self) -> float | None:
        return None

    @property
    def loglik(self) -> float:
        return -self.estimates.deviance / 2

    @property
    def units(self) -> tuple[str, int]:
        """The name and the number of the coarsest factor's levels, or of the rows, that have any trials."""
        coarsest = min(self.model.terms, key=lambda term: len(term.levels), default=None)
        if coarsest is None:
            return "rows", int(np.count_nonzero(self.model.trials))
        return f"levels of {coarsest.name}", int(np.count_nonzero(np.bincount(coarsest.codes, self.model.trials)))

    # lme4's Hessian.

    def differences(self) -> tuple[Array, Array]:
        """The gradient and Hessian of lme4's deviance, with steps scaled to the standard errors."""
        model, found = self.model, self.estimates
        reply = rbridge.call(
            "deviance_derivatives",
            origin=origin_for_r(self.origin),
            response=model.response_for_r(),
            family=model.family_name,
            link=model.link_name,
            size=found.size,
            nagq=found.nagq,
            theta=found.theta,
            beta=found.beta,
            random=self.fitted_random_part,
            scale=self.henderson.step_scale,
        )
        return reply["gradient"], reply["hessian"]

    @property
    def free_theta(self) -> Array:
        """The elements of theta that are not at zero, in units of the linear predictor."""
        terms, rows, _ = self.variance_parameters.cells
        scales = [np.sqrt(np.mean(term.values**2, axis=0)) for term in self.model.terms]
        return np.abs(self.estimates.theta) * [scales[k][row] for k, row in zip(terms, rows, strict=True)] >= SINGULAR

    def in_theta(self, matrix: Array, notes: tuple[str, ...] = (), warnings: tuple[str, ...] = ()) -> Covariance:
        """A covariance of beta, or of (beta, theta), with the remaining parameters taken as known."""
        theta = self.estimates.theta
        matrix = np.pad(matrix, (0, len(self.model.names) + len(theta) + 1 - len(matrix)))
        return Covariance(
            matrix=matrix,
            variance_parameters=VarianceParameters.of_lme4(self.model.terms),
            cells=theta,
            notes=notes,
            warnings=warnings,
        )

    def from_hessian(self, hessian: Array) -> tuple[Covariance | None, str | None]:
        """The covariance if there is one, and what is wrong with it."""
        inverted = hessian_covariance(hessian, self.free_theta, self.model.basis, self.ridge)
        fault = hessian_fault(None if inverted is None else inverted[0], self.henderson.beta_covariance)
        if inverted is None:
            return None, fault
        held = "A variance parameter is on its boundary or not identified, and is held fixed in the covariance."
        return self.in_theta(inverted[0], () if inverted[1].all() else (held,)), fault

    @cached_property
    def stored_hessian_fault(self) -> str | None:
        return None if self.estimates.hessian is None else self.from_hessian(self.estimates.hessian)[1]

    @property
    def has_sound_hessian(self) -> bool:
        return self.estimates.hessian is not None and not self.stored_hessian_fault

    # What each structure answers in its own way.

    @abstractmethod
    def _covariance(self, kind: CovarianceKind) -> Covariance: ...

    def covariance(self, kind: CovarianceKind) -> Covariance:
        """For the means."""
        if kind not in self._covariances:
            self._covariances[kind] = self._covariance(kind)
        return self._covariances[kind]

    @abstractmethod
    def fit_covariance(self, kind: CovarianceKind | None = None) -> Covariance:
        """For the coefficients: that of the likelihood which the fit maximised."""

    def usual_covariance(self, kind: CovarianceKind) -> CovarianceKind:
        """What a method that asks for this kind gets, when the user names none."""
        return kind

    @property
    @abstractmethod
    def own_distance(self) -> float:
        """From the optimum of the rule that the fit used, in standard errors: has it converged?"""

    @property
    def exact_distance(self) -> float:
        """From the optimum of the exact likelihood, where that is known: was that rule good enough?"""
        return 0.0

    def findings(self) -> list[str]:
        """The warnings that belong to this structure."""
        return []
