"""Everything known of a trial's subjects: the fitted rows, the rows that were dropped, and the population's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.columns import Column, label_text, spelling
from pylme4gm.data.frames import find_column
from pylme4gm.model.fitted import FittedModel
from pylme4gm.model.typed_columns import fit_column


@dataclass(frozen=True, kw_only=True)
class KnownColumn:
    """One column over the known T rows. The levels of the fitted rows come first, in their order."""

    name: str
    codes: Array
    """(T,) -1 where it is missing."""
    labels: list[Any]
    numbers: Array | None
    """Each level as a number, if the model takes it as one."""
    fitted: Column

    @cached_property
    def examples(self) -> Array:
        """For each level a fitted row that has it, or -1."""
        examples = np.full(len(self.labels), -1)
        rows = np.flatnonzero(self.codes[: len(self.fitted.values)] >= 0)[::-1]
        examples[self.codes[rows]] = rows
        return examples

    def text(self, code: int) -> str:
        return repr(label_text(self.labels[code]))


def _level_numbers(column: Column) -> Array:
    """Each level as a number, or NaN if the column holds text."""
    codes, numbers = column.levels.codes, np.full(len(column.levels.values), np.nan)
    if column.kind in ("number", "logical", "date"):
        numbers[codes[codes >= 0]] = column.numbers[codes >= 0]
    return numbers


def _placed(column: Column, fitted: Column, places: dict[Any, int], labels: list[Any], numbers: list[float]) -> Array:
    """Another table's codes among the levels found so far, which gain its new ones."""
    levels = column.levels
    level_numbers, codes = _level_numbers(column).tolist(), []
    for label, text, number in zip(levels.values, levels.texts, level_numbers, strict=True):
        code = places.get(text)
        if code is None and column.kind != fitted.kind:
            code = places.get(spelling(label))
        if code is None:
            code = places[text] = len(labels)
            labels.append(label)
            numbers.append(number)
        codes.append(code)
    return np.array([*codes, -1])[levels.codes]


class KnownRows:
    """T rows: the `n_fitted` of the fit, then the dropped ones up to `n_data`, then the population's."""

    def __init__(self, fit: FittedModel, population: pd.DataFrame | None) -> None:
        self.fit, self.population = fit, population
        unused = fit.provenance.unused
        self.unused = fit.data.iloc[:0] if unused is None else unused
        self.n_fitted, self.n_data = len(fit.data), len(fit.data) + len(self.unused)
        self.size = self.n_data + (0 if population is None else len(population))
        self._columns: dict[str, KnownColumn] = {}

    def column(self, name: str, asked_by: str = "The formula") -> KnownColumn:
        """The column over all T rows. One that only the population has is missing in the rows of the data."""
        if name not in self._columns:
            self._columns[name] = self._gather(name, asked_by)
        return self._columns[name]

    def _gather(self, name: str, asked_by: str) -> KnownColumn:
        if name not in self.fit.data.columns and self.population is not None and name in self.population.columns:
            fitted = Column(name, "text", pd.Series([None] * self.n_fitted, dtype=object))
        else:
            fitted = fit_column(self.fit, name, asked_by)
        labels, parts = list(fitted.levels.values), [fitted.levels.codes]
        places: dict[Any, int] = {}
        numbers = _level_numbers(fitted).tolist()
        for table in (self.unused, self.population):
            if table is not None and len(table) and name in table.columns:
                places = places or {text: code for code, text in enumerate(fitted.levels.texts)}
                other = find_column(table, name, asked_by)
                if other.kind != fitted.kind:
                    places |= {
                        spelling(label): code for code, label in enumerate(labels) if spelling(label) not in places
                    }
                parts.append(_placed(other, fitted, places, labels, numbers))
            elif table is not None:
                parts.append(np.full(len(table), -1))
        is_number = fitted.kind in ("number", "date") and name not in self.fit.provenance.roles.factors
        return KnownColumn(
            name=name,
            codes=np.concatenate(parts),
            labels=labels,
            numbers=np.array(numbers) if is_number else None,
            fitted=fitted,
        )

    def of_fitted_rows(self, name: str, numbers: Array) -> KnownColumn:
        """Numbers that are known for the fitted rows alone, as a column. If they are all alike, so are the rest."""
        column = Column(name, "number", pd.Series(numbers))
        rest = 0 if len(column.levels.values) == 1 else -1
        codes = np.append(column.levels.codes, np.full(self.size - self.n_fitted, rest))
        return KnownColumn(name=name, codes=codes, labels=column.levels.values, numbers=None, fitted=column)


def constant_within(owner: Array, codes: Array, count: int) -> tuple[Array, int | None]:
    """Each owner's value, or -1 if it has none; and a row that differs from another of its owner's, if any."""
    rows = np.flatnonzero((owner >= 0) & (codes >= 0))
    of_owner = np.full(count, -1)
    of_owner[owner[rows[::-1]]] = codes[rows[::-1]]
    differing = rows[of_owner[owner[rows]] != codes[rows]]
    return of_owner, int(differing[0]) if len(differing) else None
