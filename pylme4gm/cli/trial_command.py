"""pylme4gm trial."""

from typing import Annotated

import typer

from pylme4gm import rbridge
from pylme4gm.cli import trial_options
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
    estimator: Annotated[str | None, option("augmented (default), sequential or model.")] = None,
    missing: Annotated[
        list[str] | None,
        option("at_random (default), jump_to_reference, copy_reference, no_event; or several. Or REASON=SCENARIO."),
    ] = None,
    reason: Annotated[str | None, option("The column of reasons for leaving.")] = None,
    delta: Annotated[
        list[str] | None, option("Shift an arm's dropouts, or name a column of shifts.", metavar="ARM=SHIFT")
    ] = None,
    by: Annotated[list[str] | None, option("Give every result within each combination of these columns.")] = None,
    subgroups: Annotated[list[str] | None, option("Add a subgroup analysis for each of these columns.")] = None,
    average: Annotated[bool, option("Add the average over all visits.", "--average")] = False,
    periods: Annotated[
        list[str] | None, option("Add an average over visits. May be repeated.", metavar="LABEL=VISITS")
    ] = None,
    forest: Annotated[
        str | None, option("Save a forest plot of the comparisons and subgroups.", metavar="FILE")
    ] = None,
    per: Per = None,
    planned: Annotated[str | None, option("Complete each row to this exposure: a number or a column.")] = None,
    interval: Annotated[str | None, option("inverse (default), direct or lognormal.")] = None,
    level: Annotated[float | None, option("The intervals' coverage. Default 0.95.")] = None,
    measure: Measure = None,
    adjust: Adjust = None,
    margin: Margin = None,
    alternative: Alternative = None,
    tipping_plot: Annotated[str | None, option("Find the tipping point, and save its plot.", metavar="FILE")] = None,
    at: Annotated[str | None, option("The visit of the tipping point and the forest plot. Default: the last.")] = None,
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
        (
            tipping_plot and estimator in ("model", "sequential"),
            "--tipping-plot needs the augmented estimator. Leave --estimator out.",
        ),
        (
            by and (tipping_plot or subgroups),
            "--by puts every result within subgroups. Beside overall ones, use --subgroups.",
        ),
        ((average or periods) and visit is None, "--average and --periods are over visits. Give --visit."),
        (average and periods, "--average is one period of all visits. Add that to --periods, or leave one out."),
        (
            (deltas or (at and not (forest or (report and (by or subgroups))))) and not tipping_plot,
            "--at and --deltas are for the tipping point. Give --tipping-plot too.",
        ),
    ):
        if is_wrong:
            raise DataError(remedy)
    assert source is not None and arm is not None
    outputs = Outputs(
        format=output_format or "table",
        command=command_text,
        plot=plot,
        tipping_plot=tipping_plot,
        forest=forest,
        report=report,
        title=title,
        population=population_name,
        other_inputs=tuple(filter(None, [plan, None if model.formula else source])),
    )
    outputs.check([source, model.data, population, plan])
    shifts, planned_exposure = trial_options.shifts(delta or []), trial_options.number_or_column(planned)
    grid = [trial_options.number(text, "--deltas", "--deltas=-2,-1,0") for text in split_names(deltas)] or None
    visits_by_period = trial_options.periods(periods or [])
    rbridge.warm_up()  # R loads lme4 while Python loads pandas
    from pylme4gm.cli.load_model import Subjects, load
    from pylme4gm.report.commands.command_results import TrialPlan, analyse_trial
    from pylme4gm.report.documents.write_report import check_report_file
    from pylme4gm.trial.assumptions import SCENARIOS

    if report:  # `means` is not so strict: programs rely on its writing HTML under any name
        check_report_file(report)
    subjects = Subjects(column=subject, population=population, where=population_where)
    named = [arm, visit, subject, cluster, reason, planned_exposure, shifts, *split_names(by), *split_names(subgroups)]
    loaded = load(model, source, [name for name in named if isinstance(name, str)], subjects=subjects)
    options = given(
        visit=visit,
        by=split_names(by) or None,
        reason=reason,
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
    analyses = TrialPlan(
        arm=arm,
        scenarios=trial_options.scenarios(missing or [], SCENARIOS),
        trial_means=options,
        contrast=given(measure=measure, adjust=adjust, margin=margin, alternative=alternative),
        average={"periods": visits_by_period} if average or periods else None,
        tipping_point=given(at=at, deltas=grid) if tipping_plot else None,
        subgroups=split_names(subgroups),
        forest_at=at,
    )
    outputs.deliver(source, analyse_trial(loaded.fit, analyses), loaded.steps)
