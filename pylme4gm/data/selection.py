"""Choosing an analysis's rows: conditions, the join with a table of subjects, and the count at each step."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.data.adam import with_companion_order
from pylme4gm.data.columns import Column, label_text, spelling
from pylme4gm.data.condition import Condition, select
from pylme4gm.data.frames import SOURCE, find_column
from pylme4gm.errors import DataError, listing, warn


@dataclass
class Steps:
    """What was kept at each step, in words."""

    subject: str | None
    lines: list[str] = field(default_factory=list)

    def add(self, what: str, frame: pd.DataFrame, remark: str = "", rows: bool = True) -> None:
        counts = [f"{len(frame):,} rows" if rows else f"{len(frame):,} subjects"]
        if rows and self.subject in frame.columns:
            counts.append(f"{len(find_column(frame, str(self.subject), '--subject').levels.values):,} subjects")
        self.lines.append(f"{what}: {', '.join(counts)}{remark}")

    def where(self, frame: pd.DataFrame, condition: Condition | None, what: str, rows: bool = True) -> pd.DataFrame:
        """The rows that meet the condition, which are counted as a step."""
        if condition is None:
            return frame
        kept, unknown, notes = select(frame, condition)
        warn(notes)
        frame, source = frame.iloc[np.flatnonzero(kept)].copy(), frame.attrs.get(SOURCE, {})
        frame.attrs[SOURCE] = {**source, "where": condition.text, "notes": [*source.get("notes", ()), *notes]}
        remark = f" (the condition is missing in {unknown:,} others)" if unknown else ""
        self.add(f"{what} where {condition.text}", frame, remark, rows)
        return frame


def _places(subjects: Column, listed: Column) -> Array:
    """Each row's place in the population, or -1."""
    if listed.missing.any():
        raise DataError(f"In --population, the {listed.where(int(np.argmax(listed.missing)))} has no {listed.name!r}.")
    counts = np.bincount(listed.levels.codes)
    if (counts > 1).any():
        raise DataError(
            f"--population has {counts.max()} rows for {listed.name!r} {listed.levels.texts[int(counts.argmax())]!r}. "
            "Give a table with one row for each subject."
        )
    key = label_text if (subjects.kind == "number") == (listed.kind == "number") else spelling
    rows = dict(zip(map(key, listed.levels.values), np.argsort(listed.levels.codes).tolist(), strict=True))
    return np.array([*(rows.get(key(label), -1) for label in subjects.levels.values), -1])[subjects.levels.codes]


def _disagreement(observed: Column, listed: Column) -> Array:
    """Marks the rows where the two columns differ. A missing value contradicts nothing."""
    known = ~observed.missing & ~listed.missing
    if observed.kind == listed.kind and observed.kind in ("number", "date"):
        return known & ~np.isclose(observed.numbers, listed.numbers, rtol=1e-9, atol=0)
    key = label_text if (observed.kind == "number") == (listed.kind == "number") else spelling
    in_data, in_population = (
        np.array([*map(key, column.levels.values), ""], object)[column.levels.codes] for column in (observed, listed)
    )
    return known & (in_data != in_population)


def _check_agreement(data: pd.DataFrame, population: pd.DataFrame, places: Array, subject: Column) -> None:
    rows = np.flatnonzero(places >= 0)
    for name in data.columns.intersection(population.columns):
        observed = find_column(data, name, "The data").take(rows)
        listed = find_column(population, name, "--population").take(places[rows])
        if (differs := _disagreement(observed, listed)).any():
            row = int(np.argmax(differs))
            raise DataError(
                f"Column {name!r} is {label_text(observed.values.iloc[row])!r} in the data but "
                f"{label_text(listed.values.iloc[row])!r} in --population, for {subject.name!r} "
                f"{label_text(subject.values.iloc[rows[row]])!r} ({differs.sum():,} rows differ). A column in both "
                "tables must agree: correct it, or rename it in one."
            )


def _with_population_columns(
    data: pd.DataFrame, population: pd.DataFrame, places: Array, names: list[str]
) -> pd.DataFrame:
    """The data, with the population's values for the columns that they lack or have left empty."""
    data, population_source = data.copy(deep=False), population.attrs.get(SOURCE, {})
    for name in population.columns.intersection([name + end for name in names for end in ("", "N")]):
        values = pd.Series(population[name].array.take(places, allow_fill=True), data.index)
        if name not in data.columns:
            data[name] = values
        elif (gaps := data[name].isna() & values.notna()).any():
            data[name] = data[name].astype(object).mask(gaps, values).infer_objects()
    source = data.attrs.get(SOURCE, {})
    data.attrs[SOURCE] = {
        **source,
        "labels": {**population_source.get("labels", {}), **source.get("labels", {})},
        "notes": [*source.get("notes", ()), *population_source.get("notes", ())],
    }
    return data


def _subset_warnings(data: pd.DataFrame, population: pd.DataFrame, where: Condition | None) -> list[str]:
    """A warning for each column of the population by which --where dropped subjects' rows, but not the subjects."""
    messages = []
    for name in (name for name in (where.columns if where else ()) if name in population.columns):
        kept, listed = (find_column(table, name, "--where").levels.texts for table in (data, population))
        if lost := [text for text in listed if text not in set(kept)]:
            messages.append(
                f"--where left no rows with {name} {listing(lost)}, but those subjects are still in the population, so "
                "all their responses are filled in. To leave them out, put the condition in --population-where."
            )
    return messages


def join_population(
    data: pd.DataFrame,
    population: pd.DataFrame,
    needed: list[str],
    conditions: tuple[Condition | None, Condition | None],
    steps: Steps,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The selected rows of the selected subjects, with the columns that the population lends; and those subjects."""
    name = str(steps.subject)

    def places(rows: pd.DataFrame, listed: pd.DataFrame) -> Array:
        return _places(find_column(rows, name, "--subject"), find_column(listed, name, "--subject, for --population,"))

    population = with_companion_order(population, needed)
    data = steps.where(
        _with_population_columns(data, population, places(data, population), needed), conditions[0], "Rows"
    )
    subject, positions = find_column(data, name, "--subject"), places(data, population)
    _check_agreement(data, population, positions, subject)
    if (positions < 0).all():
        raise DataError(f"No value of {name!r} in the data ({listing(subject.levels.texts, 3)}) is in --population.")
    if (positions < 0).any():
        absent = subject.take(np.flatnonzero(positions < 0)).levels.texts
        warn(
            [
                f"{(positions < 0).sum():,} rows are of subjects that --population does not list, and are left out: "
                f"{listing(absent)}."
            ]
        )
    steps.add("Population table", population, rows=False)
    population = steps.where(population, conditions[1], "Population", rows=False)
    data = data.iloc[np.flatnonzero(places(data, population) >= 0)]
    steps.add("Rows of the population", data)
    warn(_subset_warnings(data, population, conditions[0]))
    return data, population
