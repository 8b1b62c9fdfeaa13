"""The kinds of random-effect structure, and the one place that chooses between them."""

from functools import cached_property

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, FitError, listing
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.nesting import MOST_COLUMNS, Nesting, find_nesting
from pylme4gm.likelihood.estimation.covariance import Covariance, CovarianceKind
from pylme4gm.likelihood.estimation.node_count import LINK_SCALE
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.inference import Inference, Origin
from pylme4gm.model.integrated import Integrated

WITH_SCORES = f"one grouping factor, or two nested ones, with at most {MOST_COLUMNS} random columns in all"
# Laplace is poor for binary rows with up to this many to a level, and an SD on the logit scale from this.
_FEW_ROWS, _LARGE_SD = 10, 1.0


class NoRandomTerm(Integrated):
    """A generalized linear model. Each row is a subject."""

    in_paper = True

    @property
    def has_sound_hessian(self) -> bool:
        return self.estimates.by_r

    def _hessian_covariance(self) -> Covariance:
        """What R's glm gives: from the expected information, with the size taken as known."""
        return self.in_theta(self.henderson.beta_covariance)

    def usual_covariance(self, kind: CovarianceKind) -> CovarianceKind:
        return kind

    def findings(self) -> list[str]:
        return []


class OneIntercept(Integrated):
    """The paper's model, and the one for which lme4 has quadrature."""

    in_paper = True
    singular_means = "sigma is estimated as 0"
    hessian_substitute = "the observed information"

    @property
    def sigma(self) -> float:
        return float(self.estimates.theta[0])

    @property
    def free_theta(self) -> Array:
        """The authors' script inverts the whole Hessian, even at sigma = 0."""
        return np.array([True])

    @cached_property
    def hessian(self) -> Array:
        """lme4's stored Hessian is used as it is, as in the authors' script."""
        return self.differences()[1] if self.estimates.hessian is None else self.estimates.hessian

    def _hessian_covariance(self) -> Covariance:
        found, fault = self.from_hessian(self.hessian)
        remedy = "Use method='exact' with covariance='observed'."
        if found is None:
            raise FitError(f"{fault}, so it gives no covariance. {remedy}")
        warnings = (f"{fault}, so these intervals are too narrow. {remedy}",) if fault else ()
        return self.in_theta(found.matrix, found.notes, warnings)

    def usual_covariance(self, kind: CovarianceKind) -> CovarianceKind:
        return kind


class LaplaceOnly(Inference):
    """Crossed factors, or too many factors or columns. Everything comes from differences of lme4's deviance."""

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        found = self.estimates
        if found.gradient is None or found.hessian is None or self.stored_hessian_fault:
            return self.differences()
        return found.gradient, found.hessian

    def _covariance(self, kind: CovarianceKind) -> Covariance:
        if kind != "lme4":
            raise DataError(
                f"covariance={kind!r} is defined for a model with {WITH_SCORES}. For this model use "
                "covariance='lme4', or leave it out."
            )
        found, fault = self.from_hessian(self._derivatives[1])
        if found is not None and fault is None:
            return found
        warning = f"{fault}. The variance parameters are taken as known, so intervals may be too narrow."
        return self.in_theta(self.henderson.beta_covariance, warnings=(warning,))

    def fit_covariance(self, kind: CovarianceKind | None = None) -> Covariance:
        return self.covariance(kind or "lme4")

    def usual_covariance(self, kind: CovarianceKind) -> CovarianceKind:
        return "lme4"

    @cached_property
    def own_distance(self) -> float:
        gradient, count = self._derivatives[0], len(self.estimates.theta)
        score = np.concatenate([gradient[count:], gradient[:count], [0]]) / 2
        return float(np.sqrt(abs(score @ self.covariance("lme4").matrix @ score)))

    def _poorly_approximated(self) -> list[str]:
        model, names = self.model, []
        for term, factor in zip(model.terms, self.factors, strict=True):
            sd = np.sqrt(np.mean(np.sum((term.values @ factor) ** 2, axis=1))) / LINK_SCALE[model.link_name]
            if model.family.is_binomial and np.median(np.bincount(term.codes, model.trials)) <= _FEW_ROWS:
                names += [term.name] if sd >= _LARGE_SD else []
        return list(dict.fromkeys(names))

    def findings(self) -> list[str]:
        messages = list(self.covariance("lme4").warnings)
        # At a variance of zero the gradient vanishes by symmetry, and only the curvature shows a better fit.
        stuck = ~self.free_theta & self.variance_parameters.diagonal
        if (np.diag(self._derivatives[1])[: len(stuck)][stuck] < -1).any():
            messages.append(
                "The fit stopped at a variance of 0, though the likelihood rises away from it. Do not report these "
                "results; refit with the default settings."
            )
        if names := self._poorly_approximated():
            messages.append(
                f"This model is fitted by Laplace's approximation, which is poor here: {listing(names)} has few binary "
                "rows to a level and a large variance, so the estimates may be far off. Quadrature is used for a "
                f"model with {WITH_SCORES}."
            )
        return messages


def covariance_in_effect(inference: Inference, kind: CovarianceKind) -> tuple[CovarianceKind, list[str]]:
    """The covariance that asking for `kind` gives, and a warning if it is another."""
    if kind != "lme4" or inference.in_paper or inference.estimates.nagq <= 1 or inference.has_sound_hessian:
        return kind, []
    return "observed", [
        "covariance='lme4' has no effect: lme4 has no quadrature for these random effects, and so no Hessian of this "
        "fit. The observed information is used. For lme4's, fit with nagq=1."
    ]


def inference_for(
    model: ModelArrays,
    estimates: Estimates,
    free_size: bool,
    escape: Array | None,
    origin: Origin,
    nesting: Nesting | None = None,
) -> Inference:
    nesting = nesting or find_nesting(model)
    if nesting is None:
        return LaplaceOnly(model, estimates, free_size, escape, origin)
    kind = OneIntercept if model.has_one_intercept else Integrated if model.terms else NoRandomTerm
    return kind(model, estimates, free_size, escape, origin, nesting)
