"""A fit's random effects in order, with their intervals: the caterpillar plot, with a panel for each kind of effect."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pylme4gm.data.columns import label_text
from pylme4gm.errors import DataError
from pylme4gm.fit import Fit, opened
from pylme4gm.intervals import critical_value
from pylme4gm.report.plots.style import COLOURS, MOST_TICKS, set_title, wrap
from pylme4gm.report.text.wording import SCALES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 2000  # levels in a panel; beyond it they overlap, so evenly spaced ranks stand for all


def size(fit: Fit) -> tuple[float, float]:
    """The width and height, in inches."""
    terms = opened(fit).model.terms
    if not terms:
        raise DataError("The plot of a fit shows its random effects, and this model has none. Plot its means instead.")
    levels = min(max(len(term.levels) for term in terms), MOST_TICKS)
    return max(7, 3.6 * sum(term.width for term in terms)), max(3.5, 1.8 + 0.14 * levels)


def _draw_panel(effects: pd.DataFrame, scale: str, ax: "Axes") -> None:
    """Draw one column of one random term, with its levels in the order of their modes."""
    count, group, term = len(effects), str(effects["group"].iloc[0]), str(effects["term"].iloc[0])
    ranks = np.unique(np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int))
    drawn, is_labelled = effects.sort_values("estimate", kind="stable").iloc[ranks], count <= MOST_TICKS
    y, margin = ranks + 1, critical_value(0.025, None) * drawn["std_error"]
    width, alpha = (1.4, 1.0) if is_labelled else (max(0.3, min(1.2, 150 / count)), 0.5)
    ax.hlines(y, drawn["estimate"] - margin, drawn["estimate"] + margin, color=COLOURS[0], linewidth=width, alpha=alpha)
    ax.plot(drawn["estimate"], y, "o", color=COLOURS[0], markersize=4 if is_labelled else 2)
    ax.axvline(0, color="0.4", linewidth=0.8, linestyle="--")
    if is_labelled:
        ax.set_yticks(y, [wrap(label_text(level), 24, 1) for level in drawn["level"]], fontsize="small")
    shown = f" ({len(ranks):,} of {count:,})" * (len(ranks) < count)
    ylabel = wrap(group if is_labelled else f"Rank of {group}{shown}", 50, 2)
    ax.set(xlabel=f"{wrap(term, 36, 2)}\n({scale} scale)", ylabel=ylabel, ylim=(0.4 - count / 100, count * 1.01 + 0.6))
    ax.grid(axis="x", color="0.92")


def draw(fit: Fit, ax: "Axes") -> None:
    """Draw each conditional mode with 1.96 conditional SDs on each side. Several panels are insets of `ax`."""
    size(fit)
    panels = [effects for _, effects in fit.random_effects().groupby(["group", "term"], sort=False)]
    set_title(ax, "Random effects: conditional modes with 95% intervals")
    if len(panels) == 1:
        _draw_panel(panels[0], SCALES[fit.link], ax)
        return
    ax.set_axis_off()
    gap = 0.27  # of a panel's share of the width, for the next one's labels
    share = 1 / (len(panels) - gap)
    for k, effects in enumerate(panels):
        panel = ax.inset_axes((k * share, 0, (1 - gap) * share, 1))
        _draw_panel(effects, SCALES[fit.link], panel)
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_axisbelow(True)
