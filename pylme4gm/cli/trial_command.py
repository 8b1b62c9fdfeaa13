"""pylme4gm trial."""

from typing import Annotated

import typer

from pylme4gm import rbridge
from pylme4gm.cli.options import (
    SOURCE_HELP,
    Adjust,
    Alternative,
    Margin,
    Measure,
    ModelOptions,
    Per,
    Plot,
    PopulationName,
    Report,
    Title,
    given,
    option,
    split_names,
    with_model_options,
)
from pylme4gm.cli.printing import Outputs
from pylme4gm.errors import DataError


def _number(text: str, flag: str, form: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise DataError(f"{flag} has {text!r} where a number should be. Write it as {form}.") from None


def _number_or_column(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _shifts(texts: list[str]) -> dict[str, float]:
    """The shift for each arm, from ARM=SHIFT texts with commas between. An arm's label may hold = or a comma."""
    shifts, pending = {}, ""
    for part in (part for text in texts for part in text.split(",")):
        arm, sign, value = (pending + part).rpartition("=")
        pending = "" if sign else f"{pending}{part},"
        if sign and arm.strip() in shifts:
            raise DataError(f"--delta names {arm.strip()!r} twice. Name it once.")
        if sign:
            shifts[arm.strip()] = _number(value, "--delta", "--delta Active=-1")
    if pending:
        raise DataError(f"--delta {pending[:-1]!r} names no arm. Write it as --delta Active=-1.")
    return shifts


@with_model_options
def trial(
    source: Annotated[str | None, typer.Argument(metavar="[DATA]", help=SOURCE_HELP, show_default=False)] = None,
    model: ModelOptions = ModelOptions(),  # noqa: B008
    plan: Annotated[str | None, option("Take the options from this TOML file.", metavar="FILE")] = None,
    arm: Annotated[str | None, option("The column of the randomized arm.")] = None,
    visit: Annotated[str | None, option("The column of visits.")] = None,
    subject: Annotated[str | None, option("The column of subjects. Default: USUBJID, or the finest factor.")] = None,
    cluster: Annotated[str | None, option("The column of independent units. Default: the outermost factor.")] = None,
    population: Annotated[str | None, option("A table with a row for each subject.", metavar="FILE")] = None,
    population_where: Annotated[str | None, option("The R condition that says who of them is analysed.")] = None,
    reference: Annotated[str | None, option("The arm to compare with. Default: all pairs.")] = None,
    estimator: Annotated[str | None, option("augmented (default) or model.")] = None,
    missing: Annotated[
        list[str] | None, option("at_random (default), jump_to_reference, copy_reference, no_event; or several.")
    ] = None,
    delta: Annotated[list[str] | None, option("Shift an arm's dropouts. May be repeated.", metavar="ARM=SHIFT")] = None,
    per: Per = None,
    planned: Annotated[str | None, option("Complete each row to this exposure: a number or a column.")] = None,
    interval: Annotated[str | None, option("inverse (default), direct or lognormal.")] = None,
    level: Annotated[float | None, option("The intervals' coverage. Default 0.95.")] = None,
    measure: Measure = None,
    adjust: Adjust = None,
    margin: Margin = None,
    alternative: Alternative = None,
    tipping_plot: Annotated[str | None, option("Find the tipping point, and save its plot.", metavar="FILE")] = None,
    at: Annotated[str | None, option("The tipping point's visit. Default: the last.")] = None,
    deltas: Annotated[list[str] | None, option("The tipping point's shifts, with commas between.")] = None,
    output_format: Annotated[str | None, option("table (default), csv or json.", "--format")] = None,
    plot: Plot = None,
    report: Report = None,
    title: Title = None,
    population_name: PopulationName = None,
    command_text: str = "",
) -> None:
    """Fit a trial, and print the means of all randomized subjects with their comparisons."""
    for is_wrong, remedy in (
        (source is None, "Give the data: pylme4gm trial DATA, or data = in the plan."),
        (arm is None, "Give --arm, the column of the randomized arm."),
        (population_where and not population, "--population-where needs --population, the table of subjects."),
        (tipping_plot and reference is None, "--tipping-plot needs --reference, the arm to compare with."),
        (tipping_plot and estimator == "model", "--tipping-plot needs the augmented estimator. Leave --estimator out."),
        ((at or deltas) and not tipping_plot, "--at and --deltas are for the tipping point. Give --tipping-plot too."),
    ):
        if is_wrong:
            raise DataError(remedy)
    assert source is not None and arm is not None
    outputs = Outputs(
        format=output_format or "table",
        command=command_text,
        plot=plot,
        tipping_plot=tipping_plot,
        report=report,
        title=title,
        population=population_name,
        other_inputs=tuple(filter(None, [plan, None if model.formula else source])),
    )
    outputs.check([source, model.data, population, plan])
    shifts = _shifts(delta or []) or None
    grid = [_number(text, "--deltas", "--deltas=-2,-1,0") for text in split_names(deltas)] or None
    planned_exposure = _number_or_column(planned)
    rbridge.warm_up()  # R loads lme4 while Python loads pandas
    from pylme4gm.cli.load_model import Subjects, load
    from pylme4gm.report.commands.command_results import analyse_trial
    from pylme4gm.report.documents.write_report import check_report_file

    if report:  # `means` is not so strict: programs rely on its writing HTML under any name
        check_report_file(report)
    planned_column = planned_exposure if isinstance(planned_exposure, str) else None
    subjects = Subjects(column=subject, population=population, where=population_where)
    loaded = load(model, source, list(filter(None, [arm, visit, subject, cluster, planned_column])), subjects=subjects)
    options = given(
        visit=visit,
        subject=loaded.subject,
        cluster=cluster,
        population=loaded.population,
        estimator=estimator,
        reference=reference,
        delta=shifts,
        per=per,
        planned=planned_exposure,
        interval=interval,
        level=level,
    )
    compare = given(measure=measure, adjust=adjust, margin=margin, alternative=alternative)
    tipping = given(at=at, deltas=grid) if tipping_plot else None
    results = analyse_trial(loaded.fit, arm, split_names(missing) or ["at_random"], options, compare, tipping)
    outputs.deliver(source, results, loaded.steps)
