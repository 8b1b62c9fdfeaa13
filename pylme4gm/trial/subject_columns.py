"""Columns that describe a subject, such as a subgroup or a reason for leaving, from the data or the population."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.adam import companion_order
from pylme4gm.data.columns import Column, check_labels, label_text, typed_column
from pylme4gm.errors import DataError
from pylme4gm.notices import add_warning
from pylme4gm.trial.known_rows import KnownRows
from pylme4gm.trial.subjects import by_subject
from pylme4gm.trial.target_rows import TargetRows


@dataclass(frozen=True, kw_only=True)
class SubjectColumn:
    """A column that is constant within a subject, over M target rows."""

    name: str
    codes: Array
    """(M,) -1 where the subject has no value."""
    labels: list[Any]
    """The values that occur, in order."""
    has_own_order: bool
    """Whether that is the order of categories or of a numeric companion, and not the sorted one."""

    @property
    def texts(self) -> list[str]:
        return [label_text(label) for label in self.labels]

    def series(self, codes: Array) -> pd.Series:
        """The labels of these codes, as a Categorical if they have an order of their own."""
        if self.has_own_order:
            return pd.Series(pd.Categorical.from_codes(codes, pd.Index(self.labels), ordered=True))
        return pd.Series([self.labels[code] for code in codes])

    def as_column(self) -> Column:
        """A row for each label."""
        return typed_column(self.name, self.series(np.arange(len(self.labels))))


def _own_order(known: KnownRows, name: str, texts: list[str]) -> list[str] | None:
    """The order that a table's categories or numeric companion give to all these labels, if any does."""
    for table in (known.fit.data, known.population):
        if table is not None and name in table.columns:
            column = typed_column(name, table[name])
            is_category = column.kind == "category"
            order = [*map(label_text, column.values.cat.categories)] if is_category else companion_order(table, name)
            if order and set(texts) <= set(order):
                return order
    return None


def subject_column(known: KnownRows, targets: TargetRows, name: str, asked_by: str) -> SubjectColumn:
    """The column for the grid's subjects. One that changes within a subject is refused."""
    values = known.column(name, asked_by)
    of_subject, change = by_subject(known, targets.subjects, values)
    if change:
        raise DataError(f"{asked_by} needs one value for each subject, but {change}. Give each subject one.")
    codes = of_subject[targets.subject]
    used = np.unique(codes[codes >= 0])
    labels = [values.labels[code] for code in used]
    texts = [label_text(label) for label in labels]
    own_order = _own_order(known, name, texts)
    if own_order is None:
        ranks = typed_column(name, pd.Series(labels, dtype=object)).levels.codes
    else:
        ranks = np.array([own_order.index(text) for text in texts], dtype=np.intp)
    order, place = np.argsort(ranks), np.full(len(values.labels) + 1, -1)
    place[used[order]] = np.arange(len(used))
    column = SubjectColumn(
        name=name, codes=place[codes], labels=[labels[k] for k in order], has_own_order=own_order is not None
    )
    add_warning(*check_labels(column.as_column()))
    return column
