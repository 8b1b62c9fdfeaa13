"""The analyses that the commands print. Each mean is computed once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from pylme4gm.errors import check_choice, warn
from pylme4gm.fit import Fit, opened
from pylme4gm.intervals import unless_lognormal
from pylme4gm.means.contrasts.contrast import contrast
from pylme4gm.means.group_analysis import GroupAnalysis
from pylme4gm.means.group_means import marginal_means
from pylme4gm.means.result_tables import conditional_left_out, group_result, long_table
from pylme4gm.means.results import Contrasts, GroupMeans
from pylme4gm.report.efficacy.result_labels import means_of
from pylme4gm.report.text.wording import details
from pylme4gm.trial.assumptions import SCENARIOS
from pylme4gm.trial.tipping_point import TippingPoint, tipping_point
from pylme4gm.trial.trial_means import trial_means


@dataclass(frozen=True, kw_only=True)
class CommandResults:
    """What one run of `means` or `trial` computed."""

    fit: Fit
    means: list[GroupMeans]
    contrasts: list[Contrasts]
    asked_for: list[GroupMeans]
    """The means that a report or plot shows, the main ones first."""
    tipping: list[TippingPoint] = field(default_factory=list)
    own_rows: GroupAnalysis | None = None
    """The analysis of each group's own rows, for `means`; None for `trial`."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """One table of every mean: that of `group_means`, or the trial means under each scenario."""
        first = self.means[0]
        if self.own_rows is None:
            return by_scenario(self.means)
        return long_table(self.own_rows, first.interval, first.level, {means.estimand: means for means in self.means})


def by_scenario(results: Sequence[GroupMeans | Contrasts]) -> pd.DataFrame:
    """The results' tables, stacked. With several, a first column `missing` names each row's scenario."""
    if len(results) == 1:
        return results[0].table
    names = [trial.missing for result in results if (trial := details(means_of(result)).trial)]
    table = pd.concat([result.table for result in results], keys=names, names=["missing", None])
    return table.reset_index(level=0, allow_duplicates=True).reset_index(drop=True)


def analyse_groups(
    fit: Fit,
    by: list[str],
    shared: Mapping[str, Any],
    marginal_only: Mapping[str, Any],
    compare: Mapping[str, Any],
    estimand: str,
) -> CommandResults:
    """The paper's two means. The mappings hold the arguments of both, of `marginal_means`, and of `contrast`."""
    means = [marginal_means(fit, by, **shared, **marginal_only)]
    own_rows = GroupAnalysis(opened(fit), by, shared["method"], shared["per"])
    if own_rows.defines("conditional") or estimand == "conditional":
        interval = unless_lognormal(shared["interval"])
        means.append(group_result(own_rows, own_rows.conditional(), "conditional", interval, shared["level"]))
    else:
        warn([conditional_left_out(shared["method"])])
    main = means[-1 if estimand == "conditional" else 0]
    # With nothing more particular asked for, both kinds of mean are the answer.
    particular = estimand == "conditional" or compare or marginal_only["standardize"]
    return CommandResults(
        fit=fit,
        means=means,
        contrasts=[contrast(main, **compare)] if compare else [],
        asked_for=[main] if particular or not opened(fit).model.terms else means,
        own_rows=own_rows,
    )


def analyse_trial(
    fit: Fit,
    arm: str,
    scenarios: Sequence[Any],
    options: Mapping[str, Any],
    compare: Mapping[str, Any],
    tipping: Mapping[str, Any] | None,
) -> CommandResults:
    """`trial_means` under each scenario, with `contrast` and, for each other arm, the first one's `tipping_point`."""
    means = []
    for scenario in dict.fromkeys(scenarios):
        check_choice("missing", scenario, SCENARIOS)
        # Among several, the one that imputes no event has nothing to shift.
        unused: dict[str, Any] = {"delta": None} if scenario == "no_event" and len(scenarios) > 1 else {}
        unused |= {} if SCENARIOS[scenario].predicts_reference else {"reference": None}
        means.append(trial_means(fit, arm, missing=scenario, **{**options, **unused}))
    contrasts = [contrast(result, arm, reference=options.get("reference"), **compare) for result in means]
    points = []
    if tipping is not None:
        shared = {
            name: value for name, value in {**options, **compare}.items() if name not in ("estimator", "interval")
        }
        # Non-responder imputation leaves nothing to shift, so the first scenario that does is the start.
        start = next((name for name in scenarios if name != "no_event"), scenarios[0])
        actives = dict.fromkeys(contrasts[0].table[arm])
        points = [tipping_point(fit, arm, active=active, missing=start, **shared, **tipping) for active in actives]
    return CommandResults(fit=fit, means=means, contrasts=contrasts, asked_for=means, tipping=points)
