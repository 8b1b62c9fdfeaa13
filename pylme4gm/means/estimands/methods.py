"""The three methods, as three rows of choices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.covariance import CovarianceKind
from pylme4gm.means.estimands.conditional import at_modes, at_modes_as_scripted, posterior_mean
from pylme4gm.means.estimands.groups import Targets
from pylme4gm.means.estimands.integral import exact_integral, zeger_integral
from pylme4gm.means.estimands.marginal import Integral
from pylme4gm.model.inference import Inference

MethodName = Literal["exact", "paper", "authors"]


@dataclass(frozen=True, kw_only=True)
class Method:
    integral: Integral
    covariance: CovarianceKind
    lognormal_sum: bool
    """Whether a log-link mean's variance is that of a sum of lognormals, not the delta method's."""
    conditional: Callable[[Inference, Targets], tuple[Array, Array]]
    conditional_covariance: CovarianceKind | None
    needs_scores: tuple[str, ...]
    """The estimands that it defines only for a model that the numpy likelihood covers."""
    paper_only: bool
    """Whether it is defined only for the paper's model."""
    needs_optimum: bool
    """Whether it rests on the exact likelihood, and so warns of a fit away from its maximum."""

    def defines(self, estimand: str, inference: Inference) -> bool:
        return inference.in_paper or (
            not self.paper_only and (inference.has_scores or estimand not in self.needs_scores)
        )


METHODS: dict[str, Method] = {
    "exact": Method(
        integral=exact_integral,
        covariance="observed",
        lognormal_sum=False,
        conditional=posterior_mean,
        conditional_covariance="observed",
        needs_scores=("conditional",),
        paper_only=False,
        needs_optimum=True,
    ),
    "paper": Method(
        integral=zeger_integral,
        covariance="empirical",
        lognormal_sum=True,
        conditional=at_modes,
        conditional_covariance=None,
        needs_scores=(),
        paper_only=False,
        needs_optimum=True,
    ),
    "authors": Method(
        integral=zeger_integral,
        covariance="lme4",
        lognormal_sum=True,
        conditional=at_modes_as_scripted,
        conditional_covariance=None,
        needs_scores=(),
        paper_only=True,
        needs_optimum=False,
    ),
}
