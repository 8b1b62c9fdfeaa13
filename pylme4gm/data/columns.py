"""One column of any pandas type, reduced to five kinds: number, logical, date, text and category."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, listing

Kind = Literal["number", "logical", "date", "text", "category"]
_FLOATS = (float, np.floating)
_DIGITS = re.compile(r"(\d{1,100})")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_PLAIN_LABELS = re.compile(r"[A-Za-z0-9_/\n-]*")
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)")


def label_text(value: Any) -> str:
    """A label as people write it: 2 for 2.0, and a date without its midnight."""
    if isinstance(value, _FLOATS):
        return str(int(value) if float(value).is_integer() and abs(float(value)) < 2**53 else value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def row_name(index: pd.Index, row: int) -> str:
    """A row, named for a message."""
    return f"row with index {index[row : row + 1].tolist()[0]!r}"


def tidy_text(text: str) -> str:
    """The text without padding, and with accents composed: macOS stores them as separate characters."""
    if text.isascii() and "\0" not in text:
        return text.strip()
    return unicodedata.normalize("NFC", text.replace("\0", "")).strip()


def _natural_key(text: str) -> tuple[Any, ...]:
    """A sort key that ignores case and orders numbers by value: "Week 2" before "Week 10"."""
    if _DECIMAL.fullmatch(text):
        return 0, float(text), text
    parts = _DIGITS.split(text.casefold())
    return 1, [int(part) if k % 2 else part for k, part in enumerate(parts)], text


@dataclass(frozen=True)
class Levels:
    """A column as a factor."""

    codes: Array
    """For each row, the position of its level, or -1 if it is missing."""
    values: list[Any]
    """The levels that occur, in order."""

    @cached_property
    def texts(self) -> list[str]:
        return [str(value) if type(value) in (int, str) else label_text(value) for value in self.values]


@dataclass(frozen=True)
class Column:
    """A named column and its kind, which can be read as numbers or as levels."""

    name: str
    kind: Kind
    values: pd.Series
    declared_labels: bool = False
    """Whether it is text that the user declared to be labels, without giving them an order."""
    changes: tuple[str, ...] = ()
    """Sentences on what was tidied in its values. An analysis that uses the column warns of them."""

    @property
    def is_categorical(self) -> bool:
        """Whether its values are labels on purpose, however much they look like numbers or like each other."""
        return self.kind == "category" or self.declared_labels

    @cached_property
    def _is_plain_number(self) -> bool:
        return isinstance(self.values.dtype, np.dtype) and self.values.dtype.kind in "iuf"

    def take(self, rows: Array) -> "Column":
        return replace(self, values=self.values.iloc[rows])

    @cached_property
    def missing(self) -> Array:
        if self.kind == "number":
            return np.isnan(self.numbers)
        return self.values.isna().to_numpy()

    @cached_property
    def numbers(self) -> Array:
        """Doubles, with NaN for missing. A date is its days since 1970, as in R."""
        values = self.values
        if self._is_plain_number:
            return values.to_numpy().astype(float, copy=False)
        if self.kind == "date":
            values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
        if values.dtype.kind == "m":
            values = values / pd.Timedelta(days=1)
        return values.to_numpy(dtype=float, na_value=np.nan)

    @cached_property
    def levels(self) -> Levels:
        """The levels in the categories' order, or else sorted: numbers by value, "Week 2" before "Week 10"."""
        values = self.values
        if self._is_plain_number and len(values) < 10_000 and not self.missing.any():  # quicker than pandas, if small
            distinct, codes = np.unique(values.to_numpy(), return_inverse=True)
            return Levels(codes, distinct.tolist())
        if self.kind == "number" and self.missing.any():
            values = values.mask(self.missing)
        codes, distinct = pd.factorize(values, sort=self.kind != "text")
        labels = distinct.tolist()
        if self.kind == "text":
            order = sorted(range(len(labels)), key=lambda k: _natural_key(labels[k]))
            codes = np.append(np.argsort(order), -1)[codes]
            labels = [labels[k] for k in order]
        return Levels(codes, labels)

    def where(self, row: int) -> str:
        return row_name(self.values.index, row)


