"""From a GroupAnalysis to the public records and tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.errors import warn
from pylme4gm.means.estimands.observed import observed_error
from pylme4gm.means.group_analysis import Estimate, GroupAnalysis
from pylme4gm.means.result_details import details_of
from pylme4gm.means.results import GroupMeans, with_columns
from pylme4gm.means.uncertainty.intervals import interval_columns, standard_errors, unless_lognormal
from pylme4gm.model.structures import WITH_SCORES


def report(analysis: GroupAnalysis) -> tuple[str, ...]:
    warn(dict.fromkeys(analysis.warnings))
    return tuple(dict.fromkeys(analysis.warnings + analysis.notes))


def _columns(analysis: GroupAnalysis, found: Estimate, interval: str, level: float) -> dict[str, Array]:
    df = None if found.freedom is None else found.freedom.of_means
    return interval_columns(interval, analysis.model.family.link, found.values, standard_errors(found.vcov), level, df)


def group_result(
    analysis: GroupAnalysis,
    found: Estimate,
    estimand: str,
    interval: str,
    level: float,
    random_covariates: bool = False,
) -> GroupMeans:
    labels, model = analysis.groups.labels, analysis.model
    columns = {"n": analysis.n, "observed": analysis.observed, **_columns(analysis, found, interval, level)}
    events = analysis.groups.total(model.y)
    exposure = analysis.groups.total(analysis.denominator) * analysis.per if analysis.per else None
    return GroupMeans(
        table=with_columns(labels, columns),
        vcov=found.vcov,
        by=tuple(labels.columns),
        estimand=estimand,
        method=analysis.method_name,
        interval=interval,
        level=float(level),
        covariance=found.covariance,
        standardize=analysis.standardize,
        random_covariates=random_covariates,
        per=analysis.per,
        family=model.family_name,
        link=model.link_name,
        notes=report(analysis),
        details=details_of(analysis.fit, analysis.groups, events, exposure, analysis.warnings, found.freedom),
    )


def conditional_left_out(method: str) -> str:
    return (
        f"The conditional means are left out: method={method!r} defines them only for a model with {WITH_SCORES}. "
        "For this model, method='paper' gives them."
    )


def long_table(
    analysis: GroupAnalysis, interval: str, level: float, known: Mapping[str, GroupMeans] | None = None
) -> pd.DataFrame:
    """The table of `group_means`. The estimands in `known` are taken from there, and may have other groups."""
    usual, known, link = unless_lognormal(interval), known or {}, analysis.model.family.link
    errors = observed_error(analysis.model, analysis.groups, analysis.denominator)
    parts: dict[str, Mapping[str, Any]] = {"observed": interval_columns(usual, link, analysis.observed, errors, level)}
    for suffix, at_mean in (("", False), ("_at_mean", True)):
        for name, compute, own in (
            ("marginal", analysis.marginal, interval),
            ("conditional", analysis.conditional, usual),
        ):
            if name + suffix in known:
                parts[name + suffix] = {}
            elif name == "marginal" or analysis.defines(name):
                parts[name + suffix] = _columns(analysis, compute(at_mean), own, level)
            else:
                analysis.warnings.append(conditional_left_out(analysis.method_name))
    computed = {name: part for name, part in parts.items() if part}
    rows = np.repeat(np.arange(len(analysis.groups)), len(computed))
    columns = {name: np.column_stack([part[name] for part in computed.values()]).ravel() for name in parts["observed"]}
    labels = analysis.groups.labels.iloc[rows].reset_index(drop=True)
    table = with_columns(labels, {"estimand": list(computed) * len(analysis.groups), "n": analysis.n[rows], **columns})
    if known:
        given = [means.table.assign(estimand=name).drop(columns="observed") for name, means in known.items()]
        names = list(dict.fromkeys([*table.columns, *given[0].columns]))
        table = pd.concat([*given, table], ignore_index=True)[names]
        by = list(labels.columns)
        group = table.groupby(by, sort=False, observed=True).ngroup() if by else 0
        order = group * len(parts) + table["estimand"].map(list(parts).index)
        table = table.iloc[order.argsort().to_numpy()].reset_index(drop=True)
    table.attrs = {"notes": report(analysis)}
    return table
