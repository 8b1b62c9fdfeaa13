"""The three methods, as three rows of choices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pylme4gm.arrays import Array
from pylme4gm.likelihood.estimation.covariance import CovarianceKind
from pylme4gm.likelihood.quadrature.marginal_integral import exact_integral, zeger_integral
from pylme4gm.means.estimands.conditional import at_modes, at_modes_as_scripted, posterior_mean
from pylme4gm.means.estimands.groups import Targets
from pylme4gm.means.estimands.marginal import Integral
from pylme4gm.model.fitted import FittedModel

MethodName = Literal["exact", "paper", "authors"]


@dataclass(frozen=True, kw_only=True)
class Method:
    """What a value of `method=` chooses. docs/methods.md sets them side by side, under "The three methods"."""

    integral: Integral
    covariance: CovarianceKind
    lognormal_sum: bool
    """Whether a log-link mean's variance is that of a sum of lognormals, not the delta method's."""
    conditional: Callable[[FittedModel, Targets], tuple[Array, Array]]
    conditional_covariance: CovarianceKind | None
    needs_scores: tuple[str, ...]
    """The estimands that it defines only for a model that the numpy likelihood covers."""
    paper_only: bool
    """Whether it is defined only for the paper's model."""
    needs_optimum: bool
    """Whether it rests on the exact likelihood, and so warns of a fit away from its maximum."""

    def defines(self, estimand: str, fit: FittedModel) -> bool:
        """Whether it defines the "marginal" or the "conditional" mean for this model."""
        return fit.structure.in_paper or (
            not self.paper_only and (fit.structure.has_scores or estimand not in self.needs_scores)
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
