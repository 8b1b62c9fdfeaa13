"""pylme4gm means."""

from typing import TYPE_CHECKING, Annotated, Any

from pylme4gm.cli.console import collected_warnings, in_flags, note, show
from pylme4gm.cli.options import (
    By,
    Format,
    Level,
    ModelOptions,
    Source,
    check_format,
    check_outputs,
    option,
    split_names,
    with_model_options,
)
from pylme4gm.errors import DataError, check_choice, require

if TYPE_CHECKING:
    import pandas as pd

    from pylme4gm.report.findings import Findings


def _long_table(findings: "Findings", shared: dict[str, Any]) -> "pd.DataFrame":
    """The table of group_means, with marginal rows that honour the options which it does not take."""
    import pandas as pd

    from pylme4gm.means.api import group_means

    marginal, by = findings.marginal, list(findings.marginal.by)
    table = group_means(findings.fit, by, **shared)
    own = marginal.table.assign(estimand="marginal")[table.columns]
    rows = pd.concat([own, table[table["estimand"] != "marginal"]], ignore_index=True)
    group = rows.groupby(by, sort=False, observed=True).ngroup() if by else 0
    kind = rows["estimand"].map({name: k for k, name in enumerate(table["estimand"].unique())})
    return rows.iloc[(group * len(rows) + kind).argsort().to_numpy()].reset_index(drop=True)


def _analyse(
    source: str,
    model: ModelOptions,
    by: list[str] | None,
    shared: dict[str, Any],
    marginal_only: dict[str, Any],
    compare: dict[str, Any],
    estimand: str,
    warnings: list[str],
) -> "Findings":
    fit = model.load(source, by, as_authors=shared["method"] == "authors")
    from pylme4gm.fit import opened
    from pylme4gm.means.api import conditional_means, marginal_means
    from pylme4gm.means.intervals import unless_lognormal
    from pylme4gm.means.methods import METHODS
    from pylme4gm.means.tables import conditional_left_out
    from pylme4gm.report.findings import Findings

    names = split_names(by, opened(fit).data.columns)
    marginal, conditional, contrasts = marginal_means(fit, names, **shared, **marginal_only), None, None
    if METHODS[marginal.method].defines("conditional", opened(fit).inference) or estimand == "conditional":
        conditional = conditional_means(fit, names, **{**shared, "interval": unless_lognormal(marginal.interval)})
    else:
        warnings.append(in_flags(conditional_left_out(marginal.method)))
    if compare:
        from pylme4gm.means.contrast import contrast

        contrasts = contrast(conditional if conditional and estimand == "conditional" else marginal, **compare)
    warnings[:] = dict.fromkeys([*map(in_flags, fit.messages), *warnings])
    return Findings(source, fit, marginal, conditional, contrasts, warnings, in_flags)


@with_model_options
def means(
    source: Source,
    model: ModelOptions,
    by: By = None,
    method: Annotated[str, option("exact (default), paper, or authors, which implies the authors' fit.")] = "exact",
    interval: Annotated[str, option("inverse (default), direct or lognormal.")] = "inverse",
    level: Level = 0.95,
    per: Annotated[float | None, option("Give rates for this much exposure.")] = None,
    covariance: Annotated[str | None, option("For marginal means: observed, empirical, sandwich or lme4.")] = None,
    standardize: Annotated[str | None, option("Average each level of this --by column over all rows.")] = None,
    random_covariates: Annotated[
        bool, option("Add the variance from sampling covariates.", "--random-covariates")
    ] = False,
    contrast: Annotated[str | None, option("Compare the levels of this --by column.")] = None,
    reference: Annotated[str | None, option("The level to compare with. Default: all pairs.")] = None,
    measure: Annotated[str | None, option("difference (default), ratio or odds_ratio.")] = None,
    adjust: Annotated[str | None, option("holm, bonferroni or single-step.")] = None,
    estimand: Annotated[str, option("The means to compare and plot: marginal (default) or conditional.")] = "marginal",
    output_format: Format = "table",
    plot: Annotated[str | None, option("Save a plot, as .png, .svg or .pdf.", metavar="FILE")] = None,
    report: Annotated[str | None, option("Save a self-contained HTML report.", metavar="FILE")] = None,
) -> None:
    """Fit a model, or open a saved one, and print the group means."""
    check_format(output_format)
    check_choice("--estimand", estimand, ("marginal", "conditional"))
    check_outputs([source, model.data], plot, report)
    given = {"factor": contrast, "reference": reference, "measure": measure, "adjust": adjust}
    compare = {name: value for name, value in given.items() if value is not None}
    if compare and contrast is None:
        raise DataError(f"--{next(iter(compare))} needs --contrast, the column whose levels are compared.")
    if plot or report:
        from pylme4gm.report import plots

        require("matplotlib", "plot", "A plot or report")
        if plot:
            plots.check_plot_file(plot)
    shared = {"method": method, "interval": interval, "level": level, "per": per}
    marginal_only = {
        "covariance": covariance,
        "standardize": standardize,
        "random_covariates": random_covariates,
    }
    with collected_warnings(repeated_in_results=output_format == "table") as warnings:
        findings = _analyse(source, model, by, shared, marginal_only, compare, estimand, warnings)
        from pylme4gm.report.formats import csv_text, json_text

        if output_format == "table":
            text = findings.text()
        elif output_format == "json":
            text = json_text(findings.facts(_long_table(findings, shared)))
        else:
            text = csv_text(findings.contrasts.table if findings.contrasts else _long_table(findings, shared))
            for line in [
                *(f"{name}: {value}" for name, value in findings.description().items()),
                *findings.notes,
            ]:
                note(line)
        if plot:
            shown = findings.estimands[-1 if estimand == "conditional" else 0]
            plots.save_plot([shown, *filter(None, [findings.contrasts])], plot)
        if report:
            from pylme4gm.output import write_text
            from pylme4gm.report.page import report_page

            write_text(report, report_page(findings))
    show(text)
