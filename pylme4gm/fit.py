"""The public Fit. Its attributes and methods are thin: each asks a function of the FittedModel that it holds."""

import os
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError
from pylme4gm.exchange.exported import export, save
from pylme4gm.exchange.r_script import script
from pylme4gm.likelihood.design.model_arrays import random_matrix
from pylme4gm.likelihood.estimation.covariance import CovarianceKind
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.covariances import beta_covariance, checked_coefficient_kind, wald_table
from pylme4gm.model.inference.random_effects import (
    is_singular,
    linear_predictor,
    working_weights,
)
from pylme4gm.model.summary import summarise
from pylme4gm.postfit.html_summary import html_summary
from pylme4gm.postfit.intraclass_correlation import icc
from pylme4gm.postfit.prediction import predict
from pylme4gm.postfit.random_effects import modes_by_factor, random_effects
from pylme4gm.postfit.residuals import residuals
from pylme4gm.postfit.simulation import simulate
from pylme4gm.postfit.update import update
from pylme4gm.postfit.variance_components import variance_components


class Summary(str):
    """Text that shows as itself at a prompt and in Jupyter."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, as plain arrays. It comes from `glmer`, `glmer_nb`, `read_rds` or `from_r`.

    N is the number of rows used, p of coefficients and q of random effects.
    """

    formula: str
    event: str | None
    """The response value that counts as the event, if the response was not already 0 and 1."""
    loglik: float
    """With all its constants. To compare fits use `anova`, which brings them to one approximation."""
    converged: bool
    messages: tuple[str, ...]
    """Every warning given while reading the data and fitting."""
    versions: dict[str, str]
    _fitted: FittedModel = field()

    @property
    def family(self) -> str:
        return self._fitted.model.family_name

    @property
    def link(self) -> str:
        return self._fitted.model.link_name

    @property
    def nagq(self) -> int:
        return self._fitted.estimates.nagq

    @property
    def n_obs(self) -> int:
        return len(self._fitted.model.y)

    @property
    def n_dropped(self) -> int:
        """Rows left out because a model variable was missing."""
        return self._fitted.provenance.n_dropped

    @property
    def singular(self) -> bool:
        return is_singular(self._fitted)

    @property
    def beta(self) -> pd.Series:
        return pd.Series(self._fitted.estimates.beta, index=self._fitted.model.names, name="beta", copy=True)

    @property
    def vcov(self) -> pd.DataFrame:
        """(p, p) covariance of beta."""
        return beta_covariance(self._fitted)

    @property
    def coefficients(self) -> pd.DataFrame:
        """estimate, std_error, z_value and p_value, indexed by R's names."""
        return wald_table(self._fitted)

    def coefficient_table(self, covariance: CovarianceKind | None = None) -> pd.DataFrame:
        """`coefficients` under "observed", "empirical", "sandwich" or "lme4", at the fit's own node count."""
        return wald_table(self._fitted, checked_coefficient_kind(self._fitted, covariance))

    @property
    def sigma(self) -> float | None:
        """The SD of the random intercept. None for any other model: see `variance_components`."""
        return self._fitted.sigma

    @property
    def size(self) -> float | None:
        """The negative binomial size, infinite at the Poisson limit. None for other families."""
        return self._fitted.size

    @property
    def variance_components(self) -> pd.DataFrame:
        """A row for each variance and, where `other` is filled, each covariance."""
        return variance_components(self._fitted)

    @property
    def modes(self) -> Any:
        """The conditional modes, as a Series by subject. For richer random effects, a dict with a
        DataFrame for each grouping factor, as R's ranef gives."""
        return modes_by_factor(self._fitted)

    @property
    def X(self) -> Array:
        """(N, p), read-only. Its columns are those of `beta`."""
        view = self._fitted.model.X.view()
        view.flags.writeable = False
        return view

    @property
    def Z(self) -> sparse.csr_array:
        """(N, q), in lme4's order: by term, then level, then the term's column."""
        terms = self._fitted.model.terms
        return random_matrix(terms, [term.values for term in terms], self.n_obs).copy()

    @property
    def working_weights(self) -> Array:
        """(N,) the diagonal of W~, at the modes."""
        return working_weights(self._fitted).copy()

    @property
    def fitted(self) -> pd.Series:
        """The inverse link at the modes, by the index of the rows used."""
        mean = self._fitted.model.family.link.mean(linear_predictor(self._fitted))[0]
        return pd.Series(mean, index=self._fitted.data.index, name="fitted")

    @property
    def n_parameters(self) -> int:
        return self._fitted.n_parameters

    @property
    def aic(self) -> float:
        return self._fitted.aic

    @property
    def bic(self) -> float:
        return self._fitted.bic

    def predict(
        self,
        data: Any = None,
        *,
        effects: Literal["conditional", "marginal", "modes", "zero"] = "conditional",
        scale: Literal["response", "link"] = "response",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """estimate, std_error, conf_low and conf_high for each row of `data`, or for the fitted rows.

        `effects="conditional"` is the posterior mean for a known level, and integrates over a new one; "marginal"
        integrates over all; "modes" and "zero" plug in, and may be on the link `scale`.
        """
        return predict(self._fitted, data, effects, scale, level)

    def confint(
        self,
        *,
        method: Literal["wald", "profile", "bootstrap"] = "wald",
        level: float = 0.95,
        exponentiate: bool = False,
        replicates: int = 1000,
        rng: np.random.Generator | int | None = None,
        covariance: CovarianceKind | None = None,
    ) -> pd.DataFrame:
        """estimate, conf_low and conf_high of every parameter, by lme4's names.

        `exponentiate` turns the fixed effects into odds or rate ratios. `replicates` and `rng` are for the bootstrap.
        `covariance`, such as "sandwich", is for the fixed effects' Wald limits.
        """
        from pylme4gm.postfit.confidence_intervals import confint  # here, as it loads scipy.linalg

        return confint(self._fitted, method, level, exponentiate, replicates, rng, covariance)

    def random_effects(self) -> pd.DataFrame:
        """group, level, term, estimate and std_error: the conditional modes and their conditional SDs."""
        return random_effects(self._fitted)

    def icc(self, *, scale: Literal["latent", "response"] = "latent") -> pd.Series:
        """The correlation of two rows that share a level, by grouping factor."""
        return icc(self._fitted, scale)

    def residuals(
        self,
        kind: Literal["response", "pearson", "deviance", "quantile"] = "pearson",
        *,
        rng: np.random.Generator | int | None = None,
    ) -> pd.Series:
        """The residuals, by the index of the rows used. "quantile" ones are randomized, and uniform under the model."""
        return residuals(self._fitted, kind, rng)

    def simulate(
        self, replicates: int = 1, *, rng: np.random.Generator | int, effects: Literal["new", "modes"] = "new"
    ) -> pd.DataFrame:
        """Responses drawn from the model, a column for each replicate, with new random effects or at the modes."""
        return simulate(self._fitted, replicates, rng, effects)

    def update(self, formula: str | None = None, data: Any = None, **options: Any) -> "Fit":
        """The model fitted again with a changed formula, such as "~ . - x", other data, or options of `glmer`."""
        return public_fit(update(self._fitted, formula, data, options))

    def summary(self) -> str:
        """The fit as text, laid out as lme4 does."""
        return Summary(summarise(self._fitted))

    def to_rds(self, path: str | os.PathLike[str]) -> None:
        """Save a merMod that R opens, and that `read_rds` turns back into this fit. It holds the data."""
        save(self._fitted, path)

    def to_r(self) -> Any:
        """The merMod, as a live rpy2 object."""
        return export(self._fitted)

    def r_code(self, path: str | os.PathLike[str] | None = None) -> str:
        """An lme4 script that reproduces the fit from the data's file, or from the CSV file at `path`."""
        return script(self._fitted, path)

    def __repr__(self) -> str:
        return f"<Fit: {self.formula}; {self.family} ({self.link}), nagq={self.nagq}, {self.n_obs:,} rows>"

    def _repr_html_(self) -> str:
        return html_summary(self._fitted)


def public_fit(fitted: FittedModel) -> Fit:
    """The Fit that the user gets for a fitted model."""
    provenance = fitted.provenance
    return Fit(
        provenance.formula,
        provenance.event,
        fitted.loglik,
        fitted.converged,
        fitted.messages,
        provenance.versions,
        fitted,
    )


def opened(fit: object) -> FittedModel:
    """What a Fit holds, for the rest of the package."""
    if not isinstance(fit, Fit):
        raise DataError(f"fit is a {type(fit).__name__}. Give a Fit from glmer(), glmer_nb(), read_rds() or from_r().")
    return fit._fitted  # noqa: SLF001
