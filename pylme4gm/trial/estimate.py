"""The augmented estimate and its jackknife. With m_a(r) the marginal mean of row r under arm a, in each stratum

mu_a = mean over all rows of m_a(r)  +  mean over arm a's rows of (y*(r) - m_a(r))

A stratum is a visit within a subgroup. See "The estimate" in docs/trials.md.
"""

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.means.estimands.marginal import row_means
from pylme4gm.means.uncertainty.jackknife import Jackknife, unit_totals, without_each
from pylme4gm.model.inference.at_estimates import point_at_estimates
from pylme4gm.model.model_rows import at_exposure, chosen, stacked
from pylme4gm.notices import add_warning
from pylme4gm.trial.completion import completed_events
from pylme4gm.trial.imbalance import imbalanced, warn_if_it_moves_a_mean
from pylme4gm.trial.preparation import TrialAnalysis
from pylme4gm.trial.reasons import LARGEST_DELTA
from pylme4gm.trial.sequential import FEW_SUBJECTS, sequential_gains


class _CellMeans:
    """The estimate above in C of the cells, under each of D extra shifts by arm, as an Estimator for the jackknife.

    It works on the m target rows that those cells need, in K independent units.
    """

    def __init__(self, analysis: TrialAnalysis, extra_deltas: Array, cells: Array) -> None:
        trial, fit, follow_up, estimator = analysis.trial, analysis.fit, analysis.trial.follow_up, analysis.estimator
        in_cells = np.isin(trial.stratum, cells % trial.strata)
        is_needed = in_cells | (estimator == "sequential")  # whose regressions take in every subject
        self.trial, self.cells, self.rows = trial, cells, (rows := np.flatnonzero(is_needed))
        self.in_cells, self.trials = in_cells[rows], trial.trials[rows]
        self.cluster, self.arm = trial.cluster[rows], trial.arm[rows]
        self.stratum, self.cell = np.maximum(trial.stratum[rows], 0), np.maximum(trial.cell[rows], 0)

        # m_a(r) under every arm at the planned exposure, and under the row's own arm at its completed exposure.
        self.planned_means = row_means(fit, stacked([under_arm.take(rows) for under_arm in trial.as_planned]))
        self.completed_means, self.to_reported, exposure = None, np.ones(len(rows)), np.ones(len(rows))
        if follow_up is not None:
            completed = at_exposure(chosen(trial.as_followed, trial.arm), np.log(follow_up.completed))
            self.completed_means = row_means(fit, completed.take(rows))
            self.to_reported = (follow_up.reported / follow_up.planned)[rows]
            exposure = (follow_up.completed / follow_up.reported)[rows]
        self.mean_of_everyone = without_each(self._totals_under_arms(np.ones((len(trial.arms), len(rows)))))
        self.mean_in_arm = without_each(self._totals_in_arm(self.trials * exposure))

        # y*(r), which the model's own estimator does without.
        self.events = None if estimator == "model" else completed_events(fit, trial, analysis.filling, is_needed)
        user_shifts = np.clip(analysis.shifts, -LARGEST_DELTA, LARGEST_DELTA)
        self.shifts = (user_shifts + extra_deltas[:, trial.arm]) * analysis.filling.can_shift
        self.gains = sequential_gains(fit, trial) if estimator == "sequential" else None

    def _totals_under_arms(self, values: Array) -> Array:
        """(K, C) from (A, m) values under each arm, each unit's totals over everyone in the cell's stratum."""
        units, weights = len(self.trial.cluster_names), self.in_cells * self.trials
        by_arm = [unit_totals(self.cluster, self.stratum, weights * row, units, self.trial.strata) for row in values]
        return np.hstack(by_arm)[:, self.cells]

    def _totals_in_arm(self, values: Array) -> Array:
        """(K, C) from (m,) values, each unit's totals over the cell's own rows."""
        units, cells = len(self.trial.cluster_names), len(self.trial.groups)
        return unit_totals(self.cluster, self.cell, self.in_cells * values, units, cells)[:, self.cells]

    def __call__(self, psi: Array) -> Array:
        """(K + 1, D C) the means without each unit, and last with them all."""
        under_arms = self.planned_means(psi).reshape(len(self.trial.arms), -1)
        first_term = self.mean_of_everyone(self._totals_under_arms(under_arms * self.to_reported))
        if self.events is None:
            return first_term
        under_own_arm, events = (
            under_arms[self.arm, np.arange(len(self.rows))],
            self.events(psi, self.shifts)[:, self.rows],
        )
        expected = self.trials * (under_own_arm if self.completed_means is None else self.completed_means(psi))
        regressed = 0 if self.gains is None else self.gains(psi, events[0], under_own_arm)[:, self.cells]
        second_terms = [self.mean_in_arm(self._totals_in_arm(shifted - expected), regressed) for shifted in events]
        return np.hstack([first_term + second_term for second_term in second_terms])


def jackknifed_means(analysis: TrialAnalysis, extra_deltas: Array, cells: Array) -> tuple[Array, Array]:
    """The (D, C) means of the cells under each of the (D, A) extra shifts, and their (K, D, C) jackknife deviations.

    Those of the cells in `analysis.withheld` give no interval of their own.
    """
    trial = analysis.trial
    cluster = trial.in_fitted_rows(trial.cluster)
    jackknife = Jackknife(analysis.fit, cluster, trial.cluster_names, len(cells) * len(extra_deltas))
    is_linear = analysis.estimator != "sequential" or len(trial.y) > FEW_SUBJECTS * trial.visits
    means, deviations = jackknife.replicates(_CellMeans(analysis, extra_deltas, cells), is_linear)
    means, deviations = means.reshape(-1, len(cells)), deviations.reshape(len(deviations), -1, len(cells))
    add_warning(*jackknife.warnings)
    if (is_lone := np.isnan(deviations[:, 0]).any(axis=0) & ~analysis.withheld[cells]).any():
        names = trial.groups.name(np.isin(np.arange(len(trial.groups)), cells[is_lone]))
        add_warning(f"The mean of {names} rests on one independent unit, so it has no interval.")
    deviations[:, :, trial.by_cell(trial.trials * trial.seen)[cells] == 0] = np.nan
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
        by_cell[cells] = np.where(analysis.withheld[cells], np.nan, errors)
        warn_if_it_moves_a_mean(covariate, means, trial.arm, trial.stratum, by_cell.reshape(-1, trial.strata))
