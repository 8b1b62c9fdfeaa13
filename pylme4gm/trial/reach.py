"""What each missing-data assumption filled in, by arm, and the warnings for one that filled in nothing."""

from dataclasses import dataclass

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.means.results import SCENARIO_NAMES
from pylme4gm.notices import add_warning
from pylme4gm.rounding import signed
from pylme4gm.trial.assumptions import SCENARIOS, Assumptions
from pylme4gm.trial.completion import Filling
from pylme4gm.trial.reasons import scenario_by_reason
from pylme4gm.trial.sequential import FEWEST_STAYERS, regressed_rows
from pylme4gm.trial.trial_rows import Trial


@dataclass(frozen=True, kw_only=True)
class Reach:
    """What was done, as against what was asked."""

    scenarios: tuple[str, ...]
    """Those that filled in some row."""
    delta: dict[str, float]
    """The shifts that moved some row, by arm."""
    delta_column: str | None
    """The column of shifts by subject, if it moved some row."""
    summary: str
    """For a title, as in "jump to reference, delta -1 in active"."""
    sentences: tuple[str, ...]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def amounts(trial: Trial, rows: Array, arms: list[int] | None = None) -> str:
    """The subjects, rows and exposure among `rows`, in words, by arm."""
    parts, noun = [], "cluster" if trial.in_sites else "subject"
    for code in arms or range(len(trial.arms)):
        arm, in_arm = trial.arms[code], rows & (trial.arm == code)
        amount = _counted(int(in_arm.sum()), "row")
        if trial.follow_up is not None:
            amount += f", exposure {trial.follow_up.rest[in_arm].sum():.6g}"
        subjects = _counted(len(np.unique(trial.subject[in_arm])), noun)
        parts.append(f"{subjects} ({amount}) in {arm}" if in_arm.any() else f"none in {arm}")
    return "; ".join(parts)


def _rows_by_scenario(trial: Trial, filling: Filling) -> dict[str, Array]:
    """The rows that each scenario decides. Gaps, and the reference arm's own dropouts, are at random."""
    departs = filling.follows_reference & (trial.arm != filling.reference) | filling.is_no_event
    rows = {name: departs & (filling.scenario == code) for code, name in enumerate(SCENARIOS)}
    return rows | {"at_random": filling.is_open & ~departs}


def _why_no_row(trial: Trial, filling: Filling, nobody: str) -> str:
    if not filling.is_open.any():
        hint = "" if trial.visits > 1 else " If unseen rows are absent from the data, give visit= or population=."
        return f"no row is open to it.{hint}"
    return f"{nobody} had left."


def _filling_sentences(trial: Trial, rows_by_scenario: dict[str, Array], estimator: str, regressed: Array) -> list[str]:
    rows: dict[str, Array] = {}
    for name, filled in rows_by_scenario.items():
        start = f"Filled in as {SCENARIO_NAMES[name].removeprefix('missing as ')}"
        if regressed.any():
            rows |= {
                f"{start}, by sequential regression": regressed,
                f"{start}, by the posterior mean": filled & ~regressed,
            }
        else:
            rows["Not seen, and left to the model" if estimator == "model" else start] = filled
    return [f"{start}: {amounts(trial, filled)}." for start, filled in rows.items() if filled.any()]


def _reason_sentences(trial: Trial, filling: Filling, assumptions: Assumptions) -> list[str]:
    """A count of the subjects with each reason, and of their unseen rows."""
    if assumptions.reason is None:
        return []
    codes, scenarios = trial.subject_columns[assumptions.reason].codes, scenario_by_reason(trial, assumptions)
    by_reason = [(code, repr(text), name) for code, (text, name) in enumerate(scenarios.items())]
    by_reason.append((-1, "not given", assumptions.missing if isinstance(assumptions.missing, str) else "at_random"))
    sentences = []
    for code, text, name in by_reason:
        if (rows := codes == code).any():
            filled = rows & filling.is_open
            unseen = amounts(trial, filled, np.unique(trial.arm[filled]).tolist()) if filled.any() else "none"
            count = _counted(len(np.unique(trial.subject[rows])), "subject")
            sentences.append(f"{assumptions.reason} {text} ({SCENARIO_NAMES[name]}): {count}. Unseen: {unseen}.")
    return sentences


def _applied_deltas(trial: Trial, filling: Filling, shifts: Array) -> dict[str, float]:
    """The shifts by arm that reach some row. The others are warned of."""
    applied = {}
    for code in np.unique(trial.arm[shifts != 0]):
        if filling.can_shift[trial.arm == code].any():
            applied[trial.arms[code]] = float(shifts[trial.arm == code][0])
        else:
            why = _why_no_row(trial, filling, "nobody in that arm whom it could shift")
            add_warning(f"delta= has no effect in {trial.arms[code]}, because {why}")
    return applied


def _scenarios_text(scenarios: list[str], filling: Filling, reason: str | None) -> str:
    """The scenarios that filled in some row, for a title. Gaps are understood to be at random."""
    departures = [name for name in scenarios if name != "at_random"]
    text = " and ".join(SCENARIO_NAMES[name] for name in departures or scenarios) or "nothing filled in"
    dropouts_differ = len(np.unique(filling.scenario[filling.after_dropout])) > 1
    return f"{text} by {reason}" if departures and dropouts_differ else text


def _warn_of_idle_choices(trial: Trial, filling: Filling, assumptions: Assumptions, scenarios: list[str]) -> None:
    nobody = "nobody whom it would change"
    for name in (name for name in assumptions.departures if name not in scenarios):
        add_warning(f"missing={name!r} has no effect, because {_why_no_row(trial, filling, nobody)}")
    if assumptions.estimator == "sequential" and not regressed_rows(trial).any():
        add_warning(
            f"estimator='sequential' has no effect, because nobody left an arm that kept {FEWEST_STAYERS} subjects to "
            "regress on."
        )


def reach_of(trial: Trial, filling: Filling, assumptions: Assumptions, shifts: Array) -> Reach:
    """The reach of the scenarios, of the (M,) shifts and of the sequential regressions."""
    rows = {name: filled for name, filled in _rows_by_scenario(trial, filling).items() if filled.any()}
    _warn_of_idle_choices(trial, filling, assumptions, list(rows))
    regressed = filling.is_open & (assumptions.estimator == "sequential" and regressed_rows(trial))
    sentences = _filling_sentences(trial, rows, assumptions.estimator, regressed) or ["Nothing was filled in."]
    terms = [
        _scenarios_text(list(rows), filling, assumptions.reason),
        *["by sequential regression"] * bool(regressed.any()),
    ]
    shifted, delta, column = filling.can_shift & (shifts != 0), {}, None
    if not isinstance(assumptions.delta, str):
        delta = _applied_deltas(trial, filling, shifts)
    elif shifted.any():
        column = assumptions.delta
    else:
        why = _why_no_row(trial, filling, "nobody whom it could shift")
        add_warning(f"delta={assumptions.delta!r} has no effect, because {why}")
    if shifted.any():
        sentences.append(f"Shifted by delta: {amounts(trial, shifted)}.")
        by_arm = ", ".join(f"{signed(value)} in {arm}" for arm, value in delta.items())
        terms.append(f"delta by {column}" if column else f"delta {by_arm}")
    return Reach(
        scenarios=tuple(rows),
        delta=delta,
        delta_column=column,
        summary="by the model alone" if assumptions.estimator == "model" else ", ".join(terms),
        sentences=(*sentences, *_reason_sentences(trial, filling, assumptions)),
    )
