"""read_data: find the source, tell its format from its content, and hand it to a reader."""

import os
import re
from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

import pandas as pd

from pylme4gm.data.columns import label_text
from pylme4gm.data.frames import SOURCE
from pylme4gm.errors import DataError, check_choice, check_flag, warn
from pylme4gm.files.source.loading import Source, load
from pylme4gm.files.source.read_request import ReadRequest
from pylme4gm.files.source.signatures import format_of
from pylme4gm.notices import collected
from pylme4gm.progress import stages

_DATA_SET = re.compile(r"([A-Za-z][A-Za-z0-9.]*)::([\w.]+)")
# Each format's module and reader, which are imported on use, and the options that it takes beyond na_values.
_FORMATS = {
    "text": ("formats.delimited", "read_delimited", {"sep", "decimal", "encoding", "text_columns"}),
    **dict.fromkeys(
        ("xlsx", "xlsb", "xls", "ods"), ("workbooks.workbook", "read_workbook", {"sheet", "decimal", "text_columns"})
    ),
    **dict.fromkeys(("sas7bdat", "dta", "sav"), ("formats.sas_spss_stata", "read_statistical", {"encoding"})),
    "xport": ("formats.sas_spss_stata", "read_statistical", {"encoding", "sheet"}),
    "json": ("formats.dataset_json", "read_dataset_json", {"encoding"}),
    "parquet": ("formats.parquet_and_r", "read_parquet", set()),
    **dict.fromkeys(("rds", "rdata"), ("formats.parquet_and_r", "read_r_file", set())),
    "package": ("formats.parquet_and_r", "read_package", set()),
}


def _names(value: object) -> list[str]:
    if value is None:
        return []
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return [label_text(item).strip() for item in (value if many else [value])]  # type: ignore[attr-defined]


def _idle_option_notes(reading: ReadRequest, encoding: str | None, reads_text_cells: bool) -> list[str]:
    """A note for each option that is accepted for this source, but changes nothing."""
    notes = []
    if not reading.default_na and not reads_text_cells:
        notes.append(
            f"keep_default_na=False has no effect on {reading.name}, which is {reading.found['format']} data and marks "
            "its own missing values. Leave it out."
        )
    if encoding is not None and reading.was_decoded:
        notes.append(
            f"encoding={encoding!r} has no effect on a file that was opened as text. Give it to open(), or open the "
            "file with 'rb'."
        )
    return notes


def read_data(
    source: Source,
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, Any] | None = None,
    keep_default_na: bool = True,
    text_columns: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a table from a file, or a data set from an R package.

    Args:
        source: A path, an open file, "-" for standard input, or "package::data set". The format is
            told from the content: delimited text, a workbook, Parquet, SAS, Stata, SPSS, R or Dataset-JSON.
        sheet: The worksheet's name, or its position from 0. Needed if several hold a table, and for a
            SAS transport file with several data sets.
        sep: The separator of a text file; " " is any run of spaces and tabs. Detected by default.
        decimal: "." or ",". Detected by default; needed only where the file does not show it.
        encoding: Detected by default. Text that is not Unicode is read as cp1252, with a warning.
        na_values: More values that mean missing, or a mapping of columns to theirs.
        keep_default_na: Whether "NA" and "." mean missing in text and workbooks. An empty cell always does.
        text_columns: Columns of text or a workbook to keep as labels though they look like numbers.

    >>> import pylme4gm as gm
    >>> gm.read_data("MASS::bacteria").shape
    (220, 6)
    """
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise DataError(f"source is a {type(source).__name__}. Give a path, an open file or 'package::data set'.")
    sep = "\t" if sep in ("\\t", "tab") else sep
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise DataError(f"sep={sep!r} must be one character, such as ',' or ';', or 'tab'.")
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    check_flag("keep_default_na", keep_default_na)
    is_path = isinstance(source, str | os.PathLike) and source != "-"
    by_column = na_values if isinstance(na_values, Mapping) else {}
    reading = ReadRequest(
        name=repr(str(source)) if is_path else "The input",
        sheet=sheet,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        default_na=keep_default_na,
        na_values=frozenset(_names(None if isinstance(na_values, Mapping) else na_values)),
        na_by_column={name: frozenset(_names(values)) for name, values in by_column.items()},
        text_columns=tuple(_names(text_columns)),
    )
    with stages() as stage, collected() as notices:
        reading.notes = notices.warnings
        stage(f"Reading {reading.name}")
        if isinstance(source, str) and not os.path.exists(source) and (data_set := _DATA_SET.fullmatch(source)):
            reading.found.update(format="package", package=data_set[1], data_set=data_set[2])
        else:
            load(source, reading)
            reading.found["format"] = format_of(reading)
        kind = reading.found["format"]
        module, reader, options = _FORMATS[kind]
        given = {"sheet": sheet, "sep": sep, "decimal": decimal, "encoding": encoding, "text_columns": text_columns}
        for option, value in given.items():
            if value is not None and option not in options:
                raise DataError(
                    f"{option}={value!r} does not apply to {reading.name}, which is {kind} data. Leave it out."
                )
        reading.notes += _idle_option_notes(reading, encoding, reads_text_cells="text_columns" in options)
        frame = getattr(import_module(f"pylme4gm.files.{module}"), reader)(reading)
    reading.check_columns(frame.columns)
    by_name = (
        {"missing_by_column": {name: sorted(own) for name, own in reading.na_by_column.items()}} if by_column else {}
    )
    frame.attrs[SOURCE] = {
        **reading.found,
        "missing": sorted(reading.missing_texts()),
        **by_name,
        "notes": reading.notes,
    }
    warn(reading.notes)
    return frame
