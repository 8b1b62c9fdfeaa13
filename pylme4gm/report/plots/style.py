"""What all plots share: colours, markers, titles, legends and wrapped text."""

import textwrap
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 40

# Okabe and Ito's colour-blind safe palette, without its yellow. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = ("o", "s", "^", "D", "v", "P", "<", ">")


def wrap(text: str, width: int, lines: int = 4) -> str:
    """The text, wrapped and cut to fit. Dollar signs are escaped, or matplotlib would read mathematics."""
    return textwrap.fill(text, width, max_lines=lines, placeholder="…").replace("$", r"\$")


def series_style(k: int) -> dict[str, Any]:
    """The colour and marker of series `k`."""
    return {"color": COLOURS[k % len(COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}


def set_title(ax: "Axes", text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium")


def add_legend(ax: "Axes", *entries: Any, **options: Any) -> None:
    """Put the legend to the right of the axes, where it hides nothing."""
    ax.legend(*entries, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), **options)
