"""pylme4gm fit."""

from typing import Annotated

from pylme4gm import rbridge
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
from pylme4gm.errors import warn


@with_model_options
def fit(
    source: Source,
    model: ModelOptions,
    covariance: Annotated[str | None, option("For the standard errors: observed, empirical, sandwich or lme4.")] = None,
    output_format: Format = "table",
    save: Annotated[str | None, option("Save the fit as an RDS file, which R opens too.", metavar="FILE")] = None,
    r_code: Annotated[str | None, option("Save an lme4 script that reproduces the fit.", metavar="FILE")] = None,
) -> None:
    """Fit a model and print its summary."""
    check_format(output_format)
    check_outputs([source, model.data], save, r_code)
    rbridge.warm_up()  # R loads lme4 while Python loads pandas
    from pylme4gm.cli.load_model import load
    from pylme4gm.fit import opened
    from pylme4gm.model.inference.covariances import covariance_in_effect
    from pylme4gm.model.summary import summarise
    from pylme4gm.output import write_text
    from pylme4gm.report.commands.command_output import fit_facts
    from pylme4gm.report.text.plain_tables import csv_text, json_text

    loaded = load(model, source)
    fitted, facts = loaded.fit, fit_facts(loaded.fit, covariance)
    replaced: list[str] = []
    if covariance is not None:
        covariance, replaced = covariance_in_effect(opened(fitted), covariance)  # type: ignore[arg-type]
        warn(replaced)
    script = fitted.r_code() if r_code else ""
    if save:
        fitted.to_rds(save)
    if r_code:
        write_text(r_code, script)
    for line in loaded.steps:
        note(line)
    if output_format == "table":
        heard.get().in_results = set(heard.get().messages) <= set(map(in_flags, fitted.messages))
        show(summarise(opened(fitted), covariance) + "\n")  # type: ignore[arg-type]
    elif output_format == "csv":
        show(csv_text(facts["coefficients"]))
    else:
        warnings = list(map(in_flags, [*fitted.messages, *replaced]))
        show(json_text({**facts, "covariance": covariance, "warnings": warnings, "versions": fitted.versions}))
