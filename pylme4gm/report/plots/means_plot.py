"""Group means with their intervals, beside the observed means."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pylme4gm.data.columns import typed_column
from pylme4gm.means.results import GroupMeans
from pylme4gm.report.plots.style import MOST_TICKS, add_legend, series_style, set_title, wrap
from pylme4gm.report.text import wording
from pylme4gm.report.text.plain_tables import label_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def positions(table: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the combinations of these columns, and their labels."""
    codes = [typed_column(name, table[name]).levels.codes for name in names] or [np.zeros(len(table), int)]
    _, first, place = np.unique(np.column_stack(codes), axis=0, return_index=True, return_inverse=True)
    labels = label_cells(table, names)
    return place.ravel(), [", ".join(labels[row]) or "all rows" for row in first]


def _axes_of(means: GroupMeans) -> tuple[list[str], list[str]]:
    """The columns along the axis and in the legend. The one with most levels, usually the visit, is the axis."""
    candidates = [name for name in means.by if name != means.standardize] or list(means.by)
    along = [max(reversed(candidates), key=lambda name: means.table[name].nunique())] if candidates else []
    return along, [name for name in means.by if name not in along]


def size(means: GroupMeans) -> tuple[float, float]:
    """The width and height, in inches."""
    return 9, 5


def quantity_label(means: GroupMeans) -> str:
    """The label of the means' axis."""
    if means.family == "binomial":
        return "Probability"
    return "Mean count" if means.per is None else wrap(f"Rate per {wording.exposure_text(means)}", 55)


def _set_ticks(ax: "Axes", ticks: list[str]) -> None:
    """Label the x axis, leaving ticks out if they are many and slanting them if they are long."""
    step = math.ceil(len(ticks) / MOST_TICKS)
    room = max(5, 72 * step // len(ticks))
    slanted = any(len(word) > room for tick in ticks for word in tick.split()) or max(map(len, ticks)) > 3 * room
    rotation: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    labels = [wrap(tick, 30, 2) if slanted else wrap(tick, room) for tick in ticks[::step]]
    ax.set_xticks(range(0, len(ticks), step), labels, **rotation)


def draw(means: GroupMeans, ax: "Axes") -> None:
    """Draw each mean with its interval, and the observed mean as a cross beside it."""
    on_axis, in_legend = _axes_of(means)
    place, ticks = positions(means.table, on_axis)
    series, series_names = positions(means.table, in_legend)
    gap = min(0.16, 0.7 / len(series_names))
    handles = []
    for k in range(len(series_names)):
        rows = np.flatnonzero(series == k)
        rows = rows[np.argsort(place[rows])]
        points, x, style = (
            means.table.iloc[rows],
            place[rows] + gap * (k - (len(series_names) - 1) / 2),
            series_style(k),
        )
        ax.vlines(x, points["conf_low"], points["conf_high"], color=style["color"], linewidth=1.6)
        handles += ax.plot(x, points["estimate"], linestyle="-" if in_legend else "", linewidth=0.8, **style)
        ax.plot(x + gap * 0.35, points["observed"], "x", color=style["color"], markersize=5)
    handles += ax.plot([], [], "x", color="0.3", markersize=5)
    labels = [wrap(name, 26) for name in series_names] if in_legend else ["estimate"]
    axis_title, legend_title = (", ".join(wording.label(means, name) for name in by) for by in (on_axis, in_legend))
    add_legend(ax, handles, [*labels, "observed"], title=wrap(legend_title, 26), alignment="left")
    _set_ticks(ax, ticks)
    ax.set(xlabel=wrap(axis_title, 70), ylabel=quantity_label(means), xlim=(-0.5, len(ticks) - 0.5))
    set_title(ax, wrap(means.title, 72))
    ax.grid(axis="y", color="0.92")
