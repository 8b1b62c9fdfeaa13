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
from pylme4gm.likelihood.estimation.glm import fit_without_effects
from pylme4gm.model.column_roles import ColumnRoles
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.fitted import Fitted, Provenance, examine
from pylme4gm.model.response_checks import model_from_r
from pylme4gm.model.structures import inference_for
from pylme4gm.model.versions import versions
from pylme4gm.notices import collected

_ARRAYS = ("modes", "gradient", "hessian", "beta")


def _family(name: str, link: str) -> Family:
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
    """R takes the first level of a factor as the failure."""
    levels = arrays.get("response_levels")
    return None if levels is None else " or ".join(levels[1:])


def _as_fitted_in_r(reply: dict[str, Any]) -> dict[str, Any]:
    """The description that `write_record` would give, for a model that has none."""
    notes = [f"R: {' '.join(text.split())}" for text in reply.get("messages", ())]
    dropped, event = len(reply["omitted"]), _event(reply["arrays"])
    if dropped:
        notes.append(f"R dropped {dropped:,} rows for missing values.")
    if event is not None and event.casefold() not in ("yes", "y", "true", "1"):
        notes.append(f"The response is a factor, so R took {event!r} as the event. Check that this is what you meant.")
    return {
        "family": reply["family"][0],
        "event": event,
        "size_estimated": bool(reply["size_estimated"][0]),
        "messages": notes,
        "versions": versions(),
        "n_dropped": dropped,
        "plain": False,
        "fitted_in_r": True,
    }


def import_model(data: object, **source: Any) -> Fitted:
    try:
        reply = rbridge.call("import_model", **source)
    except FitError as error:
        raise DataError(f"The model cannot be read, and may be damaged. Save it again in R. ({error})") from error
    family = _family(*reply["family"])
    estimates = Estimates.from_r(reply["estimates"], int(reply["nagq"][0]))
    if "record" in reply:
        about, frame, unused = read_record(reply)
        family = _family(about["family"], family.link.name)
        numbers: dict[str, Any] = {
            name: value if name in _ARRAYS else float(value[0]) for name, value in reply["recorded_numbers"].items()
        }
        estimates = replace(estimates.without_derivatives(), **numbers)
    else:
        about, frame = _as_fitted_in_r(reply), _table(reply["columns"])
        frame = frame.reindex(range(len(reply["arrays"]["offset"])))
        if "rows" in reply:
            frame.index = pd.Index(reply["rows"].astype(np.int64) - 1)
        unused = None if about["n_dropped"] else frame.iloc[:0]
        if data is None and "own_table" in reply:  # do.call() leaves the whole table in the call
            with suppress(DataError):
                frame, unused = align(reply, frame, _table(reply["own_table"]), about["n_dropped"], [])
    notes = list(about["messages"])
    if data is not None:
        frame, dropped = align(reply, frame, data, about["n_dropped"], notes)
        unused = unused if dropped is None else dropped
    model = model_from_r(reply["arrays"], family, frame.index)
    if estimates.nagq > 1 and not model.has_one_intercept and "record" not in reply:
        raise DataError(
            f"The model has nAGQ = {estimates.nagq} for a random slope, which is not supported. Use nAGQ = 1."
        )
    estimates = replace(estimates, by_r=about["fitted_in_r"])
    inference = inference_for(
        model, estimates, about["size_estimated"], fit_without_effects(model).escape, reply["serialized"]
    )
    provenance = Provenance(
        formula=reply["formula"][0],
        event=about["event"],
        data=frame,
        unused=unused,
        roles=ColumnRoles.from_r(reply["arrays"]["roles"]),
        n_dropped=about["n_dropped"],
        plain=about["plain"],
        versions=about["versions"],
        r_call=reply["call"][0] if about["fitted_in_r"] else None,
    )
    return examine(inference, provenance, notes + mixed_records(frame))
