"""marginal_means, conditional_means and group_means."""

from dataclasses import replace
from typing import get_args

import pandas as pd

from pylme4gm.errors import check_choice, check_flag
from pylme4gm.fit import Fit, opened
from pylme4gm.intervals import IntervalName, check_interval
from pylme4gm.means.estimands.at_values import At
from pylme4gm.means.estimands.groups import By
from pylme4gm.means.estimands.methods import MethodName
from pylme4gm.means.group_analysis import GroupAnalysis, MeansCovariance
from pylme4gm.means.result_tables import group_result, long_table
from pylme4gm.means.results import GroupMeans
from pylme4gm.means.unused_arguments import covariate_warnings
from pylme4gm.notices import Notices


def marginal_means(
    fit: Fit,
    by: By,
    *,
    method: MethodName = "exact",
    interval: IntervalName = "inverse",
    level: float = 0.95,
    at_mean: bool = False,
    per: float | None = None,
    covariance: MeansCovariance | None = None,
    standardize: str | None = None,
    random_covariates: bool = False,
    at: At = None,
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
        covariance: "observed", "empirical", "sandwich" or "lme4", in place of the method's choice; or
            "jackknife", which gives t intervals that hold with few independent units.
        standardize: A `by` column. All rows are predicted under each of its levels (g-computation).
        random_covariates: Add the variance from having sampled the subjects' covariates.
        at: Values to which covariates are set in every row, as in {"x": [-1, 0, 1]}. A `by` column has a group
            for each; the values of another column are averaged over.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.marginal_means(fit, "ap", standardize="ap").table["estimate"].round(2).tolist()
    [0.75, 0.88]
    """
    check_flag("at_mean", at_mean)
    check_flag("random_covariates", random_covariates)
    if covariance is not None:
        check_choice("covariance", covariance, get_args(MeansCovariance))
    analysis = GroupAnalysis(opened(fit), by, method, per, standardize, at)
    check_interval(interval, level, analysis.model.link_name == "log")
    estimate = analysis.marginal(at_mean, covariance, random_covariates)
    unused = Notices(covariate_warnings(analysis.targets, at_mean, random_covariates, covariance))
    estimate = replace(estimate, notices=estimate.notices + unused)
    estimand = "marginal_at_mean" if at_mean else "marginal"
    return group_result(analysis, estimate, estimand, interval, level, random_covariates)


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

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.conditional_means(fit, "ap").table["estimate"].round(2).tolist()
    [0.75, 0.88]
    """
    check_flag("at_mean", at_mean)
    analysis = GroupAnalysis(opened(fit), by, method, per)
    check_interval(interval, level, lognormal_allowed=False)
    unused = Notices(covariate_warnings(analysis.targets, at_mean, False, None))
    estimate = analysis.conditional(at_mean)
    estimate = replace(estimate, notices=unused + estimate.notices)
    estimand = "conditional_at_mean" if at_mean else "conditional"
    return group_result(analysis, estimate, estimand, interval, level)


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

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.group_means(fit, "ap")["estimand"][:3].tolist()
    ['observed', 'marginal', 'conditional']
    """
    analysis = GroupAnalysis(opened(fit), by, method, per)
    check_interval(interval, level, analysis.model.link_name == "log")
    return long_table(analysis, interval, level)
