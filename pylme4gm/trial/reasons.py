"""Each target row's scenario and shift, from the reasons for leaving and from `delta`."""

import difflib
from collections.abc import Mapping

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError, check_between, listing, suggestion
from pylme4gm.notices import add_warning
from pylme4gm.trial.assumptions import SCENARIOS, Assumptions
from pylme4gm.trial.trial_rows import Trial

LARGEST_DELTA = 1000.0  # a larger shift moves no mean further
_NEARLY_THE_SAME = 0.9


def scenario_by_reason(trial: Trial, assumptions: Assumptions) -> dict[str, str]:
    """The scenario of each reason that some subject has. A key of `missing` that none has is refused."""
    if assumptions.reason is None:
        return {}
    reasons, missing = trial.subject_columns[assumptions.reason].texts, assumptions.missing
    if not isinstance(missing, Mapping):
        return dict.fromkeys(reasons, missing)
    scenarios = dict.fromkeys(reasons, "at_random")
    for key, name in missing.items():
        if label_text(key) not in scenarios:
            raise DataError(
                f"In missing=, no subject has the reason {key!r}. {assumptions.reason!r} has "
                f"{listing(reasons, 20) or 'no values'}.{suggestion(key, reasons)}"
            )
        scenarios[label_text(key)] = name
    return scenarios


def warn_of_doubtful_reasons(trial: Trial, assumptions: Assumptions, after_dropout: Array) -> None:
    """Warn of dropouts who are at random only because their reason is blank, or nearly a key of `missing`."""
    if not isinstance(assumptions.missing, Mapping):
        return
    column, keys = trial.subject_columns[str(assumptions.reason)], [*map(label_text, assumptions.missing)]
    if (is_blank := after_dropout & ~trial.seen & (column.codes < 0)).any():
        add_warning(
            f"Some subjects who left have no {column.name!r}, and are taken as missing at random: "
            f"{trial.subject_names(is_blank)}."
        )
    for text in (text for text in column.texts if text not in keys and not text.isdigit()):
        for key in difflib.get_close_matches(text, keys, n=1, cutoff=_NEARLY_THE_SAME):
            add_warning(
                f"The reason {text!r} is not {key!r}, so it is taken as missing at random. Spell them alike, or give "
                "it a scenario of its own."
            )


def row_scenarios(trial: Trial, assumptions: Assumptions) -> Array:
    """(M,) each row's place in SCENARIOS. Under a mapping, a subject with no reason is at random."""
    places = {name: place for place, name in enumerate(SCENARIOS)}
    if not isinstance(assumptions.missing, Mapping):
        return np.full(len(trial.y), places[assumptions.missing])
    names = [*scenario_by_reason(trial, assumptions).values(), "at_random"]
    return np.array([places[name] for name in names])[trial.subject_columns[str(assumptions.reason)].codes]


def _shifts_by_subject(trial: Trial, name: str, can_shift: Array) -> Array:
    column = trial.subject_columns[name]
    shifts = [check_between(f"In delta={name!r}, the value", value, -1e300, 1e300) for value in column.labels]
    if (lacking := can_shift & (column.codes < 0)).any():
        raise DataError(
            f"delta={name!r} has no value for subjects who left: {trial.subject_names(lacking)}. Give 0 for no shift."
        )
    return np.array([*shifts, 0])[column.codes]


def row_shifts(trial: Trial, assumptions: Assumptions, can_shift: Array) -> Array:
    """(M,) the shift of the linear predictor that each row's subject or arm is given after dropout."""
    if isinstance(assumptions.delta, str):
        shifts = _shifts_by_subject(trial, assumptions.delta, can_shift)
    else:
        by_arm = np.zeros(len(trial.arms))
        for label, value in (assumptions.delta or {}).items():
            by_arm[trial.arm_code("In delta=, ", label)] = check_between(f"delta[{label!r}]", value, -1e300, 1e300)
        shifts = by_arm[trial.arm]
    return shifts
