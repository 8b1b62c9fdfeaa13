"""Tables as aligned text, CSV and JSON. Only the text is rounded."""

import json
import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.data.columns import label_text
from pylme4gm.rounding import fixed, significant

_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_PLAIN_NUMBER = re.compile(r"[-+]\d+(\.\d+)?")


@dataclass(frozen=True)
class Grid:
    """A table of finished text. The first `labels` columns are aligned left, and the rest right."""

    header: list[str]
    rows: list[list[str]]
    labels: int

    def text(self) -> str:
        lines = [[cell.replace("\n", " ") for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(
            "  ".join((cell.ljust if k < self.labels else cell.rjust)(widths[k]) for k, cell in enumerate(row)).rstrip()
            for row in lines
        )


def number(value: float, decimals: int) -> str:
    """A cell's number, or "-" if it is missing."""
    if math.isnan(value):
        return "-"
    return fixed(value, decimals) if abs(value) < 1e9 else significant(value, 3)


def label_cells(table: pd.DataFrame, names: Sequence[str]) -> list[list[str]]:
    """For each row, the text of these columns."""
    columns = [[label_text(value) for value in table[name].tolist()] for name in names]
    return [[column[k] for column in columns] for k in range(len(table))]


def _defused(value: Any) -> Any:
    """The value, with an apostrophe before a label that a spreadsheet would run, such as =1+1."""
    risky = isinstance(value, str) and value.startswith(_FORMULA_START) and not _PLAIN_NUMBER.fullmatch(value)
    return "'" + value if risky else value


def csv_text(table: pd.DataFrame) -> str:
    """CSV at full precision, which is safe to open in a spreadsheet."""
    safe = {
        _defused(name): column
        if column.dtype.kind in "fiubmM"
        else pd.Series(map(_defused, column), column.index, object)
        for name, column in table.items()
    }
    return pd.DataFrame(safe).to_csv(index=False, lineterminator="\n")


def _plain(value: Any) -> Any:
    """The value in the types that JSON has."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value if value is None or isinstance(value, str | numbers.Real) else label_text(value)


def json_text(content: dict[str, Any]) -> str:
    """Strict JSON: a missing number is null, and an infinite one is text."""
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"
