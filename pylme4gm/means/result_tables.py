"""From a GroupAnalysis to the public records and tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.intervals import interval_columns, standard_errors, unless_lognormal
from pylme4gm.means.estimands.observed import observed_error
from pylme4gm.means.group_analysis import Estimate, GroupAnalysis
from pylme4gm.means.result_details import details_of
from pylme4gm.means.results import GroupMeans, with_columns
from pylme4gm.model.structures import WITH_SCORES
from pylme4gm.notices import Notices

_ESTIMANDS = ("observed", "marginal", "conditional", "marginal_at_mean", "conditional_at_mean")


def _columns(analysis: GroupAnalysis, estimate: Estimate, interval: str, level: float) -> dict[str, Array]:
    df = None if estimate.freedom is None else estimate.freedom.of_means
    return interval_columns(
        interval, analysis.model.family.link, estimate.values, standard_errors(estimate.vcov), level, df
    )


def group_result(
    analysis: GroupAnalysis,
    estimate: Estimate,
    estimand: str,
    interval: str,
    level: float,
    random_covariates: bool = False,
) -> GroupMeans:
    """The public record of one estimand. Its warnings are issued."""
    notices = analysis.notices + estimate.notices
    labels, model = analysis.groups.labels, analysis.model
    columns = {"n": analysis.n, "observed": analysis.observed, **_columns(analysis, estimate, interval, level)}
    events = analysis.groups.total(model.y)
    exposure = analysis.groups.total(analysis.denominator) * analysis.per if analysis.per else None
    return GroupMeans(
        table=with_columns(labels, columns),
        vcov=estimate.vcov,
        by=tuple(labels.columns),
        estimand=estimand,
        method=analysis.method_name,
        interval=interval,
        level=float(level),
        covariance=estimate.covariance,
        standardize=analysis.standardize,
        random_covariates=random_covariates,
        per=analysis.per,
        family=model.family_name,
        link=model.link_name,
        notes=notices.issue(),
        details=details_of(
            analysis.fit, analysis.groups, events, exposure, notices.warnings, estimate.freedom, at=analysis.at
        ),
    )


def conditional_left_out(method: str) -> str:
    """The warning for a table that lacks the conditional means."""
    return (
        f"The conditional means are left out: method={method!r} defines them only for a model with {WITH_SCORES}. "
        "For this model, method='paper' gives them."
    )


def _with_known(table: pd.DataFrame, known: Mapping[str, GroupMeans], by: list[str]) -> pd.DataFrame:
    """The long table with the rows of the known results, in order of group and then estimand."""
    given = [means.table.assign(estimand=name).drop(columns="observed") for name, means in known.items()]
    names = list(dict.fromkeys([*table.columns, *given[0].columns]))
    table = pd.concat([*given, table], ignore_index=True)[names]
    group = table.groupby(by, sort=False, observed=True).ngroup() if by else 0
    order = group * len(_ESTIMANDS) + table["estimand"].map(_ESTIMANDS.index)
    return table.iloc[order.argsort().to_numpy()].reset_index(drop=True)


def long_table(
    analysis: GroupAnalysis, interval: str, level: float, known: Mapping[str, GroupMeans] | None = None
) -> pd.DataFrame:
    """The table of `group_means`. The estimands in `known` are taken from there, and may have other groups."""
    other_interval, notices, link = unless_lognormal(interval), analysis.notices, analysis.model.family.link
    if interval != other_interval:
        notices += Notices(notes=["The lognormal intervals are those of the marginal rows; the others are inverse."])
    errors = observed_error(analysis.model, analysis.groups, analysis.denominator)
    parts = {"observed": interval_columns(other_interval, link, analysis.observed, errors, level)}
    for estimand in (name for name in _ESTIMANDS[1:] if name not in (known or {})):
        is_marginal, at_mean = estimand.startswith("marginal"), estimand.endswith("_at_mean")
        if is_marginal or analysis.defines("conditional"):
            estimate = analysis.marginal(at_mean) if is_marginal else analysis.conditional(at_mean)
            parts[estimand] = _columns(analysis, estimate, interval if is_marginal else other_interval, level)
            notices += estimate.notices
        else:
            notices += Notices([conditional_left_out(analysis.method_name)])
    rows = np.repeat(np.arange(len(analysis.groups)), len(parts))
    columns = {name: np.column_stack([part[name] for part in parts.values()]).ravel() for name in parts["observed"]}
    labels = analysis.groups.labels.iloc[rows].reset_index(drop=True)
    table = with_columns(labels, {"estimand": list(parts) * len(analysis.groups), "n": analysis.n[rows], **columns})
    if known:
        table = _with_known(table, known, list(labels.columns))
    table.attrs = {"notes": notices.issue()}
    return table
