"""The options that several commands share, and the decorator that gives a command those of the model."""

import functools
import inspect
import os
import shlex
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Annotated, Any

import typer

from pylme4gm.cli.console import flag
from pylme4gm.errors import DataError, check_choice


def option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


SOURCE_HELP = "A data file, - for standard input, package::data set, or a model saved as RDS."
Source = Annotated[str, typer.Argument(metavar="DATA", help=SOURCE_HELP, show_default=False)]
By = Annotated[list[str] | None, option("The grouping columns, with commas between. Default: one overall mean.")]
Format = Annotated[str, option("table (default), csv or json.", "--format")]
Level = Annotated[float, option("The intervals' coverage. Default 0.95.")]
Plot = Annotated[str | None, option("Save a plot, as .png, .svg or .pdf.", metavar="FILE")]
Report = Annotated[str | None, option("Save the report, as .html or .rtf.", metavar="FILE")]
Title = Annotated[str | None, option("The report's title.")]
PopulationName = Annotated[str | None, option("The population's name in the report.")]
Measure = Annotated[str | None, option("difference (default), ratio or odds_ratio.")]
Adjust = Annotated[str | None, option("holm, bonferroni or single-step.")]
Margin = Annotated[float | None, option("The null value, on the measure's scale. Default: no effect.")]
Alternative = Annotated[str | None, option("two-sided (default), greater or less.")]
Per = Annotated[float | None, option("Give rates for this much exposure.")]


def given(**options: Any) -> dict[str, Any]:
    """The options that are not None."""
    return {name: value for name, value in options.items() if value is not None}


def check_format(name: str) -> None:
    check_choice("--format", name, ("table", "csv", "json"))


def split_names(values: list[str] | None, known: Any = ()) -> list[str]:
    """The names in an option's values. Commas separate them, unless the whole value is a known name."""
    return [
        name for value in values or [] for name in ([value] if value in known else map(str.strip, value.split(",")))
    ]


def check_outputs(inputs: list[str | None], *outputs: str | None) -> None:
    """Refuse an output that cannot be written, or that is also an input or another output."""
    from pylme4gm.output import check_writable

    taken = [os.path.realpath(path) for path in inputs if path]
    for path in filter(None, outputs):
        if os.path.realpath(check_writable(path)) in taken:
            raise DataError(
                f"Cannot write {path!r}: this command already reads or writes that file. Give another name."
            )
        taken.append(os.path.realpath(path))


@dataclass(frozen=True)
class ModelOptions:
    """The options that say what to read and what to fit."""

    formula: Annotated[str | None, option("An lme4 formula, such as 'y ~ arm + (1 | subject)'.")] = None
    family: Annotated[str | None, option("binomial, poisson or negative_binomial.")] = None
    where: Annotated[str | None, option("Use only the rows where this R condition is true.")] = None
    link: Annotated[str | None, option("For the binomial: logit (default), probit or cloglog.")] = None
    event: Annotated[str | None, option("The response value that counts as the event.")] = None
    weights: Annotated[str | None, option("The column of trials behind a binomial proportion.")] = None
    size: Annotated[float | None, option("Fix the negative binomial size.")] = None
    nagq: Annotated[str | None, option("Quadrature nodes: auto (default), or 1 (Laplace) to 100.")] = None
    warm_start: Annotated[
        bool | None, option("Start lme4 at numpy's optimum (default).", "--warm-start/--no-warm-start")
    ] = None
    control: Annotated[str | None, option("glmerControl's arguments, as a JSON object.")] = None
    data: Annotated[str | None, option("With a saved model: its data file, for --by columns that it lacks.")] = None
    sheet: Annotated[str | None, option("The worksheet's name, or its position from 0.")] = None
    sep: Annotated[str | None, option("The separator of a text file. Default: detected.")] = None
    decimal: Annotated[str | None, option("The decimal mark, . or , Default: detected.")] = None
    encoding: Annotated[str | None, option("The text encoding. Default: detected.")] = None
    na_values: Annotated[list[str] | None, option("Another value that means missing. May be repeated.")] = None
    keep_default_na: Annotated[
        bool, option("Whether NA and . mean missing (default).", "--keep-default-na/--no-keep-default-na")
    ] = True
    text_columns: Annotated[list[str] | None, option("Columns to keep as labels though they look like numbers.")] = None


def _command_text(name: str, options: dict[str, Any], defaults: dict[str, Any]) -> str:
    """The command, as it could be typed again."""
    words = ["pylme4gm", name, *filter(None, [options["source"]])]
    for key, value in options.items():
        if key != "source" and value != defaults[key] and value not in ([], ()):
            for item in value if isinstance(value, list | tuple) else [value]:
                words += [flag(key if item else f"no_{key}")] if isinstance(item, bool) else [flag(key), str(item)]
    return shlex.join(words)


def with_model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Spread the fields of ModelOptions over the command line, and gather them into its `model` argument.

    A command that has `command_text` is given its own, and one that has `plan` gets its other options from that file.
    """
    source, _, *declared = inspect.signature(command).parameters.values()
    shared = [
        inspect.Parameter(f.name, source.kind, default=f.default, annotation=f.type) for f in fields(ModelOptions)
    ]
    visible = [parameter for parameter in declared if parameter.name != "command_text"]
    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (source, *shared[:3], *visible, *shared[3:])
    ]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        options = {parameter.name: options[parameter.name] for parameter in parameters}
        text = _command_text(command.__name__, options, {parameter.name: parameter.default for parameter in parameters})
        if options.get("plan") is not None:
            from pylme4gm.cli.plan import with_plan

            options = with_plan(options, parameters)
        model = ModelOptions(**{parameter.name: options.pop(parameter.name) for parameter in shared})
        command(model=model, **options, **({"command_text": text} if len(visible) < len(declared) else {}))

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
