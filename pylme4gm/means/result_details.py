"""What a result keeps for its contrasts and its report, beyond its documented attributes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.frames import SOURCE
from pylme4gm.means.estimands.groups import Groups
from pylme4gm.means.uncertainty.jackknife import Freedom
from pylme4gm.means.uncertainty.wilson import Proportions
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.subject_factor import holds_sites
from pylme4gm.model.summary import approximation, beyond_lme4, group_counts

_NO_COLUMNS = pd.DataFrame()


@dataclass(frozen=True, kw_only=True)
class TrialDetails:
    """How a trial was analysed: its columns, its assumptions, and what they filled in."""

    arm: str
    visit: str | None
    subject: str | None
    in_sites: bool
    """Whether that column's levels are groups of subjects."""
    estimator: str
    subgroups: Sequence[str]
    missing: str
    """As it was asked for, or "by_reason"."""
    reason: str | None
    by_reason: Mapping[str, str]
    """The scenario of each reason for leaving."""
    delta_column: str | None
    assumption: str
    """What filled in the unseen rows, for a title."""
    reference: str | None
    delta: Mapping[str, float]
    """The shifts that reached some row, by arm."""
    planned: float | str | None
    per_planned: bool
    """Whether the means are for the planned exposure, no `per` being given."""
    plan: str | None
    """The sentence that states the planned exposure."""
    completes_rows: bool
    """Whether some seen row was followed for less than planned."""
    scenarios: Sequence[str]
    """Those that filled in some row, which `missing` may not have."""
    reach: Sequence[str]
    """Sentences that count what each assumption filled in."""
    cluster: str | None
    units: int
    subjects: Mapping[str, int]
    """By arm, in the population."""
    population_given: bool
    unseen: int
    """How many target rows had no response, or a short one."""
    sources: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True, kw_only=True)
class ResultDetails:
    """What Q means keep of their fit of N rows, so that a contrast or a report needs no Fit."""

    formula: str
    event: str | None
    response: list[str]
    fitted_by: str
    beyond_lme4: str | None
    levels: Mapping[str, int]
    """Of each grouping factor."""
    rows: int
    subject_factor: str | None
    """The factor that the analysis took for subjects; None if each row is one."""
    in_sites: bool
    """Whether that factor's levels are in fact groups of subjects."""
    exposure_name: str | None
    warnings: tuple[str, ...]
    """The fit's, and then the result's own."""
    versions: Mapping[str, str]
    source: Mapping[str, Any]
    """What read_data knew of the file."""
    events: Array
    exposure: Array | None
    """(Q,) totals over each group's fitted rows."""
    index: Array = field(repr=False)
    subjects: Array = field(repr=False)
    trials: Array = field(repr=False)
    """(N,) each fitted row's group, subject and trials."""
    data: pd.DataFrame = field(repr=False)
    """The `by` columns of the fitted rows, with their numeric companions."""
    freedom: Freedom | None = None
    trial: TrialDetails | None = None
    assigned: Array | None = None
    """(Q,) a trial's rows, or binomial trials, seen or not."""
    per_by_mean: Array | None = None
    """(Q,) the exposure that each rate is for, where that differs between visits."""
    jackknife_vcov: Array | None = field(default=None, repr=False)
    """(Q, Q) a trial's covariance, also for the means whose own standard errors are withheld."""
    proportions: Proportions | None = None
    periods: Mapping[str, Mapping[str, Sequence[str]]] = field(default_factory=dict)
    """For each column that was averaged over, the levels behind each of its labels."""
    at: Mapping[str, str] = field(default_factory=dict)
    """For each column that `at` set, its values in words."""


def details_of(
    fit: FittedModel,
    groups: Groups,
    events: Array,
    exposure: Array | None,
    warnings: Sequence[str],
    freedom: Freedom | None = None,
    trial: TrialDetails | None = None,
    at: Mapping[str, str] | None = None,
) -> ResultDetails:
    """The details of means of these groups, with the (Q,) totals of their events and exposure."""
    about, wanted = fit.provenance, {f"{name}{end}".upper() for name in groups.labels.columns for end in ("", "N")}
    companions = [name for name in fit.data.columns if name.upper() in wanted]
    levels = group_counts(fit)
    factor = max(levels, key=lambda name: (levels[name] < len(fit.data), levels[name]), default=None)
    return ResultDetails(
        subject_factor=factor if trial is None else trial.subject,
        in_sites=trial.in_sites if trial else factor is not None and holds_sites(fit, factor, fit.model.subjects),
        formula=about.formula,
        event=about.event,
        response=about.roles.response,
        fitted_by=approximation(fit),
        beyond_lme4=beyond_lme4(fit),
        levels=levels,
        rows=len(fit.data),
        exposure_name=next((part.logged or part.text for part in about.roles.offset if part.is_exposure), None),
        warnings=tuple(dict.fromkeys([*fit.messages, *warnings])),
        versions=about.versions,
        source=fit.data.attrs.get(SOURCE, {}),
        events=events,
        exposure=exposure,
        index=groups.members,
        subjects=fit.model.subjects,
        trials=fit.model.trials,
        data=fit.data[companions] if len(companions) > groups.labels.shape[1] else _NO_COLUMNS,
        freedom=freedom,
        trial=trial,
        at=at or {},
    )
