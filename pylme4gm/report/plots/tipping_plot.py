"""A tipping point's grid of shifts, shaded by the comparison's conclusion."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pylme4gm.means.results import null_value
from pylme4gm.report.plots.style import COLOURS, add_legend, set_title, wrap
from pylme4gm.rounding import fixed, significant
from pylme4gm.trial.tipping_point import TippingPoint, conclusions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def size(result: TippingPoint) -> tuple[float, float]:
    """The width and height, in inches."""
    return 9, 5.5


def _edges(shifts: np.ndarray) -> np.ndarray:
    """The edges of the cells around these shifts, halfway between neighbours."""
    half = np.diff(shifts) / 2 if len(shifts) > 1 else np.array([0.5])
    return np.concatenate([[shifts[0] - half[0]], shifts[:-1] + half[: len(shifts) - 1], [shifts[-1] + half[-1]]])


def draw(result: TippingPoint, ax: "Axes") -> None:
    """Draw a cell for each pair of deltas, shaded where the comparison is significant."""
    from matplotlib import colors, patches

    table, null = result.table, null_value(result.measure, result.margin)
    x, y = table["delta"].unique(), table["reference_delta"].unique()
    shade_by_conclusion = {
        f"Significant, below {significant(null)}": "#F2C9A8",
        "Not significant": "#F2F2F2",
        f"Significant, above {significant(null)}": "#B5D5EA",
        "No interval": "#8C8C8C",
    }
    conclusion = np.nan_to_num(conclusions(result) + 1, nan=3).reshape(len(y), len(x))
    shades = colors.ListedColormap(list(shade_by_conclusion.values()))
    ax.pcolormesh(_edges(x), _edges(y), conclusion, cmap=shades, vmin=0, vmax=3, edgecolors="white", linewidth=0.4)
    handles: list[Any] = [
        patches.Patch(color=shade, label=name)
        for k, (name, shade) in enumerate(shade_by_conclusion.items())
        if k in conclusion
    ]
    if result.boundary["delta"].notna().any():
        handles += ax.plot(result.boundary["delta"], y, ".", color="0.15", label="Conclusion changes")
    handles += ax.plot([0], [0], "k+", markersize=11, label="No shift")
    if not math.isnan(result.delta):
        handles += ax.plot([result.delta], [0], "o", color=COLOURS[1], label=f"Tipping point, {fixed(result.delta, 2)}")
    scale = {"logit": "log odds", "log": "log rate"}.get(result.link, f"{result.link} scale")
    ax.set_xlabel(wrap(f"Shift after dropout in {result.active} ({scale})", 70))
    ax.set_ylabel(wrap(f"Shift after dropout in {result.reference} ({scale})", 55))
    set_title(ax, wrap(result.title, 72))
    add_legend(ax, handles=handles)
