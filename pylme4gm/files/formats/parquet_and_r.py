"""Parquet, and R's files and packages."""

import io
from typing import Any

import pandas as pd

from pylme4gm import rbridge
from pylme4gm.data.frames import SOURCE
from pylme4gm.data.r_tables import frame_from_r
from pylme4gm.data.value_labels import without_missing
from pylme4gm.errors import DataError, suggestion
from pylme4gm.files.source.read_request import ReadRequest


def read_parquet(reading: ReadRequest) -> pd.DataFrame:
    from pyarrow import parquet  # slow to import

    with reading.damage_reported("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(reading.content))
        about = file.metadata
        stored = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        reading.check_size(max(stored, 8 * about.num_rows * about.num_columns))
        frame = file.read().to_pandas(integer_object_nulls=True)
    for level, name in enumerate(frame.index.names):
        if name in frame.columns and list(frame.index.get_level_values(level)) != list(frame[name]):
            reading.notes.append(
                f"{reading.name}: the index {name!r} differs from the column of that name, and was left out."
            )
    if any(frame.index.names):
        wanted = [level for level, name in enumerate(frame.index.names) if name not in frame.columns]
        frame = frame.reset_index(wanted, allow_duplicates=True) if wanted else frame
    frame = frame.reset_index(drop=True)
    for position, name in enumerate(frame.columns):
        if missing := reading.declared_missing(name):
            frame.isetitem(position, without_missing(frame.iloc[:, position], missing).array)
    return frame


def _from_r(columns: list[dict[str, Any]], reading: ReadRequest) -> pd.DataFrame:
    frame = frame_from_r(columns, reading.declared_missing)
    reading.found.update(
        frame.attrs.get(SOURCE, {}), labelled=[own["name"][0] for own in columns if "label_names" in own]
    )
    return frame


def read_r_file(reading: ReadRequest) -> pd.DataFrame:
    with reading.on_disk() as path:
        try:
            if reading.found["format"] == "rds":
                return _from_r(rbridge.call("read_table", path=path), reading)
            return _from_r(rbridge.call("read_workspace", path=path)["columns"], reading)
        except DataError as error:
            raise DataError(str(error).replace(f"'{path}'", reading.name)) from None


def read_package(reading: ReadRequest) -> pd.DataFrame:
    package, name = reading.found["package"], reading.found["data_set"]
    found = rbridge.call("package_table", package=package, name=name)
    if "columns" not in found:
        raise DataError(f"The R package {package} has no data set {name!r}.{suggestion(name, found.get('known', []))}")
    return _from_r(found["columns"], reading)
