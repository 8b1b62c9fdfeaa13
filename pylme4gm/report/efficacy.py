"""Results laid out as an efficacy table: arms across, and a block of rows for each visit. All of it is plain text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.data.adam import companion_order
from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError
from pylme4gm.means.results import SCENARIO_NAMES, Contrasts, GroupMeans
from pylme4gm.model.summary import p_text
from pylme4gm.report import wording
from pylme4gm.report.formats import decimals_for, label_cells
from pylme4gm.report.wording import details, label
from pylme4gm.trial.tipping import TippingPoint

Result = GroupMeans | Contrasts | TippingPoint
_MOST_COLUMNS = 8  # more levels than this go down the page
_ALL = "All"


@dataclass
class Block:
    """Rows under a heading, such as a visit. `section` heads the first block of an analysis."""

    section: str
    heading: str
    rows: list[list[str]] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class EfficacyTable:
    stub: str
    """What the columns are levels of."""
    columns: list[tuple[str, int]]
    """Each arm, with its N."""
    blocks: list[Block]
    notes: list[tuple[str, str]]
    """Footnotes, each with its topic."""


def _analyses(results: Sequence[Result]) -> list[tuple[GroupMeans, list[Contrasts]]]:
    found: dict[int, tuple[GroupMeans, list[Contrasts]]] = {}
    for result in results:
        if not isinstance(result, Result):
            raise DataError(f"A result is a {type(result).__name__}. Give means, contrasts or a tipping point.")
        if not isinstance(result, TippingPoint):
            means = result.means if isinstance(result, Contrasts) else result
            found.setdefault(id(means), (means, []))[1].extend([result] if isinstance(result, Contrasts) else [])
    if not found:
        raise DataError("A report needs a result of trial_means(), marginal_means() or another mean, or its contrast.")
    return list(found.values())


def _levels(means: GroupMeans, name: str) -> list[str]:
    own = list(dict.fromkeys(map(label_text, means.table[name])))
    data = details(means).data
    return [text for text in (name in data.columns and companion_order(data, name)) or own if text in own]


def _arm_column(means: GroupMeans, contrasts: list[Contrasts]) -> str | None:
    named = [means.standardize, *(each.factor for each in contrasts), *means.by]
    arm = next(filter(None, named), None)
    return arm if arm and (len(_levels(means, arm)) <= _MOST_COLUMNS or details(means).trial) else None


def _subjects(means: GroupMeans, arm: str | None, level: str) -> int:
    about = details(means)
    if about.trial is not None and arm is not None:
        return about.trial.subjects[level]
    own = np.array(
        [arm is None or label_text(value) == level for value in (means.table[arm] if arm else means.table.index)]
    )
    return len(np.unique(about.subjects[(about.index >= 0) & own[about.index]]))


def _with_limits(row: Any, scale: float, decimals: int) -> str:
    def shown(value: float) -> str:
        text = f"{scale * value:.{decimals}f}" if abs(value) < 1e6 else f"{scale * value:.3g}"
        return "NE" if math.isnan(value) else text.removeprefix("-") if float(text) == 0 else text

    return shown(row["estimate"]) + (
        "" if math.isnan(row["estimate"]) else f" ({shown(row['conf_low'])}, {shown(row['conf_high'])})"
    )


def _scale(means: GroupMeans) -> tuple[float, int]:
    """Probabilities are shown as percentages."""
    decimals = decimals_for(means.table["std_error"])
    return (100, max(1, decimals - 2)) if means.family == "binomial" else (1, decimals)


def _observed(means: GroupMeans, k: int) -> dict[str, str]:
    about, row = details(means), means.table.iloc[k]
    events, n = round(about.events[k]), int(row["n"])
    if means.family == "binomial":
        return {"Observed, n/N (%)": f"{events}/{n}" + (f" ({100 * events / n:.1f})" if n else "")}
    found = {"Subjects observed": str(row["seen"])} if about.trial else {"Observations": str(n)}
    found["Events"] = str(events)
    if about.exposure is not None:
        found[f"Exposure ({wording.labelled(means, about.exposure_name or '')})"] = f"{about.exposure[k]:.1f}"
    crude = "Observed mean count" if means.per is None else f"Observed {wording.quantity(means)}"
    return found | {crude: "NE" if math.isnan(row["observed"]) else f"{row['observed']:.{_scale(means)[1]}f}"}


def _comparison(result: Contrasts, row: Any, in_column: bool) -> dict[str, str]:
    means, difference = result.means, result.measure == "difference"
    scale, decimals = _scale(means) if difference else (1, min(decimals_for(result.table["std_error"]), 4))
    name = {"difference": "Difference", "odds_ratio": "Odds ratio"}.get(result.measure) or (
        "Risk ratio" if means.family == "binomial" else "Rate ratio"
    )
    pair = (
        f"vs {label_text(row['reference'])}"
        if in_column
        else f"{label_text(row[result.factor])} vs {label_text(row['reference'])}"
    )
    unit = ", percentage points" if difference and means.family == "binomial" else ""
    sided = "p-value" if result.alternative == "two-sided" else "One-sided p-value"
    margin = "" if result.margin is None else f", margin {scale * result.margin:g}"
    # The second key holds the first, so that the p-values of different comparisons keep their own rows.
    first = f"{name} {pair}{unit} ({wording.interval_name(means)})"
    return {first: _with_limits(row, scale, decimals), f"{sided}{margin}\0{first}": p_text(row["p_value"]) or "NE"}


def _heading(means: GroupMeans, names: list[str], values: Sequence[str]) -> str:
    """A label such as "Week 8" speaks for itself; a bare number needs its variable."""
    alone = len(names) == 1 and any(character.isalpha() for character in values[0]) and len(values[0]) > 2
    return (
        values[0]
        if alone
        else ", ".join(f"{label(means, name)} {value}" for name, value in zip(names, values, strict=True))
    )


def _blocks(
    means: GroupMeans, contrasts: list[Contrasts], arm: str | None, arms: list[str], counts: bool
) -> list[Block]:
    others = [name for name in means.by if name != arm]
    orders = [_levels(means, name) for name in others]
    cells: dict[tuple[str, ...], dict[str, dict[str, str]]] = {}

    def put(key: Sequence[str], column: str, values: dict[str, str]) -> None:
        for name, text in values.items():
            cells.setdefault(tuple(key), {}).setdefault(name, {})[column] = text

    for k, key in enumerate(label_cells(means.table, others)):
        column = label_text(means.table[arm].iloc[k]) if arm else _ALL
        estimate = {
            f"{wording.mean_name(means)} ({wording.interval_name(means)})": _with_limits(
                means.table.iloc[k], *_scale(means)
            )
        }
        put(key, column, (_observed(means, k) if counts else {}) | estimate)
    extra: list[Block] = []
    for result in contrasts:
        table: pd.DataFrame = result.table.astype(object)
        if result.factor == arm:
            for key, (_, row) in zip(label_cells(table, others), table.iterrows(), strict=True):
                own = result.weights is None
                put(key, label_text(row[arm]) if own else arms[-1], _comparison(result, row, own))
            continue
        within = [name for name in others if name != result.factor]
        found: dict[str, dict[str, dict[str, str]]] = {}
        for key, (_, row) in zip(label_cells(table, within), table.iterrows(), strict=True):
            heading = ", ".join(
                filter(None, [f"Between levels of {label(means, result.factor)}", _heading(means, within, key)])
            )
            for name, text in _comparison(result, row, False).items():
                found.setdefault(heading, {}).setdefault(name, {})[label_text(row[arm]) if arm else _ALL] = text
        extra += [_block(heading, rows, arms) for heading, rows in found.items()]
    keys = sorted(cells, key=lambda key: [order.index(value) for order, value in zip(orders, key, strict=True)])
    return [*(_block(_heading(means, others, key), cells[key], arms) for key in keys), *extra]


def _block(heading: str, rows: dict[str, dict[str, str]], arms: list[str]) -> Block:
    return Block(
        "", heading, [[name.partition("\0")[0], *(own.get(arm, "") for arm in arms)] for name, own in rows.items()]
    )


def _section(means: GroupMeans, first: GroupMeans) -> str:
    trial, main = details(means).trial, details(first).trial
    if trial is None:
        name = wording.mean_name(means)
    else:
        name = "model alone" if trial.estimator == "model" else SCENARIO_NAMES[trial.missing]
        name += "".join(f", shift of {value:+g} in {arm}" for arm, value in trial.delta.items())
    if wording.outcome(means) != wording.outcome(first):
        return f"{wording.outcome(means)}: {name}"
    name += ", another model" * (details(means).formula != details(first).formula)
    return (
        f"{'Primary' if means is first else 'Sensitivity'} analysis: {name}"
        if trial and main
        else name[0].upper() + name[1:]
    )


def _tipping_block(results: list[TippingPoint], arms: list[str], means: GroupMeans) -> list[Block]:
    found: dict[str, dict[str, dict[str, str]]] = {}
    for each in results:
        if each.active not in arms:
            raise DataError(f"The tipping point is for {each.active!r}, which is no arm of the other results.")
        deltas = each.table["delta"]
        text = (
            f"none from {min(deltas.min(), 0):g} to {max(deltas.max(), 0):g}"
            if math.isnan(each.delta)
            else f"{each.delta:.2f}"
        )
        heading = "" if each.at is None else _heading(means, [str(each.visit)], [each.at])
        change = "loses" if each.significant else "gains"
        name = f"Shift at which the {each.measure.replace('_', ' ')} vs {each.reference} {change} significance"
        found.setdefault(heading, {}).setdefault(name, {})[each.active] = text
    blocks = [_block(heading, rows, arms) for heading, rows in found.items()]
    for block in blocks[:1]:
        block.section = "Sensitivity analysis: tipping point"
    return blocks


def _notes(
    analyses: list[tuple[GroupMeans, list[Contrasts]]], sections: list[str], population: str | None
) -> list[tuple[str, str]]:
    """A sentence that only some analyses share names them."""
    topics: dict[str, dict[str, list[str]]] = {}
    for (means, contrasts), section in zip(analyses, sections, strict=True):
        said = [
            ("Estimand", wording.estimand(means)),
            ("Population", wording.population(means, population)),
            ("Model", wording.model(means)),
            ("Missing data", wording.missing_data(means)),
            ("Intervals", wording.intervals(means)),
            *(("Comparisons", wording.comparisons(each)) for each in contrasts),
        ]
        for topic, text in said:
            topics.setdefault(topic, {}).setdefault(text, []).append(section.rpartition("analysis: ")[2])
    return [
        (
            topic
            if len(texts) == 1 or len(set(owners)) == len(set(sections))
            else f"{topic} ({'; '.join(dict.fromkeys(owners))})",
            text,
        )
        for topic, texts in topics.items()
        for text, owners in texts.items()
    ]


def efficacy_table(results: Sequence[Result], population: str | None) -> EfficacyTable:
    analyses = _analyses(results)
    first = analyses[0][0]
    arm = _arm_column(*analyses[0])
    arms = _levels(first, arm) if arm else [_ALL]
    blocks, sections = [], [_section(means, first) for means, _ in analyses]
    columns = [(level, _subjects(first, arm, level)) for level in arms]
    for (means, contrasts), section in zip(analyses, sections, strict=True):
        if arm is not None and (arm not in means.by or not set(_levels(means, arm)) <= set(arms)):
            raise DataError(f"Not all of the results are for the same levels of {arm!r}. Give each its own report.")
        same = (
            means is not first and means.by == first.by and np.array_equal(details(means).events, details(first).events)
        )
        own = _blocks(means, contrasts, arm, arms, counts=not same)
        sizes = [_subjects(means, arm, level) if arm is None or level in _levels(means, arm) else 0 for level in arms]
        if sizes != [size for _, size in columns]:
            own.insert(0, Block("", "", [["N in this analysis", *map(str, sizes)]]))
        own[0].section = section if len(analyses) > 1 else ""
        blocks += own
    tipping, notes = (
        [each for each in results if isinstance(each, TippingPoint)],
        _notes(analyses, sections, population),
    )
    blocks += _tipping_block(tipping, arms, first)
    if tipping:
        start = " or ".join(dict.fromkeys(SCENARIO_NAMES[each.missing] for each in tipping))
        notes.append((
            "Tipping point",
            f"Starting from {start}, the predictions after dropout in that arm are shifted on the {tipping[0].link} "
            "scale, with the reference arm unshifted, until the interval starts or ceases to exclude the null value.",
        ))  # fmt: skip
    if any("NE" in cell for block in blocks for row in block.rows for cell in row[1:]):
        notes.append(("NE", "Not estimable; see the warnings."))
    return EfficacyTable(stub=label(first, arm) if arm else "", columns=columns, blocks=blocks, notes=notes)