def _text_column(name: str, series: pd.Series, codes: Array, distinct: list[Any]) -> Column:
    raw = [value.decode("utf-8", "replace") if isinstance(value, bytes) else label_text(value) for value in distinct]
    stripped = [tidy_text(text) for text in raw]
    if stripped == distinct and all(stripped):
        return Column(name, "text", series)
    changed = [text for text, clean in zip(raw, stripped, strict=True) if clean and text != text.strip()]
    changes = (f"Spaces around the values of {name!r} were removed: {listing(changed, 3)}.",) if changed else ()
    cleaned = np.array([*(text or None for text in stripped), None], dtype=object)
    return Column(name, "text", pd.Series(cleaned[codes], index=series.index, dtype=object), changes=changes)


def _object_column(name: str, series: pd.Series) -> Column:
    """A column of Python objects, as the one kind that they all have, or else as text."""
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name!r} holds lists or other compound values. Give one value a cell.") from None
    distinct = uniques.tolist()
    classes = {type(value) for value in distinct}

    def all_are(*kinds: type) -> bool:
        return all(issubclass(cell_type, kinds) for cell_type in classes)

    def rebuilt(values: Iterable[Any], dtype: Any) -> pd.Series:
        return pd.Series(pd.array([*values, None], dtype=dtype).take(codes), index=series.index)

    if classes and all_are(bool, np.bool_):
        return Column(name, "logical", rebuilt(distinct, "boolean"))
    if classes and all_are(numbers.Integral):
        if max(abs(int(value)) for value in distinct) < 2**63:
            return Column(name, "number", rebuilt(map(int, distinct), "Int64"))
    elif all_are(numbers.Real, decimal.Decimal):
        return Column(name, "number", rebuilt(map(float, distinct), "float64"))
    elif all_are(datetime.date):
        return Column(name, "date", series)
    return _text_column(name, series, codes, distinct)


def _category_column(name: str, series: pd.Series) -> Column:
    categories = series.cat.categories.tolist()
    cleaned = [(tidy_text(value) or None) if isinstance(value, str) else value for value in categories]
    if cleaned == categories:
        return Column(name, "category", series)
    kept = {value: k for k, value in enumerate(dict.fromkeys(v for v in cleaned if v is not None))}
    codes = np.array([*(kept.get(value, -1) for value in cleaned), -1])[series.cat.codes.to_numpy()]
    merged = pd.Categorical.from_codes(codes, pd.Index(list(kept)), ordered=series.cat.ordered)
    change = f"Spaces around the categories of {name!r} were removed, and a blank one counts as missing."
    return Column(name, "category", pd.Series(merged, index=series.index), changes=(change,))


def typed_column(name: str, series: pd.Series) -> Column:
    """The column with its kind, and with its text tidied."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        series = series.array.__arrow_array__().to_pandas().set_axis(series.index)
    elif isinstance(dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _category_column(name, series)
    if types.is_bool_dtype(dtype):
        return Column(name, "logical", series)
    if dtype.kind in "iufm":
        return Column(name, "number", series)
    if dtype.kind == "M":
        return Column(name, "date", series)
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Give real numbers.")
    return _object_column(name, series)


def case_clash(column: Column) -> str | None:
    """A sentence naming two labels that look like one label typed two ways, if there are any."""
    if column.kind not in ("text", "category"):
        return None
    texts = column.levels.texts
    plain = "\n".join(texts)
    if _PLAIN_LABELS.fullmatch(plain) and len(set(plain.lower().split("\n"))) == len(texts):
        return None
    seen: dict[str, str] = {}
    for text in column.levels.texts:
        folded = unicodedata.normalize("NFKC", text).casefold()
        other = seen.setdefault("".join(_COLOUR_CODE.sub("", folded).split()).rstrip(".,;"), text)
        if other != text:
            labels = f"{other!r} and {text!r}"
            return f"Column {column.name!r} has the labels {labels}, which differ only in case, spacing or punctuation."
    return None


def check_labels(column: Column) -> list[str]:
    """The warning for near-identical categories, which were chosen on purpose. Such text labels are refused."""
    clash = case_clash(column)
    if clash and not column.is_categorical:
        raise DataError(f"{clash} Spell them alike, or make the column a Categorical if they do differ.")
    return [f"{clash} They are kept apart."] if clash else []


def spelling(value: object) -> str:
    """A label in one form, whether R held it as a factor, a number, a logical or a date."""
    text = label_text(value).casefold()
    return label_text(float(text)) if re.fullmatch(r"\d+(\.\d+)?(e\+\d+)?", text) and len(text) < 16 else text
