"""read_data: find the source, tell its format from its content, and hand it to a reader."""

import bz2
import gzip
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pylme4gm import rbridge
from pylme4gm.data.columns import label_text
from pylme4gm.data.frames import SOURCE
from pylme4gm.data.rtables import frame_from_r
from pylme4gm.errors import DataError, check_choice, check_flag, suggestion, warn
from pylme4gm.files import formats
from pylme4gm.files.cells import Reading
from pylme4gm.files.delimited import read_delimited

Source = str | os.PathLike[str] | IO[Any]

_DATA_SET = re.compile(r"([A-Za-z][A-Za-z0-9.]*)::([\w.]+)")
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ\0": lzma.decompress,
}
_SIGNATURES = {
    "xlsx": rb"PK\x03\x04",
    "parquet": rb"PAR1[^\w,; ]",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "rds": rb"[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n",
    "xls": rb"\xd0\xcf\x11\xe0",
    "rdata": rb"RD[XAB][23]\n",
}
_READERS = {
    "text": read_delimited,
    "xlsx": formats.read_excel,
    "parquet": formats.read_parquet,
    "rds": formats.read_r_file,
}
_UNSUPPORTED = {
    "xls": "an old or password-protected Excel file. Save it as xlsx or CSV",
    "rdata": "an R workspace. Save the data frame alone with saveRDS()",
}
# The options that each format takes, beyond na_values.
_OPTIONS = {
    "text": {"sep", "decimal", "encoding", "text_columns"},
    "xlsx": {"sheet", "decimal", "text_columns"},
    **{kind: {"encoding"} for kind in ("xport", "sas7bdat", "dta", "sav")},
}


def existing_file(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if os.path.isdir(path):
        raise DataError(f"{str(source)!r} is a folder. Give a file.")
    if not os.path.exists(path):
        siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        raise DataError(f"There is no file {str(source)!r}.{suggestion(path.name, siblings) or ' Check the path.'}")
    return path


def _content(source: Source, reading: Reading) -> bytes:
    try:
        if source == "-":
            content = sys.stdin.buffer.read()
        elif isinstance(source, str | os.PathLike):
            content = existing_file(source).read_bytes()
            reading.found["path"] = os.fspath(source)
        else:
            content = source.read()
        if isinstance(content, str):
            reading.encoding = "utf-8"
            return content.encode()
        for signature, decompress in _COMPRESSIONS.items():
            if content.startswith(signature):
                return decompress(content)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot read {reading.name}: {error}. Check that it is whole and readable.") from error
    return content


def _format_of(content: bytes, reading: Reading) -> str:
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, content)), "text")
    if kind in _UNSUPPORTED:
        raise DataError(f"{reading.name} is {_UNSUPPORTED[kind]}.")
    suffix = Path(reading.found.get("path", "")).suffix.lower()
    if kind == "text" and suffix in (".rds", ".parquet", ".xpt", ".sas7bdat", ".dta", ".sav", ".xlsx"):
        raise DataError(f"{reading.name} does not start as a {suffix} file does. It is damaged or misnamed.")
    return kind


def _data_set(package: str, name: str, reading: Reading) -> pd.DataFrame:
    found = rbridge.call("package_table", package=package, name=name)
    if "columns" not in found:
        raise DataError(f"The R package {package} has no data set {name!r}.{suggestion(name, found.get('known', []))}")
    reading.found.update(package=package, data_set=name)
    return frame_from_r(found["columns"], reading.notes)


def _mask(frame: pd.DataFrame, missing: set[str]) -> None:
    """Apply the user's na_values to a format that has typed columns."""
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        hits = [value for value in column.dropna().unique() if label_text(value) in missing]
        if hits:
            frame.isetitem(position, column.mask(column.isin(hits)).array)


def _names(value: object) -> list[str]:
    if value is None:
        return []
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return [label_text(item).strip() for item in (value if many else [value])]  # type: ignore[attr-defined]


def read_data(
    source: Source,
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    keep_default_na: bool = True,
    text_columns: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a table from a file, or a data set from an R package.

    Args:
        source: A path, an open file, "-" for standard input, or "package::data set". The format is
            told from the content: delimited text, xlsx, Parquet, SAS, Stata, SPSS or RDS.
        sheet: The worksheet's name, or its position from 0. Needed if several hold a table.
        sep: The separator of a text file. Detected by default.
        decimal: "." or ",". Detected by default; needed only where the file does not show it.
        encoding: Detected by default. Text that is not Unicode is read as cp1252, with a warning.
        na_values: More values that mean missing.
        keep_default_na: Whether "NA" and "." mean missing in text and xlsx. An empty cell always does.
        text_columns: Columns of text or xlsx to keep as labels though they look like numbers.
    """
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise DataError(f"source is a {type(source).__name__}. Give a path, an open file or 'package::data set'.")
    sep = "\t" if sep in ("\\t", "tab") else sep
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise DataError(f"sep={sep!r} must be one character, such as ',' or ';', or 'tab'.")
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    check_flag("keep_default_na", keep_default_na)
    extra = set(_names(na_values))
    missing = frozenset({"", *extra, *(("NA", ".") if keep_default_na else ())})
    is_path = isinstance(source, str | os.PathLike) and source != "-"
    name = repr(str(source)) if is_path else "The input"
    reading = Reading(name, sheet, sep, decimal, encoding, missing, tuple(_names(text_columns)))
    data_set = _DATA_SET.fullmatch(source) if isinstance(source, str) and not os.path.exists(source) else None
    content = b"" if data_set else _content(source, reading)
    kind = reading.found["format"] = "package" if data_set else _format_of(content, reading)
    given = {
        "sheet": sheet,
        "sep": sep,
        "decimal": decimal,
        "encoding": encoding,
        "text_columns": text_columns,
    }
    for option, value in given.items():
        if value is not None and option not in _OPTIONS.get(kind, ()):
            raise DataError(f"{option}={value!r} does not apply to {name}, which is {kind} data. Leave it out.")
    if data_set:
        frame = _data_set(data_set[1], data_set[2], reading)
    else:
        frame = _READERS.get(kind, formats.read_statistical)(content, reading)
    if extra:
        _mask(frame, extra)
    frame.attrs[SOURCE] = {
        **frame.attrs.get(SOURCE, {}),
        **reading.found,
        "missing": sorted(missing),
        "notes": reading.notes,
    }
    warn(reading.notes)
    return frame
