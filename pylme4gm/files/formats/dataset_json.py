"""CDISC Dataset-JSON, versions 1.0 and 1.1, and 1.1's form with a row on each line."""

import datetime
import json
import re
from typing import Any

import pandas as pd

from pylme4gm.data.value_labels import without_missing
from pylme4gm.errors import DataError, listing
from pylme4gm.files.source.encoding import to_utf8
from pylme4gm.files.source.read_request import ReadRequest, Table
from pylme4gm.notices import add_warning

_NUMBERS = ("integer", "decimal", "float", "double")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_PARTIAL_DATE = re.compile(r"\d{4}(-\d\d)?")
_TIME = re.compile(r"(-?)T?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def _data_set(text: str, request: ReadRequest) -> tuple[list[dict[str, Any]], list[Any], int | None]:
    """The columns, the rows, and how many rows the file says that it has."""
    document, end = json.JSONDecoder().raw_decode(text)
    if not isinstance(document, dict) or not (
        {"datasetJSONVersion", "clinicalData", "referenceData", "itemGroupOID"} & document.keys()
    ):
        raise DataError(f"{request.name} is JSON, but not CDISC Dataset-JSON. Export the table as CSV.")
    if "columns" in document:
        lines = [json.loads(line) for line in text[end:].split("\n") if line.strip()]
        return document["columns"], document.get("rows", []) + lines, document.get("records")
    groups = [
        group
        for part in ("clinicalData", "referenceData")
        for group in document.get(part, {}).get("itemGroupData", {}).values()
    ]
    if len(groups) != 1:
        names = listing(group.get("name") for group in groups)
        raise DataError(f"{request.name} holds {len(groups)} data sets ({names}). Give one.")
    return groups[0]["items"], groups[0].get("itemData", []), groups[0].get("records")


def _number(value: Any) -> Any:
    """The value without its thousands separators: the standard's is a comma, and its decimal mark a point."""
    return value.replace(",", "") if isinstance(value, str) and _GROUPED.fullmatch(value) else value


def _since_midnight(value: Any) -> datetime.timedelta:
    parts = _TIME.fullmatch(str(value))
    if parts is None:
        raise ValueError(f"{value!r} is not a time such as '10:30:00'")
    hours, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
    return (-1 if parts[1] else 1) * datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _column(metadata: dict[str, Any], values: list[Any], request: ReadRequest) -> pd.Series:
    """A column's values, in the type that its metadata declare."""
    kind = metadata.get("dataType", metadata.get("type"))
    cells = [(value.strip() or None) if isinstance(value, str) else value for value in values]
    missing = request.declared_missing(metadata["name"])
    series = without_missing(pd.Series(cells, dtype=object), missing)
    try:
        if kind in _NUMBERS:
            plain = pd.Series([None if pd.isna(value) else _number(value) for value in series], dtype=object)
            # A decimal is stored as text, so only now can "-99.0" be seen to be -99.
            return without_missing(pd.to_numeric(plain) if kind == "integer" else plain.astype(float), missing)
        if kind == "boolean":
            return series.astype("boolean")
        # Without a target type, a date or time is text, as SDTM's partial dates are.
        if kind in ("date", "datetime") and metadata.get("targetDataType"):
            return pd.to_datetime(series, format="ISO8601")
        if kind == "time" and metadata.get("targetDataType"):
            return pd.Series([None if pd.isna(value) else _since_midnight(value) for value in series], dtype="m8[us]")
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{request.name}, column {metadata['name']!r} is not all of type {kind}: {error}. Correct it."
        ) from None
    return series.infer_objects()


def _partial_date_notes(name: str, values: list[Any], file: str) -> list[str]:
    """A note if a column that is to be dates has some with no day, which the standard allows only as text."""
    partial = [value for value in values if isinstance(value, str) and _PARTIAL_DATE.fullmatch(value.strip())]
    if not partial:
        return []
    return [
        f"{file}, column {name!r}: {len(partial):,} dates are partial ({listing(partial, 3)}), and were read "
        "as the first day of their month or year. Complete them, or list them in na_values=."
    ]


def read_dataset_json(request: ReadRequest) -> Table:
    """The table of a Dataset-JSON file, checked against its count of records."""
    with request.damage_reported("JSON"):
        content, encoding = to_utf8(request)
        columns, rows, promised = _data_set(content.decode().strip(), request)
        del content
        if promised not in (None, len(rows)):
            raise DataError(
                f"{request.name} says that it has {promised} records, but holds {len(rows):,}. Export it again."
            )
        for number, row in enumerate(rows, 1):
            if not isinstance(row, list) or len(row) != len(columns):
                raise DataError(
                    f"{request.name}, record {number}: it does not have {len(columns)} values. Export it again."
                )
        kept = [k for k, column in enumerate(columns) if column["name"] != "ITEMGROUPDATASEQ"]  # 1.0's row number
        frame = pd.DataFrame({k: _column(columns[k], [row[k] for row in rows], request) for k in kept})
        for k in kept:
            if frame[k].dtype.kind == "M":
                dated = [row[k] for row, is_date in zip(rows, frame[k].notna(), strict=True) if is_date]
                add_warning(*_partial_date_notes(columns[k]["name"], dated, request.name))
        labels = {column["name"]: column["label"] for column in columns if column.get("label")}
        return frame.set_axis([columns[k]["name"] for k in kept], axis=1), {"encoding": encoding, "labels": labels}
