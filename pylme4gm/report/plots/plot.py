"""Plots of means, contrasts and tipping points, and saving any plot."""

import io
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from pylme4gm.data.columns import typed_column
from pylme4gm.errors import DataError, check_choice, require
from pylme4gm.means.results import Contrasts, GroupMeans, null_value
from pylme4gm.output import check_writable, whole_file
from pylme4gm.report.plots.study_plots import coverage_rows, draw_coverage, draw_power, has_power_curve
from pylme4gm.report.plots.style import COLOURS, style, wrap
from pylme4gm.report.text import wording
from pylme4gm.report.text.plain_tables import label_cells
from pylme4gm.rounding import fixed, significant
from pylme4gm.study.coverage_tables import Study
from pylme4gm.trial.tipping_point import TippingPoint, conclusions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    class FigureAxes(Axes):
        """Axes of a whole figure. To a type checker, those of `Axes` may be a subfigure, which cannot be saved."""

        @property
        def figure(self) -> Figure: ...


Result = GroupMeans | Contrasts | TippingPoint | Study

_MOST_TICKS = 40
_FILE_TYPES = (".png", ".svg", ".pdf")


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


def _draw_means(means: GroupMeans, ax: "Axes") -> None:
    table = means.table
    along, across = _axes_of(means)
    place, ticks = _positions(table, along)
    series, names = _positions(table, across)
    gap = min(0.16, 0.7 / len(names))
    handles = []
    for k in range(len(names)):
        rows = np.flatnonzero(series == k)
        rows = rows[np.argsort(place[rows])]
        own, x, look = table.iloc[rows], place[rows] + gap * (k - (len(names) - 1) / 2), style(k)
        ax.vlines(x, own["conf_low"], own["conf_high"], color=look["color"], linewidth=1.6)
        handles += ax.plot(x, own["estimate"], linestyle="-" if across else "", linewidth=0.8, **look)
        ax.plot(x + gap * 0.35, own["observed"], "x", color=look["color"], markersize=5)
    handles += ax.plot([], [], "x", color="0.3", markersize=5)
    labels = [wrap(name, 26) for name in names] if across else ["estimate"]
    ax.legend(
        handles,
        [*labels, "observed"],
        title=wrap(", ".join(wording.label(means, name) for name in across), 26),
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        alignment="left",
    )
    step = math.ceil(len(ticks) / _MOST_TICKS)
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
    ax.set_title(wrap(means.title, 72), loc="left", fontsize="medium")
    ax.grid(axis="y", color="0.92")


def _contrast_labels(result: Contrasts) -> tuple[list[str], str]:
    """A label for each row, and the comparison if all rows share it."""
    others = [name for name in result.means.by if name != result.factor]
    pairs = [" vs ".join(pair) for pair in label_cells(result.table, [result.factor, "reference"])]
    if result.weights is not None and not wording.is_comparison(result):
        pairs = [wording.weighted_name(result)] * len(pairs)
    shared = pairs[0] if others and len(set(pairs)) == 1 else ""
    labels = []
    for within, pair in zip(label_cells(result.table, others), pairs, strict=True):
        named = zip(others, within, strict=True)
        place = ", ".join(value if name.casefold() in value.casefold() else f"{name} {value}" for name, value in named)
        labels.append(wrap(": ".join(filter(None, [place, "" if shared else pair])), 48))
    return labels, shared


def _draw_contrasts(result: Contrasts, ax: "Axes") -> None:
    from matplotlib import ticker

    table, y = result.table, np.arange(len(result.table))
    ax.hlines(y, table["conf_low"], table["conf_high"], color=COLOURS[0], linewidth=1.6)
    ax.plot(table["estimate"], y, "s", color=COLOURS[0])
    ax.axvline(0 if result.measure == "difference" else 1, color="0.4", linewidth=0.8, linestyle="--")
    name = result.measure.replace("_", " ").capitalize()
    if result.measure != "difference":
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        steps = (1,) if high / low > 300 else (1, 2, 5)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if high / low > 5 else ticker.MaxNLocator(6))
        ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        name += " (log scale)"
    step = math.ceil(len(y) / (2 * _MOST_TICKS))
    labels, shared = _contrast_labels(result)
    ax.set_yticks(y[::step], labels[::step])
    ax.set(xlabel=f"{name}\n{wrap(shared, 64)}".strip(), ylim=(len(y) - 0.4, -0.6))
    ax.set_title(wrap(result.title, 56), loc="left", fontsize="medium")
    ax.grid(axis="x", color="0.92")


