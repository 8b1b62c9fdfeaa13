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
from pylme4gm.files.source.read_request import ReadRequest
from pylme4gm.files.typed_cells.cell_column import Cells, characters, flags, offsets_of
from pylme4gm.files.typed_cells.data_rows import data_rows
from pylme4gm.files.typed_cells.decimal_mark import ANY_NUMBER, Numerals, decimal_mark, looks_numeric

_ISO_DATE = r"^\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"
# Missing only in a column that is otherwise numbers; elsewhere they could be labels.
_NOT_A_NUMBER = ("nan", "n/a", "#n/a", "na", "<na>", "null")
_EXCEL_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
_SAMPLE, _MOST_STRAYS = 200, 10
_MICROSECONDS_A_DAY = 86_400e6


def _among(texts: pa.Array, wanted: Sequence[str] | frozenset[str], fold: bool = False) -> Array:
    """Only the texts that are short enough are looked up."""
    rows = np.flatnonzero(np.diff(offsets_of(texts)) <= max(len(text.encode()) for text in wanted))
    short = texts if len(rows) == len(texts) else texts.take(rows)
    found = np.zeros(len(texts), bool)
    found[rows] = flags(
        compute.is_in(compute.ascii_lower(short) if fold else short, pa.array(list(wanted), pa.string()))
    )
    return found


class _Column:
    def __init__(self, name: str, cells: Cells, lines: Array, reading: ReadRequest) -> None:
        self.name, self.cells, self._lines, self._reading = name, cells, lines, reading
        self.native = np.zeros(len(cells.texts), bool) if cells.numbers is None else ~np.isnan(cells.numbers)
        self.written = ~_among(cells.texts, reading.missing_texts(name))
        """The entries that are text and not missing."""
        if reading.default_na and cells.has_letters and b"#" in characters(cells.texts):
            self._drop_errors()
        self.is_number = self.written
        self.numerals = None if name in reading.text_columns else self._numerals()

    def _texts(self, entries: Array) -> pa.Array:
        return self.cells.texts if entries.all() else self.cells.texts.filter(entries)

    def _line(self, entries: Array) -> int:
        return int(self._lines[np.argmax(self.cells.by_row(entries))])

    def _drop_errors(self) -> None:
        errors = _among(self.cells.texts, _EXCEL_ERRORS) & self.written
        if errors.any():
            self.written &= ~errors
            self._reading.notes.append(
                f"{self._reading.name}, column {self.name!r}: {self.cells.by_row(errors).sum():,} cells hold a "
                f"spreadsheet's error ({listing(self._texts(errors).unique().to_pylist())}, first in line "
                f"{self._line(errors)}), and were read as missing."
            )

    def _numerals(self) -> Numerals | None:
        if self.cells.has_letters:
            sample = self.cells.texts.take(np.flatnonzero(self.written)[:_SAMPLE]).to_pylist()
            if not all(looks_numeric(text) or text.casefold() in _NOT_A_NUMBER for text in sample):
                return None
            self.is_number = self.written & ~_among(self.cells.texts, _NOT_A_NUMBER, fold=True)
            if self.written.any() and not (self.is_number.any() or self.native.any()):
                return None
        found = Numerals(self._texts(self.is_number), self._reading.decimal)
        return found if found.marks else None

    def _numbers(self, numerals: Numerals, mark: str | None) -> Any:
        parsed, known, cells = numerals.values(mark), self.is_number | self.native, self.cells
        if twins := numerals.twins(mark):
            self._reading.found.setdefault("twins", {})[self.name] = twins
        if self.is_number.all():
            return parsed.copy() if cells.codes is None else parsed[cells.codes]
        own = np.zeros(0) if cells.numbers is None else cells.numbers[self.native]
        whole = (
            parsed.dtype.kind == "i" and bool(((own == np.round(own)) & (np.abs(own) < 2**53)).all()) and known.any()
        )
        exact = whole and (known.all() or np.abs(parsed).max(initial=0) >= 2**53)
        values = np.zeros(len(known), np.int64) if exact else np.full(len(known), np.nan)
        values[self.is_number], values[self.native] = parsed, own
        if exact and not known.all():
            return pd.arrays.IntegerArray(cells.by_row(values), cells.by_row(~known))
        return cells.by_row(values)

    def _spread(self, values: pa.Array, entries: Array) -> pa.Array:
        """From values for the marked entries to the rows, with nulls."""
        if entries.all():
            return values if self.cells.codes is None else values.take(self.cells.codes)
        return values.take(pa.array(self.cells.by_row(np.cumsum(entries) - 1), mask=self.cells.by_row(~entries)))

    def _logicals_or_dates(self) -> Any:
        texts = self._texts(self.written)
        first = texts[0].as_py()
        if first.casefold() in ("true", "false") and _among(texts, ("true", "false"), fold=True).all():
            found = self._spread(pa.array(_among(texts, ("true",), fold=True)), self.written)
            return found.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get if found.null_count else None)
        if re.match(_ISO_DATE, first) and compute.all(compute.match_substring_regex(texts, _ISO_DATE)).as_py():
            for unit in ("us", "ns"):
                try:
                    return self._spread(compute.cast(texts, pa.timestamp(unit)), self.written).to_pandas()
                except pa.ArrowInvalid:
                    continue
        return None

    def _record_strays(self) -> None:
        """Keep the lines of the odd words in a column of numbers, for the error if a model uses it."""
        sample = self.cells.texts.take(np.flatnonzero(self.written)[:_SAMPLE]).to_pylist()
        if len({text for text in sample if not looks_numeric(text)}) > _MOST_STRAYS:
            return
        words = self.written & ~flags(compute.match_substring_regex(self.cells.texts, ANY_NUMBER))
        distinct = self._texts(words).unique().to_pylist()
        if 0 < len(distinct) <= _MOST_STRAYS and (self.native | (self.written & ~words)).any():
            found = {word: self._line(_among(self.cells.texts, (word,))) for word in distinct}
            self._reading.found.setdefault("strays", {})[self.name] = found

    def _labels(self) -> Any:
        texts, numbers = self.cells.texts, self.cells.numbers
        if numbers is not None and self.native.any():
            own = pa.array([label_text(number) for number in numbers[self.native].tolist()], pa.string())
            texts = compute.replace_with_mask(texts, pa.array(self.native), own)
        known = self.written | self.native
        return self._spread(texts if known.all() else texts.filter(known), known).to_pandas()

    def series(self, mark: str | None) -> pd.Series:
        if self.numerals is not None:
            values = self._numbers(self.numerals, mark)
            if self.cells.are_durations and not self.is_number.any():
                values = np.round(values * _MICROSECONDS_A_DAY).astype("m8[us]")
        else:
            free = self.name not in self._reading.text_columns and self.written.any() and not self.native.any()
            values = self._logicals_or_dates() if free else None
            if values is None:
                self._record_strays()
                values = self._labels()
        return without_missing(pd.Series(values, copy=False), self._reading.declared_missing(self.name))


