"""The tables that `fit` adds to its summary: intervals, tests of terms, checks and predictions."""

import textwrap
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pylme4gm.assessment.checks.result import Checks
from pylme4gm.data.columns import label_text
from pylme4gm.fit import Fit, opened
from pylme4gm.report.text.plain_tables import Grid
from pylme4gm.rounding import fixed, p_text, significant

_WIDTH = 100
_METHOD_NAMES = {"wald": "Wald", "profile": "profile likelihood", "bootstrap": "parametric bootstrap"}
_DECIMALS = {"loglik": 2, "aic": 2, "bic": 2, "statistic": 3, "df": 0, "n_parameters": 0}


def _number_cell(column: str, value: float) -> str:
    if pd.isna(value):
        return "-"
    if column == "p_value":
        return p_text(value)
    return fixed(value, _DECIMALS[column]) if column in _DECIMALS else significant(value, 4)


@dataclass(frozen=True, kw_only=True)
class FitTable:
    """One table at full precision, with what its text and its JSON need beside it."""

    name: str
    """Its key in JSON, and its label in a CSV file of several."""
    title: str
    table: pd.DataFrame
    labels: list[str]
    numbers: list[str]
    """This and `labels` are the columns that the text shows."""
    notes: Sequence[str] = ()
    advice: Sequence[str] = ()
    """Lines under the text, which the other formats have as a column."""
    settings: dict[str, Any] = field(default_factory=dict)

    def remarks(self, warnings: Collection[str], reword: Callable[[str], str]) -> list[str]:
        """The notes that are not among the command's warnings, in its terms."""
        return [text for text in map(reword, self.notes) if text not in warnings]

    def text(self, remarks: Sequence[str]) -> str:
        """The title and the rounded table, with these lines under it."""
        columns = [["-" if pd.isna(value) else label_text(value) for value in self.table[name]] for name in self.labels]
        columns += [[_number_cell(name, value) for value in self.table[name]] for name in self.numbers]
        grid = Grid(self.labels + self.numbers, list(map(list, zip(*columns, strict=True))), len(self.labels))
        lines = [textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False) for line in remarks]
        return "\n".join([f"{self.title}:", grid.text(), *lines])


def intervals(table: pd.DataFrame, exponentiate: bool) -> FitTable:
    """The table for the result of `Fit.confint`."""
    settings = {str(name): value for name, value in table.attrs.items() if name != "notes"}
    title = f"{100 * settings['level']:g}% {_METHOD_NAMES[settings['method']]} intervals"
    return FitTable(
        name="confint",
        title=title + ", with the fixed effects exponentiated" * exponentiate,
        table=table.reset_index(),
        labels=["parameter"],
        numbers=list(table.columns),
        notes=table.attrs["notes"],
        settings={**settings, "exponentiate": exponentiate},
    )


def term_tests(table: pd.DataFrame) -> FitTable:
    """The table for `anova` of one fit."""
    return FitTable(
        name="tests",
        title="Likelihood-ratio tests, of the model without each term",
        table=table.reset_index(),
        labels=["term"],
        numbers=list(table.columns),
        notes=table.attrs["notes"],
    )


def checks(result: Checks) -> FitTable:
    """The table for the result of `check_fit`."""
    return FitTable(
        name="checks",
        title="Checks of the model, against simulations from it",
        table=result.table.reset_index(),
        labels=["check"],
        numbers=["observed", "expected", "p_value"],
        notes=result.notes,
        advice=[f"{check}: {advice}" for check, advice in result.table["advice"].items() if advice],
    )


def predictions(fit: Fit, rows: pd.DataFrame, predicted: pd.DataFrame, effects: str, level: float) -> FitTable:
    """The rows with their predictions. A column that has the name of one of ours gets the prefix "data_"."""
    variables, taken = opened(fit).provenance.roles.variables, {*predicted.columns, "table"}
    names = {name: name for name in rows.columns}
    for name in taken & set(names):
        while names[name] in taken or names[name] in rows.columns:
            names[name] = f"data_{names[name]}"
    return FitTable(
        name="predictions",
        title=f"Predictions ({effects} effects), with {100 * level:g}% intervals",
        table=pd.concat([rows.rename(columns=names), predicted], axis=1),
        labels=[new for name, new in names.items() if name in variables],
        numbers=list(predicted.columns),
        notes=predicted.attrs["notes"],
        settings={"effects": effects, "level": level},
    )


def one_table(tables: Sequence[FitTable]) -> pd.DataFrame:
    """The table for a CSV file. Several are stacked, with each row's `table` in the first column."""
    if len(tables) == 1:
        return tables[0].table
    stacked = pd.concat({part.name: part.table.astype(object) for part in tables}, names=["table"])
    return stacked.reset_index("table").reset_index(drop=True)
