"""Readers of the binary formats: Excel, Parquet, SAS, Stata, SPSS and R."""

import io
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pylme4gm import rbridge
from pylme4gm.data.labels import apply_labels
from pylme4gm.data.rtables import frame_from_r
from pylme4gm.errors import DataError, listing, require, suggestion
from pylme4gm.files.cells import Reading, build_table, clean, find_header


@contextmanager
def _on_disk(content: bytes) -> Iterator[str]:
    """For readers that take only a path: the content may have come from a pipe or an archive."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        path.write_bytes(content)
        yield str(path)


@contextmanager
def _damage_reported(reading: Reading, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise DataError(
            f"Cannot read {reading.name} as {kind}: {error}. It may be damaged; export it again."
        ) from error


def _sheet_rows(sheet: Any) -> list[list[Any]]:
    rows = [list(row) for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True)]
    for merged in sheet.merged_cells.ranges:
        # A cell merged down a column holds its value for each of those rows.
        if merged.min_col == merged.max_col:
            for row in rows[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return rows


def _holds_table(rows: list[list[Any]]) -> bool:
    header = find_header(rows)
    return header is not None and header + 1 < len(rows) and sum(clean(cell) != "" for cell in rows[header]) > 1


def _choose_sheet(book: Any, reading: Reading) -> tuple[str, list[list[Any]]]:
    names = [sheet.title for sheet in book.worksheets]
    wanted = reading.sheet
    if wanted is None:
        sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
        tables = [name for name, rows in sheets.items() if _holds_table(rows)] or list(sheets)[:1]
        if len(tables) != 1:
            raise DataError(f"{reading.name} has tables on the sheets {listing(tables)}. Choose one with sheet=.")
        return tables[0], sheets[tables[0]]
    if wanted not in names and str(wanted).isdigit() and int(wanted) < len(names):
        wanted = names[int(wanted)]
    if wanted not in names:
        raise DataError(
            f"sheet={wanted!r} is not in {reading.name}, which has {listing(names)}.{suggestion(wanted, names)}"
        )
    return str(wanted), _sheet_rows(book[wanted])


def read_excel(content: bytes, reading: Reading) -> pd.DataFrame:
    openpyxl = require("openpyxl", "files", "Reading an Excel file")
    with _damage_reported(reading, "an xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    reading.found["sheet"], rows = _choose_sheet(book, reading)
    return build_table(rows, range(1, len(rows) + 1), reading)


def read_parquet(content: bytes, reading: Reading) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "files", "Reading a Parquet file")
    with _damage_reported(reading, "Parquet"):
        frame = parquet.read_table(io.BytesIO(content)).to_pandas(integer_object_nulls=True)
    return frame.reset_index(drop=not any(frame.index.names))


def read_statistical(content: bytes, reading: Reading) -> pd.DataFrame:
    """SAS, Stata and SPSS, by the name of pyreadstat's reader in `found["format"]`."""
    pyreadstat = require("pyreadstat", "files", "Reading a SAS, Stata or SPSS file")
    kind = reading.found["format"]
    with (
        _on_disk(content) as path,
        _damage_reported(reading, f"a {kind} file (if its text is the cause, set encoding=)"),
    ):
        frame, meta = getattr(pyreadstat, f"read_{kind}")(path, encoding=reading.encoding)
    reading.found["labelled"] = list(meta.variable_value_labels)
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            # These formats pad text with spaces, and a blank is their missing text.
            frame[name] = frame[name].map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell)
        if labels := meta.variable_value_labels.get(name):
            frame[name] = apply_labels(name, frame[name], labels, reading.notes, {})
    return frame


def read_r_file(content: bytes, reading: Reading) -> pd.DataFrame:
    with _on_disk(content) as path:
        try:
            columns = rbridge.call("read_table", path=path)
        except DataError as error:
            raise DataError(str(error).replace(f"'{path}'", reading.name)) from None
    reading.found["labelled"] = [column["name"][0] for column in columns if "label_names" in column]
    return frame_from_r(columns, reading.notes)
