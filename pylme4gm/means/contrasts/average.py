"""average: equally weighted means over the levels of a factor, such as the visits of a period."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.data.columns import label_text, typed_column
from pylme4gm.errors import DataError
from pylme4gm.families import LINKS
from pylme4gm.means.contrasts.strata import Combination, level_code, strata_of, visit_column, weight_matrix
from pylme4gm.means.estimands.groups import Groups
from pylme4gm.means.result_details import ResultDetails
from pylme4gm.means.results import GroupMeans, across_visits, mean_columns
from pylme4gm.means.uncertainty.wilson import Proportions


def checked_periods(texts: list[str], factor: str, periods: object) -> dict[Any, list[int]]:
    """Each period's levels, by their codes."""
    if periods is None:
        return {"average": list(range(len(texts)))}
    if not isinstance(periods, Mapping) or not periods:
        raise DataError(
            f"periods={periods!r} must map labels to lists of levels, as in {{'Months 4 to 6': [4, 5, 6]}}."
        )
    checked = {}
    for label, members in periods.items():
        is_list = isinstance(members, Sequence | set | np.ndarray | pd.Index | pd.Series) and not isinstance(
            members, str
        )
        codes = [
            level_code(texts, factor, f"In periods[{label!r}], ", level)
            for level in (members if is_list else [members])
        ]
        if not codes or len(set(codes)) < len(codes):
            raise DataError(f"periods[{label!r}]={members!r} must list one or more levels of {factor!r}, each once.")
        checked[label] = sorted(codes)
    return checked


def _layout(
    means: GroupMeans, factor: str, periods: object
) -> tuple[pd.DataFrame, list[Combination], dict[str, list[str]]]:
    """The labels of the averages, in the table's order; the rows that each takes; and each period's levels."""
    levels, strata = strata_of(means, factor)
    members = checked_periods(levels.texts, factor, periods)
    rows, period_of_row = [], []
    for stratum in strata:
        for period, codes in enumerate(members.values()):
            if absent := [levels.texts[code] for code in codes if code not in stratum]:
                others = Groups(means.table[[name for name in means.by if name != factor]], np.empty(0))
                raise DataError(
                    f"{others.name(means.table.index == min(stratum.values()))} has no mean at {factor!r} "
                    f"{absent[0]!r}, so its average would be over other levels. Leave that level out of periods=."
                )
            rows.append({stratum[code]: 1 / len(codes) for code in codes})
            period_of_row.append(period)
    labels = means.table[list(means.by)].iloc[[min(row) for row in rows]].reset_index(drop=True)
    labels[factor] = pd.Categorical.from_codes(period_of_row, pd.Index(list(members), dtype=object), ordered=True)
    order = np.lexsort([typed_column(name, labels[name]).levels.codes for name in reversed(means.by)])
    texts = {label_text(label): [levels.texts[code] for code in codes] for label, codes in members.items()}
    return labels.iloc[order].reset_index(drop=True), [rows[k] for k in order], texts


def _count_columns(means: GroupMeans, weights: sparse.csr_array, over_visits: bool) -> dict[str, Array]:
    """Totals of what was seen. A subject is counted once, and the observed means are averaged as the estimates are."""
    table, members = means.table, (weights > 0).astype(np.int64)
    names = table.columns[len(means.by) : table.columns.get_loc("observed")]
    columns = {name: members @ table[name].to_numpy() for name in names}
    if over_visits and (details := means.details) is not None:
        cells = np.split(weights.indices, weights.indptr[1:-1])
        columns["subjects"] = np.array([table["subjects"].to_numpy()[rows].max() for rows in cells])
        columns["seen"] = np.array([len(np.unique(details.subjects[np.isin(details.index, rows)])) for rows in cells])
    return columns | {"observed": weights @ table["observed"].to_numpy()}


def _covariance(means: GroupMeans, weights: sparse.csr_array) -> Array:
    """That of the averages. A trial's visit with no events has no interval, but a period with other visits has one."""
    of_parts = (
        means.vcov if means.details is None or means.details.jackknife_vcov is None else means.details.jackknife_vcov
    )
    vcov = weights @ (weights @ of_parts).T
    is_withheld = weights @ np.isfinite(means.vcov.diagonal()).astype(float) == 0
    vcov[is_withheld], vcov[:, is_withheld] = np.nan, np.nan
    return vcov


def _proportions(parts: Proportions, weights: sparse.csr_array, subjects: Array, estimates: Array) -> Proportions:
    """An average is on the boundary if all its parts are, at the same end."""
    is_counted, on_boundary = (weights @ (~flag).astype(float) == 0 for flag in (parts.is_counted, parts.on_boundary))
    at_an_end = np.isclose(estimates, 0) | np.isclose(estimates, 1)
    return Proportions(subjects=subjects, is_counted=is_counted, on_boundary=on_boundary & at_an_end)


def _details(
    details: ResultDetails,
    weights: sparse.csr_array,
    factor: str,
    periods: dict[str, list[str]],
    proportions: Proportions | None,
) -> ResultDetails:
    members, trial = (weights > 0).astype(np.int64), details.trial
    if trial is not None and factor == trial.arm:
        trial = replace(
            trial, subjects={label: sum(map(trial.subjects.__getitem__, arms)) for label, arms in periods.items()}
        )
    # A fitted row is listed under the first period that has it.
    first_period = np.append(np.where(members.sum(axis=0) > 0, members.toarray().argmax(axis=0), -1), -1)
    return replace(
        details,
        events=members @ details.events,
        exposure=None if details.exposure is None else members @ details.exposure,
        assigned=None if details.assigned is None else members @ details.assigned,
        jackknife_vcov=None,
        index=first_period[details.index],
        freedom=details.freedom and details.freedom.combined(members),
        proportions=proportions,
        per_by_mean=None if details.per_by_mean is None else weights @ details.per_by_mean,
        periods={**details.periods, factor: periods},
        trial=trial,
    )


def average(means: GroupMeans, factor: str, periods: Mapping[Any, Sequence[Any]] | None = None) -> GroupMeans:
    """The equally weighted means over a factor's levels, with their covariance, within the other `by` columns.

    Args:
        means: From `trial_means`, `marginal_means`, `conditional_means` or `ls_means`.
        factor: The `by` column to average over, as a rule the visit.
        periods: New labels, each with its list of levels. By default one period of all, labelled "average".

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> late = gm.average(gm.trial_means(fit, "ap", visit="week"), "week", {"Weeks 4 to 11": [4, 6, 11]})
    >>> gm.contrast(late, "ap", reference="p").table["estimate"].round(2).tolist()
    [-0.17]
    """
    labels, rows, members = _layout(means, factor, periods)
    over_visits = factor == visit_column(means)
    means = across_visits(means) if over_visits else means
    weights, details = weight_matrix(rows, len(means.table)), means.details
    estimates, counts = weights @ means.table["estimate"].to_numpy(), _count_columns(means, weights, over_visits)
    vcov, proportions = _covariance(means, weights), None
    if details is not None and details.proportions is not None:
        proportions = _proportions(details.proportions, weights, counts["subjects"], estimates)
        estimates = np.where(proportions.on_boundary, np.rint(estimates), estimates)
    details = details and _details(details, weights, factor, members, proportions)
    numbers = mean_columns(estimates, vcov, means.interval, LINKS[means.link], means.level, details)
    notes = [
        f"{label} is the equally weighted mean over {factor} {', '.join(texts)}." for label, texts in members.items()
    ]
    return replace(
        means, table=labels.assign(**counts, **numbers), vcov=vcov, notes=(*means.notes, *notes), details=details
    )
