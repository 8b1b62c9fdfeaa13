"""From columns of cells to a table of typed columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from pylme4gm.arrays import Array
from pylme4gm.data.columns import label_text
from pylme4gm.data.value_labels import without_missing
from pylme4gm.errors import DataError, listing
from pylme4gm.files.source.read_request import ReadRequest, Table
from pylme4gm.files.typed_cells.cell_column import Cells, characters, flags, offsets_of
from pylme4gm.files.typed_cells.data_rows import data_rows
from pylme4gm.files.typed_cells.decimal_mark import ANY_NUMBER, Numerals, guess_decimal_mark, looks_numeric
from pylme4gm.notices import add_warning

_ISO_DATE = r"^\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"
# Missing only in a column that is otherwise numbers; elsewhere they could be labels.
_NOT_A_NUMBER = ("nan", "n/a", "#n/a", "na", "<na>", "null")
_EXCEL_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
_SAMPLE, _MOST_STRAYS = 200, 10
_MICROSECONDS_A_DAY = 86_400e6


def _among(texts: pa.Array, wanted: Sequence[str] | frozenset[str], fold: bool = False) -> Array:
    """Marks the texts that are in `wanted`. For speed, only those short enough are looked up."""
    rows = np.flatnonzero(np.diff(offsets_of(texts)) <= max(len(text.encode()) for text in wanted))
    short = texts if len(rows) == len(texts) else texts.take(rows)
    is_wanted = np.zeros(len(texts), bool)
    is_wanted[rows] = flags(
        compute.is_in(compute.ascii_lower(short) if fold else short, pa.array(list(wanted), pa.string()))
    )
    return is_wanted


class _Column:
    """One column on its way to a type. Its masks are over the entries of `Cells`, not over the rows."""

    def __init__(self, name: str, cells: Cells, lines: Array, request: ReadRequest) -> None:
        self.name, self.cells, self._lines, self._request = name, cells, lines, request
        self.native = np.zeros(len(cells.texts), bool) if cells.numbers is None else ~np.isnan(cells.numbers)
        """The entries that a worksheet stores as numbers."""
        self.written = ~_among(cells.texts, request.missing_texts(name))
        """The entries that are text and not missing."""
        if request.default_na and cells.has_letters and b"#" in characters(cells.texts):
            self._drop_errors()
        self.is_number = self.written
        self.numerals = None if name in request.text_columns else self._numerals()

    def _texts(self, entries: Array) -> pa.Array:
        return self.cells.texts if entries.all() else self.cells.texts.filter(entries)

    def _line(self, entries: Array) -> int:
        return int(self._lines[np.argmax(self.cells.by_row(entries))])

    def _drop_errors(self) -> None:
        errors = _among(self.cells.texts, _EXCEL_ERRORS) & self.written
        if errors.any():
            self.written &= ~errors
            add_warning(
                f"{self._request.name}, column {self.name!r}: {self.cells.by_row(errors).sum():,} cells hold a "
                f"spreadsheet's error ({listing(self._texts(errors).unique().to_pylist())}, first in line "
                f"{self._line(errors)}), and were read as missing."
            )

    def _numerals(self) -> Numerals | None:
        """The column's texts as numerals; None if they are not all numbers."""
        if self.cells.has_letters:
            sample = self.cells.texts.take(np.flatnonzero(self.written)[:_SAMPLE]).to_pylist()
            if not all(looks_numeric(text) or text.casefold() in _NOT_A_NUMBER for text in sample):
                return None
            self.is_number = self.written & ~_among(self.cells.texts, _NOT_A_NUMBER, fold=True)
            if self.written.any() and not (self.is_number.any() or self.native.any()):
                return None
        numerals = Numerals(self._texts(self.is_number), self._request.decimal)
        return numerals if numerals.marks else None

    def _numbers(self, numerals: Numerals, mark: str | None) -> Any:
        """The rows' numbers: integers if all are whole and none is missing, or if floats would round them."""
        parsed, known, cells = numerals.values(mark), self.is_number | self.native, self.cells
        if self.is_number.all():
            return parsed.copy() if cells.codes is None else parsed[cells.codes]
        stored = np.zeros(0) if cells.numbers is None else cells.numbers[self.native]
        whole = (
            parsed.dtype.kind == "i"
            and bool(((stored == np.round(stored)) & (np.abs(stored) < 2**53)).all())
            and known.any()
        )
        exact = whole and (known.all() or np.abs(parsed).max(initial=0) >= 2**53)
        values = np.zeros(len(known), np.int64) if exact else np.full(len(known), np.nan)
        values[self.is_number], values[self.native] = parsed, stored
        if exact and not known.all():
            return pd.arrays.IntegerArray(cells.by_row(values), cells.by_row(~known))
        return cells.by_row(values)

    def _to_rows(self, values: pa.Array, entries: Array) -> pa.Array:
        """The rows' values, from those of the marked entries. Other rows are null."""
        if entries.all():
            return values if self.cells.codes is None else values.take(self.cells.codes)
        return values.take(pa.array(self.cells.by_row(np.cumsum(entries) - 1), mask=self.cells.by_row(~entries)))

    def _logicals_or_dates(self) -> Any:
        texts = self._texts(self.written)
        first = texts[0].as_py()
        if first.casefold() in ("true", "false") and _among(texts, ("true", "false"), fold=True).all():
            logicals = self._to_rows(pa.array(_among(texts, ("true",), fold=True)), self.written)
            return logicals.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get if logicals.null_count else None)
        if re.match(_ISO_DATE, first) and compute.all(compute.match_substring_regex(texts, _ISO_DATE)).as_py():
            for unit in ("us", "ns"):
                try:
                    return self._to_rows(compute.cast(texts, pa.timestamp(unit)), self.written).to_pandas()
                except pa.ArrowInvalid:
                    continue
        return None

    def _strays(self) -> dict[str, int]:
        """The first line of each odd word, such as <5, in a column that is otherwise numbers."""
        sample = self.cells.texts.take(np.flatnonzero(self.written)[:_SAMPLE]).to_pylist()
        if len({text for text in sample if not looks_numeric(text)}) > _MOST_STRAYS:
            return {}
        words = self.written & ~flags(compute.match_substring_regex(self.cells.texts, ANY_NUMBER))
        distinct = self._texts(words).unique().to_pylist()
        if 0 < len(distinct) <= _MOST_STRAYS and (self.native | (self.written & ~words)).any():
            return {word: self._line(_among(self.cells.texts, (word,))) for word in distinct}
        return {}

    def _labels(self) -> Any:
        texts, numbers = self.cells.texts, self.cells.numbers
        if numbers is not None and self.native.any():
            number_texts = pa.array([label_text(number) for number in numbers[self.native].tolist()], pa.string())
            texts = compute.replace_with_mask(texts, pa.array(self.native), number_texts)
        known = self.written | self.native
        return self._to_rows(texts if known.all() else texts.filter(known), known).to_pandas()

    def series(self, mark: str | None) -> tuple[pd.Series, dict[str, Any]]:
        """The typed column, and the evidence for an error if a model uses it: its "twins" or its "strays"."""
        doubts: dict[str, Any] = {}
        if self.numerals is not None:
            doubts["twins"], values = self.numerals.twins(mark), self._numbers(self.numerals, mark)
            if self.cells.are_durations and not self.is_number.any():
                values = np.round(values * _MICROSECONDS_A_DAY).astype("m8[us]")
        else:
            all_text = self.name not in self._request.text_columns and self.written.any() and not self.native.any()
            values = self._logicals_or_dates() if all_text else None
            if values is None:
                doubts["strays"], values = self._strays(), self._labels()
        series = without_missing(pd.Series(values, copy=False), self._request.declared_missing(self.name))
        return series, {kind: evidence for kind, evidence in doubts.items() if evidence}


