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


def _positions(table: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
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


def draw(means: GroupMeans, ax: "Axes") -> None:
    table = means.table
    along, across = _axes_of(means)
    place, ticks = _positions(table, along)
    series, names = _positions(table, across)
    gap = min(0.16, 0.7 / len(names))
    handles = []
    for k in range(len(names)):
        rows = np.flatnonzero(series == k)
        rows = rows[np.argsort(place[rows])]
        own, x, look = table.iloc[rows], place[rows] + gap * (k - (len(names) - 1) / 2), series_style(k)
        ax.vlines(x, own["conf_low"], own["conf_high"], color=look["color"], linewidth=1.6)
        handles += ax.plot(x, own["estimate"], linestyle="-" if across else "", linewidth=0.8, **look)
        ax.plot(x + gap * 0.35, own["observed"], "x", color=look["color"], markersize=5)
    handles += ax.plot([], [], "x", color="0.3", markersize=5)
    labels = [wrap(name, 26) for name in names] if across else ["estimate"]
    legend_title = wrap(", ".join(wording.label(means, name) for name in across), 26)
    add_legend(ax, handles, [*labels, "observed"], title=legend_title, alignment="left")
    step = math.ceil(len(ticks) / MOST_TICKS)
    room = max(5, 72 * step // len(ticks))
    slanted = any(len(word) > room for tick in ticks for word in tick.split()) or max(map(len, ticks)) > 3 * room
    turn: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    ax.set_xticks(
        range(0, len(ticks), step),
        [wrap(tick, 30, 2) if slanted else wrap(tick, room) for tick in ticks[::step]],
        **turn,
    )
    quantity = (
        "Probability"
        if means.family == "binomial"
        else "Mean count"
        if means.per is None
        else wrap(f"Rate per {wording.exposure_text(means)}", 55)
    )
    ax.set(
        xlabel=wrap(", ".join(wording.label(means, name) for name in along), 70),
        ylabel=quantity,
        xlim=(-0.5, len(ticks) - 0.5),
    )
    set_title(ax, wrap(means.title, 72))
    ax.grid(axis="y", color="0.92")
