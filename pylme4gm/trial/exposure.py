"""The exposure of a trial's rows: what was planned, what was followed, and what a mean is reported for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError
from pylme4gm.model.column_roles import EXPOSURE_LINKS, OffsetPart
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.model_rows import Change, Request, Rows, at_exposure, chosen, rows_at
from pylme4gm.notices import add_note, add_warning

_ROUNDING = 1e-4  # a row this close to its plan is complete: files hold log exposures to a few decimals
# `planned` looks to be in another unit if under this share of the seen exposures lie within this factor of it.
_NEAR_SHARE, _NEAR_FACTOR = 0.1, 1.5


@dataclass(frozen=True, kw_only=True)
class ExposureRequest:
    """The model's exposure, with the checked `per` and `planned`."""

    part: OffsetPart
    per: float | None
    planned: float | str | None
    is_risk: bool
    """Under cloglog a mean is the risk by the planned exposure, which no multiplier can rescale."""

    @property
    def name(self) -> str:
        return self.part.logged or f"exp({self.part.text})"


@dataclass(frozen=True, kw_only=True)
class FollowUp:
    """The exposures of M target rows, in the unit that stands inside the offset's log."""

    request: ExposureRequest
    seen: Array
    """(M,) 0 for an unseen row."""
    planned: Array
    reported: Array
    """(M,) what the row's mean is reported for: `per`, or else the mean planned exposure at its visit."""

    @property
    def is_short(self) -> Array:
        """(M,) whether a row was seen, but for less than planned."""
        return (self.seen > 0) & (self.seen < self.planned * (1 - _ROUNDING))

    @property
    def rest(self) -> Array:
        """(M,) the exposure that is to be filled in."""
        is_proportional = not self.request.part.elsewhere  # otherwise the rest of a row has no mean of its own
        return np.where((self.seen == 0) | (self.is_short & is_proportional), self.planned - self.seen, 0)

    @property
    def completed(self) -> Array:
        return self.seen + self.rest

    @property
    def per(self) -> float | None:
        """The one exposure that all means are for, if there is one."""
        is_one = np.ptp(self.reported) <= 1e-9 * self.reported[0]
        return float(f"{self.reported[0]:.12g}") if is_one else None


def _default_exposure(fit: FittedModel) -> OffsetPart | None:
    """The exposure of a model for which none was asked. An offset that varies and is not one gets a warning."""
    model = fit.model
    if model.link_name not in EXPOSURE_LINKS or not fit.provenance.roles.offset:
        return None
    try:
        return fit.provenance.roles.exposure("Completing the follow-up", model.link_name)
    except DataError as error:
        if np.ptp(model.offset) > 0:
            add_warning(f"These means are over each row's own offset, however short its follow-up. {error}")
        return None


def exposure_request(fit: FittedModel, per: Any, planned: Any) -> ExposureRequest | None:
    """The checked arguments, or None for a model with no exposure."""
    given = {name: value for name, value in (("per", per), ("planned", planned)) if value is not None}
    is_risk = fit.model.family.is_binomial
    if planned is not None and is_risk and fit.model.link_name != "cloglog":
        raise DataError(f"planned={planned!r} completes counts, and this model is binomial. Leave it out.")
    part = None if given else _default_exposure(fit)
    for name, value in given.items():
        part = fit.provenance.roles.checked_exposure(name, value, fit.model.link_name, may_be_column=name == "planned")
        given[name] = value if isinstance(value, str) else float(value)
    if part is None:
        return None
    if is_risk and "per" in given and given.setdefault("planned", given["per"]) != given["per"]:
        raise DataError(f"A risk is by one exposure, but per={per!r} and planned={planned!r} differ. Give one of them.")
    return ExposureRequest(part=part, per=given.get("per"), planned=given.get("planned"), is_risk=is_risk)


def _by_visit(values: Array, visit_names: list[str]) -> str:
    texts = [f"{value:.6g}" for value in values]
    if len(set(texts)) == 1:
        return texts[0]
    return ", ".join(f"{text} at {name}" for text, name in zip(texts, visit_names, strict=True))