def _draw_tipping(result: TippingPoint, ax: "Axes") -> None:
    """A cell for each pair of deltas, shaded where the comparison is significant."""
    from matplotlib import colors, patches

    table, null = result.table, null_value(result.measure, result.margin)
    x, y = table["delta"].unique(), table["reference_delta"].unique()
    kinds = {
        f"Significant, below {significant(null)}": "#F2C9A8",
        "Not significant": "#F2F2F2",
        f"Significant, above {significant(null)}": "#B5D5EA",
        "No interval": "#8C8C8C",
    }
    state = np.nan_to_num(conclusions(result) + 1, nan=3).reshape(len(y), len(x))

    def edges(values: np.ndarray) -> np.ndarray:
        half = np.diff(values) / 2 if len(values) > 1 else np.array([0.5])
        return np.concatenate([[values[0] - half[0]], values[:-1] + half[: len(values) - 1], [values[-1] + half[-1]]])

    shades = colors.ListedColormap(list(kinds.values()))
    ax.pcolormesh(edges(x), edges(y), state, cmap=shades, vmin=0, vmax=3, edgecolors="white", linewidth=0.4)
    handles: list[Any] = [
        patches.Patch(color=shade, label=name) for k, (name, shade) in enumerate(kinds.items()) if k in state
    ]
    if result.boundary["delta"].notna().any():
        handles += ax.plot(result.boundary["delta"], y, ".", color="0.15", label="Conclusion changes")
    handles += ax.plot([0], [0], "k+", markersize=11, label="No shift")
    if not math.isnan(result.delta):
        handles += ax.plot([result.delta], [0], "o", color=COLOURS[1], label=f"Tipping point, {fixed(result.delta, 2)}")
    scale = {"logit": "log odds", "log": "log rate"}.get(result.link, f"{result.link} scale")
    ax.set_xlabel(wrap(f"Shift after dropout in {result.active} ({scale})", 70))
    ax.set_ylabel(wrap(f"Shift after dropout in {result.reference} ({scale})", 55))
    ax.set_title(wrap(result.title, 72), loc="left", fontsize="medium")
    ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _size(result: Result) -> tuple[float, float]:
    if isinstance(result, GroupMeans):
        return 9, 5
    if isinstance(result, Contrasts):
        lines = max(label.count("\n") + 1 for label in _contrast_labels(result)[0])
        return 9, 2 + min(len(result.table), 2 * _MOST_TICKS) * (0.15 + 0.17 * lines)
    if isinstance(result, TippingPoint) or has_power_curve(result):
        return 9, 5.5
    return 10, 1.6 + 0.8 * coverage_rows(result)["design"].nunique()


@overload
def plot(result: Result, *, ax: None = None) -> "FigureAxes": ...
@overload
def plot(result: Result, *, ax: "Axes") -> "Axes": ...
def plot(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Plot means with their intervals, contrasts as a forest, a tipping point, or a study's coverage or power.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.plot(gm.marginal_means(fit, ["ap", "week"])).figure.savefig("means.png")
    """
    if not isinstance(result, Result):
        raise DataError(
            f"result is a {type(result).__name__}. Give means, or what contrast(), tipping_point() or "
            "run_study() returned."
        )
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(figsize=_size(result), layout="constrained")[1]
    if isinstance(result, GroupMeans):
        _draw_means(result, ax)
    elif isinstance(result, Contrasts):
        _draw_contrasts(result, ax)
    elif isinstance(result, TippingPoint):
        _draw_tipping(result, ax)
    else:
        (draw_power if has_power_curve(result) else draw_coverage)(result, ax)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def check_plot_file(path: str | os.PathLike[str]) -> None:
    check_choice("The plot's file type", check_writable(path).suffix.lower(), _FILE_TYPES)
    require("matplotlib", "plot", "Plotting")


def image(results: Sequence[Result], file_type: str, title: str | None = None) -> bytes:
    """The plots, one above another, drawn without a screen."""
    sizes = [_size(result) for result in results]
    heights = [height for _, height in sizes]
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(
        (max(sizes)[0], sum(heights)), layout="constrained"
    )
    for result, panel in zip(
        results, figure.subfigures(len(results), 1, squeeze=False, height_ratios=heights)[:, 0], strict=True
    ):
        ax = plot(result, ax=panel.subplots())
        if title is not None:
            ax.set_title(wrap(title, 72), loc="left", fontsize="medium")
    content = io.BytesIO()
    figure.savefig(content, format=file_type, dpi=130)
    return content.getvalue()


def save_plot(results: Sequence[Result], path: str | os.PathLike[str]) -> None:
    content = image(results, Path(path).suffix.lower()[1:])
    with whole_file(path) as scratch:
        scratch.write_bytes(content)
