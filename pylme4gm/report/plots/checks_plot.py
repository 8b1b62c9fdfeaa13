"""A fit's checks: each statistic of the data against its distribution under the model."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pylme4gm.assessment.checks.result import LEVEL, Checks, statistic_text
from pylme4gm.report.plots.style import COLOURS, set_title, wrap
from pylme4gm.rounding import p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REACH = 6.0  # in SDs; a value beyond it is drawn as an arrowhead at the edge
_EDGES = np.linspace(-_REACH, _REACH, 49)
_HEIGHT = 0.7  # of a histogram, in rows


def size(result: Checks) -> tuple[float, float]:
    """The width and height, in inches."""
    return 8.5, 4.5


def _draw_check(ax: "Axes", result: Checks, check: str, base: float) -> str:
    """Draw one check's histogram and observed value on the line `base`, and return its figures as text."""
    observed, expected, p_value, advice = result.table.loc[check]
    if math.isnan(p_value):
        ax.text(0, base + _HEIGHT / 2, wrap(advice, 80, 3), ha="center", va="center", color="0.4", fontsize="small")
        return ""
    simulated = result.simulated[check].to_numpy()
    spread = max(simulated.std(), 1e-12)
    counts = np.histogram(np.clip((simulated - expected) / spread, -_REACH, _REACH), _EDGES)[0]
    ax.stairs(base + _HEIGHT * counts / counts.max(), _EDGES, baseline=base, fill=True, color="0.8")
    distance = (observed - expected) / spread
    position, colour = np.clip(distance, -_REACH, _REACH), COLOURS[1] if p_value < LEVEL else COLOURS[0]
    marker = "o" if position == distance else ">" if distance > 0 else "<"
    ax.plot([position] * 2, [base, base + _HEIGHT], color=colour, marker=marker, markevery=[1])
    figures = f"observed {statistic_text(check, observed)}\nexpected {statistic_text(check, expected)}"
    return f"{figures}\np {p_text(p_value)}"


def draw(result: Checks, ax: "Axes") -> None:
    """Draw a row for each check: the simulated values in grey, and the data's as a line, orange if p < 0.05."""
    checks = list(result.table.index)
    bases = -np.arange(len(checks), dtype=float)
    for check, base in zip(checks, bases, strict=True):
        figures = _draw_check(ax, result, check, base)
        ax.text(1.01, base + _HEIGHT / 2, figures, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    ax.set_yticks(bases + _HEIGHT / 2, [check.replace("_", " ").capitalize() for check in checks])
    ax.tick_params(axis="y", length=0)
    ax.set_xlim(-_REACH - 0.3, _REACH + 0.3)
    ax.set_ylim(bases[-1] - 0.15, 0.9)
    ax.set_xlabel(f"SDs from the expected value: {len(result.simulated):,} simulations in grey, the data as a line")
    set_title(ax, wrap(f"Checks of {result.formula}", 72))
