"""A model fitted in R, as a Fit. Its estimates are used as they are."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm import rbridge
from pylme4gm.data.columns import Column, label_text, typed_column
from pylme4gm.data.frames import find_column, own_frame
from pylme4gm.data.rtables import frame_from_r
from pylme4gm.errors import DataError, FitError
from pylme4gm.exchange.record import read_record
from pylme4gm.families import FAMILIES, Array, Family
from pylme4gm.likelihood.glm import plain_fit
from pylme4gm.model.checks import model_from_r
from pylme4gm.model.estimates import Estimates
from pylme4gm.model.fitted import Fitted, Provenance, examine
from pylme4gm.model.inference import Inference
from pylme4gm.model.versions import versions


def _family(name: str, link: str) -> Family:
    family = FAMILIES.get(name.lower().replace(" ", "_"), {}).get(link)
    if family is None:
        raise DataError(
            f"The model's family is {name} with a {link} link, which is not supported. Use binomial (logit, probit "
            "or cloglog), or Poisson or negative binomial (log)."
        )
    return family


def _same_values(kept: Column, given: Column) -> bool:
    if given.missing.any():
        return False
    if kept.kind == given.kind == "number":
        return bool(np.allclose(kept.numbers, given.numbers, rtol=1e-6, atol=1e-9))
    # R may hold a label as a factor, a number or a date, and spells the logicals in capitals.
    ours, theirs = (
        np.array([_spelling(value) for value in each.levels.values])[each.levels.codes] for each in (kept, given)
    )
    return np.array_equal(ours, theirs)


def _spelling(value: object) -> str:
    text = label_text(value).casefold()
    return label_text(float(text)) if re.fullmatch(r"\d+(\.\d+)?(e\+\d+)?", text) and len(text) < 16 else text


def _candidate_rows(reply: dict[str, Any], own: pd.DataFrame, data: pd.DataFrame) -> list[Array]:
    """Ways in which the fitted rows may lie in `data`: all of it, all but those R dropped, or by row name."""
    count, omitted = len(own), reply["omitted"].astype(np.intp) - 1
    options = []
    if len(data) == count:
        options.append(np.arange(count))
    if len(omitted) and len(data) == count + len(omitted):
        options.append(np.setdiff1d(np.arange(len(data)), omitted))
    if "rows" in reply and reply["rows"].max() <= len(data):
        options.append(reply["rows"].astype(np.intp) - 1)
    if "record" in reply and data.index.is_unique and own.index.isin(data.index).all():
        options.append(data.index.get_indexer(own.index))
    if "record" in reply:
        used = [column["name"][0] for column in reply["columns"]]
        complete = ~np.any([find_column(data, name, [], "The model").missing for name in used if name in data], axis=0)
        if np.size(complete) == len(data) and complete.sum() == count:
            options.append(np.flatnonzero(complete))
    return options


def _add_columns(reply: dict[str, Any], own: pd.DataFrame, data: object) -> pd.DataFrame:
    """The user's table, cut to the rows that R kept. The model's own variables prove the alignment."""
    table = own_frame(data)
    shared = [column["name"][0] for column in reply["columns"] if column["name"][0] in table.columns]
    if not shared:
        raise DataError(
            "data= has none of the model's variables, so its rows cannot be matched. Pass the fitted table."
        )
    problem = f"it has {len(table):,} rows, and the model used {len(own):,} and dropped {len(reply['omitted']):,}"
    for rows in _candidate_rows(reply, own, table):
        part = table.iloc[rows]
        pairs = ((typed_column(name, own[name], []), find_column(part, name, [], "The model")) for name in shared)
        differing = next((kept.name for kept, given in pairs if not _same_values(kept, given)), None)
        if differing is None:
            # The model's own columns keep R's levels and their order.
            merged = own.set_axis(part.index)
            for name in table.columns.drop_duplicates(keep=False):
                if name not in shared:
                    merged[name] = part[name].array
            merged.attrs = table.attrs
            return merged
        problem = f"its column {differing!r} differs from the model's"
    raise DataError(f"data= does not match the model: {problem}. Pass the table that was fitted, in the same order.")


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
        about, frame = read_record(reply)
        family = _family(about["family"], family.link.name)
        estimates = replace(estimates.without_derivatives(), **reply["recorded_numbers"])
    else:
        about, frame = _as_fitted_in_r(reply), frame_from_r(reply["columns"], [])
        frame = frame.reindex(range(len(reply["arrays"]["offset"])))
        if "rows" in reply:
            frame.index = pd.Index(reply["rows"].astype(np.int64) - 1)
    if data is not None:
        frame = _add_columns(reply, frame, data)
    model = model_from_r(reply["arrays"], family, frame.index)
    if estimates.nagq > 1 and not model.is_scalar:
        raise DataError(
            f"The model has nAGQ = {estimates.nagq} for a random slope, which is not supported. Use nAGQ = 1."
        )
    inference = Inference(model, estimates, about["size_estimated"], plain_fit(model).escape, reply["serialized"])
    provenance = Provenance(
        formula=reply["formula"][0],
        event=about["event"],
        data=frame,
        n_dropped=about["n_dropped"],
        plain=about["plain"],
        versions=about["versions"],
        r_call=reply["call"][0] if about["fitted_in_r"] else None,
    )
    return examine(inference, provenance, about["messages"])
