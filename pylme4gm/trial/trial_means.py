"""trial_means: the mean of all randomized subjects under each arm."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.data.frames import SOURCE
from pylme4gm.fit import Fit, opened
from pylme4gm.intervals import IntervalName, check_interval, standard_errors
from pylme4gm.means.estimands.groups import By
from pylme4gm.means.result_details import ResultDetails, TrialDetails, details_of
from pylme4gm.means.results import GroupMeans, mean_columns, with_columns
from pylme4gm.notices import add_note, add_warning, collected
from pylme4gm.trial.assumptions import Assumptions, EstimatorName, ScenarioName, uses_reference
from pylme4gm.trial.boundary import distinct_by_cell
from pylme4gm.trial.estimate import jackknifed_means, warn_of_imbalance
from pylme4gm.trial.preparation import TrialAnalysis, prepare
from pylme4gm.trial.reach import Reach
from pylme4gm.trial.reasons import scenario_by_reason
from pylme4gm.trial.trial_rows import Trial, TrialColumns


def _count_columns(trial: Trial) -> dict[str, Array]:
    """What was seen in each cell. An observed rate is total events over total exposure."""
    events, trials, follow_up = trial.by_cell(trial.y), trial.by_cell(trial.trials * trial.seen), trial.follow_up
    counts = {
        "subjects": distinct_by_cell(trial, trial.subject, np.ones(len(trial.y), bool)),
        "seen": distinct_by_cell(trial, trial.subject, trial.seen),
        "events": np.rint(events).astype(np.int64),
    }
    denominator = trials
    if follow_up is not None:
        counts["exposure"] = trial.by_cell(follow_up.seen * trial.trials)
        denominator = trials if follow_up.request.is_risk else trial.by_cell(follow_up.seen / follow_up.reported)
    return {
        **counts,
        "n": np.rint(trials).astype(np.int64),
        "observed": events / np.where(denominator > 0, denominator, np.nan),
    }


def _trial_details(analysis: TrialAnalysis, reach: Reach) -> TrialDetails:
    trial, columns, reference = analysis.trial, analysis.trial.columns, analysis.filling.reference
    assumptions = analysis.assumptions
    arm_of_subject = trial.arm[np.unique(trial.subject, return_index=True)[1]]
    source = None if columns.population is None else columns.population.attrs.get(SOURCE)
    exposure = trial.follow_up and trial.follow_up.request
    return TrialDetails(
        arm=columns.arm,
        visit=columns.visit,
        subject=trial.subjects.column,
        subgroups=columns.by,
        estimator=analysis.estimator,
        missing=assumptions.missing if isinstance(assumptions.missing, str) else "by_reason",
        reason=assumptions.reason,
        by_reason=scenario_by_reason(trial, assumptions),
        delta_column=reach.delta_column,
        assumption=reach.summary,
        in_sites=trial.in_sites,
        reference=None if reference is None else trial.arms[reference],
        delta=reach.delta,
        planned=exposure.planned if exposure else None,
        per_planned=bool(exposure and exposure.per is None),
        plan=analysis.plan,
        completes_rows=bool((analysis.filling.is_open & trial.seen).any()),
        scenarios=reach.scenarios,
        reach=reach.sentences,
        cluster=trial.cluster_column,
        units=len(trial.cluster_names),
        subjects=dict(zip(trial.arms, np.bincount(arm_of_subject).tolist(), strict=True)),
        population_given=columns.population is not None,
        unseen=int(analysis.filling.is_open.sum()),
        sources=[source] if source else [],
    )


def _details(analysis: TrialAnalysis, reach: Reach, counts: dict[str, Array], warnings: list[str]) -> ResultDetails:
    trial, follow_up, per_by_mean = analysis.trial, analysis.trial.follow_up, None
    if follow_up is not None and follow_up.per is None and not follow_up.request.is_risk:
        per_by_mean = np.tile(trial.by_stratum(follow_up.reported) / trial.by_stratum(trial.trials), len(trial.arms))
    return replace(
        details_of(
            analysis.fit,
            trial.groups,
            counts["events"],
            counts.get("exposure"),
            warnings,
            analysis.freedom,
            _trial_details(analysis, reach),
        ),
        subjects=trial.in_fitted_rows(trial.subject),
        assigned=trial.by_cell(trial.trials),
        per_by_mean=per_by_mean,
        proportions=analysis.proportions,
    )


def _means_and_covariance(analysis: TrialAnalysis) -> tuple[Array, Array]:
    trial, cells = analysis.trial, np.arange(len(analysis.trial.groups))
    means, deviations = jackknifed_means(analysis, np.zeros((1, len(trial.arms))), cells)
    vcov = deviations[:, 0].T @ deviations[:, 0]
    warn_of_imbalance(analysis, cells, standard_errors(vcov))
    is_outside = (means[0] < -1e-6) | ((means[0] > 1 + 1e-6) & analysis.fit.model.family.is_binomial)
    if is_outside.any():
        add_warning(
            f"The correction takes the mean of {trial.groups.name(is_outside)} outside the response's range, as it can "
            "with very few events. It has no interval on the link scale."
        )
    return means[0], vcov


def trial_means(
    fit: Fit,
    arm: str,
    *,
    visit: str | None = None,
    by: By = None,
    subject: str | None = None,
    cluster: str | None = None,
    population: Any = None,
    estimator: EstimatorName = "augmented",
    missing: ScenarioName | Mapping[Any, ScenarioName] = "at_random",
    reason: str | None = None,
    reference: Any = None,
    delta: Mapping[Any, float] | str | None = None,
    per: float | None = None,
    planned: float | str | None = None,
    interval: IntervalName = "inverse",
    level: float = 0.95,
) -> GroupMeans:
    """The mean of all randomized subjects under each arm, at each visit, with jackknife t intervals.

    With complete data it holds whatever the model; with missing data it relies on the model for the unseen rows.

    Args:
        fit: A model with no random term, one grouping factor, or two nested ones.
        arm: The column of the randomized arm, which must be in the model and constant within a subject.
        visit: The column of visits. Every subject then counts at every visit, seen or not.
        by: Columns of subgroups, each constant within a subject, in the model or not.
        subject: The column of subjects. By default the finest grouping factor.
        cluster: The column of independent units. By default the outermost grouping factor.
        population: A table with a row for each subject to include. By default, everyone in the fit's data.
        estimator: "augmented"; "sequential", which fills in dropouts by regressions on those who stayed; or "model",
            the model's mean with no correction by the responses.
        missing: For rows after a subject's last seen visit: "at_random", "jump_to_reference", "copy_reference"
            or "no_event". With `reason`, it may map reasons to those; other subjects are then at random.
        reason: The column of reasons for leaving, constant within a subject.
        reference: The arm that the two reference scenarios follow.
        delta: A shift of the linear predictor in those rows: a mapping from arms, or a column with one a subject.
        per: Give rates for this much exposure, in place of the planned one. It rescales, and does nothing else.
            A cloglog model's risk cannot be rescaled, so there it is another name for `planned`.
        planned: The exposure to which each row is completed: a number or a column. By default the upper quartile
            of the exposures seen at each visit.
        interval: "inverse" (on the link scale), "direct" or, with a log link, "lognormal".
        level: The intervals' coverage.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> table = gm.trial_means(fit, "ap", visit="week").table
    >>> table[["subjects", "seen", "events"]].iloc[4].tolist()
    [29, 24, 16]
    """
    fitted = opened(fit)
    model = fitted.model
    check_interval(interval, level, model.link_name == "log")
    columns = TrialColumns.checked(arm=arm, visit=visit, subject=subject, cluster=cluster, population=population, by=by)
    assumptions = Assumptions(estimator=estimator, missing=missing, reason=reason, reference=reference, delta=delta)
    with collected() as notices:
        analysis = prepare(fitted, columns, assumptions, per, planned)
        reach = analysis.report_reach(analysis.trial.subgroup >= 0)
        means, vcov = _means_and_covariance(analysis)
        if reference is not None and not uses_reference(missing):
            add_note(f"reference={reference!r} has no effect under missing={missing!r}. contrast() compares the arms.")
    trial, counts = analysis.trial, _count_columns(analysis.trial)
    details = _details(analysis, reach, counts, notices.warnings)
    if analysis.estimator != "model":
        details = replace(details, jackknife_vcov=vcov)
    vcov = np.where(np.logical_or.outer(analysis.withheld, analysis.withheld), np.nan, vcov)
    numbers = mean_columns(means, vcov, interval, model.family.link, level, details)
    return GroupMeans(
        table=with_columns(trial.groups.labels, counts | numbers),
        vcov=vcov,
        by=tuple(trial.groups.labels.columns),
        estimand="trial",
        method="exact",
        interval=interval,
        level=float(level),
        covariance="jackknife",
        standardize=arm,
        random_covariates=True,
        per=None if trial.follow_up is None else trial.follow_up.per,
        family=model.family_name,
        link=model.link_name,
        notes=notices.issue(),
        details=details,
    )
