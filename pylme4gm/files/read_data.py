"""read_data: find the source, tell its format from its content, and hand it to a reader."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import pandas as pd

from pylme4gm.data.columns import label_text
from pylme4gm.data.frames import SOURCE
from pylme4gm.errors import DataError, check_choice, check_flag, warn
from pylme4gm.files.source.loading import Source, load
from pylme4gm.files.source.read_request import Provenance, ReadRequest
from pylme4gm.files.source.signatures import format_of
from pylme4gm.notices import add_warning, collected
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


def _texts(value: object) -> list[str]:
    """An option that takes one value or several, as a list of texts."""
    if value is None:
        return []
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return [label_text(item).strip() for item in (value if many else [value])]  # type: ignore[attr-defined]


def _opened(source: Source, request: ReadRequest) -> tuple[ReadRequest, Provenance, bool]:
    """The request with its bytes and format, where those came from, and whether it is a file opened as text."""
    if isinstance(source, str) and not os.path.exists(source) and (data_set := _DATA_SET.fullmatch(source)):
        provenance = {"format": "package", "package": data_set[1], "data_set": data_set[2]}
        return replace(request, format="package", data_set=source), provenance, False
    stream, provenance, is_text = load(source, request)
    kind = format_of(stream.getvalue(), provenance.get("member") or provenance.get("path", ""), request)
    request = replace(request, format=kind, stream=stream, encoding="utf-8" if is_text else request.encoding)
    return request, provenance | {"format": kind}, is_text


def _check_options(given: Mapping[str, object], request: ReadRequest, is_text: bool) -> None:
    """Refuse an option that the format lacks, and warn of one that changes nothing."""
    options = _FORMATS[request.format][2]
    for option, value in given.items():
        if value is not None and option not in options:
            raise DataError(
                f"{option}={value!r} does not apply to {request.name}, which is {request.format} data. Leave it out."
            )
    if not request.default_na and "text_columns" not in options:
        add_warning(
            f"keep_default_na=False has no effect on {request.name}, which is {request.format} data and marks "
            "its own missing values. Leave it out."
        )
    if given["encoding"] is not None and is_text:
        add_warning(
            f"encoding={given['encoding']!r} has no effect on a file that was opened as text. Give it to open(), or "
            "open the file with 'rb'."
        )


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
    request = ReadRequest(
        name=repr(str(source)) if is_path else "The input",
        sheet=sheet,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        default_na=keep_default_na,
        na_values=frozenset(_texts(None if isinstance(na_values, Mapping) else na_values)),
        na_by_column={name: frozenset(_texts(values)) for name, values in by_column.items()},
        text_columns=tuple(_texts(text_columns)),
    )
    given = {"sheet": sheet, "sep": sep, "decimal": decimal, "encoding": encoding, "text_columns": text_columns}
    with stages() as stage, collected() as notices:
        stage(f"Reading {request.name}")
        request, provenance, is_text = _opened(source, request)
        _check_options(given, request, is_text)
        module, reader, _ = _FORMATS[request.format]
        frame, layout = getattr(import_module(f"pylme4gm.files.{module}"), reader)(request)
    request.check_columns(frame.columns)
    provenance |= {**layout, "missing": sorted(request.missing_texts())}
    if by_column:
        provenance["missing_by_column"] = {name: sorted(texts) for name, texts in request.na_by_column.items()}
    frame.attrs[SOURCE] = provenance | {"notes": notices.warnings}
    warn(notices.warnings)
    return frame