def _warn_of_another_unit(
    request: ExposureRequest, seen: Array, planned: Array, visit: Array, names: list[str]
) -> None:
    is_near = (seen > planned / _NEAR_FACTOR) & (seen < planned * _NEAR_FACTOR)
    counts = np.bincount(visit, seen > 0)
    # Early dropouts are near any small plan, so a plan is also far if most rows are well beyond it.
    is_far = (np.bincount(visit, is_near) < _NEAR_SHARE * counts) | (
        np.bincount(visit, seen >= planned * _NEAR_FACTOR) > counts / 2
    )
    if is_far.any():
        rows = (seen > 0) & (is_far.all() | (visit == np.argmax(is_far)))
        where = "" if is_far.all() else f" at {names[np.argmax(is_far)]}"
        column = f" (median {np.median(planned[rows]):.6g})" if isinstance(request.planned, str) else ""
        shown = repr(request.planned) if column else f"{request.planned:g}"
        argument = "per" if request.is_risk and request.per else "planned"
        rescaling = "" if request.is_risk else "; for another unit in the results, use per="
        add_warning(
            f"{argument}={shown}{column} is far from most values of {request.name}{where}, whose median is "
            f"{np.median(seen[rows]):.6g}. Give it in the unit of {request.name}{rescaling}."
        )


def follow_up(
    request: ExposureRequest, seen: Array, planned_column: Array | None, visit: Array, visit_names: list[str]
) -> FollowUp:
    """Each row's plan: its value of the column, the number given, or the upper quartile of its visit's exposures."""
    if request.planned is None:
        quartiles = [np.quantile(seen[(visit == k) & (seen > 0)], 0.75) for k in range(len(visit_names))]
        planned = np.array(quartiles)[visit]
    else:
        planned = np.full(len(seen), request.planned) if planned_column is None else planned_column
        _warn_of_another_unit(request, seen, planned, visit, visit_names)
    reported = (np.bincount(visit, planned) / np.bincount(visit))[visit]
    if request.is_risk:
        reported = planned
    elif request.per is not None:
        reported = np.full(len(seen), request.per)
    return FollowUp(request=request, seen=seen, planned=planned, reported=reported)


def describe_plan(follow_up: FollowUp, visit: Array, visit_names: list[str]) -> str:
    """The sentence that states the planned exposure, and where it came from."""
    request = follow_up.request
    amount = _by_visit(np.bincount(visit, follow_up.planned) / np.bincount(visit), visit_names)
    start = f"The planned exposure ({request.name}) is"
    if isinstance(request.planned, str):
        return f"{start} each row's {request.planned}, on average {amount}."
    return f"{start} {amount}{', the upper quartile of those seen' if request.planned is None else ''}."


def report_plan(follow_up: FollowUp, description: str, decides_who_left: bool) -> None:
    """Note the plan. Warn where a default decides whom an assumption reaches, or short rows cannot be completed."""
    request, is_short = follow_up.request, follow_up.is_short
    add_note(description)
    if not is_short.any():
        return
    if request.part.elsewhere:
        add_warning(
            f"Rows that were followed for less than planned are not completed, because {request.part.elsewhere[0]!r} "
            "is in another term of the model too. If follow-up depends on the events, take that term out."
        )
    elif request.planned is None and decides_who_left:
        add_warning(
            f"planned= was not given. {description} A subject whose last row is shorter counts as having left. Give "
            "planned=, as a number or a column, if completers can fall short of that."
        )
    elif decides_who_left and is_short.sum() > (1 - _NEAR_SHARE) * np.count_nonzero(follow_up.seen):
        add_warning(
            f"Nearly every row falls short of planned=, so nearly every subject counts as having left. {description} "
            f"The median seen is {np.median(follow_up.seen[follow_up.seen > 0]):.6g}. Give what completers reach."
        )


def rows_by_exposure(
    fit: FittedModel, requests: list[Request], follow_up: FollowUp | None
) -> tuple[list[Rows], list[Rows]]:
    """For each request, its rows at the planned exposure, and as followed. An unseen row is followed as planned."""
    if follow_up is None:
        return (rows := rows_at(fit, requests, None, None)), rows
    part = follow_up.request.part
    as_fitted = rows_at(fit, requests, part, None)
    if part.elsewhere:
        values = np.array([part.column_value(planned) for planned in follow_up.planned])
        change = Change(np.full(len(values), -1), values)
        as_planned = rows_at(fit, [request.changing(part.columns[0], change) for request in requests], part, None)
    else:
        as_planned = [at_exposure(rows, np.log(follow_up.planned)) for rows in as_fitted]
    is_seen = (follow_up.seen > 0).astype(np.intp)
    return as_planned, [chosen(options, is_seen) for options in zip(as_planned, as_fitted, strict=True)]
