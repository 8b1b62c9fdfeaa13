"""The augmented estimate and its jackknife. With m_a(r) the marginal mean of row r under arm a, at each visit

mu_a = mean over all rows of m_a(r)  +  mean over arm a's rows of (y*(r) - m_a(r))

See "The estimate" in docs/trials.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import check_between
from pylme4gm.likelihood.estimation.glm import separated
from pylme4gm.means.contrasts.strata import level_code
from pylme4gm.means.estimands.marginal import row_means
from pylme4gm.means.group_analysis import MOSTLY_SEPARATED, boundary_warnings, fit_warnings
from pylme4gm.means.uncertainty.jackknife import Estimator, Freedom, Jackknife, unit_totals, without_each
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.at_estimates import point_at_estimates
from pylme4gm.model.model_rows import at_exposure, chosen, stacked
from pylme4gm.notices import add_note, add_warning
from pylme4gm.trial.assumptions import SCENARIOS, Assumptions
from pylme4gm.trial.completion import Filling, completed_events
from pylme4gm.trial.exposure import describe_plan, exposure_request, report_plan
from pylme4gm.trial.imbalance import imbalanced, warn_if_it_moves_a_mean
from pylme4gm.trial.reach import Reach, reach_of
from pylme4gm.trial.trial_rows import Trial, TrialColumns, build_trial

LARGEST_DELTA = 1000.0


@dataclass(frozen=True, kw_only=True)
class TrialAnalysis:
    """One fit, trial and set of assumptions. Its Q cells are in order of arm and then visit."""

    fit: FittedModel
    trial: Trial
    assumptions: Assumptions
    filling: Filling
    deltas: Array
    """(A,) the user's shift in each arm."""
    plan: str | None
    """The sentence that states the planned exposure."""
    withheld: Array
    """(Q,) the means that get no standard error."""

    def report_reach(self, rows: Array | bool = True) -> Reach:
        """What the assumptions filled in among these rows, which is noted or warned of."""
        filling = replace(
            self.filling, is_open=self.filling.is_open & rows, after_dropout=self.filling.after_dropout & rows
        )
        reach = reach_of(self.trial, filling, self.assumptions.missing, self.deltas, self.assumptions.estimator)
        add_note(*reach.sentences)
        return reach

    @property
    def freedom(self) -> Freedom:
        trial = self.trial
        arm_of_cell = np.repeat(np.arange(len(trial.arms)), trial.visits)
        return Freedom.of(trial.cluster, trial.arm, len(trial.cluster_names), arm_of_cell)


def arm_code(trial: Trial, argument: str, label: object) -> int:
    """The place among the arms of the label that `argument` gave."""
    return level_code(trial.arms, trial.columns.arm, argument, label)


def _deltas(trial: Trial, delta: Mapping[Any, float] | None) -> Array:
    deltas = np.zeros(len(trial.arms))
    for label, value in (delta or {}).items():
        deltas[arm_code(trial, "In delta=, ", label)] = check_between(f"delta[{label!r}]", value, -1e300, 1e300)
    return deltas


def _withheld_means(fit: FittedModel, trial: Trial, filling: Filling, estimator: str) -> Array:
    """(Q,) the means that are on their boundary, or that lean on a prediction which is. They are warned of."""
    separated_trials = [
        np.bincount(trial.visit, trial.trials * separated(rows.X, fit.escape)) for rows in trial.as_planned
    ]
    is_separated = np.ravel(separated_trials / np.bincount(trial.visit, trial.trials)) >= MOSTLY_SEPARATED
    events, is_binomial = trial.by_cell(trial.y), fit.model.family.is_binomial
    is_extreme = (events == 0) | ((events == trial.by_cell(trial.trials * trial.seen)) & is_binomial)
    if estimator == "model":
        add_warning(*boundary_warnings(trial.groups, is_separated, is_extreme))
        return is_separated
    # The correction undoes the model wherever a response was seen, so a separated fit matters only for the others.
    leans_on_model = trial.by_cell(filling.is_predicted) > 0
    gains_failures = (events > 0) & (trial.by_cell(filling.is_open & filling.where("no_event")) > 0)
    withheld = (leans_on_model & (is_separated | is_extreme)) | (is_extreme & ~gains_failures)
    add_warning(*boundary_warnings(trial.groups, withheld, withheld))
    return withheld


def analyse(fit: FittedModel, columns: TrialColumns, assumptions: Assumptions, per: Any, planned: Any) -> TrialAnalysis:
    """The checked analysis: the trial's rows, and which of them each assumption fills in."""
    assumptions.check(fit.model.family.is_binomial)
    fit.structure.require_scores("trial_means()")
    add_warning(*fit_warnings(fit))
    trial = build_trial(fit, columns, exposure_request(fit, per, planned), assumptions.needs_dropout)
    reference = None if assumptions.reference is None else arm_code(trial, "reference=", assumptions.reference)
    filling = Filling.of(trial, np.full(len(trial.y), list(SCENARIOS).index(assumptions.missing)), reference)
    deltas, plan = _deltas(trial, assumptions.delta), None
    if trial.follow_up is not None:
        plan = describe_plan(trial.follow_up, trial.visit, trial.visit_names)
        report_plan(trial.follow_up, plan, assumptions.is_shifted or assumptions.missing != "at_random")
    return TrialAnalysis(
        fit=fit,
        trial=trial,
        assumptions=assumptions,
        filling=filling,
        deltas=deltas,
        plan=plan,
        withheld=_withheld_means(fit, trial, filling, assumptions.estimator),
    )


