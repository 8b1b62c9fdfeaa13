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
    """The scores of group means and of trial means, in one table."""
    trial = study.trial.rename(columns={"quantity": "estimand", "coverage": "coverage_inverse"})
    tables = [table for table in (study.table, trial.assign(published_coverage_inverse=np.nan)) if len(table)]
    return pd.concat(tables, ignore_index=True)


def size(study: Study) -> tuple[float, float]:
    """The width and height, in inches."""
    return 10, 1.6 + 0.8 * _coverage_rows(study)["design"].nunique()


def draw(study: Study, ax: "Axes") -> None:
    """Draw a row for each design and estimand, with a lane of points for each method and for the paper."""
    table = _coverage_rows(study)
    row, row_labels = pd.factorize(table["design"] + ", " + table["estimand"])
    methods = list(table["method"].unique())
    lane = 0.7 / (len(methods) + 1)
    margin = 1.96 * math.sqrt(study.level * (1 - study.level) / max(table["replicates"].max(), 1))
    ax.axvspan(study.level - margin, study.level + margin, color="0.9", label="95% Monte Carlo range")
    ax.axvline(study.level, color="0.4", linewidth=0.8)
    for k, method in enumerate(methods):
        scored = (table["method"] == method).to_numpy()
        y = row[scored] - 0.35 + lane * (k + 0.5)
        ax.plot(table["coverage_inverse"][scored], y, linestyle="", markersize=4, label=method, **series_style(k))
    first_of_group = ~table.duplicated(["design", "estimand", "treat", "t"]).to_numpy()
    published = table["published_coverage_inverse"][first_of_group].astype(float)
    if published.notna().any():
        ax.plot(published, row[first_of_group] + 0.35 - lane / 2, "x", color="0.3", markersize=4, label="published")
    ax.set_yticks(range(len(row_labels)), [wrap(label, 48) for label in row_labels])
    ax.set_yticks(np.arange(len(row_labels)) + 0.5, minor=True)
    ax.tick_params(which="minor", length=0)
    ax.grid(axis="y", which="minor", color="0.85")
    ax.set(xlabel="Coverage", ylim=(len(row_labels) - 0.5, -0.5))
    set_title(ax, f"Coverage of {percent(study.level)} intervals, by group")
    add_legend(ax)
