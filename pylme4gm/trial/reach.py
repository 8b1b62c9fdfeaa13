"""What each missing-data assumption filled in, by arm, and the warnings for one that filled in nothing."""

from dataclasses import dataclass

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.means.results import SCENARIO_NAMES
from pylme4gm.notices import add_warning
from pylme4gm.trial.assumptions import SCENARIOS
from pylme4gm.trial.completion import Filling
from pylme4gm.trial.trial_rows import Trial


@dataclass(frozen=True, kw_only=True)
class Reach:
    """What was done, as against what was asked."""

    scenarios: tuple[str, ...]
    """Those that filled in some row."""
    delta: dict[str, float]
    """The shifts that moved some row, by arm."""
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
    departs = filling.follows_reference & (trial.arm != filling.reference) | filling.is_open & filling.where("no_event")
    rows = {name: departs & (filling.scenario == code) for code, name in enumerate(SCENARIOS)}
    return rows | {"at_random": filling.is_open & ~departs}


def _why_no_row(trial: Trial, filling: Filling, nobody: str) -> str:
    if not filling.is_open.any():
        hint = "" if trial.visits > 1 else " If unseen rows are absent from the data, give visit= or population=."
        return f"no row is open to it.{hint}"
    return f"{nobody} had left."


def reach_of(trial: Trial, filling: Filling, missing: str, deltas: Array, estimator: str) -> Reach:
    """The reach of the scenario `missing`, and of the (A,) `deltas`."""
    rows = {name: filled for name, filled in _rows_by_scenario(trial, filling).items() if filled.any()}
    if estimator == "model":
        sentences = [f"Not seen, and left to the model: {amounts(trial, filled)}." for filled in rows.values()]
    else:
        sentences = [
            f"Filled in as {SCENARIO_NAMES[name].removeprefix('missing as ')}: {amounts(trial, rows[name])}."
            for name in rows
        ]
    if missing not in (*rows, "at_random"):
        why = _why_no_row(trial, filling, "nobody outside the reference arm")
        add_warning(f"missing={missing!r} has no effect, because {why}")
    shifted = filling.can_shift & (deltas[trial.arm] != 0)
    applied = {}
    for code in np.flatnonzero(deltas):
        if shifted[trial.arm == code].any():
            applied[trial.arms[code]] = float(deltas[code])
        else:
            why = _why_no_row(trial, filling, "nobody in that arm")
            add_warning(f"delta= has no effect in {trial.arms[code]}, because {why}")
    if applied:
        sentences.append(f"Shifted by delta: {amounts(trial, shifted)}.")
    return Reach(scenarios=tuple(rows), delta=applied, sentences=tuple(sentences or ["Nothing was filled in."]))
