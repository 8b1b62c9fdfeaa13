"""pylme4gm simulate."""

import os
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pylme4gm.cli.console import note, show
from pylme4gm.cli.options import Format, Level, check_format, option, split_names
from pylme4gm.errors import DataError, warn
from pylme4gm.output import write_text

if TYPE_CHECKING:
    from pylme4gm.study.coverage_tables import Study


def _summary(study: "Study") -> Any:
    """The scores of the group means or, if there are none, of the trial means."""
    return study.table if len(study.table) else study.trial


def _other_tables(study: "Study") -> dict[str, Any]:
    return {"fits": study.fits, "failures": study.failures} | ({"trial": study.trial} if len(study.trial) else {})


def _save_results(study: "Study", folder: str) -> None:
    """Write the tables as CSV, and the plot."""
    from pylme4gm.report.plots.plot import save_plot
    from pylme4gm.report.plots.power_plot import has_power_curve
    from pylme4gm.report.text.plain_tables import csv_text

    for name, table in {"summary": _summary(study), **_other_tables(study)}.items():
        write_text(os.path.join(folder, f"{name}.csv"), csv_text(table))
    picture = "power.png" if has_power_curve(study) else "coverage.png"
    if find_spec("matplotlib"):
        save_plot([study], os.path.join(folder, picture))
    else:
        note(f"{picture} is not drawn: it needs the 'plot' extra.")


def _printed(study: "Study", output_format: str) -> str:
    from pylme4gm.report.text.plain_tables import csv_text, json_text
    from pylme4gm.report.text.study_summary import study_text

    if output_format == "json":
        return json_text({"level": study.level, "table": study.table, **_other_tables(study)})
    return csv_text(_summary(study)) if output_format == "csv" else study_text(study)


def simulate(
    designs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[DESIGN]...", help="Built-in names, TOML files, or paper for all eight (default)."),
    ] = None,
    replicates: Annotated[int, option("Trials for each design. Default 1000.")] = 1000,
    seed: Annotated[int, option("Fixes every replicate's data. Default 1.")] = 1,
    method: Annotated[list[str] | None, option("exact, paper, authors or trial, with commas between.")] = None,
    sizes: Annotated[list[str] | None, option("Numbers of subjects, with commas between, for a power curve.")] = None,
    fit: Annotated[
        str | None, option("default, or authors for lme4's plain call. --method authors implies that.")
    ] = None,
    level: Level = 0.95,
    out: Annotated[
        str | None, option("A folder for replicates and results. The same command resumes.", metavar="FOLDER")
    ] = None,
    jobs: Annotated[int | None, option("Run in this many local processes.")] = None,
    scheduler: Annotated[str | None, option("Run on the Dask cluster with this scheduler.", metavar="ADDRESS")] = None,
    output_format: Format = "table",
    plot: Annotated[
        str | None,
        option("Save the coverage plot, or with --sizes the power curve, as .png, .svg or .pdf.", metavar="FILE"),
    ] = None,
) -> None:
    """Simulate trials, and measure each estimator's bias, SD and coverage."""
    from pylme4gm.report.plots.plot import check_plot_file, save_plot
    from pylme4gm.study.executors import dask_cluster, local_processes
    from pylme4gm.study.runner import run_study

    check_format(output_format)
    if jobs is not None and scheduler is not None:
        raise DataError("--jobs and --scheduler are two ways to run. Give one.")
    if plot and not (out and os.path.dirname(os.path.abspath(plot)) == os.path.abspath(out)):
        check_plot_file(plot)
    running: AbstractContextManager[Any] = nullcontext()
    if scheduler is not None:
        running = dask_cluster(scheduler)
    elif jobs is not None:
        running = local_processes(jobs)
    options: dict[str, Any] = {
        "methods": split_names(method) or None,
        "sizes": [int(size) if size.isdecimal() else size for size in split_names(sizes)] or None,
        "fit": fit,
        "level": level,
        "out": out,
    }
    try:
        with running as executor:
            study = run_study(designs or ["paper"], replicates=replicates, seed=seed, executor=executor, **options)
    except KeyboardInterrupt:
        note(
            "Interrupted. " + ("Run the same command to resume." if out else "Give --out to keep finished replicates.")
        )
        raise typer.Exit(130) from None
    if output_format == "csv" and len(study.table) and len(study.trial) and not out:
        warn(["--format csv prints one table, so the trial means' scores are left out. Use --format json, or --out."])
    if out:
        _save_results(study, out)
    show(_printed(study, output_format))
    if plot:
        check_plot_file(plot)
        save_plot([study], plot)
