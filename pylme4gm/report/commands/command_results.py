"""The analyses that the commands print. Each mean is computed once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError, warn
from pylme4gm.fit import Fit, opened
from pylme4gm.intervals import unless_lognormal
from pylme4gm.means.contrasts.average import average
from pylme4gm.means.contrasts.contrast import contrast
from pylme4gm.means.contrasts.strata import level_code
from pylme4gm.means.group_analysis import GroupAnalysis
from pylme4gm.means.group_means import marginal_means
from pylme4gm.means.result_tables import conditional_left_out, group_result, long_table
from pylme4gm.means.results import Contrasts, GroupMeans
from pylme4gm.report.efficacy.result_labels import means_of
from pylme4gm.report.text.wording import details
from pylme4gm.trial.assumptions import uses_reference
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
    forest: list[Contrasts] = field(default_factory=list)
    """A trial's first contrasts and those of its subgroups, at one visit or period."""
    own_rows: GroupAnalysis | None = None
    """The analysis of each group's own rows, for `means`; None for `trial`, and with `--at`."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """One table of every mean: that of `group_means`, or the trial means under each scenario."""
        first = self.means[0]
        if self.own_rows is None:
            return stacked_tables(self.means)
        return long_table(self.own_rows, first.interval, first.level, {means.estimand: means for means in self.means})


def stacked_tables(results: Sequence[GroupMeans | Contrasts]) -> pd.DataFrame:
    """The results' tables as one. With several scenarios, a first column `missing` names each row's.

    A subgroup's column is empty in the rows of other analyses.
    """
    if len(results) == 1:
        return results[0].table
    trials = [trial for result in results if (trial := details(means_of(result)).trial)]
    subgroups = list(dict.fromkeys(name for trial in trials for name in trial.subgroups))
    table = pd.concat(
        [
            result.table.astype(dict.fromkeys(result.table.columns.intersection(subgroups), object))
            for result in results
        ],
        keys=[trial.missing for trial in trials],
        names=["missing", None],
    )
    if len(trials[0].subgroups) < len(subgroups):
        table = table[[*subgroups, *table.columns.drop(subgroups)]]
    if len({trial.missing for trial in trials}) > 1:
        table = table.reset_index(level=0, allow_duplicates=True)
    return table.reset_index(drop=True)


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
    if marginal_only.get("at"):  # a conditional mean is of the rows as they were seen
        contrasts = [contrast(means[0], **compare)] if compare else []
        return CommandResults(fit=fit, means=means, contrasts=contrasts, asked_for=means)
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


@dataclass(frozen=True, kw_only=True)
class TrialPlan:
    """What `pylme4gm trial` is asked for. The mappings hold the arguments of the functions that they are named for."""

    arm: str
    scenarios: Sequence[Any]
    trial_means: Mapping[str, Any]
    contrast: Mapping[str, Any]
    average: Mapping[str, Any] | None
    tipping_point: Mapping[str, Any] | None
    subgroups: Sequence[str]
    """Columns that each get an analysis of their own, under the first scenario."""
    forest_at: str | None
    """The visit or period of the forest plot. By default the last."""


def _means_under(fit: Fit, plan: TrialPlan, scenario: Any, **changes: Any) -> list[GroupMeans]:
    """The trial means under one scenario, after any averages. Added subgroups then have those alone."""
    options = {**plan.trial_means, **changes}
    if not uses_reference(scenario):
        options["reference"] = None
    # Among several scenarios, an option applies to those that can take it.
    if len(plan.scenarios) > 1 and scenario == "no_event":
        options["delta"] = None
    if isinstance(scenario, str) and not all(isinstance(other, str) for other in plan.scenarios):
        options["reason"] = None
    if "at_random" in plan.scenarios and scenario != "at_random" and options.get("estimator") == "sequential":
        del options["estimator"]
    means = trial_means(fit, plan.arm, missing=scenario, **options)
    if plan.average is None:
        return [means]
    for label in set(plan.average["periods"] or ()) & set(map(label_text, means.table[options["visit"]])):
        raise DataError(
            f"The period {label!r} has the name of a visit, so their rows would look alike. Give it another."
        )
    averages = average(means, options["visit"], **plan.average)
    return [averages] if "by" in changes else [averages, means]


def _tipping_points(fit: Fit, plan: TrialPlan, by_visit: GroupMeans, actives: Iterable[Any]) -> list[TippingPoint]:
    """For each arm, from the first scenario that leaves something to shift. With periods, by default in the last."""
    if plan.tipping_point is None:
        return []
    options = {**plan.trial_means, **plan.contrast, **plan.tipping_point}
    options = {name: value for name, value in options.items() if name not in ("estimator", "interval")}
    if plan.average is not None:
        periods = plan.average["periods"] or {"average": list(dict.fromkeys(by_visit.table[options["visit"]]))}
        options |= {"periods": periods} if options.get("at") in (None, *periods) else {}
    start = next((scenario for scenario in plan.scenarios if scenario != "no_event"), plan.scenarios[0])
    return [tipping_point(fit, plan.arm, active=active, missing=start, **options) for active in actives]


def _forest(contrasts: list[Contrasts], visit: str | None, at: str | None) -> list[Contrasts]:
    """The contrasts' rows at one visit or period."""
    if visit is None:
        return contrasts
    labels = [result.table[visit].map(label_text).astype(object) for result in contrasts]
    texts = list(dict.fromkeys(pd.concat(labels)))
    chosen = labels[0].iloc[-1] if at is None else texts[level_code(texts, visit, "at=", at)]
    pairs = zip(contrasts, labels, strict=True)
    return [replace(result, table=result.table[label == chosen]) for result, label in pairs if (label == chosen).any()]


def analyse_trial(fit: Fit, plan: TrialPlan) -> CommandResults:
    """The means under each scenario and in each subgroup, with their contrasts and tipping points."""
    distinct = [scenario for k, scenario in enumerate(plan.scenarios) if scenario not in plan.scenarios[:k]]
    by_scenario = [_means_under(fit, plan, scenario) for scenario in distinct]
    by_subgroup = [_means_under(fit, plan, plan.scenarios[0], by=name) for name in plan.subgroups]
    means = [result for results in by_scenario + by_subgroup for result in results]
    reference = plan.trial_means.get("reference")
    contrasts = [contrast(result, plan.arm, reference=reference, **plan.contrast) for result in means]
    in_forest = [result for results in by_scenario[:1] + by_subgroup for result in results]
    return CommandResults(
        fit=fit,
        means=means,
        contrasts=contrasts,
        asked_for=means,
        tipping=_tipping_points(fit, plan, by_scenario[0][-1], dict.fromkeys(contrasts[0].table[plan.arm])),
        forest=_forest(
            [result for result in contrasts if result.means in in_forest], plan.trial_means.get("visit"), plan.forest_at
        ),
    )
