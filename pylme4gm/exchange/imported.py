"""A model fitted in R, as a Fit. Its estimates are used as they are."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import rbridge
from pylme4gm.data.adam import mixed_records
from pylme4gm.data.r_tables import frame_from_r
from pylme4gm.errors import DataError, FitError
from pylme4gm.exchange.alignment import align
from pylme4gm.exchange.saved_record import read_record
from pylme4gm.families import FAMILIES, Family
from pylme4gm.likelihood.design.nesting import find_nesting
from pylme4gm.likelihood.estimation.glm import fit_without_effects
from pylme4gm.model.column_roles import ColumnRoles
from pylme4gm.model.diagnosis import examine
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.fitted import FittedModel, Provenance
from pylme4gm.model.response_checks import model_from_r
from pylme4gm.model.versions import versions
from pylme4gm.notices import collected

_ARRAYS = ("modes", "gradient", "hessian", "beta")


def _family(name: str, link: str) -> Family:
    """The family that R names so. DataError if it is not supported."""
    family = FAMILIES.get(name.lower().replace(" ", "_"), {}).get(link)
    if family is None:
        raise DataError(
            f"The model's family is {name} with a {link} link, which is not supported. Use binomial (logit, probit "
            "or cloglog), or Poisson or negative binomial (log)."
        )
    return family


def _table(columns: list[dict[str, Any]]) -> pd.DataFrame:
    """A table that the model holds. It was fitted as it is, so remarks on reading it are dropped."""
    with collected():
        return frame_from_r(columns)


def _event(arrays: dict[str, Any]) -> str | None:
    """The levels of a factor response that R took as the event: all but the first. None for other responses."""
    levels = arrays.get("response_levels")
    return None if levels is None else " or ".join(levels[1:])


def _as_fitted_in_r(reply: dict[str, Any]) -> dict[str, Any]:
    """The description that `write_record` would give, for a model that has none."""
    warnings = [f"R: {' '.join(text.split())}" for text in reply.get("messages", ())]
    dropped, event = len(reply["omitted"]), _event(reply["arrays"])
    if dropped:
        warnings.append(f"R dropped {dropped:,} rows for missing values.")
    if event is not None and event.casefold() not in ("yes", "y", "true", "1"):
        warnings.append(
            f"The response is a factor, so R took {event!r} as the event. Check that this is what you meant."
        )
    return {
        "family": reply["family"][0],
        "event": event,
        "size_estimated": bool(reply["size_estimated"][0]),
        "messages": warnings,
        "versions": versions(),
        "n_dropped": dropped,
        "plain": False,
        "fitted_in_r": True,
    }


def _held_rows(reply: dict[str, Any], n_dropped: int, has_data: bool) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The rows used and, if they are known, those dropped, from a model that has no record."""
    frame = _table(reply["columns"]).reindex(range(len(reply["arrays"]["offset"])))
    if "rows" in reply:
        frame.index = pd.Index(reply["rows"].astype(np.int64) - 1)
    if not has_data and "own_table" in reply:  # do.call() leaves the whole table in the call
        with suppress(DataError):
            return align(reply, frame, _table(reply["own_table"]), n_dropped)[:2]
    return frame, None if n_dropped else frame.iloc[:0]


def _estimates(reply: dict[str, Any], by_r: bool) -> Estimates:
    """The model's estimates. A record's own numbers replace those that were adapted for R on export."""
    estimates = replace(Estimates.from_r(reply["estimates"], int(reply["nagq"][0])), by_r=by_r)
    if "record" not in reply:
        return estimates
    numbers: dict[str, Any] = {
        name: value if name in _ARRAYS else float(value[0]) for name, value in reply["recorded_numbers"].items()
    }
    return replace(estimates.without_derivatives(), **numbers)


def import_model(data: object, **source: Any) -> FittedModel:
    """The model that R finds in `source`: a `path` or a live `model`. `data` is the user's table, or None."""
    try:
        reply = rbridge.call("import_model", **source)
    except FitError as error:
        raise DataError(f"The model cannot be read, and may be damaged. Save it again in R. ({error})") from error
    family = _family(*reply["family"])
    if "record" in reply:
        description, frame, unused = read_record(reply)
        family = _family(description["family"], family.link.name)
    else:
        description = _as_fitted_in_r(reply)
        frame, unused = _held_rows(reply, description["n_dropped"], has_data=data is not None)
    unchecked: list[str] = []
    if data is not None:
        frame, dropped, unchecked = align(reply, frame, data, description["n_dropped"])
        unused = unused if dropped is None else dropped
    model, estimates = model_from_r(reply["arrays"], family, frame.index), _estimates(reply, description["fitted_in_r"])
    if estimates.nagq > 1 and not model.has_one_intercept and "record" not in reply:
        raise DataError(
            f"The model has nAGQ = {estimates.nagq} for a random slope, which is not supported. Use nAGQ = 1."
        )
    provenance = Provenance(
        formula=reply["formula"][0],
        event=description["event"],
        data=frame,
        unused=unused,
        roles=ColumnRoles.from_r(reply["arrays"]["roles"]),
        n_dropped=description["n_dropped"],
        plain=description["plain"],
        versions=description["versions"],
        r_call=reply["call"][0] if description["fitted_in_r"] else None,
    )
    fit = FittedModel(
        model=model,
        nesting=find_nesting(model),
        estimates=estimates,
        free_size=description["size_estimated"],
        escape=fit_without_effects(model).escape,
        origin=reply["serialized"],
        provenance=provenance,
    )
    return examine(fit, [*description["messages"], *unchecked, *mixed_records(frame)])
