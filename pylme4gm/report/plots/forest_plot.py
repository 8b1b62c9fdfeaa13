"""Contrasts with their intervals, as a forest plot."""

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pylme4gm.means.results import Contrasts
from pylme4gm.report.plots.style import COLOURS, MOST_TICKS, set_title, wrap
from pylme4gm.report.text import contrast_wording
from pylme4gm.report.text.plain_tables import label_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def contrast_labels(result: Contrasts, columns: list[str] | None = None) -> tuple[list[str], str]:
    """A label for each row, from these `by` columns or from all, and the comparison if all rows share it."""
    others = [name for name in result.means.by if name != result.factor] if columns is None else columns
    pairs = [" vs ".join(pair) for pair in label_cells(result.table, [result.factor, "reference"])]
    if result.weights is not None and not contrast_wording.is_comparison(result):
        pairs = [contrast_wording.weighted_name(result)] * len(pairs)
    shared = pairs[0] if len(result.means.by) > 1 and len(set(pairs)) == 1 else ""
    labels = []
    for within, pair in zip(label_cells(result.table, others), pairs, strict=True):
        named = zip(others, within, strict=True)
        place = ", ".join(value if name.casefold() in value.casefold() else f"{name} {value}" for name, value in named)
        labels.append(wrap(": ".join(filter(None, [place, "" if shared else pair])), 48))
    return labels, shared


def size(result: Contrasts) -> tuple[float, float]:
    """The width and height, in inches."""
    lines = max(label.count("\n") + 1 for label in contrast_labels(result)[0])
    return 9, 2 + min(len(result.table), 2 * MOST_TICKS) * (0.15 + 0.17 * lines)


def measure_label(result: Contrasts, comparison: str) -> str:
    """The label of the contrasts' axis."""
    name = result.measure.replace("_", " ").capitalize() + " (log scale)" * (result.measure != "difference")
    return f"{name}\n{wrap(comparison, 64)}".strip()


def set_log_scale(ax: "Axes", which: Literal["x", "y"]) -> None:
    """Put an axis on the log scale, with ticks at plain numbers."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    steps = (1,) if high / low > 300 else (1, 2, 5)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if high / low > 5 else ticker.MaxNLocator(6))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def draw_intervals(ax: "Axes", measure: str, estimate: Any, low: Any, high: Any) -> None:
    """Draw each estimate with its interval on a row of its own, and a dashed line at no effect."""
    y, is_ratio = np.arange(len(estimate)), measure != "difference"
    ax.hlines(y, low, high, color=COLOURS[0], linewidth=1.6)
    ax.plot(np.where(is_ratio & (estimate <= 0), np.nan, estimate), y, "s", color=COLOURS[0])
    ax.axvline(int(is_ratio), color="0.4", linewidth=0.8, linestyle="--")
    ax.grid(axis="x", color="0.92")
    if is_ratio:
        set_log_scale(ax, "x")


def draw(result: Contrasts, ax: "Axes") -> None:
    """Draw each contrast beside its label."""
    table, y = result.table, np.arange(len(result.table))
    draw_intervals(ax, result.measure, table["estimate"], table["conf_low"], table["conf_high"])
    step = math.ceil(len(y) / (2 * MOST_TICKS))
    labels, shared = contrast_labels(result)
    ax.set_yticks(y[::step], labels[::step])
    ax.set(xlabel=measure_label(result, shared), ylim=(len(y) - 0.4, -0.6))
    set_title(ax, wrap(result.title, 56))
