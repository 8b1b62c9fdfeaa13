"""Which covariance of the parameters a fit gives, and the coefficient table that follows.

docs/methods.md defines the kinds under "The parameters' covariance". The algebra is in
likelihood/estimation/covariance.py.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
from scipy import special

from pylme4gm.errors import DataError, FitError, check_choice
from pylme4gm.likelihood.estimation.covariance import Covariance, CovarianceKind, likelihood_covariance
from pylme4gm.likelihood.quadrature.evaluation import Evaluation
from pylme4gm.model.fitted import FittedModel, per_fit
from pylme4gm.model.inference.at_estimates import (
    differenced_derivatives,
    exact_evaluation,
    has_coarse_rule,
    newton_search,
    point_at_estimates,
    unidentified_cells,
)
from pylme4gm.model.inference.lme4_hessian import (
    deviance_derivatives,
    has_sound_hessian,
    invert_hessian,
    scripted_hessian,
    theta_covariance,
)
from pylme4gm.model.inference.random_effects import henderson_equations
from pylme4gm.model.structures import WITH_SCORES, Lme4Covariance
from pylme4gm.notices import add_warning

FEW_UNITS = 30  # below this, large-sample covariances give intervals that are too narrow


def _as_glm(fit: FittedModel) -> Covariance:
    """What R's glm gives: from the expected information, with the size taken as known."""
    return theta_covariance(fit, henderson_equations(fit).beta_covariance)


def _as_scripted(fit: FittedModel) -> Covariance:
    """From lme4's Hessian whatever its state, as in the authors' script. A fault is warned of."""
    covariance, fault = invert_hessian(fit, scripted_hessian(fit))
    remedy = "Use method='exact' with covariance='observed'."
    if covariance is None:
        raise FitError(f"{fault}, so it gives no covariance. {remedy}")
    return replace(covariance, warnings=(f"{fault}, so these intervals are too narrow. {remedy}",) if fault else ())


def _or_observed(fit: FittedModel) -> Covariance:
    """From lme4's Hessian if it stored a sound one, and else from the observed information of the fit's rule."""
    stored = fit.estimates.hessian
    covariance = invert_hessian(fit, stored)[0] if stored is not None and has_sound_hessian(fit) else None
    return covariance or coefficient_covariance(fit, "observed")


def _or_henderson(fit: FittedModel) -> Covariance:
    """From the Hessian of lme4's deviance if a sound one can be had, and else from Henderson's equations."""
    covariance, fault = invert_hessian(fit, deviance_derivatives(fit)[1])
    if covariance is not None and fault is None:
        return covariance
    warning = f"{fault}. The variance parameters are taken as known, so intervals may be too narrow."
    return theta_covariance(fit, henderson_equations(fit).beta_covariance, warnings=(warning,))


_LME4_COVARIANCES: dict[Lme4Covariance, Callable[[FittedModel], Covariance]] = {
    "as_glm": _as_glm,
    "as_scripted": _as_scripted,
    "or_observed": _or_observed,
    "or_henderson": _or_henderson,
}


def _from_evaluation(fit: FittedModel, evaluation: Evaluation, kind: CovarianceKind) -> Covariance:
    point = point_at_estimates(fit)
    return likelihood_covariance(point, evaluation, kind, fit.free_size, unidentified_cells(fit), fit.ridge)


@per_fit
def _rule_evaluation(fit: FittedModel) -> Evaluation:
    """The fit's rule at the estimates, with its differenced information carried from the search's parameters to psi."""
    point, search = point_at_estimates(fit), newton_search(fit)
    evaluation, derivatives = point.evaluate(fit.nodes, scores=True), differenced_derivatives(fit)
    stretch, squared = search.stretch(point), search.squared
    information = derivatives.information * np.outer(stretch, stretch)
    information[squared, squared] -= 2 * derivatives.gradient[squared]
    return replace(evaluation, information=information)


