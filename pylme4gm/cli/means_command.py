"""pylme4gm means."""

import csv
from typing import Annotated

from pylme4gm import rbridge
from pylme4gm.cli.console import flag
from pylme4gm.cli.options import (
    Adjust,
    Alternative,
    By,
    Format,
    Level,
    Margin,
    Measure,
    ModelOptions,
    Per,
    Plot,
    PopulationName,
    Report,
    Source,
    Title,
    given,
    option,
    split_names,
    with_model_options,
)
from pylme4gm.cli.printing import Outputs
from pylme4gm.errors import DataError, check_choice, warn


def _unused_flags(
    estimand: str, interval: str, marginal_flags: list[str], compared: bool, outputs: Outputs
) -> list[str]:
    """A warning for each flag that reaches nothing that the command prints or saves, or not what it singles out."""
    saves = bool(outputs.plot or outputs.report)
    messages = []
    if estimand == "conditional" and not (compared or saves):
        messages.append("--estimand conditional has no effect without --contrast, --plot or --report.")
    elif estimand == "conditional":
        messages += [
            f"{name} has no effect on the conditional means that --estimand asks for, only on the marginal ones."
            for name in marginal_flags + ["--interval lognormal"] * (interval == "lognormal")
        ]
    if interval != "inverse" and compared and outputs.format == "csv" and not saves:
        messages.append("--interval has no effect: it is for the means, and --format csv prints the contrasts alone.")
    return messages


def _at_values(texts: list[str] | None) -> dict[str, list[str]] | None:
    """`at=` from the values of --at. They stay text: each is read as its column's type."""
    at: dict[str, list[str]] = {}
    for text in texts or []:
        name, equals, values = map(str.strip, text.partition("="))
        if not (name and equals and values):
            raise DataError(f"--at {text!r} must be a column and its values, as in --at x=-1,0,1.")
        if name in at:
            raise DataError(f"--at names {name!r} twice. Give its values together, as in --at x=-1,0,1.")
        at[name] = next(csv.reader([values], skipinitialspace=True))
    return at or None


@with_model_options
def means(
    source: Source,
    model: ModelOptions,
    by: By = None,
    method: Annotated[str, option("exact (default), paper, or authors, which implies the authors' fit.")] = "exact",
    interval: Annotated[str, option("inverse (default), direct or lognormal.")] = "inverse",
    level: Level = 0.95,
    per: Per = None,
    covariance: Annotated[str | None, option("observed, empirical, sandwich, lme4 or jackknife.")] = None,
    standardize: Annotated[str | None, option("Average each level of this --by column over all rows.")] = None,
    random_covariates: Annotated[
        bool, option("Add the variance from sampling covariates.", "--random-covariates")
    ] = False,
    at: Annotated[
        list[str] | None, option("Set a covariate in every row, as in x=-1,0,1. May be repeated.", metavar="COL=VALUES")
    ] = None,
    contrast: Annotated[str | None, option("Compare the levels of this --by column.")] = None,
    reference: Annotated[str | None, option("The level to compare with. Default: all pairs.")] = None,
    measure: Measure = None,
    adjust: Adjust = None,
    margin: Margin = None,
    alternative: Alternative = None,
    estimand: Annotated[str, option("The means to compare and plot: marginal (default) or conditional.")] = "marginal",
    output_format: Format = "table",
    plot: Plot = None,
    report: Report = None,
    title: Title = None,
    population_name: PopulationName = None,
    command_text: str = "",
) -> None:
    """Fit a model, or open a saved one, and print the group means."""
    check_choice("--estimand", estimand, ("marginal", "conditional"))
    at_values = _at_values(at)
    if at_values and estimand == "conditional":
        raise DataError("--at is for marginal means: conditional means are of the rows as seen. Leave one out.")
    compare = given(
        factor=contrast, reference=reference, measure=measure, adjust=adjust, margin=margin, alternative=alternative
    )
    if compare and contrast is None:
        raise DataError(f"--{next(iter(compare))} needs --contrast, the column whose levels are compared.")
    saved = () if model.formula else (source,)
    outputs = Outputs(
        format=output_format,
        command=command_text,
        plot=plot,
        report=report,
        title=title,
        population=population_name,
        other_inputs=saved,
    )
    outputs.check([source, model.data])
    rbridge.warm_up()  # R loads lme4 while Python loads pandas
    from pylme4gm.cli.load_model import load
    from pylme4gm.fit import opened
    from pylme4gm.report.commands.command_results import analyse_groups

    loaded = load(model, source, by, as_authors=method == "authors")
    shared = {"method": method, "interval": interval, "level": level, "per": per}
    marginal_only = {"covariance": covariance, "standardize": standardize, "random_covariates": random_covariates}
    names = split_names(by, opened(loaded.fit).data.columns)
    results = analyse_groups(loaded.fit, names, shared, {**marginal_only, "at": at_values}, compare, estimand)
    marginal_flags = [flag(name) for name, value in marginal_only.items() if value]
    warn(_unused_flags(estimand, interval, marginal_flags, bool(compare), outputs))
    outputs.deliver(source, results, loaded.steps)
