"""tipping_point: how far the dropouts' outcomes must differ from the assumption to change the conclusion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pylme4gm import limits, rounding
from pylme4gm.arrays import Array
from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError, check_between, listing
from pylme4gm.fit import Fit, opened
from pylme4gm.means.contrasts.average import checked_periods
from pylme4gm.means.contrasts.linear_combinations import Question, compare
from pylme4gm.means.contrasts.strata import level_code, weight_matrix
from pylme4gm.means.results import Adjustment, Alternative, Measure, Shown, null_value, percent
from pylme4gm.notices import add_note, add_warning, collected
from pylme4gm.progress import stages
from pylme4gm.trial.assumptions import Assumptions, ScenarioName
from pylme4gm.trial.estimate import jackknifed_means, warn_of_imbalance
from pylme4gm.trial.preparation import TrialAnalysis, prepare
from pylme4gm.trial.reach import amounts
from pylme4gm.trial.reasons import LARGEST_DELTA
from pylme4gm.trial.tipping_search import ShiftCurve, clearance, nearest_crossings
from pylme4gm.trial.trial_rows import Trial, TrialColumns

_STEPS = np.arange(-10, 11)
_DEFAULT_STEP = {True: 0.4, False: 0.2}  # for a binomial model, and for counts
_SIDES = {"less": [0], "greater": [1], "two-sided": [0, 1]}  # rows of `clearance`


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TippingPoint(Shown):
    """One arm against the reference, over a grid of shifts in the two arms' dropouts."""

    table: pd.DataFrame
    """delta, reference_delta, estimate, std_error, conf_low, conf_high, p_value, df."""
    boundary: pd.DataFrame
    """For each reference_delta, the delta nearest 0 at which the conclusion changes, or NaN if none does."""
    delta: float
    """That delta with the reference arm unshifted."""
    significant: bool | None
    """The conclusion with neither arm shifted; None if the comparison has no interval."""
    arm: str
    active: str
    reference: str
    visit: str | None
    at: str | None
    measure: Measure
    margin: float | None
    alternative: str
    adjust: Adjustment | None
    missing: str
    level: float
    link: str
    notes: tuple[str, ...]
    # Internal, for the report.
    planned: float | str | None
    scenarios: tuple[str, ...]
    assumption: str
    """Those scenarios, which filled in the unseen rows before any shift of the search, in words."""
    filled: tuple[str, ...]
    """The notes that count the rows of those scenarios."""
    reach: str
    warnings: tuple[str, ...]

    @property
    def title(self) -> str:
        where = "" if self.at is None else f" at {self.at}" if self.at[:1].isalpha() else f" at {self.visit} {self.at}"
        terms = [self.assumption, f"{percent(self.level)} intervals"]
        terms += [] if self.margin is None else [f"margin {self.margin:g}"]
        terms += [] if self.adjust is None else [f"{self.adjust} adjustment"]
        return (
            f"Tipping point of the {self.measure.replace('_', ' ')}, {self.active} against {self.reference}{where} "
            f"({'; '.join(terms)})"
        )


def conclusions(result: TippingPoint) -> Array:
    """For each row of the table: -1 or 1 if significantly below or above the null value, 0 if not, NaN if unknown."""
    estimate, p_value = result.table["estimate"].to_numpy(), result.table["p_value"].to_numpy()
    null = null_value(result.measure, result.margin)
    below, above = clearance(estimate, p_value, null, result.alternative, result.level) > 0
    sides = _SIDES[result.alternative]
    return np.where(result.table["conf_low"].isna(), np.nan, 1.0 * (above & (1 in sides)) - (below & (0 in sides)))


def _period_weights(trial: Trial, periods: list[list[int]]) -> Array:
    """(A periods, Q) the weights that average each arm's visits as `average` does, with rates on one exposure."""
    weights = np.array([np.isin(np.arange(trial.visits), visits) / len(visits) for visits in periods])
    if max(map(len, periods)) > 1 and trial.follow_up is not None and not trial.follow_up.request.is_risk:
        exposures = trial.by_stratum(trial.follow_up.reported) / trial.by_stratum(trial.trials)
        weights = weights * exposures.mean() / exposures
    return np.kron(np.eye(len(trial.arms)), weights)


