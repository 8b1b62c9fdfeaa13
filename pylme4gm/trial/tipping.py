"""tipping_point: how far the dropouts' outcomes must differ from the assumption to change the conclusion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import limits
from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError, check_between, listing, warn
from pylme4gm.families import Array
from pylme4gm.fit import Fit, opened
from pylme4gm.means.comparison import Question, compare
from pylme4gm.means.contrast import level_code, weight_matrix
from pylme4gm.means.jackknife import Freedom
from pylme4gm.means.results import SCENARIO_NAMES, Alternative, Measure, Shown, null_value, percent
from pylme4gm.trial.completion import Scenario
from pylme4gm.trial.estimate import LARGEST_DELTA, Assumptions, Estimation, named_columns

_STEPS = np.arange(-10, 11)
_DEFAULT_STEP = {True: 0.4, False: 0.2}  # for a binomial model, and for counts


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TippingPoint(Shown):
    """One arm against the reference, over a grid of shifts in the two arms' dropouts."""

    table: pd.DataFrame
    """delta, reference_delta, estimate, std_error, conf_low, conf_high, p_value, df."""
    boundary: pd.DataFrame
    """For each reference_delta, the delta nearest 0 at which the conclusion changes, or NaN."""
    delta: float
    """That delta with the reference arm unshifted."""
    significant: bool
    """Whether the interval excludes the null value with neither arm shifted."""
    arm: str
    active: str
    reference: str
    visit: str | None
    at: str | None
    measure: Measure
    margin: float | None
    alternative: str
    missing: str
    level: float
    link: str
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        where = "" if self.at is None else f" at {self.at}" if self.at[:1].isalpha() else f" at {self.visit} {self.at}"
        return (
            f"Tipping point of the {self.measure.replace('_', ' ')}, {self.active} against {self.reference}{where} "
            f"({SCENARIO_NAMES[self.missing]}; {percent(self.level)} intervals)"
        )


def _grid(values: object, place: str) -> Array:
    if (
        not isinstance(values, Sequence | np.ndarray | pd.Series | pd.Index)
        or isinstance(values, str)
        or not len(values)
    ):
        raise DataError(f"{place}={values!r} must be a list of shifts, or a mapping of the two arms to such lists.")
    return np.unique([check_between(place, value, -LARGEST_DELTA, LARGEST_DELTA) for value in values])


def _grids(found: Estimation, active: object, deltas: object) -> tuple[int, Array, Array]:
    """The active arm, its deltas and the reference's."""
    arms, reference = found.trial.arms, found.reference
    default = np.round(_STEPS * _DEFAULT_STEP[found.fit.model.family.is_binomial], 10)
    given = {}
    if isinstance(deltas, Mapping):
        given = {found.arm_code("In deltas=, ", arm): _grid(own, f"deltas[{arm!r}]") for arm, own in deltas.items()}
        default = np.zeros(1)
    elif deltas is not None:
        default = _grid(deltas, "deltas")
    named = {*given, *([] if active is None else [found.arm_code("active=", active)])} - {reference}
    if active is not None and found.arm_code("active=", active) == reference:
        raise DataError(f"active={active!r} is the reference arm. Name another.")
    others = named or set(range(len(arms))) - {reference}
    if len(others) != 1:
        raise DataError(
            f"A tipping point compares one arm with the reference. Name one of "
            f"{listing(arms[k] for k in sorted(others))} in active=."
        )
    chosen = others.pop()
    own, theirs = given.get(chosen, default), given.get(reference or 0, default)
    if len(own) * len(theirs) > limits.CONTRASTS:
        raise DataError(f"deltas= makes {len(own) * len(theirs):,} comparisons; the limit is {limits.CONTRASTS:,}.")
    return chosen, own, theirs


def _clearance(columns: dict[str, Array], asked: Question, side: int) -> Array:
    """How far each interval lies beyond the null value on that side. Positive is significant."""
    null, limit = null_value(asked.measure, asked.margin), columns["conf_low" if side > 0 else "conf_high"]
    return side * (limit - null if asked.measure == "difference" else np.log(limit / null))


def _crossing(deltas: Array, clearances: Array) -> float:
    """The zero of any row that is nearest to no shift, on a monotone cubic through the grid."""
    crossed = [row for row in clearances if np.isfinite(row).all() and (row > 0).any() and (row <= 0).any()]
    if not crossed:
        return math.nan
    from scipy.interpolate import PchipInterpolator  # slow to import, and rarely needed

    roots = [root for row in crossed for root in PchipInterpolator(deltas, row).roots(extrapolate=False)]
    return float(min(roots, key=abs, default=math.nan))