@per_fit
def parameter_covariance(fit: FittedModel, kind: CovarianceKind, /) -> Covariance:
    """The covariance that the means use: that of the exact likelihood, unless it is lme4's."""
    if kind == "lme4":
        return _LME4_COVARIANCES[fit.structure.lme4_covariance](fit)
    if not fit.structure.has_scores:
        raise DataError(
            f"covariance={kind!r} is defined for a model with {WITH_SCORES}. For this model use "
            "covariance='lme4', or leave it out."
        )
    return _from_evaluation(fit, exact_evaluation(fit), kind)


def default_coefficient_kind(fit: FittedModel) -> CovarianceKind:
    """The kind of `Fit.vcov`: lme4's wherever that is sound, so that it agrees with R."""
    return "lme4" if not fit.structure.has_scores or has_sound_hessian(fit) else "observed"


def coefficient_covariance(fit: FittedModel, kind: CovarianceKind | None = None) -> Covariance:
    """The covariance that the coefficients use: that of the rule which the fit maximised, however coarse."""
    kind = kind or default_coefficient_kind(fit)
    if kind != "lme4" and fit.structure.has_scores and fit.model.terms and (fit.nodes < 5 or has_coarse_rule(fit)):
        return _from_evaluation(fit, _rule_evaluation(fit), kind)
    return parameter_covariance(fit, kind)


def default_means_kind(fit: FittedModel, preferred: CovarianceKind) -> CovarianceKind:
    """The kind that a method with this preference gets, when the user names none.

    Beyond the paper's model, a Laplace fit may be far from where the exact information holds, and few units give no
    empirical information.
    """
    if fit.structure.in_paper:
        return preferred
    if not fit.structure.has_scores or fit.nodes == 1:
        return "lme4"
    has_few_units = fit.units[1] < max(FEW_UNITS, 2 * len(point_at_estimates(fit).psi))
    return "lme4" if preferred == "empirical" and has_few_units else preferred


def covariance_in_effect(fit: FittedModel, kind: CovarianceKind) -> tuple[CovarianceKind, list[str]]:
    """The kind that asking for `kind` gives, and a warning if it is another."""
    if kind != "lme4" or fit.structure.in_paper or fit.nodes == 1 or has_sound_hessian(fit):
        return kind, []
    return "observed", [
        "covariance='lme4' has no effect: lme4 has no quadrature for these random effects, and so no Hessian of this "
        "fit. The observed information is used. For lme4's, fit with nagq=1."
    ]


def checked_coefficient_kind(fit: FittedModel, kind: CovarianceKind | None) -> CovarianceKind | None:
    """The kind that the user's `covariance` gives the coefficients. Adds a warning if it is another, or unreliable."""
    if kind is None:
        return None
    check_choice("covariance", kind, get_args(CovarianceKind))
    kind, replaced = covariance_in_effect(fit, kind)
    add_warning(*replaced)
    name, count = fit.units
    if kind in ("sandwich", "empirical") and fit.structure.has_scores and count < FEW_UNITS:
        add_warning(
            f"covariance={kind!r} rests on the spread between only {count} {name}, so these standard errors may be "
            "far off. Leave it out, or compare means with covariance='jackknife'."
        )
    return kind


def beta_covariance(fit: FittedModel, kind: CovarianceKind | None = None) -> pd.DataFrame:
    """(p, p) the covariance of beta, by the coefficients' names."""
    names, matrix = fit.model.names, coefficient_covariance(fit, kind).matrix
    return pd.DataFrame(matrix[: len(names), : len(names)], index=names, columns=names, copy=True)


def wald_table(fit: FittedModel, kind: CovarianceKind | None = None) -> pd.DataFrame:
    """Each coefficient's estimate, std_error, z_value and two-sided p_value."""
    beta, error = pd.Series(fit.estimates.beta, fit.model.names), np.sqrt(np.diag(beta_covariance(fit, kind)))
    z = beta / error
    return pd.DataFrame({"estimate": beta, "std_error": error, "z_value": z, "p_value": 2 * special.ndtr(-z.abs())})
