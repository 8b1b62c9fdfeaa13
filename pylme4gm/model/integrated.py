"""Models that the numpy likelihood covers: scores, posteriors and every covariance."""

from functools import cached_property

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.nesting import Nesting
from pylme4gm.likelihood.estimation.covariance import Covariance, CovarianceKind, likelihood_covariance
from pylme4gm.likelihood.estimation.delete_one import DeleteOneFits
from pylme4gm.likelihood.estimation.maximum_likelihood import SHORT_STEP, unidentified
from pylme4gm.likelihood.estimation.newton import Derivatives, NewtonSearch
from pylme4gm.likelihood.estimation.node_count import NODE_SHIFT, exact_nodes, optimum_shift, rough_nodes, settled_nodes
from pylme4gm.likelihood.quadrature.evaluation import Evaluation
from pylme4gm.likelihood.quadrature.marginal_likelihood import Likelihood, Point
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.inference import FAR, FEW_UNITS, Inference, Origin


class Integrated(Inference):
    """One factor with several columns, or two nested factors. Its subclasses are the simpler cases."""

    has_scores = True

    def __init__(
        self,
        model: ModelArrays,
        estimates: Estimates,
        free_size: bool,
        escape: Array | None,
        origin: Origin,
        nesting: Nesting,
    ) -> None:
        super().__init__(model, estimates, free_size, escape, origin)
        self.nesting = nesting
        self.deletions: dict[bytes, DeleteOneFits] = {}
        """The jackknife's refits, which every estimate from this fit shares."""

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.nesting, self.variance_parameters)

    @cached_property
    def point(self) -> Point:
        found = self.estimates
        return self.likelihood.at(self.likelihood.parameters(found.beta, found.theta, found.size))

    @cached_property
    def unidentified(self) -> Array:
        return unidentified(self.likelihood)

    @cached_property
    def search(self) -> NewtonSearch:
        return NewtonSearch(self.likelihood, self.free_size, self.unidentified)

    @cached_property
    def _inside(self) -> Point:
        return self.search.inside(self.point)

    @property
    def own_nodes(self) -> int:
        return max(self.estimates.nagq, 1)

    @cached_property
    def guide(self) -> Array:
        """An information matrix in the search's parameters that is good enough to measure distances by."""
        return self.search.louis_derivatives(self._inside, rough_nodes(self.point)).information

    @cached_property
    def nodes(self) -> int:
        """Enough for the likelihood to count as exact."""
        if self.likelihood.d < 2:
            return exact_nodes(self.point) if self.likelihood.d else 1
        # A count that the fit chose is not turned down now over a rounding error.
        least = max(self.own_nodes, rough_nodes(self.point) + 1 if self.own_nodes < 7 else 0)
        return settled_nodes(self.search, self._inside, self.guide, least, slack=2)[0]

    @property
    def exact(self) -> Evaluation:
        return self.point.evaluate(self.nodes, information=True, scores=True)

    @property
    def loglik(self) -> float:
        # For nAGQ > 1 lme4's own figure lacks the saturated term in some versions.
        return self.point.loglik(self.own_nodes) if self.estimates.nagq > 1 else super().loglik

    # Distances from the optima, in standard errors along the worst direction.

    @cached_property
    def _differenced(self) -> Derivatives:
        return self.search.differenced_derivatives(self._inside, self.own_nodes)

    @cached_property
    def _own_slopes(self) -> Derivatives:
        slopes = Derivatives(self.search.gradient(self._inside, self.own_nodes), self.guide)
        if self.search.step(self._inside, slopes)[1] <= SHORT_STEP:
            return slopes
        coarse = self.own_nodes < rough_nodes(self.point)
        return self._differenced if coarse else self.search.louis_derivatives(self._inside, self.own_nodes)

    @cached_property
    def distance_with_size(self) -> float:
        return self.search.step(self._inside, self._own_slopes)[1]

    @cached_property
    def own_distance(self) -> float:
        # A Laplace fit at glmer.nb's size is a sound fit for that size, which gets its own warning.
        if self.estimates.nagq != 1 or not self.free_size or not self.model.terms:
            return self.distance_with_size
        return NewtonSearch(self.likelihood, False, self.unidentified).step(self._inside, self._own_slopes)[1]

    @cached_property
    def exact_distance(self) -> float:
        if self.nodes == self.own_nodes:
            return self.distance_with_size
        if self._inside is self.point:
            self.point.evaluate(self.nodes, information=True, scores=True)  # needed next, and serves here too
        return self.search.step(self._inside, self.search.louis_derivatives(self._inside, self.nodes))[1]

    @cached_property
    def is_coarse(self) -> bool:
        """Whether the fit's rule has another optimum than the exact likelihood, as nagq="auto" never has."""
        if self.own_nodes >= self.nodes:
            return False
        slopes = Derivatives(self.search.gradient(self._inside, self.nodes), self.guide)
        moved = optimum_shift(self.search, self._inside, slopes, self.search.gradient(self._inside, self.own_nodes))
        return self.own_nodes < 5 or moved > 1.2 * NODE_SHIFT

    # Covariances.

    def _from(self, found: Evaluation, kind: CovarianceKind) -> Covariance:
        return likelihood_covariance(self.point, found, kind, self.free_size, self.unidentified, self.ridge)

    @cached_property
    def _own_rule(self) -> Evaluation:
        """At the fit's own node count, with the information from differences of the rule's gradient."""
        found, slopes = self.point.evaluate(self.own_nodes, scores=True), self._differenced
        stretch, squared = self.search.stretch(self.point), self.search.squared
        information = slopes.information * np.outer(stretch, stretch)
        information[squared, squared] -= 2 * slopes.gradient[squared]
        return Evaluation(logliks=found.logliks, gradient=found.gradient, information=information, scores=found.scores)

    def _hessian_covariance(self) -> Covariance:
        """lme4's if it stored a sound one. Else that of the same function in numpy, or of the quadrature."""
        stored = self.estimates.hessian
        found = self.from_hessian(stored)[0] if stored is not None and self.has_sound_hessian else None
        return found or self.fit_covariance("observed")

    def _covariance(self, kind: CovarianceKind) -> Covariance:
        return self._hessian_covariance() if kind == "lme4" else self._from(self.exact, kind)

    def fit_covariance(self, kind: CovarianceKind | None = None) -> Covariance:
        if kind == "lme4" or (kind is None and self.has_sound_hessian):  # so that vcov agrees with R
            return self.covariance("lme4")
        kind = kind or "observed"
        if self.likelihood.d and (self.own_nodes < 5 or self.is_coarse):
            return self._from(self._own_rule, kind)
        return self.covariance(kind)

    def usual_covariance(self, kind: CovarianceKind) -> CovarianceKind:
        """A Laplace fit may be far from where the exact information holds, and few units give no empirical one."""
        few = self.units[1] < max(FEW_UNITS, 2 * len(self.point.psi))
        return "lme4" if self.estimates.nagq <= 1 or (kind == "empirical" and few) else kind

    def findings(self) -> list[str]:
        messages, found = [], self.estimates
        if self.unidentified.any():
            what = "sigma" if self.in_paper else f"the variance of {self.model.terms[self.nesting.inner[0]].name}"
            messages.append(
                f"Each subject has one binary trial, so {what} is not identified. It is held fixed in the covariance; "
                "the marginal means are still well determined."
            )
        # glmer.nb searches the size apart from the other parameters, and can miss in two ways.
        if self.free_size and (found.nagq == 1 or isinstance(self.origin, bytes)) and self.distance_with_size > FAR:
            cause = "glmer.nb searches only near its first guess"
            if found.nagq > 1:
                cause = (
                    "with nAGQ > 1, glmer.nb before lme4 2.1-0 searches the wrong function, and its results should "
                    "not be reported"
                )
            messages.append(
                f"The size ({found.size:.4g}) is not at the maximum of the likelihood, which is about "
                f"{self.distance_with_size:.2g} standard errors away: {cause}. glmer_nb() with its defaults finds it."
            )
        return messages
