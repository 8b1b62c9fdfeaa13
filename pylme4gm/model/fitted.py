"""FittedModel: the one record between the public Fit and the arrays.

It holds what fitting gave, and properties that cost next to nothing. Whatever costs more is a function of it, in the
module that owns the subject, and `per_fit` remembers the result.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.recipe import Recipe
from pylme4gm.likelihood.design.model_arrays import ModelArrays
from pylme4gm.likelihood.design.nesting import Nesting
from pylme4gm.likelihood.quadrature.marginal_likelihood import Point
from pylme4gm.model.column_roles import ColumnRoles
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.settings import Settings
from pylme4gm.model.structures import Structure, structure_of

# How R rebuilds the model: from our recipe, or from the serialized model that the user gave.
Origin = Recipe | bytes
_Function = TypeVar("_Function", bound=Callable[..., Any])


def origin_for_r(origin: Origin) -> dict[str, Any]:
    """The `origin` argument of the functions in r/."""
    return {"serialized": origin} if isinstance(origin, bytes) else dict(vars(origin))


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where a fit came from."""

    formula: str
    event: str | None
    data: pd.DataFrame
    """Every column of the rows used."""
    unused: pd.DataFrame | None
    """The rows that were dropped for missing values; None if they are not known."""
    roles: ColumnRoles
    n_dropped: int
    plain: bool
    """Whether lme4's own call, with its defaults, gave the estimates."""
    versions: dict[str, str]
    r_call: str | None = None
    """The call of a model that was fitted in R."""
    settings: Settings | None = None
    """As they were given. An imported or reopened fit has none: see `asked_settings` in postfit."""


@dataclass(frozen=True, kw_only=True)
class SearchResult:
    """What the numpy search knows of the final estimates, so that it is not computed again. By default, nothing."""

    point: Point | None = None
    """The likelihood at the estimates."""
    information: Array | None = None
    """This and the rest are as in `Optimum`, and are given only if lme4 kept the search's estimates."""
    reached: bool = False
    exact_nodes: int | None = None
    node_shift: float = 0.0

    @property
    def reached_exact_optimum(self) -> bool:
        """Whether the search converged, with a node count that it chose to give the exact likelihood's optimum."""
        return self.reached and self.exact_nodes is not None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle does without the point, which holds a second copy of the data and is quick to make again."""
        return vars(replace(self, point=None))


class _Memo(dict[tuple[Any, ...], Any]):
    """The results that `per_fit` remembers. It is pickled empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Memo, ()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedModel:
    """A model of N rows and p coefficients with its estimates. A copy made by `replace` remembers no result."""

    model: ModelArrays
    nesting: Nesting | None
    """None if the quadrature does not cover the random effects."""
    estimates: Estimates
    free_size: bool
    """Whether the negative binomial size was estimated."""
    escape: Array | None
    """(p,) under separation, the direction in which beta grows without limit."""
    origin: Origin
    provenance: Provenance
    search: SearchResult = SearchResult()
    loglik: float = math.nan
    """With all its constants. This and the next two are filled in by `examine` in diagnosis.py, a fit's last step."""
    converged: bool = False
    messages: tuple[str, ...] = ()
    _memo: _Memo = field(default_factory=_Memo, init=False)

    def with_diagnosis(self, loglik: float, converged: bool, messages: tuple[str, ...]) -> "FittedModel":
        """A copy with these fields. It does keep the remembered results, since none depends on them."""
        examined = replace(self, loglik=loglik, converged=converged, messages=messages)
        examined._memo.update(self._memo)  # noqa: SLF001
        return examined

    @property
    def structure(self) -> Structure:
        return structure_of(self.model, self.nesting)

    @property
    def data(self) -> pd.DataFrame:
        """Every column of the N rows used."""
        return self.provenance.data

    @property
    def sigma(self) -> float | None:
        """The SD of the one random intercept; None for any other model."""
        return float(self.estimates.theta[0]) if self.model.has_one_intercept else None

    @property
    def size(self) -> float | None:
        """The negative binomial size; None for other families."""
        return self.estimates.size if self.model.family.has_size else None

    @property
    def nodes(self) -> int:
        """The Gauss-Hermite nodes of the rule that the fit maximised, for each effect. Laplace's has one."""
        return max(self.estimates.nagq, 1)

    @property
    def ridge(self) -> float:
        """Added to the coefficients' information. Separation makes some of it zero; this keeps the inverse accurate."""
        return 1e-13 if self.escape is None else 1e-8

    @property
    def units(self) -> tuple[str, int]:
        """The name and the number of the coarsest factor's levels, or of the rows, that have any trials."""
        coarsest = min(self.model.terms, key=lambda term: len(term.levels), default=None)
        if coarsest is None:
            return "rows", int(np.count_nonzero(self.model.trials))
        return f"levels of {coarsest.name}", int(np.count_nonzero(np.bincount(coarsest.codes, self.model.trials)))

    @property
    def n_parameters(self) -> int:
        return len(self.estimates.beta) + len(self.estimates.theta) + self.free_size

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(len(self.model.y)) * self.n_parameters - 2 * self.loglik


def per_fit(function: _Function) -> _Function:
    """Remember a function's results for as long as its first argument, a FittedModel, lives.

    The other arguments must be hashable and given by position. Callers share a result, so they must not change it.
    """

    @wraps(function)
    def remembered(fit: FittedModel, *arguments: Any) -> Any:
        memo, key = fit._memo, (function, *arguments)  # noqa: SLF001
        if key not in memo:
            memo[key] = function(fit, *arguments)
        return memo[key]

    return cast(_Function, remembered)