def _periods(trial: Trial, periods: object, at: object) -> tuple[list[list[int]], int, str | None]:
    """The visits of each period, or each visit alone; the place of the one that is compared; and its label."""
    if (visit := trial.columns.visit) is None:
        return [[0]], 0, None
    texts = [label_text(label) for label in trial.groups.labels[visit][: trial.visits]]
    members = checked_periods(texts, visit, dict(zip(texts, texts, strict=True)) if periods is None else periods)
    if isinstance(at, Mapping | list | tuple):
        raise DataError(f"at={at!r} must be one visit. For an average over several, give periods=.")
    labels = list(map(label_text, members))
    place = len(labels) - 1 if at is None else level_code(labels, visit, "at=", at)
    return list(members.values()), place, labels[place]


class _ShiftedContrast:
    """The active arm against the reference at one visit or period, under any shifts in the two.

    An arm's mean depends on its own shift alone, so one jackknife at a few shifts serves every pair. With an
    adjustment, the family is that of `contrast(means, arm, reference=)`: every other arm at every visit.
    """

    def __init__(
        self, analysis: TrialAnalysis, active: int, periods: list[list[int]], at: int, question: Question
    ) -> None:
        """`periods` has the visits of each period, or each visit alone, and the comparison is in the one `at`."""
        trial, reference, link = analysis.trial, analysis.filling.reference or 0, analysis.fit.model.link_name
        count, others = len(periods), [arm for arm in range(len(trial.arms)) if arm != reference]
        asked = (active * count + at, reference * count + at)
        family = [(arm * count + k, reference * count + k) for k in range(count) for arm in others]
        family = family if question.adjust else [asked]
        self.question, self.asked, means_used = question, family.index(asked), np.unique(family)
        self.pairs = np.searchsorted(means_used, family)
        # Each mean takes the active arm's shift, the reference's, or none.
        self.shift_taken = np.select([means_used // count == arm for arm in (active, reference)], [0, 1], 2)
        weights = _period_weights(trial, periods)[means_used]
        cells, knots = np.flatnonzero(weights.any(axis=0)), ShiftCurve.knots(link)
        means, deviations = jackknifed_means(analysis, np.outer(knots, np.ones(len(trial.arms))), cells)
        warn_of_imbalance(analysis, cells, np.linalg.norm(deviations[:, np.argmin(abs(knots))], axis=0))
        # Row 0 is the mean, and the others its jackknife deviations.
        by_cell = np.concatenate([means[:, None], deviations.swapaxes(0, 1)], axis=1)
        results = np.stack([by_cell[:, :, row > 0] @ row[row > 0] for row in weights[:, cells]], axis=-1)
        results[:, 1:, weights @ ~analysis.withheld == 0] = np.nan
        self.curve, self.freedom = (
            ShiftCurve.through(link, results),
            analysis.freedom.combined(sparse.csr_array(weights)),
        )
        is_by_visit = np.count_nonzero(weights) == len(weights)
        self.proportions = (
            analysis.proportions.take(weights.argmax(axis=1)) if analysis.proportions and is_by_visit else None
        )

    def _compared(self, results: Array, cells: Array, pairs: Array) -> dict[str, Array]:
        weights = weight_matrix([{first: 1.0, second: -1.0} for first, second in pairs], len(cells))
        freedom, proportions = self.freedom.take(cells), self.proportions and self.proportions.take(cells)
        return compare(results[0], results[1:].T @ results[1:], weights, self.question, freedom, proportions)

    def _adjusted(self, delta: float, reference_delta: float) -> dict[str, Array]:
        results = self.curve.at(np.array([delta, reference_delta, 0]))
        return self._compared(np.choose(self.shift_taken, results), np.arange(len(self.shift_taken)), self.pairs)

    def columns(self, deltas: Array, reference_deltas: Array) -> dict[str, Array]:
        """The result's columns, with a row for each pair of shifts."""
        if self.question.adjust is not None:
            families = [self._adjusted(*pair) for pair in zip(deltas, reference_deltas, strict=True)]
            return {name: np.array([family[name][self.asked] for family in families]) for name in families[0]}
        (active, first), (reference, second) = (
            np.unique(arm, return_inverse=True) for arm in (deltas, reference_deltas)
        )
        treated, control = self.pairs[0]
        results = np.vstack([self.curve.at(active)[:, :, treated], self.curve.at(reference)[:, :, control]]).T
        cells = np.repeat(self.pairs[0], [len(active), len(reference)])
        return self._compared(results, cells, np.column_stack([first, len(active) + second]))

    def clearances(self, deltas: Array, reference_deltas: Array) -> Array:
        question, columns = self.question, self.columns(deltas, reference_deltas)
        null = null_value(question.measure, question.margin)
        return clearance(columns["estimate"], columns["p_value"], null, question.alternative, question.level)


def _checked_shifts(values: object, argument: str) -> Array:
    is_list = isinstance(values, Sequence | np.ndarray | pd.Series | pd.Index) and not isinstance(values, str)
    if not is_list or not len(values):  # type: ignore[arg-type]
        raise DataError(f"{argument}={values!r} must be a list of shifts, or a mapping of the two arms to such lists.")
    return np.unique([check_between(argument, value, -LARGEST_DELTA, LARGEST_DELTA) for value in values])  # type: ignore[attr-defined]


def _grids(trial: Trial, reference: int, active: object, deltas: object, step: float) -> tuple[int, Array, Array]:
    """The active arm, its shifts and the reference's."""
    by_arm, default = {}, np.round(_STEPS * step, 10)
    if isinstance(deltas, Mapping):
        default = np.zeros(1)
        for label, shifts in deltas.items():
            by_arm[trial.arm_code("In deltas=, ", label)] = _checked_shifts(shifts, f"deltas[{label!r}]")
    elif deltas is not None:
        default = _checked_shifts(deltas, "deltas")
    named = [] if active is None else [trial.arm_code("active=", active)]
    if reference in named:
        raise DataError(f"active={active!r} is the reference arm. Name another.")
    candidates = {*by_arm, *named} - {reference} or set(range(len(trial.arms))) - {reference}
    if len(candidates) != 1:
        raise DataError(
            f"A tipping point compares one arm with the reference. Name one of "
            f"{listing(trial.arms[code] for code in sorted(candidates))} in active=."
        )
    compared = candidates.pop()
    grids = by_arm.get(compared, default), by_arm.get(reference, default)
    if (count := len(grids[0]) * len(grids[1])) > limits.CONTRASTS:
        raise DataError(f"deltas= makes {count:,} comparisons; the limit is {limits.CONTRASTS:,}.")
    return compared, *grids


def _grid_table(shifted: _ShiftedContrast, deltas: Array, reference_deltas: Array) -> pd.DataFrame:
    """The comparison at each pair of shifts. It is a warning if only some have no interval."""
    pairs = {
        "delta": np.tile(deltas, len(reference_deltas)),
        "reference_delta": np.repeat(reference_deltas, len(deltas)),
    }
    table = pd.DataFrame(pairs | shifted.columns(*pairs.values()))
    if 0 < (unknown := table["p_value"].isna().sum()) < len(table):
        add_warning(f"At {unknown:,} pairs of shifts the comparison has no interval, and so no conclusion.")
    return table


def _solved(shifted: _ShiftedContrast, reference_deltas: Array) -> tuple[bool | None, Array, Array]:
    """The unshifted conclusion, and `nearest_crossings` for each reference delta and last for 0."""
    at_zero, sides = shifted.clearances(np.zeros(1), np.zeros(1))[:, 0], _SIDES[shifted.question.alternative]
    if np.isnan(at_zero).any():
        return None, np.full(len(reference_deltas) + 1, np.nan), np.ones(len(reference_deltas) + 1, bool)
    # A significant result is lost on its own side; one that is not can become so on either.
    significant_sides = [side for side in sides if at_zero[side] > 0]
    rows, row_of = np.unique(np.append(reference_deltas, 0), return_inverse=True)
    crossings, met_no_interval = nearest_crossings(
        lambda *pairs: shifted.clearances(*pairs)[significant_sides or sides], rows
    )
    return bool(significant_sides), crossings[row_of], met_no_interval[row_of]


def _report_conclusion(
    active: str, reference: str, compared: str, significant: bool | None, delta: float, partial: bool
) -> None:
    if significant is None:
        add_warning(f"The comparison of {active} with {reference} has no interval, so no tipping point can be found.")
        return
    change = f"that changes at a delta of {rounding.significant(delta, 3)} in {active}."
    if math.isnan(delta):
        which = " that leaves it an interval" if partial else ", however large,"
        change = f"there is no tipping point: no shift in {active}{which} changes that."
    add_note(
        f"With {reference} unshifted, its comparison with {compared} {'is' if significant else 'is not'} significant, "
        f"and {change}"
    )


def _report_reach(analysis: TrialAnalysis, arms: list[int], visits: list[int]) -> str:
    """The sentence that counts what the shifts reach, which is noted. An arm that they do not reach is warned of."""
    trial = analysis.trial
    rows = analysis.filling.can_shift & np.isin(trial.arm, arms) & np.isin(trial.visit, visits)
    unreached = [trial.arms[arm] for arm in arms if not rows[trial.arm == arm].any()]
    sentence = f"Open to the shifts: {amounts(trial, rows, arms)}."
    add_note(sentence)
    if len(unreached) == len(arms):
        add_warning("Nobody in these arms had dropped out by this visit, so no delta changes anything.")
    elif unreached:
        add_warning(f"Nobody in {unreached[0]} is open to a shift by this visit, so its delta changes nothing.")
    return sentence


def tipping_point(
    fit: Fit,
    arm: str,
    *,
    reference: Any,
    visit: str | None = None,
    at: Any = None,
    periods: Mapping[Any, Sequence[Any]] | None = None,
    deltas: Sequence[float] | Mapping[Any, Sequence[float]] | None = None,
    measure: Measure = "difference",
    active: Any = None,
    margin: float | None = None,
    alternative: Alternative = "two-sided",
    adjust: Adjustment | None = None,
    subject: str | None = None,
    cluster: str | None = None,
    population: Any = None,
    missing: ScenarioName | Mapping[Any, ScenarioName] = "at_random",
    reason: str | None = None,
    delta: Mapping[Any, float] | str | None = None,
    per: float | None = None,
    planned: float | str | None = None,
    level: float = 0.95,
) -> TippingPoint:
    """The shift in an arm's dropouts at which a contrast of `trial_means` changes its conclusion, and a grid.

    The conclusion is whether the p-value is under 1 - level or, if it is one-sided, under half of that.

    Args:
        at: The visit or period of the comparison. By default the last.
        periods: As in `average`: compare the means over these periods, in place of those at each visit.
        deltas: The shifts to tabulate in both arms, or a mapping of arms to theirs. By default 21 from -4 to 4 for a
            binomial model, and from -2 to 2 for counts. The tipping point does not depend on them.
        active: The arm to compare with `reference`, if there are several.
        adjust: As in `contrast`, over every other arm against the reference at every visit.
        delta: Shifts to start from, as in `trial_means`. Those of the search are added to them.

    The other arguments are those of `trial_means` and `contrast`.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.tipping_point(fit, "ap", visit="week", reference="p", deltas=[-2, 0, 2]).table.shape
    (9, 8)
    """
    fitted, level = opened(fit), check_between("level", level, 0, 1)
    columns = TrialColumns.checked(arm=arm, visit=visit, subject=subject, cluster=cluster, population=population)
    question = Question(measure=measure, level=level, adjust=adjust, margin=margin, alternative=alternative)
    question.check(fitted.model.family_name)
    if reference is None or (visit is None and (at is not None or periods is not None)):
        raise DataError(
            "Give reference=, the arm to compare with."
            if reference is None
            else "at= needs visit=."
            if periods is None
            else "periods= needs visit=."
        )
    assumptions = Assumptions(missing=missing, reason=reason, reference=reference, delta=delta, searches_delta=True)
    with collected() as notices, stages() as stage:
        analysis = prepare(fitted, columns, assumptions, per, planned)
        trial, control = analysis.trial, analysis.filling.reference or 0
        members, place, label = _periods(trial, periods, at)
        treated, grid, reference_grid = _grids(
            trial, control, active, deltas, _DEFAULT_STEP[fitted.model.family.is_binomial]
        )
        if adjust is not None and (len(trial.arms) - 1) * len(members) == 1:
            add_note(f"adjust={adjust!r} has no effect, because there is one comparison.")
            question = replace(question, adjust=(adjust := None))
        filled = analysis.report_reach(np.isin(trial.visit, np.concatenate(members) if adjust else members[place]))
        shifted = _ShiftedContrast(analysis, treated, members, place, question)
        stage("Tipping point")
        table = _grid_table(shifted, grid, reference_grid)
        significant, crossings, met_no_interval = _solved(shifted, reference_grid)
        reach = _report_reach(analysis, [treated, control], members[place])
        compared = trial.arms[treated] + (
            "" if label is None else f" at {visit} {label}" if periods is None else f" over {label}"
        )
        _report_conclusion(
            trial.arms[treated], trial.arms[control], compared, significant, crossings[-1], met_no_interval[-1]
        )
    return TippingPoint(
        table=table,
        boundary=pd.DataFrame({"reference_delta": reference_grid, "delta": crossings[:-1]}),
        delta=float(crossings[-1]),
        significant=significant,
        arm=arm,
        active=trial.arms[treated],
        reference=trial.arms[control],
        visit=visit,
        at=label,
        measure=measure,
        margin=margin,
        alternative=alternative,
        adjust=adjust,
        missing=missing if isinstance(missing, str) else "by_reason",
        assumption=filled.summary,
        planned=planned,
        scenarios=filled.scenarios,
        filled=filled.sentences,
        reach=reach,
        warnings=tuple(notices.warnings),
        level=level,
        link=fitted.model.link_name,
        notes=notices.issue(),
    )