def _estimator(analysis: TrialAnalysis, extra_deltas: Array, cells: Array) -> Estimator:
    """The cells' means under each of the (D, A) extra shifts, as a function of the likelihood's parameters."""
    trial, fit, follow_up = analysis.trial, analysis.fit, analysis.trial.follow_up
    units, arms = len(trial.cluster_names), len(trial.arms)
    is_asked = np.isin(trial.visit, cells % trial.visits)
    rows = np.flatnonzero(is_asked)
    cluster, visit, cell, trials = trial.cluster[rows], trial.visit[rows], trial.cell[rows], trial.trials[rows]

    def totals_by_visit(values: Array) -> Array:
        return unit_totals(cluster, visit, trials * values, units, trial.visits)

    def totals_by_cell(values: Array) -> Array:
        return unit_totals(cluster, cell, values, units, len(trial.groups))[:, cells]

    planned_means = row_means(fit, stacked([under_arm.take(rows) for under_arm in trial.as_planned]))
    completed_means, to_reported, exposure = None, np.ones(len(rows)), np.ones(len(rows))
    if follow_up is not None:
        completed = at_exposure(chosen(trial.as_followed, trial.arm), np.log(follow_up.completed))
        completed_means = row_means(fit, completed.take(rows))
        to_reported = (follow_up.reported / follow_up.planned)[rows]
        exposure = (follow_up.completed / follow_up.reported)[rows]
    everyone, in_arm = np.tile(totals_by_visit(np.ones(len(rows))), arms)[:, cells], totals_by_cell(trials * exposure)
    is_augmented = analysis.assumptions.estimator != "model"
    events = completed_events(fit, trial, analysis.filling, is_asked & is_augmented)
    shifts = (np.clip(analysis.deltas, -LARGEST_DELTA, LARGEST_DELTA) + extra_deltas)[
        :, trial.arm
    ] * analysis.filling.can_shift

    def estimates(psi: Array) -> Array:
        means = planned_means(psi).reshape(arms, -1)
        totals = np.hstack([totals_by_visit(under_arm * to_reported) for under_arm in means])
        standardized = without_each(totals[:, cells], everyone)
        if not is_augmented:
            return standardized
        expected = means[trial.arm[rows], np.arange(len(rows))] if completed_means is None else completed_means(psi)
        residuals = events(psi, shifts)[:, rows] - trials * expected
        return np.hstack([standardized + without_each(totals_by_cell(shifted), in_arm) for shifted in residuals])

    return estimates


def jackknifed_means(analysis: TrialAnalysis, extra_deltas: Array, cells: Array) -> tuple[Array, Array]:
    """The (D, C) means of the cells under each of the (D, A) extra shifts, and their (K, D, C) jackknife deviations."""
    trial = analysis.trial
    cluster = np.empty(len(analysis.fit.data), dtype=np.intp)
    cluster[trial.fitted_row[trial.seen]] = trial.cluster[trial.seen]
    jackknife = Jackknife(analysis.fit, cluster, trial.cluster_names, len(cells) * len(extra_deltas))
    means, deviations = jackknife.replicates(_estimator(analysis, extra_deltas, cells))
    means, deviations = means.reshape(-1, len(cells)), deviations.reshape(len(deviations), -1, len(cells))
    add_warning(*jackknife.warnings)
    if (is_lone := np.isnan(deviations[:, 0]).any(axis=0)).any():
        names = trial.groups.name(np.isin(np.arange(len(trial.groups)), cells[is_lone]))
        add_warning(f"The mean of {names} rests on one independent unit, so it has no interval.")
    deviations[:, :, analysis.withheld[cells]] = np.nan
    return means, deviations


def warn_of_imbalance(analysis: TrialAnalysis, cells: Array, errors: Array) -> None:
    """Warn of each covariate that is out of balance and moves one of these cells' means, whose `errors` are given."""
    trial, fit, follow_up = analysis.trial, analysis.fit, analysis.trial.follow_up
    for covariate in imbalanced(trial.covariates, trial.arm, trial.subject, trial.cluster):
        means = np.array([row_means(fit, rows)(point_at_estimates(fit).psi) for rows in trial.as_planned])
        means *= 1 if follow_up is None else follow_up.reported / follow_up.planned
        by_cell = np.full(len(trial.groups), np.nan)
        by_cell[cells] = errors
        warn_if_it_moves_a_mean(covariate, means, trial.arm, trial.visit, by_cell.reshape(-1, trial.visits))
