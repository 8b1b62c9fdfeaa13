"""A simulation study's power against the number of subjects."""

from typing import TYPE_CHECKING

from pylme4gm.means.results import percent
from pylme4gm.report.plots.style import add_legend, series_style, set_title, wrap
from pylme4gm.study.coverage_tables import Study
from pylme4gm.study.designs import SIZE_MARK

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def has_power_curve(study: Study) -> bool:
    """Whether the study scored trial means, and ran every design at stated sizes."""
    return len(study.trial) > 0 and bool(study.trial["design"].str.contains(SIZE_MARK, regex=False).all())


def size(study: Study) -> tuple[float, float]:
    """The width and height, in inches."""
    return 9, 5.5


def draw(study: Study, ax: "Axes") -> None:
    """Draw the power of the difference at the last visit, with a curve for each design and method."""
    table = study.trial[study.trial["quantity"] == "difference"].drop_duplicates(["design", "method"], keep="last")
    names = table["design"].str.rpartition(SIZE_MARK)[0]
    if table["method"].nunique() > 1:
        names = names + ", " + table["method"]
    for k, (name, curve) in enumerate(table.sort_values("subjects").groupby(names, sort=False)):
        label = wrap(str(name) + " (no effect)" * bool((curve["truth"].abs() < 1e-12).all()), 28)
        ax.errorbar(
            curve["subjects"],
            curve["rejection"],
            1.96 * curve["rejection_mcse"],
            capsize=3,
            label=label,
            **series_style(k),
        )
    ax.axhline(1 - study.level, color="0.4", linewidth=0.8, linestyle="--")
    ax.set(xlabel="Subjects", ylabel="Share of trials that reject no difference", ylim=(0, 1.02))
    title = f"Power at the last visit, at a two-sided {percent(1 - study.level)}, with 95% Monte Carlo intervals"
    set_title(ax, title)
    add_legend(ax)
    ax.grid(axis="y", color="0.92")
