"""Several contrasts as one forest plot, with each row's counts, estimate and interval beside it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError
from pylme4gm.means.results import Contrasts
from pylme4gm.report.plots.forest_plot import draw_intervals
from pylme4gm.report.plots.style import set_title, wrap
from pylme4gm.report.text import contrast_wording, wording
from pylme4gm.report.text.decimals import decimals_for
from pylme4gm.report.text.plain_tables import label_cells
from pylme4gm.rounding import fixed, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 150
_COLUMN_PLACES = (40, 132, 252)  # the centres of the text columns, in points to the right of the axes


@dataclass(frozen=True)
class Forest:
    """Contrasts of one measure, to be drawn one under another."""

    results: tuple[Contrasts, ...]

    def __post_init__(self) -> None:
        if not self.results:
            raise DataError("There is nothing to plot. Give one result of contrast(), or several.")
        for result in self.results:
            if not isinstance(result, Contrasts):
                raise DataError(
                    f"A forest plot is of contrasts, and this is a {type(result).__name__}. Use contrast()."
                )
        if len(axes := {_axis_name(result) for result in self.results}) != 1:
            raise DataError(
                f"A forest plot has one axis, but the results need {sorted(axes)}. Give it those of one kind."
            )
        if (count := sum(len(result.table) for result in self.results)) > _MOST_ROWS:
            raise DataError(
                f"That is {count:,} rows, and a forest plot takes {_MOST_ROWS}. Choose a period with average()."
            )

    @property
    def title(self) -> str:
        titles = {result.title for result in self.results}
        return titles.pop() if len(titles) == 1 else _axis_name(self.results[0])


class _Line(NamedTuple):
    """A heading, which has no numbers, or a comparison."""

    label: str
    texts: tuple[str, ...] = ()
    numbers: tuple[float, ...] = (math.nan,) * 3


def _axis_name(result: Contrasts) -> str:
    name = contrast_wording.measure_name(result)
    if result.measure == "difference":
        name += f" in {wording.quantity(result.means).replace('percentage', 'probability', 1)}"
    return f"{name} ({wording.interval_name(result)})"


def _counts(result: Contrasts) -> list[tuple[str, str]]:
    """For each comparison, the subjects and the events of the level and of its reference."""
    means, others = result.means, [name for name in result.means.by if name != result.factor]
    table, events = means.table, np.rint(wording.details(means).events).astype(int)
    subjects = [f"{count:,}" for count in table["subjects" if "subjects" in table else "n"]]
    seen = [
        f"{count:,}/{n:,}" if means.family == "binomial" else f"{count:,}"
        for count, n in zip(events, table["n"], strict=True)
    ]
    row_of = {tuple(key): row for row, key in enumerate(label_cells(table, [*others, result.factor]))}
    counts = []
    for *within, level, reference in label_cells(result.table, [*others, result.factor, "reference"]):
        rows = [] if result.weights else [row_of[(*within, level)], row_of[(*within, reference)]]
        counts.append((" vs ".join(subjects[row] for row in rows), " vs ".join(seen[row] for row in rows)))
    return counts


def _row_labels(result: Contrasts) -> list[dict[str, str]]:
    """The parts of each row's label: its comparison, and its value of each other column."""
    others, labels = [name for name in result.means.by if name != result.factor], []
    for row in result.table.astype(object).to_dict("records"):
        parts = {name: label_text(row[name]) for name in others}
        parts = {name: text if len(text) > 2 or text.isalpha() else f"{name} {text}" for name, text in parts.items()}
        labels.append(parts | {"": f"{label_text(row[result.factor])} vs {label_text(row['reference'])}"})
    return labels


def _lines(forest: Forest) -> tuple[list[_Line], list[str]]:
    """The lines from the top, and the label parts that all share."""
    labels = [_row_labels(result) for result in forest.results]
    first, everyone = labels[0][0], [parts for by_result in labels for parts in by_result]
    shared = {name: text for name, text in first.items() if all(parts.get(name) == text for parts in everyone)}
    errors = np.concatenate([result.table["std_error"] for result in forest.results])
    decimals = 2 if forest.results[0].measure != "difference" else decimals_for(errors)
    assumptions = [
        wording.assumption(result.means) if wording.details(result.means).trial else "" for result in forest.results
    ]
    lines = []
    for result, row_labels, assumption in zip(forest.results, labels, assumptions, strict=True):
        trial = wording.details(result.means).trial
        names = trial.subgroups if trial else [name for name in result.means.by if name != result.factor]
        heading = " and ".join(wording.label(result.means, name) for name in names) or "All subjects"
        if (tests := contrast_wording.interaction_table(result)) is not None and len(tests) == 1:
            heading += f" (interaction p {p_text(tests['p_value'].iloc[0]) or 'NE'})"
        lines.append(_Line(f"{heading}, {assumption}" if len(set(assumptions)) > 1 else heading))
        rows = result.table[["estimate", "conf_low", "conf_high"]].to_numpy()
        for parts, row, count in zip(row_labels, rows, _counts(result), strict=True):
            estimate, low, high = ("NE" if not math.isfinite(value) else fixed(value, decimals) for value in row)
            label = ", ".join(text for name, text in parts.items() if name not in shared) or "Overall"
            lines.append(_Line(label, (*count, f"{estimate} ({low}, {high})"), tuple(row)))
    return lines, list(shared.values())


def size(forest: Forest) -> tuple[float, float]:
    """The width and height, in inches."""
    return 12, 1.9 + 0.24 * len(_lines(forest)[0])


def draw(forest: Forest, ax: "Axes") -> None:
    """Draw each result under its heading, with a dashed line at no effect."""
    (lines, shared), first = _lines(forest), forest.results[0]
    y, (estimate, low, high) = np.arange(len(lines)), np.array([line.numbers for line in lines]).T
    draw_intervals(ax, first.measure, estimate, low, high)
    ax.set_yticks(y, [wrap(line.label, 60, 1) for line in lines])
    for tick, line in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("normal" if line.texts else "bold")
    headings = (
        "Subjects" if wording.details(first.means).trial else "Rows",
        "Events seen",
        f"Estimate ({wording.interval_name(first.means)})",
    )
    style: dict[str, Any] = {
        "xycoords": ("axes fraction", "data"),
        "textcoords": "offset points",
        "ha": "center",
        "va": "center",
    }
    for place, texts in enumerate([headings, *(line.texts for line in lines[1:])]):
        for text, offset in zip(texts, _COLUMN_PLACES, strict=False):
            ax.annotate(text, (1, place), (offset, 0), fontweight="normal" if place else "bold", **style)
    ax.set(xlabel=f"{_axis_name(first)}\n{wrap(', '.join(shared), 70)}".strip(), ylim=(len(lines) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0)
    set_title(ax, wrap(forest.title, 80))
