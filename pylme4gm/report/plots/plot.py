"""`plot`, which hands a result to the module for its kind, and saving plots as files."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, overload

from pylme4gm.assessment.checks.result import Checks
from pylme4gm.errors import DataError, check_choice, check_flag, require
from pylme4gm.fit import Fit
from pylme4gm.means.results import Contrasts, GroupMeans
from pylme4gm.output import check_writable, whole_file
from pylme4gm.report.plots import (
    checks_plot,
    coverage_plot,
    curve_plot,
    forest_plot,
    means_plot,
    power_plot,
    random_effects_plot,
    subgroup_forest,
    tipping_plot,
)
from pylme4gm.report.plots.style import set_title, wrap
from pylme4gm.report.plots.subgroup_forest import Forest
from pylme4gm.study.coverage_tables import Study
from pylme4gm.trial.tipping_point import TippingPoint

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    class FigureAxes(Axes):
        """Axes of a whole figure. To a type checker, those of `Axes` may be a subfigure, which cannot be saved."""

        @property
        def figure(self) -> Figure: ...


Result = Fit | GroupMeans | Contrasts | TippingPoint | Study | Forest | Checks

_FILE_TYPES = (".png", ".svg", ".pdf")


class _Kind(Protocol):
    """What the module of each kind of plot provides."""

    def size(self, result: Any, /) -> tuple[float, float]: ...
    def draw(self, result: Any, ax: "Axes", /) -> None: ...


def _kind_of(result: object) -> _Kind:
    """The module that draws this result. A new kind of plot is added here."""
    if isinstance(result, Fit):
        return random_effects_plot
    if isinstance(result, GroupMeans | Contrasts) and curve_plot.axis_column(result) is not None:
        return curve_plot
    if isinstance(result, GroupMeans):
        return means_plot
    if isinstance(result, Contrasts):
        return forest_plot
    if isinstance(result, Forest):
        return subgroup_forest
    if isinstance(result, TippingPoint):
        return tipping_plot
    if isinstance(result, Checks):
        return checks_plot
    if isinstance(result, Study):
        return power_plot if power_plot.has_power_curve(result) else coverage_plot
    raise DataError(
        f"result is a {type(result).__name__}, which plot() cannot draw. Give a Fit, or what marginal_means(), "
        "conditional_means(), ls_means(), trial_means(), average(), contrast(), tipping_point(), check_fit() or "
        "run_study() returned: the result itself, not its table."
    )


@overload
def plot(
    result: Result | Sequence[Contrasts], *others: Contrasts, ax: None = None, forest: bool = False
) -> "FigureAxes": ...
@overload
def plot(result: Result | Sequence[Contrasts], *others: Contrasts, ax: "Axes", forest: bool = False) -> "Axes": ...
def plot(
    result: Result | Sequence[Contrasts], *others: Contrasts, ax: "Axes | None" = None, forest: bool = False
) -> "Axes":
    """The axes of a plot of a fit's random effects or checks, means, contrasts, a tipping point, or a study.

    With `forest`, or several contrasts, each row has its counts, estimate and interval beside it, as for subgroups.

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> gm.plot(gm.marginal_means(fit, ["ap", "week"])).figure.savefig("means.png")
    """
    check_flag("forest", forest)
    if isinstance(result, Sequence) and not isinstance(result, str):
        result = Forest((*result, *others))
    elif forest or others:
        result = Forest((result, *others))  # type: ignore[arg-type]
    kind = _kind_of(result)
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=kind.size(result), layout="constrained")[1]
    kind.draw(result, ax)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def check_plot_file(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, an unknown file type, or a missing matplotlib."""
    check_choice("The plot's file type", check_writable(path).suffix.lower(), _FILE_TYPES)
    require("matplotlib", "plot", "Plotting")


def image(results: Sequence[Result], file_type: str, title: str | None = None) -> bytes:
    """The plots, one above another, drawn without a screen."""
    sizes = [_kind_of(result).size(result) for result in results]
    heights = [height for _, height in sizes]
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(
        (max(sizes)[0], sum(heights)), layout="constrained"
    )
    for result, panel in zip(
        results, figure.subfigures(len(results), 1, squeeze=False, height_ratios=heights)[:, 0], strict=True
    ):
        ax = plot(result, ax=panel.subplots())
        if title is not None:
            set_title(ax, wrap(title, 72))
    content = io.BytesIO()
    figure.savefig(content, format=file_type, dpi=130)
    return content.getvalue()


def save_plot(results: Sequence[Result], path: str | os.PathLike[str]) -> None:
    content = image(results, Path(path).suffix.lower()[1:])
    with whole_file(path) as scratch:
        scratch.write_bytes(content)
