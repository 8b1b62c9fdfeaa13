"""CDISC Dataset-JSON, versions 1.0 and 1.1, and 1.1's form with a row on each line."""

import json
from typing import Any

import pandas as pd

from pylme4gm.data.labels import without_missing
from pylme4gm.errors import DataError, listing
from pylme4gm.files.encoding import to_utf8
from pylme4gm.files.reading import Reading

_NUMBERS = ("integer", "decimal", "float", "double")


def _data_set(reading: Reading) -> tuple[list[dict[str, Any]], list[Any], int | None]:
    """The columns, the rows, and how many rows the file says that it has."""
    text = to_utf8(reading).decode().strip()
    top, end = json.JSONDecoder().raw_decode(text)
    if not isinstance(top, dict) or not (
        {"datasetJSONVersion", "clinicalData", "referenceData", "itemGroupOID"} & top.keys()
    ):
        raise DataError(f"{reading.name} is JSON, but not CDISC Dataset-JSON. Export the table as CSV.")
    if "columns" in top:
        lines = [json.loads(line) for line in text[end:].split("\n") if line.strip()]
        return top["columns"], top.get("rows", []) + lines, top.get("records")
    groups = [
        own for part in ("clinicalData", "referenceData") for own in top.get(part, {}).get("itemGroupData", {}).values()
    ]
    if len(groups) != 1:
        raise DataError(
            f"{reading.name} holds {len(groups)} data sets ({listing(own.get('name') for own in groups)}). Give one."
        )
    return groups[0]["items"], groups[0].get("itemData", []), groups[0].get("records")


def _column(about: dict[str, Any], values: list[Any], reading: Reading) -> pd.Series:
    kind = about.get("dataType", about.get("type"))
    series = pd.Series([(value.strip() or None) if isinstance(value, str) else value for value in values], dtype=object)
    series = without_missing(series, reading.declared_missing(about["name"]))
    try:
        if kind in _NUMBERS:
            return (
                pd.Series([None if pd.isna(value) else float(value) for value in series], dtype=float)
                if kind != "integer"
                else pd.to_numeric(series)
            )
        if kind == "boolean":
            return series.astype("boolean")
        # Without a target type, a date is text, as SDTM's partial dates are.
        if kind in ("date", "datetime") and about.get("targetDataType"):
            return pd.to_datetime(series, format="ISO8601")
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{reading.name}, column {about['name']!r} is not all of type {kind}: {error}. Correct it."
        ) from None
    return series.infer_objects()


def read_dataset_json(reading: Reading) -> pd.DataFrame:
    with reading.damage_reported("JSON"):
        columns, rows, promised = _data_set(reading)
        if promised not in (None, len(rows)):
            raise DataError(
                f"{reading.name} says that it has {promised} records, but holds {len(rows):,}. Export it again."
            )
        for number, row in enumerate(rows, 1):
            if not isinstance(row, list) or len(row) != len(columns):
                raise DataError(
                    f"{reading.name}, record {number}: it does not have {len(columns)} values. Export it again."
                )
        kept = [k for k, about in enumerate(columns) if about["name"] != "ITEMGROUPDATASEQ"]  # 1.0's row number
        frame = pd.DataFrame({k: _column(columns[k], [row[k] for row in rows], reading) for k in kept})
        reading.found["labels"] = {about["name"]: about["label"] for about in columns if about.get("label")}
        return frame.set_axis([columns[k]["name"] for k in kept], axis=1)
