"""pylme4gm validate."""

from typing import Annotated

import typer

from pylme4gm.cli.console import note, show
from pylme4gm.cli.options import By, ModelOptions, check_outputs, option, split_names, with_model_options
from pylme4gm.errors import DataError, muted


@with_model_options
def validate(
    source: Annotated[str | None, typer.Argument(metavar="[DATA]", help="Your own data or saved model.")] = None,
    model: ModelOptions = ModelOptions(),  # noqa: B008
    by: By = None,
    out: Annotated[
        str, option("The record, as .json or .html. Default pylme4gm-validation.json.", metavar="FILE")
    ] = "pylme4gm-validation.json",
) -> None:
    """Check this installation, or with DATA the numpy code against an R program, and write a record."""
    from pylme4gm.cli.load_model import load
    from pylme4gm.fit import opened
    from pylme4gm.progress import stages
    from pylme4gm.validation.stack_checks import second_program, stack_checks
    from pylme4gm.validation.validation_record import check_record_file, summary_text, write_record

    check_outputs([source, model.data], out)
    check_record_file(out)
    not_run: list[str] = []
    if source is None:
        if by or model != ModelOptions():
            raise DataError("Those options describe your own data. Give its file too: pylme4gm validate DATA ...")
        # The stored trials are known to warn; it is their numbers that are checked.
        with stages() as stage, muted():
            checks, not_run = stack_checks(stage)
        subject = "the installed stack"
    else:
        fit = load(model, source, by).fit
        checks = list(second_program(fit, split_names(by, opened(fit).data.columns), source))
        subject = f"{source}: {fit.formula} ({fit.family}, {fit.link} link, nAGQ = {fit.nagq})"
    write_record(checks, subject, not_run, out)
    show(summary_text(checks))
    show("".join(f"{line}\n" for line in not_run))
    note(f"The record is in {out}.")
    if not all(check.passed for check in checks):
        raise typer.Exit(1)
