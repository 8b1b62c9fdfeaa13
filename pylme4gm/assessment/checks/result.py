"""`Checks`, the result of `check_fit`."""

import html
import math
import textwrap
from dataclasses import dataclass

import pandas as pd

from pylme4gm.rounding import fixed, p_text

LEVEL = 0.05  # below this p-value, a check gives its advice


def statistic_text(check: str, value: float) -> str:
    """An observed or expected value, as it is printed."""
    return "-" if math.isnan(value) else fixed(value, 1 if check == "zeros" else 2)


@dataclass(frozen=True, repr=False, eq=False)
class Checks:
    """How a fit's data compare with responses simulated from it. `plot` draws it."""

    table: pd.DataFrame
    """observed, expected, p_value and advice, for dispersion, zeros, serial_correlation and random_effects."""
    simulated: pd.DataFrame
    """A column for each check: its statistic in each replicate, adjusted for the estimated parameters."""
    formula: str
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"Checks of {self.formula}, against {len(self.simulated):,} simulated data sets"

    def _as_text(self) -> pd.DataFrame:
        text = self.table.rename_axis(None)
        for column in ("observed", "expected"):
            text[column] = [statistic_text(*item) for item in self.table[column].items()]
        text["p_value"] = ["-" if math.isnan(p_value) else p_text(p_value) for p_value in self.table["p_value"]]
        return text

    def __repr__(self) -> str:
        remarks = [f"{check}: {advice}" for check, advice in self.table["advice"].items() if advice]
        remarks += [f"Note: {note}" for note in self.notes]
        wrapped = [textwrap.fill(remark, 100, subsequent_indent="  ") for remark in remarks]
        return "\n".join([self.title, self._as_text().drop(columns="advice").to_string(), *wrapped])

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            body = self._as_text().to_html(border=0)
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        return f"<div><p><strong>{html.escape(self.title)}</strong></p>{body}{notes}</div>"
