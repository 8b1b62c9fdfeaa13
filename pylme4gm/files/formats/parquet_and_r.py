"""Parquet, and R's files and packages."""

import io
from typing import Any

from pylme4gm import rbridge
from pylme4gm.data.frames import SOURCE
from pylme4gm.data.r_tables import frame_from_r
from pylme4gm.data.value_labels import without_missing
from pylme4gm.errors import DataError, suggestion
from pylme4gm.files.source.read_request import ReadRequest, Table
from pylme4gm.notices import add_warning


def read_parquet(request: ReadRequest) -> Table:
    """A Parquet file's table, in which a named index becomes columns."""
    from pyarrow import parquet  # slow to import

    with request.damage_reported("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(request.content))
        metadata = file.metadata
        stored = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
        request.check_size(max(stored, 8 * metadata.num_rows * metadata.num_columns))
        frame = file.read().to_pandas(integer_object_nulls=True)
    for level, name in enumerate(frame.index.names):
        if name in frame.columns and list(frame.index.get_level_values(level)) != list(frame[name]):
            add_warning(f"{request.name}: the index {name!r} differs from the column of that name, and was left out.")
    if any(frame.index.names):
        wanted = [level for level, name in enumerate(frame.index.names) if name not in frame.columns]
        frame = frame.reset_index(wanted, allow_duplicates=True) if wanted else frame
    frame = frame.reset_index(drop=True)
    for position, name in enumerate(frame.columns):
        if missing := request.declared_missing(name):
            frame.isetitem(position, without_missing(frame.iloc[:, position], missing).array)
    return frame, {}


def _from_r(columns: list[dict[str, Any]], request: ReadRequest) -> Table:
    frame = frame_from_r(columns, request.declared_missing)
    labelled = [column["name"][0] for column in columns if "label_names" in column]
    return frame, {**frame.attrs.get(SOURCE, {}), "labelled": labelled}


def read_r_file(request: ReadRequest) -> Table:
    """The one data frame of an RDS file or a workspace."""
    with request.on_disk() as path:
        try:
            if request.format == "rds":
                return _from_r(rbridge.call("read_table", path=path), request)
            return _from_r(rbridge.call("read_workspace", path=path)["columns"], request)
        except DataError as error:
            raise DataError(str(error).replace(f"'{path}'", request.name)) from None


def read_package(request: ReadRequest) -> Table:
    """A data set of an R package."""
    package, name = request.data_set.split("::")
    reply = rbridge.call("package_table", package=package, name=name)
    if "columns" not in reply:
        raise DataError(f"The R package {package} has no data set {name!r}.{suggestion(name, reply.get('known', []))}")
    return _from_r(reply["columns"], request)