def build_table(
    names: list[str],
    columns: list[Cells],
    lines: Array,
    reading: ReadRequest,
    short: Array | None = None,
    positions: Sequence[int] | None = None,
) -> pd.DataFrame:
    """`lines` gives each row's line in the file, and `short` those with too few cells.

    `positions` places the columns in their worksheet. `columns` is emptied, to free their memory.
    """
    kept = data_rows(names, columns, lines, reading)
    if not kept.any():
        raise DataError(f"{reading.name} has a header but no rows of data.")
    if short is not None and len(short := short[kept[np.searchsorted(lines, short)]]):
        reading.notes.append(
            f"{reading.name}: line {listing(short.tolist(), 3)} has fewer cells than the header. The last columns were "
            "taken as missing there."
        )
    reading.check_columns(names)
    lines, typed = lines if kept.all() else lines[kept], []
    for position, name in zip(positions or range(len(names)), names, strict=True):
        cells = columns.pop(0)
        column = _Column(name or f"column {position + 1}", cells if kept.all() else cells.keeping(kept), lines, reading)
        if name or column.written.any() or column.native.any():
            typed.append(column)
    numerals: dict[str, Numerals] = {}
    for own in typed:
        if own.numerals is not None:
            numerals[own.name + " " * sum(name.rstrip() == own.name for name in numerals)] = own.numerals
    mark = reading.found["decimal"] = reading.decimal or decimal_mark(numerals, reading.sep, reading.name) or "."
    headings, series = [column.name for column in typed], {}
    numerals.clear()
    for position in range(len(headings)):
        series[position] = typed.pop(0).series(mark)
    frame = pd.DataFrame(series, copy=False)
    frame.columns = pd.Index(headings)
    return frame
