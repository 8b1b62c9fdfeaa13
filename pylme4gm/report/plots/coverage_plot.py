"""A simulation study's coverage in each group, beside the published figures."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pylme4gm.means.results import percent
from pylme4gm.report.plots.style import add_legend, series_style, set_title, wrap
from pylme4gm.study.coverage_tables import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _coverage_rows(study: Study) -> pd.DataFrame:
    trial = study.trial.rename(columns={"quantity": "estimand", "coverage": "coverage_inverse"})
    tables = [table for table in (study.table, trial.assign(published_coverage_inverse=np.nan)) if len(table)]
    return pd.concat(tables, ignore_index=True)


def size(study: Study) -> tuple[float, float]:
    """The width and height, in inches."""
    return 10, 1.6 + 0.8 * _coverage_rows(study)["design"].nunique()


def draw(study: Study, ax: "Axes") -> None:
    table = _coverage_rows(study)
    row, found = pd.factorize(table["design"] + ", " + table["estimand"])
    methods = list(table["method"].unique())
    lane = 0.7 / (len(methods) + 1)
    margin = 1.96 * math.sqrt(study.level * (1 - study.level) / max(table["replicates"].max(), 1))
    ax.axvspan(study.level - margin, study.level + margin, color="0.9", label="95% Monte Carlo range")
    ax.axvline(study.level, color="0.4", linewidth=0.8)
    for k, method in enumerate(methods):
        own = (table["method"] == method).to_numpy()
        ax.plot(
            table["coverage_inverse"][own],
            row[own] - 0.35 + lane * (k + 0.5),
            linestyle="",
            markersize=4,
            label=method,
            **series_style(k),
        )
    own = ~table.duplicated(["design", "estimand", "treat", "t"]).to_numpy()
    published = table["published_coverage_inverse"][own].astype(float)
    if published.notna().any():
        ax.plot(published, row[own] + 0.35 - lane / 2, "x", color="0.3", markersize=4, label="published")
    ax.set_yticks(range(len(found)), [wrap(label, 48) for label in found])
    ax.set_yticks(np.arange(len(found)) + 0.5, minor=True)
    ax.tick_params(which="minor", length=0)
    ax.grid(axis="y", which="minor", color="0.85")
    ax.set(xlabel="Coverage", ylim=(len(found) - 0.5, -0.5))
    set_title(ax, f"Coverage of {percent(study.level)} intervals, by group")
    add_legend(ax)
