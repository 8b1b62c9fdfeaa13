"""pylme4gm fit."""

from typing import Annotated

from pylme4gm.cli.console import collected_warnings, in_flags, show
from pylme4gm.cli.options import (
    Format,
    ModelOptions,
    Source,
    check_format,
    check_outputs,
    option,
    with_model_options,
)


@with_model_options
def fit(
    source: Source,
    model: ModelOptions,
    output_format: Format = "table",
    save: Annotated[str | None, option("Save the fit as an RDS file, which R opens too.", metavar="FILE")] = None,
    r_code: Annotated[str | None, option("Save an lme4 script that reproduces the fit.", metavar="FILE")] = None,
) -> None:
    """Fit a model and print its summary."""
    check_format(output_format)
    check_outputs([source, model.data], save, r_code)
    with collected_warnings(repeated_in_results=output_format == "table"):
        fitted = model.load(source)
        from pylme4gm.output import write_text
        from pylme4gm.report.findings import fit_facts
        from pylme4gm.report.formats import csv_text, json_text

        if save:
            fitted.to_rds(save)
        if r_code:
            write_text(r_code, fitted.r_code())
        if output_format == "table":
            text = fitted.summary() + "\n"
        elif output_format == "csv":
            text = csv_text(fit_facts(fitted)["coefficients"])
        else:
            text = json_text(
                {
                    **fit_facts(fitted),
                    "warnings": list(map(in_flags, fitted.messages)),
                    "versions": fitted.versions,
                }
            )
    show(text)
