"""Means or contrasts along a numeric column that `at` set, as lines with bands."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pylme4gm.means.results import Contrasts, GroupMeans
from pylme4gm.report.plots import forest_plot, means_plot
from pylme4gm.report.plots.style import add_legend, series_style, set_title, wrap
from pylme4gm.report.text import wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 12  # on a line


def _means_and_columns(result: GroupMeans | Contrasts) -> tuple[GroupMeans, list[str]]:
    """The means behind a result, and its `by` columns but for a compared factor."""
    if isinstance(result, GroupMeans):
        return result, list(result.by)
    return result.means, [name for name in result.means.by if name != result.factor]


def axis_column(result: GroupMeans | Contrasts) -> str | None:
    """The column to which `at` gave most numbers, or None if it gave none several."""
    means, names = _means_and_columns(result)
    at, table = means.details.at if means.details else {}, result.table
    numeric = [name for name in names if name in at and table[name].dtype.kind in "iuf" and table[name].nunique() > 1]
    return max(reversed(numeric), key=lambda name: table[name].nunique(), default=None)


def size(result: GroupMeans | Contrasts) -> tuple[float, float]:
    """The width and height, in inches."""
    return 9, 5


def draw(result: GroupMeans | Contrasts, ax: "Axes") -> None:
    """Draw a line with a band for each combination of the other columns, and for each comparison."""
    (means, names), along, table = _means_and_columns(result), str(axis_column(result)), result.table
    others = [name for name in names if name != along]
    if isinstance(result, GroupMeans):
        series, texts = means_plot.positions(table, others)
        labels, quantity = [wrap(text, 26) for text in texts], means_plot.quantity_label(means)
        legend_title = ", ".join(wording.label(means, name) for name in others)
    else:
        texts, shared = forest_plot.contrast_labels(result, others)
        curves = table.groupby([*others, result.factor, "reference"], sort=False, dropna=False, observed=True)
        series = curves.ngroup().to_numpy()
        labels, legend_title = [texts[row] for row in np.unique(series, return_index=True)[1]], ""
        quantity = forest_plot.measure_label(result, shared)
    lines: list[Any] = []
    for k in range(len(labels)):
        points, style = table[series == k].sort_values(along), series_style(k)
        x = points[along].to_numpy(dtype=float)
        ax.fill_between(x, points["conf_low"], points["conf_high"], color=style["color"], alpha=0.18, linewidth=0)
        lines += ax.plot(x, points["estimate"], markersize=4, markevery=math.ceil(len(x) / _MOST_MARKERS), **style)
    if isinstance(result, Contrasts):
        ax.axhline(int(result.measure != "difference"), color="0.4", linewidth=0.8, linestyle="--")
        if result.measure != "difference":
            forest_plot.set_log_scale(ax, "y")
    if others or len(lines) > 1:
        add_legend(ax, lines, labels, title=wrap(legend_title, 26), alignment="left")
    if table[along].dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=wrap(wording.label(means, along), 70), ylabel=quantity)
    set_title(ax, wrap(result.title, 72))
    ax.grid(axis="y", color="0.92")
