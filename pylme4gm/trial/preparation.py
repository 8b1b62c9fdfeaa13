"""From the arguments of a trial's analysis to its checked parts: the rows, and what fills in each unseen one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.means.uncertainty.jackknife import Freedom
from pylme4gm.means.uncertainty.wilson import Proportions
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.inference.cautions import fit_warnings
from pylme4gm.notices import add_note, add_warning
from pylme4gm.trial.assumptions import Assumptions
from pylme4gm.trial.boundary import boundary_means
from pylme4gm.trial.completion import Filling
from pylme4gm.trial.exposure import describe_plan, exposure_request, report_plan
from pylme4gm.trial.reach import Reach, reach_of
from pylme4gm.trial.reasons import row_scenarios, row_shifts, warn_of_doubtful_reasons
from pylme4gm.trial.sequential import regressed_rows
from pylme4gm.trial.trial_rows import Trial, TrialColumns, build_trial


@dataclass(frozen=True, kw_only=True)
class TrialAnalysis:
    """One fit, trial and set of assumptions, with M target rows and Q cells."""

    fit: FittedModel
    trial: Trial
    assumptions: Assumptions
    filling: Filling
    shifts: Array
    """(M,) the user's delta."""
    plan: str | None
    """The sentence that states the planned exposure."""
    withheld: Array
    """(Q,) the means that get no standard error."""
    proportions: Proportions | None

    @cached_property
    def estimator(self) -> str:
        """The one in effect: with no regression to make, the sequential estimator is the augmented one."""
        is_idle = self.assumptions.estimator == "sequential" and not regressed_rows(self.trial).any()
        return "augmented" if is_idle else self.assumptions.estimator

    def report_reach(self, rows: Array | bool = True) -> Reach:
        """What the assumptions filled in among these rows, which is noted or warned of."""
        filling = replace(
            self.filling, is_open=self.filling.is_open & rows, after_dropout=self.filling.after_dropout & rows
        )
        reach = reach_of(self.trial, filling, self.assumptions, self.shifts)
        add_note(*reach.sentences)
        return reach

    @property
    def freedom(self) -> Freedom:
        """The units fall into strata by arm and by subgroup, as far as each unit keeps to one of those."""
        trial, rows = self.trial, self.trial.subgroup >= 0
        arm, _, subgroup = np.indices((len(trial.arms), trial.visits, trial.strata // trial.visits)).reshape(3, -1)
        cluster, count = trial.cluster[rows], subgroup.max() + 1
        # Multipliers that code the strata as arm and subgroup, as arm alone, as subgroup alone, and as one.
        for by_arm, by_subgroup in ((count, 1), (1, 0), (0, 1), (0, 0)):
            stratum = (by_arm * trial.arm + by_subgroup * trial.subgroup)[rows]
            if freedom := Freedom.within(cluster, stratum, by_arm * arm + by_subgroup * subgroup):
                return freedom
        raise AssertionError("One stratum holds every unit.")


def prepare(fit: FittedModel, columns: TrialColumns, assumptions: Assumptions, per: Any, planned: Any) -> TrialAnalysis:
    """The checked analysis. Its warnings and notes go to the caller's collector."""
    assumptions.check(fit.model.family.is_binomial, columns.visit is not None)
    fit.structure.require_scores("trial_means()")
    add_warning(*fit_warnings(fit))
    trial = build_trial(fit, columns, exposure_request(fit, per, planned), assumptions)
    reference = None if assumptions.reference is None else trial.arm_code("reference=", assumptions.reference)
    filling = Filling.of(trial, row_scenarios(trial, assumptions), reference)
    warn_of_doubtful_reasons(trial, assumptions, filling.after_dropout)
    shifts, plan = row_shifts(trial, assumptions, filling.can_shift), None
    if trial.follow_up is not None:
        plan = describe_plan(trial.follow_up, trial.visit, trial.visit_names)
        report_plan(trial.follow_up, plan, assumptions.is_shifted or bool(assumptions.departures))
    withheld, proportions = boundary_means(fit, trial, filling, assumptions.estimator)
    return TrialAnalysis(
        fit=fit,
        trial=trial,
        assumptions=assumptions,
        filling=filling,
        shifts=shifts,
        plan=plan,
        withheld=withheld,
        proportions=proportions,
    )