def tipping_point(
    fit: Fit,
    arm: str,
    *,
    reference: Any,
    visit: str | None = None,
    at: Any = None,
    deltas: Sequence[float] | Mapping[Any, Sequence[float]] | None = None,
    measure: Measure = "difference",
    active: Any = None,
    margin: float | None = None,
    alternative: Alternative = "two-sided",
    subject: str | None = None,
    cluster: str | None = None,
    population: Any = None,
    missing: Scenario = "at_random",
    per: float | None = None,
    planned: float | None = None,
    level: float = 0.95,
) -> TippingPoint:
    """The contrast of `trial_means` over a grid of two arms' deltas, and the delta at which its conclusion changes.

    The conclusion is whether the interval excludes the null value, on the side of `alternative` if it has one.

    Args:
        at: The visit of the comparison. By default the last.
        deltas: The shifts for both arms, or a mapping of arms to theirs. By default 21 from -4 to 4 for a binomial
            model, and from -2 to 2 for counts.
        active: The arm to compare with `reference`, if there are several.

    The other arguments are those of `trial_means` and `contrast`.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.tipping_point(fit, "ap", visit="week", reference="p", deltas=[-2, 0, 2]).table.shape
    (9, 8)
    """
    fitted, columns = opened(fit), named_columns(arm, visit, subject, cluster, population)
    asked = Question(measure=measure, level=check_between("level", level, 0, 1), margin=margin, alternative=alternative)
    asked.check(fitted.model.family_name)
    if reference is None or (at is not None and visit is None):
        raise DataError("Give reference=, the arm to compare with." if reference is None else "at= needs visit=.")
    assumed = Assumptions(missing=missing, reference=reference, per=per, planned=planned)
    found = Estimation(fitted, columns, assumed, shifted=True)
    trial, base = found.trial, found.reference or 0
    visits = [] if visit is None else [label_text(label) for label in trial.groups.labels[visit][: trial.visits]]
    place = trial.visits - 1 if at is None else level_code(visits, str(visit), "at=", at)
    chosen, own, theirs = _grids(found, active, deltas)

    # An arm's mean depends on its own delta alone, so one pass over the deltas serves the whole grid.
    steps = np.unique(np.concatenate([own, theirs, [0]]))
    cells = np.array([chosen, base]) * trial.visits + place
    values, deviations = found.replicates(np.repeat(steps[:, None], len(trial.arms), axis=1), cells)
    freedom = Freedom(np.tile(found.freedom.stratum[cells], len(steps)), found.freedom.units)
    vcov = deviations.T @ deviations

    def compared(mine: Array, others: Array) -> dict[str, Array]:
        pairs = [
            {2 * j: 1.0, 2 * k + 1: -1.0} for k in np.searchsorted(steps, others) for j in np.searchsorted(steps, mine)
        ]
        return compare(values, vcov, freedom, weight_matrix(pairs, len(values)), asked, found.warnings)

    grid, line = compared(own, theirs), np.union1d(own, [0])
    unshifted = compared(line, np.zeros(1))
    sides = {"greater": [1], "less": [-1]}.get(alternative, [1, -1])
    held = [side for side in sides if _clearance(unshifted, asked, side)[line == 0][0] > 0]
    # A significant result is lost on its own side; one that is not can become so on either.
    sides, significant = held or sides, bool(held)
    by_row = np.array([_clearance(grid, asked, side).reshape(len(theirs), -1) for side in sides]).swapaxes(0, 1)
    crossings = [_crossing(own, row) for row in by_row]
    delta = _crossing(line, np.array([_clearance(unshifted, asked, side) for side in sides]))
    if not found.completion.after[np.isin(trial.cell, cells)].any():
        found.warnings.append("Nobody in these arms had dropped out by this visit, so no delta changes anything.")
    warn(dict.fromkeys(found.warnings))
    remark = (
        f"With {trial.arms[base]} unshifted, its comparison with {trial.arms[chosen]} "
        f"{'is' if significant else 'is not'} significant, and "
        + (
            "stays so over these deltas."
            if math.isnan(delta)
            else f"that changes at a delta of {delta:.3g} in {trial.arms[chosen]}."
        )
    )
    return TippingPoint(
        table=pd.DataFrame(
            {"delta": np.tile(own, len(theirs)), "reference_delta": np.repeat(theirs, len(own)), **grid}
        ),
        boundary=pd.DataFrame({"reference_delta": theirs, "delta": crossings}),
        delta=delta,
        significant=significant,
        arm=arm,
        active=trial.arms[chosen],
        reference=trial.arms[base],
        visit=visit,
        at=visits[place] if visits else None,
        measure=measure,
        margin=margin,
        alternative=alternative,
        missing=missing,
        level=asked.level,
        link=fitted.model.link_name,
        notes=(*dict.fromkeys(found.warnings), remark),
    )
