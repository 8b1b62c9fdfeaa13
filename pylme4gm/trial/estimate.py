"""The augmented estimate and its jackknife. With m_a(r) the marginal mean of row r under arm a, in each stratum

mu_a = mean over all rows of m_a(r)  +  mean over arm a's rows of (y*(r) - m_a(r))

A stratum is a visit within a subgroup. See "The estimate" in docs/trials.md.
"""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.means.estimands.marginal import row_means
from pylme4gm.means.uncertainty.jackknife import Estimator, Jackknife, unit_totals, without_each
from pylme4gm.model.inference.at_estimates import point_at_estimates
from pylme4gm.model.model_rows import at_exposure, chosen, stacked
from pylme4gm.notices import add_warning
from pylme4gm.trial.completion import completed_events
from pylme4gm.trial.imbalance import imbalanced, warn_if_it_moves_a_mean
from pylme4gm.trial.preparation import TrialAnalysis
from pylme4gm.trial.reasons import LARGEST_DELTA
from pylme4gm.trial.sequential import FEW_UNITS, sequential_gains


def _estimator(analysis: TrialAnalysis, extra_deltas: Array, cells: Array) -> Estimator:
    """The cells' means under each of the (D, A) extra shifts, as a function of the likelihood's parameters."""
    trial, fit, follow_up = analysis.trial, analysis.fit, analysis.trial.follow_up
    units, arms, name = len(trial.cluster_names), len(trial.arms), analysis.estimator
    in_cells = np.isin(trial.stratum, cells % trial.strata)
    is_asked = in_cells | (name == "sequential")  # whose regressions take in every subject
    rows = np.flatnonzero(is_asked)
    cluster, weight, trials = trial.cluster[rows], in_cells[rows], trial.trials[rows]
    stratum, cell = np.maximum(trial.stratum[rows], 0), np.maximum(trial.cell[rows], 0)

    def totals_by_stratum(values: Array) -> Array:
        return unit_totals(cluster, stratum, weight * trials * values, units, trial.strata)

    def totals_by_cell(values: Array) -> Array:
        return unit_totals(cluster, cell, weight * values, units, len(trial.groups))[:, cells]

    planned_means = row_means(fit, stacked([under_arm.take(rows) for under_arm in trial.as_planned]))
    completed_means, to_reported, exposure = None, np.ones(len(rows)), np.ones(len(rows))
    if follow_up is not None:
        completed = at_exposure(chosen(trial.as_followed, trial.arm), np.log(follow_up.completed))
        completed_means = row_means(fit, completed.take(rows))
        to_reported = (follow_up.reported / follow_up.planned)[rows]
        exposure = (follow_up.completed / follow_up.reported)[rows]
    mean_of_everyone = without_each(np.tile(totals_by_stratum(np.ones(len(rows))), arms)[:, cells])
    mean_in_arm = without_each(totals_by_cell(trials * exposure))
    events = completed_events(fit, trial, analysis.filling, is_asked & (name != "model"))
    shifts = (
        np.clip(analysis.shifts, -LARGEST_DELTA, LARGEST_DELTA) + extra_deltas[:, trial.arm]
    ) * analysis.filling.can_shift
    gains = sequential_gains(fit, trial) if name == "sequential" else None

    def estimates(psi: Array) -> Array:
        means = planned_means(psi).reshape(arms, -1)
        totals = np.hstack([totals_by_stratum(under_arm * to_reported) for under_arm in means])
        standardized = mean_of_everyone(totals[:, cells])
        if name == "model":
            return standardized
        in_own_arm, completed = means[trial.arm[rows], np.arange(len(rows))], events(psi, shifts)[:, rows]
        residuals = completed - trials * (in_own_arm if completed_means is None else completed_means(psi))
        added = 0 if gains is None else gains(psi, completed[0], in_own_arm)[:, cells]
        return np.hstack([standardized + mean_in_arm(totals_by_cell(shifted), added) for shifted in residuals])

    return estimates


def jackknifed_means(analysis: TrialAnalysis, extra_deltas: Array, cells: Array) -> tuple[Array, Array]:
    """The (D, C) means of the cells under each of the (D, A) extra shifts, and their (K, D, C) jackknife deviations."""
    trial = analysis.trial
    cluster = trial.in_fitted_rows(trial.cluster)
    jackknife = Jackknife(analysis.fit, cluster, trial.cluster_names, len(cells) * len(extra_deltas))
    is_linear = analysis.estimator != "sequential" or len(trial.cluster_names) > FEW_UNITS
    means, deviations = jackknife.replicates(_estimator(analysis, extra_deltas, cells), is_linear)
    means, deviations = means.reshape(-1, len(cells)), deviations.reshape(len(deviations), -1, len(cells))
    add_warning(*jackknife.warnings)
    if (is_lone := np.isnan(deviations[:, 0]).any(axis=0) & ~analysis.withheld[cells]).any():
        names = trial.groups.name(np.isin(np.arange(len(trial.groups)), cells[is_lone]))
        add_warning(f"The mean of {names} rests on one independent unit, so it has no interval.")
    deviations[:, :, analysis.withheld[cells]] = np.nan
    means[:, trial.by_cell(trial.trials)[cells] == 0] = np.nan
    if analysis.proportions is not None:
        on_boundary = analysis.proportions.on_boundary[cells]
        means[:, on_boundary] = trial.by_cell(trial.y)[cells[on_boundary]] > 0
    return means, deviations


def warn_of_imbalance(analysis: TrialAnalysis, cells: Array, errors: Array) -> None:
    """Warn of each covariate that is out of balance and moves one of these cells' means, whose `errors` are given."""
    trial, fit, follow_up = analysis.trial, analysis.fit, analysis.trial.follow_up
    for covariate in imbalanced(trial.covariates, trial.arm, trial.subject, trial.cluster):
        means = np.array([row_means(fit, rows)(point_at_estimates(fit).psi) for rows in trial.as_planned])
        means *= 1 if follow_up is None else follow_up.reported / follow_up.planned
        by_cell = np.full(len(trial.groups), np.nan)
        by_cell[cells] = errors
        warn_if_it_moves_a_mean(covariate, means, trial.arm, trial.stratum, by_cell.reshape(-1, trial.strata))
