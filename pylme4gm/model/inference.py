"""What is computed from a fit's estimates on demand: posteriors, weights and covariances."""

from functools import cached_property
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.data.recipe import Recipe
from pylme4gm.errors import DataError, FitError
from pylme4gm.families import Array
from pylme4gm.likelihood.arrays import Model, cholesky_factors, split_modes
from pylme4gm.likelihood.covariance import (
    SINGULAR,
    Covariance,
    CovarianceKind,
    hessian_covariance,
    hessian_fault,
    likelihood_covariance,
)
from pylme4gm.likelihood.henderson import Henderson
from pylme4gm.likelihood.optimum import Distances, distances, exact_nodes
from pylme4gm.likelihood.quadrature import Evaluation, Likelihood, Point
from pylme4gm.model.estimates import Estimates

# How R rebuilds the model: from our recipe, or from the serialized merMod that the user gave.
Origin = Recipe | bytes


def origin_for_r(origin: Origin) -> dict[str, Any]:
    return {"serialized": origin} if isinstance(origin, bytes) else dict(vars(origin))


class Inference:
    def __init__(
        self, model: Model, estimates: Estimates, free_size: bool, escape: Array | None, origin: Origin
    ) -> None:
        self.model, self.estimates, self.origin = model, estimates, origin
        self.free_size = free_size
        self.escape = escape
        # Under separation some information is zero to rounding. This keeps its inverse huge but accurate.
        self.ridge = 1e-13 if escape is None else 1e-8
        self._covariances: dict[str, Covariance] = {}

    def __getstate__(self) -> dict[str, Any]:
        """The blocks and factorisations are large and quick to make again."""
        return {name: value for name, value in vars(self).items() if name not in ("likelihood", "point", "henderson")}

    @cached_property
    def factors(self) -> list[Array]:
        return cholesky_factors(self.model.terms, self.estimates.theta)

    @cached_property
    def modes(self) -> list[Array]:
        return split_modes(self.model.terms, self.estimates.modes)

    def random_part(self, values: list[Array]) -> Array:
        """Z b at the modes, given each term's model matrix."""
        parts = zip(self.model.terms, values, self.modes, strict=True)
        return np.sum([np.einsum("nd,nd->n", own, modes[term.codes]) for term, own, modes in parts], axis=0)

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
    def theta_sizes(self) -> tuple[Array, Array]:
        """Each element of theta in units of the linear predictor, and whether it is on a diagonal."""
        sizes, diagonal = [], []
        for term, factor in zip(self.model.terms, self.factors, strict=True):
            columns, rows = np.triu_indices(term.width)
            sizes.append(np.abs(factor[rows, columns]) * np.sqrt(np.mean(term.values**2, axis=0))[rows])
            diagonal.append(rows == columns)
        return np.concatenate(sizes), np.concatenate(diagonal)

    @property
    def singular(self) -> bool:
        sizes, diagonal = self.theta_sizes
        return bool((sizes[diagonal] < SINGULAR).any())

    # The likelihood in numpy, for one random intercept.

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model)

    @cached_property
    def point(self) -> Point:
        found = self.estimates
        sigma = float(found.theta[0])
        psi = self.likelihood.parameters(found.beta, sigma, found.size)
        return self.likelihood.at(psi, found.modes / sigma if sigma > 0 else None)

    @cached_property
    def nodes(self) -> int:
        return exact_nodes(self.point)

    @property
    def exact(self) -> Evaluation:
        return self.point.evaluate(self.nodes, information=True)

    @cached_property
    def distances(self) -> Distances:
        return distances(self.point, self.nodes, max(self.estimates.nagq, 1), self.free_size)

    # lme4's Hessian.

    def _differences(self) -> tuple[Array, Array]:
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

    def _from_hessian(self, hessian: Array) -> tuple[Covariance | None, str | None]:
        """The covariance if there is one, and what is wrong with it."""
        # The authors' script inverts the whole Hessian, even at sigma = 0.
        free = np.array([True]) if self.model.is_scalar else self.theta_sizes[0] >= SINGULAR
        inverted = hessian_covariance(hessian, free, self.model.basis, self.ridge)
        fault = hessian_fault(None if inverted is None else inverted[0], self.henderson.beta_covariance)
        if inverted is None:
            return None, fault
        matrix, free = inverted
        held = "A variance parameter is on its boundary or not identified, and is held fixed in the covariance."
        return Covariance(np.pad(matrix, (0, int(self.model.is_scalar))), () if free.all() else (held,)), fault

    @cached_property
    def stored_hessian_fault(self) -> str | None:
        return None if self.estimates.hessian is None else self._from_hessian(self.estimates.hessian)[1]

    @cached_property
    def sound_derivatives(self) -> tuple[Array, Array]:
        """The deviance's gradient and Hessian, taken again with better steps if lme4's are absent or bad."""
        found = self.estimates
        if found.gradient is None or found.hessian is None or self.stored_hessian_fault:
            return self._differences()
        return found.gradient, found.hessian

    @property
    def hessian(self) -> Array:
        """With one random intercept, lme4's stored Hessian is used as it is, as in the authors' script."""
        stored = self.estimates.hessian
        return stored if self.model.is_scalar and stored is not None else self.sound_derivatives[1]

    def _lme4_covariance(self) -> Covariance:
        found, fault = self._from_hessian(self.hessian)
        if found is not None and fault is None:
            return found
        if self.model.is_scalar:
            remedy = "Use method='exact' with covariance='observed'."
            if found is None:
                raise FitError(f"{fault}, so it gives no covariance. {remedy}")
            return Covariance(found.matrix, found.notes, (f"{fault}, so these intervals are too narrow. {remedy}",))
        matrix = np.pad(self.henderson.beta_covariance, (0, len(self.estimates.theta)))
        return Covariance(
            matrix,
            (),
            (f"{fault}. The variance parameters are taken as known, so intervals may be too narrow.",),
        )

    def covariance(self, kind: CovarianceKind) -> Covariance:
        if kind not in self._covariances:
            if kind == "lme4":
                self._covariances[kind] = self._lme4_covariance()
            elif self.model.is_scalar:
                self._covariances[kind] = likelihood_covariance(
                    self.point, self.exact, kind, self.free_size, self.ridge
                )
            else:
                raise DataError(
                    f"covariance={kind!r} is defined for a model with one random intercept. For this model use "
                    "covariance='lme4', or leave it out."
                )
        return self._covariances[kind]

    @property
    def default_covariance(self) -> CovarianceKind:
        """lme4's own where it gave a sound one, so that `vcov` agrees with R."""
        has_hessian = self.estimates.hessian is not None and not self.stored_hessian_fault
        return "lme4" if has_hessian or not self.model.is_scalar else "observed"
