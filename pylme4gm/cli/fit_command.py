"""pylme4gm fit."""

from typing import TYPE_CHECKING, Annotated

from pylme4gm import rbridge
from pylme4gm.cli.after_fit import AfterFit
from pylme4gm.cli.console import heard, in_flags, note, show
from pylme4gm.cli.options import (
    Format,
    ModelOptions,
    Source,
    check_format,
    check_outputs,
    option,
    with_model_options,
)
from pylme4gm.errors import DataError

if TYPE_CHECKING:
    from pylme4gm.fit import Fit
    from pylme4gm.report.commands.fit_tables import FitTable


def _print(fitted: "Fit", covariance: str | None, tables: "list[FitTable]", output_format: str) -> None:
    """Print the summary or the coefficients under that covariance, and the further tables."""
    from pylme4gm.fit import opened
    from pylme4gm.model.inference.covariances import covariance_in_effect
    from pylme4gm.model.summary import summarise
    from pylme4gm.report.commands.command_output import fit_facts
    from pylme4gm.report.commands.fit_tables import one_table
    from pylme4gm.report.text.plain_tables import csv_text, json_text

    facts = fit_facts(fitted, covariance)
    if covariance is not None:
        covariance = covariance_in_effect(opened(fitted), covariance)[0]  # type: ignore[arg-type]
    of_fit = list(map(in_flags, fitted.messages))
    warnings = list(dict.fromkeys([*of_fit, *heard.get().messages]))
    notes = {part.name: part.remarks(warnings, in_flags) for part in tables}
    if output_format == "table":
        heard.get().in_results = set(warnings) <= set(of_fit)
        texts = [part.text([*map(in_flags, part.advice), *notes[part.name]]) for part in tables]
        show("\n\n".join([summarise(opened(fitted), covariance), *texts]) + "\n")  # type: ignore[arg-type]
    elif output_format == "csv":
        for part in tables:
            note(" ".join([f"{part.title}.", *notes[part.name]]))
        show(csv_text(one_table(tables) if tables else facts["coefficients"]))
    else:
        facts |= {part.name: {**part.settings, "table": part.table, "notes": notes[part.name]} for part in tables}
        show(json_text({**facts, "covariance": covariance, "warnings": warnings, "versions": fitted.versions}))


@with_model_options
def fit(
    source: Source,
    model: ModelOptions,
    covariance: Annotated[str | None, option("For the standard errors: observed, empirical, sandwich or lme4.")] = None,
    confint: Annotated[str | None, option("Add intervals: wald, profile or bootstrap.", metavar="METHOD")] = None,
    exponentiate: Annotated[bool, option("Give the intervals as odds or rate ratios.", "--exponentiate")] = False,
    tests: Annotated[bool, option("Add a likelihood-ratio test of each term.", "--tests")] = False,
    check: Annotated[bool, option("Add checks of the model, by simulation.", "--check")] = False,
    predict: Annotated[str | None, option("Add predictions for the rows of this file.", metavar="FILE")] = None,
    effects: Annotated[str | None, option("For --predict: conditional (default), marginal, modes or zero.")] = None,
    time: Annotated[str | None, option("For --check: the column that orders a subject's rows.")] = None,
    level: Annotated[float | None, option("The intervals' coverage. Default 0.95.")] = None,
    replicates: Annotated[int | None, option("Simulations for the bootstrap (default 1000) and --check (500).")] = None,
    seed: Annotated[int | None, option("Makes the bootstrap and --check repeatable.")] = None,
    output_format: Format = "table",
    save: Annotated[str | None, option("Save the fit as an RDS file, which R opens too.", metavar="FILE")] = None,
    r_code: Annotated[str | None, option("Save an lme4 script that reproduces the fit.", metavar="FILE")] = None,
) -> None:
    """Fit a model and print its summary, with any intervals, tests, checks and predictions."""
    after_fit = AfterFit(
        confint=confint,
        exponentiate=exponentiate,
        tests=tests,
        check=check,
        predict=predict,
        effects=effects,
        time=time,
        level=level,
        replicates=replicates,
        seed=seed,
        covariance=covariance,
    )
    check_format(output_format)
    check_outputs([source, model.data, predict], save, r_code)
    after_fit.check_options(output_format)
    if predict == "-" and "-" in (source, model.data):
        raise DataError("Standard input holds one table, and the data come from it. Give --predict a file.")
    rbridge.warm_up()  # R loads lme4 while Python loads pandas
    from pylme4gm.cli.load_model import load, load_with_new_rows
    from pylme4gm.output import write_text

    loaded, new_rows = (load(model, source), None) if predict is None else load_with_new_rows(model, source, predict)
    loaded.fit.coefficient_table(covariance)  # type: ignore[arg-type]  # refuses a bad one before a file is written
    tables = after_fit.tables(loaded.fit, new_rows)
    script = loaded.fit.r_code() if r_code else ""
    if save:
        loaded.fit.to_rds(save)
    if r_code:
        write_text(r_code, script)
    for line in loaded.steps:
        note(line)
    _print(loaded.fit, covariance, tables, output_format)
