"""marginal_means, conditional_means and group_means."""

from typing import Any, get_args

import numpy as np
import pandas as pd

from pylme4gm.errors import DataError, check_between, check_choice, check_flag, warn
from pylme4gm.families import Array
from pylme4gm.fit import Fit, opened
from pylme4gm.likelihood.covariance import CovarianceKind
from pylme4gm.means.analysis import Analysis, Estimate
from pylme4gm.means.groups import By
from pylme4gm.means.intervals import INTERVALS, IntervalName, interval_limits, standard_errors, unless_lognormal
from pylme4gm.means.methods import MethodName
from pylme4gm.means.observed import observed_error
from pylme4gm.means.results import GroupMeans


def _check_interval(analysis: Analysis, interval: str, level: float, marginal: bool = True) -> None:
    check_choice("interval", interval, INTERVALS)
    check_between("level", level, 0, 1)
    if interval == "lognormal" and not (marginal and analysis.model.link_name == "log"):
        raise DataError("interval='lognormal' is for marginal means with a log link. Use 'inverse' or 'direct'.")


def _columns(analysis: Analysis, values: Array, errors: Array, interval: str, level: float) -> dict[str, Array]:
    low, high = interval_limits(interval, analysis.model.family.link, values, errors, level)
    return {"estimate": values, "std_error": errors, "conf_low": low, "conf_high": high}


def _report(analysis: Analysis) -> tuple[str, ...]:
    warn(dict.fromkeys(analysis.warnings))
    return tuple(dict.fromkeys(analysis.warnings + analysis.notes))


def _result(
    analysis: Analysis,
    found: Estimate,
    estimand: str,
    interval: str,
    level: float,
    standardize: str | None = None,
    random_covariates: bool = False,
) -> GroupMeans:
    labels, model = analysis.groups.labels, analysis.model
    columns = _columns(analysis, found.values, standard_errors(found.vcov), interval, level)
    table = pd.DataFrame({**dict(labels.items()), "n": analysis.n, "observed": analysis.observed, **columns})
    return GroupMeans(
        table,
        found.vcov,
        tuple(labels.columns),
        estimand,
        analysis.method_name,
        interval,
        float(level),
        found.covariance,
        standardize,
        random_covariates,
        analysis.per,
        model.family_name,
        model.link_name,
        _report(analysis),
    )


def conditional_left_out(method: str) -> str:
    return (
        f"The conditional means are left out: method={method!r} defines them only for a model with one random "
        "intercept. For this model, method='paper' gives them."
    )


def marginal_means(
    fit: Fit,
    by: By,
    *,
    method: MethodName = "exact",
    interval: IntervalName = "inverse",
    level: float = 0.95,
    at_mean: bool = False,
    per: float | None = None,
    covariance: CovarianceKind | None = None,
    standardize: str | None = None,
    random_covariates: bool = False,
) -> GroupMeans:
    """Group means averaged over the distribution of the random effects, with confidence intervals.

    Args:
        fit: A fitted model.
        by: A column or list of columns, in the model or not. None gives one overall mean.
        method: "exact", "paper" (as printed) or "authors" (as their script).
        interval: "inverse" (on the link scale), "direct" or, with a log link, "lognormal".
        level: The intervals' coverage.
        at_mean: Predict at each group's mean covariates. A benchmark, not an estimate of the group's mean.
        per: Give rates for this much exposure. Needs a log offset.
        covariance: "observed", "empirical", "sandwich" or "lme4", in place of the method's choice.
        standardize: A `by` column. All rows are predicted under each of its levels (g-computation).
        random_covariates: Add the variance from having sampled the subjects' covariates.
    """
    check_flag("at_mean", at_mean)
    check_flag("random_covariates", random_covariates)
    if covariance is not None:
        check_choice("covariance", covariance, get_args(CovarianceKind))
    analysis = Analysis(opened(fit), by, method, per, standardize)
    _check_interval(analysis, interval, level)
    found = analysis.marginal(at_mean, covariance, random_covariates)
    estimand = "marginal_at_mean" if at_mean else "marginal"
    return _result(analysis, found, estimand, interval, level, standardize, random_covariates)


def conditional_means(
    fit: Fit,
    by: By,
    *,
    method: MethodName = "exact",
    interval: IntervalName = "inverse",
    level: float = 0.95,
    at_mean: bool = False,
    per: float | None = None,
) -> GroupMeans:
    """Group means at the subjects' own random effects, with prediction intervals.

    The arguments are those of `marginal_means`.
    """
    check_flag("at_mean", at_mean)
    analysis = Analysis(opened(fit), by, method, per)
    _check_interval(analysis, interval, level, marginal=False)
    estimand = "conditional_at_mean" if at_mean else "conditional"
    return _result(analysis, analysis.conditional(at_mean), estimand, interval, level)


def group_means(
    fit: Fit,
    by: By,
    *,
    method: MethodName = "exact",
    interval: IntervalName = "inverse",
    level: float = 0.95,
    per: float | None = None,
) -> pd.DataFrame:
    """The observed, marginal and conditional means and the two at-mean benchmarks, in one long table.

    The arguments are those of `marginal_means`. "lognormal" applies to the marginal rows; the others
    then get the inverse interval. Notes on the results are in the table's `attrs["notes"]`.
    """
    analysis = Analysis(opened(fit), by, method, per)
    _check_interval(analysis, interval, level)
    usual = unless_lognormal(interval)
    errors = observed_error(analysis.model, analysis.groups, analysis.per)
    parts = {"observed": _columns(analysis, analysis.observed, errors, usual, level)}
    for suffix, at_mean in (("", False), ("_at_mean", True)):
        found: dict[str, tuple[Estimate, str]] = {"marginal": (analysis.marginal(at_mean), interval)}
        if analysis.method.defines("conditional", analysis.model):
            found["conditional"] = analysis.conditional(at_mean), usual
        else:
            analysis.warnings.append(conditional_left_out(method))
        for estimand, (each, name) in found.items():
            parts[estimand + suffix] = _columns(analysis, each.values, standard_errors(each.vcov), name, level)
    rows = np.repeat(np.arange(len(analysis.groups)), len(parts))
    columns: dict[str, Any] = {
        name: np.column_stack([part[name] for part in parts.values()]).ravel() for name in parts["observed"]
    }
    table = analysis.groups.labels.iloc[rows].reset_index(drop=True)
    table = table.assign(estimand=list(parts) * len(analysis.groups), n=analysis.n[rows], **columns)
    table.attrs = {"notes": _report(analysis)}
    return table
