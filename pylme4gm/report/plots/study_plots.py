"""Plots of a simulation study: coverage, and power against the sample size."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pylme4gm.means.results import percent
from pylme4gm.report.plots.style import style, wrap
from pylme4gm.study.coverage_tables import Study
from pylme4gm.study.designs import SIZE_MARK

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def has_power_curve(study: Study) -> bool:
    return len(study.trial) > 0 and bool(study.trial["design"].str.contains(SIZE_MARK, regex=False).all())


def coverage_rows(study: Study) -> pd.DataFrame:
    trial = study.trial.rename(columns={"quantity": "estimand", "coverage": "coverage_inverse"})
    tables = [table for table in (study.table, trial.assign(published_coverage_inverse=np.nan)) if len(table)]
    return pd.concat(tables, ignore_index=True)


def draw_power(study: Study, ax: "Axes") -> None:
    """Of the difference at the last visit."""
    table = study.trial[study.trial["quantity"] == "difference"].drop_duplicates(["design", "method"], keep="last")
    names = table["design"].str.rpartition(SIZE_MARK)[0]
    if table["method"].nunique() > 1:
        names = names + ", " + table["method"]
    for k, (name, own) in enumerate(table.sort_values("subjects").groupby(names, sort=False)):
        label = wrap(f"{name}" + (" (no effect)" if (own["truth"].abs() < 1e-12).all() else ""), 28)
        ax.errorbar(own["subjects"], own["rejection"], 1.96 * own["rejection_mcse"], capsize=3, label=label, **style(k))
    ax.axhline(1 - study.level, color="0.4", linewidth=0.8, linestyle="--")
    ax.set(xlabel="Subjects", ylabel="Share of trials that reject no difference", ylim=(0, 1.02))
    title = f"Power at the last visit, at a two-sided {percent(1 - study.level)}, with 95% Monte Carlo intervals"
    ax.set_title(title, loc="left", fontsize="medium")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.grid(axis="y", color="0.92")


def draw_coverage(study: Study, ax: "Axes") -> None:
    table = coverage_rows(study)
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
            **style(k),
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
    ax.set_title(f"Coverage of {percent(study.level)} intervals, by group", loc="left", fontsize="medium")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
