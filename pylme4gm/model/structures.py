"""The kinds of random-effect structure, as rows of choices. Other modules read a choice, and never ask for the kind."""

from dataclasses import dataclass, replace
from typing import Literal

from pylme4gm.errors import DataError
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.nesting import MOST_COLUMNS, Nesting

WITH_SCORES = f"one grouping factor, or two nested ones, with at most {MOST_COLUMNS} random columns in all"

LikelihoodSource = Literal["quadrature", "lme4"]
Lme4Covariance = Literal["as_glm", "as_scripted", "or_observed", "or_henderson"]
FitCheck = Literal["identified", "size", "hessian", "boundary", "laplace"]


@dataclass(frozen=True, kw_only=True)
class Structure:
    """How a kind of model is treated after it is fitted."""

    likelihood: LikelihoodSource
    """Whose likelihood is differentiated: numpy's quadrature, or lme4's Laplace deviance by finite differences."""
    lme4_covariance: Lme4Covariance
    """What covariance="lme4" gives; see inference/covariances.py."""
    checks: tuple[FitCheck, ...]
    """Those that it gets beyond every fit's; see diagnosis.py."""
    in_paper: bool = False
    """Whether it is the paper's model of one random intercept, or that model with sigma = 0."""
    singular_means: str = "a random-effect variance is 0, or a correlation is 1 or -1"
    """What a singular fit is, in words."""
    hessian_substitute: str = "a Hessian taken with better steps"
    """What stands in for a faulty Hessian from lme4, in words."""

    @property
    def has_scores(self) -> bool:
        """Whether the likelihood is a sum over independent units, each with its score and its posterior."""
        return self.likelihood == "quadrature"

    def require_scores(self, asked_by: str) -> None:
        """Raise DataError, naming what asked, unless `has_scores`."""
        if not self.has_scores:
            raise DataError(f"{asked_by} needs a model with no random term, or with {WITH_SCORES}. Simplify the model.")


# One factor with several columns, or two nested factors.
NESTED = Structure(likelihood="quadrature", lme4_covariance="or_observed", checks=("identified", "size"))
# The paper's model, and the only one for which lme4 has quadrature.
ONE_INTERCEPT = replace(
    NESTED,
    lme4_covariance="as_scripted",
    in_paper=True,
    singular_means="sigma is estimated as 0",
    hessian_substitute="the observed information",
)
# A generalized linear model. Each row is a subject.
NO_RANDOM_TERM = Structure(likelihood="quadrature", lme4_covariance="as_glm", checks=(), in_paper=True)
# Crossed factors, or too many factors or columns for quadrature.
CROSSED = Structure(likelihood="lme4", lme4_covariance="or_henderson", checks=("hessian", "boundary", "laplace"))


def structure_of(model: ModelArrays, nesting: Nesting | None) -> Structure:
    """The row for a model with this nesting, as `find_nesting` gives it."""
    if nesting is None:
        return CROSSED
    return ONE_INTERCEPT if model.has_one_intercept else NESTED if model.terms else NO_RANDOM_TERM
