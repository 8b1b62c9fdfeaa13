"""The three methods, as three rows of choices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pylme4gm.families import Array
from pylme4gm.likelihood.arrays import Model
from pylme4gm.likelihood.covariance import CovarianceKind
from pylme4gm.means.conditional import at_modes, at_modes_as_scripted, posterior_mean
from pylme4gm.means.groups import Targets
from pylme4gm.means.integral import exact_integral, zeger_integral
from pylme4gm.means.marginal import Integral
from pylme4gm.model.inference import Inference

MethodName = Literal["exact", "paper", "authors"]


@dataclass(frozen=True)
class Method:
    integral: Integral
    covariance: CovarianceKind
    lognormal_sum: bool
    """Whether a log-link mean's variance is that of a sum of lognormals, not the delta method's."""
    conditional: Callable[[Inference, Targets], tuple[Array, Array]]
    conditional_covariance: CovarianceKind | None
    richer: tuple[str, ...]
    """The estimands that it defines for models with more than one random intercept."""
    needs_optimum: bool
    """Whether it rests on the exact likelihood, and so warns of a fit away from its maximum."""

    def defines(self, estimand: str, model: Model) -> bool:
        return model.is_scalar or estimand in self.richer


METHODS: dict[str, Method] = {
    "exact": Method(exact_integral, "observed", False, posterior_mean, "observed", ("marginal",), True),
    "paper": Method(zeger_integral, "empirical", True, at_modes, None, ("marginal", "conditional"), True),
    "authors": Method(zeger_integral, "lme4", True, at_modes_as_scripted, None, (), False),
}