def _numerals_by_name(columns: list[_Column]) -> dict[str, Numerals]:
    """The columns that may be numbers. A repeated name gets trailing spaces, so that each column has a say."""
    numerals: dict[str, Numerals] = {}
    for column in columns:
        if column.numerals is not None:
            numerals[column.name + " " * sum(name.rstrip() == column.name for name in numerals)] = column.numerals
    return numerals


def build_table(
    names: list[str],
    columns: list[Cells],
    lines: Array,
    request: ReadRequest,
    short: Array | None = None,
    positions: Sequence[int] | None = None,
) -> Table:
    """The data rows as typed columns, and the decimal mark with any doubts about the numbers.

    `lines` gives each row's line in the file, and `short` those with too few cells. `positions` places the columns
    in their worksheet. `columns` is emptied, to free their memory.
    """
    kept = data_rows(names, columns, lines, request)
    if not kept.any():
        raise DataError(f"{request.name} has a header but no rows of data.")
    if short is not None and len(short := short[kept[np.searchsorted(lines, short)]]):
        add_warning(
            f"{request.name}: line {listing(short.tolist(), 3)} has fewer cells than the header. The last columns were "
            "taken as missing there."
        )
    request.check_columns(names)
    lines, typed = lines if kept.all() else lines[kept], []
    for position, name in zip(positions or range(len(names)), names, strict=True):
        cells = columns.pop(0)
        column = _Column(name or f"column {position + 1}", cells if kept.all() else cells.keeping(kept), lines, request)
        if name or column.written.any() or column.native.any():
            typed.append(column)
    mark = request.decimal or guess_decimal_mark(_numerals_by_name(typed), request.sep, request.name) or "."
    notation: dict[str, Any] = {"decimal": mark}
    headings, series = [column.name for column in typed], {}
    for position, name in enumerate(headings):
        series[position], doubts = typed.pop(0).series(mark)
        for kind, evidence in doubts.items():
            notation.setdefault(kind, {})[name] = evidence
    frame = pd.DataFrame(series, copy=False)
    frame.columns = pd.Index(headings)
    return frame, notation
