"""The options that say what to fit, shared by `means`, `fit` and `validate`."""

import functools
import inspect
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pylme4gm import rbridge
from pylme4gm.errors import DataError, check_choice

if TYPE_CHECKING:
    import pandas as pd

    from pylme4gm.fit import Fit


def option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


SOURCE_HELP = "A data file, - for standard input, package::data set, or a model saved as RDS."
Source = Annotated[str, typer.Argument(metavar="DATA", help=SOURCE_HELP, show_default=False)]
By = Annotated[list[str] | None, option("The grouping columns, with commas between. Default: one overall mean.")]
Format = Annotated[str, option("table (default), csv or json.", "--format")]
Level = Annotated[float, option("The intervals' coverage. Default 0.95.")]


def check_format(name: str) -> None:
    check_choice("--format", name, ("table", "csv", "json"))


def split_names(values: list[str] | None, known: Any = ()) -> list[str]:
    """Commas separate names, unless the whole value is a known name."""
    return [
        name for value in values or [] for name in ([value] if value in known else map(str.strip, value.split(",")))
    ]


def check_outputs(inputs: list[str | None], *outputs: str | None) -> None:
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
    formula: Annotated[str | None, option("An lme4 formula, such as 'y ~ arm + (1 | subject)'.")] = None
    family: Annotated[str | None, option("binomial, poisson or negative_binomial.")] = None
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

    def _read(self, source: str) -> "pd.DataFrame":
        from pylme4gm.files.read import read_data

        return read_data(
            source,
            sheet=self.sheet,
            sep=self.sep,
            decimal=self.decimal,
            encoding=self.encoding,
            na_values=self.na_values,
            keep_default_na=self.keep_default_na,
            text_columns=split_names(self.text_columns) or None,
        )

    def _refuse(self, names: tuple[str, ...], reason: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise DataError(f"--{name.replace('_', '-')} does not apply {reason}. Leave it out.")

    def _fitting(self, as_authors: bool) -> dict[str, Any]:
        nagq = self.nagq or ("1" if as_authors else "auto")
        try:
            control = None if self.control is None else json.loads(self.control)
        except ValueError as error:
            raise DataError(
                f'--control {self.control!r} is not JSON ({error}). Write it as \'{{"optimizer": "bobyqa"}}\'.'
            ) from None
        warm_start = not as_authors if self.warm_start is None else self.warm_start
        return {"nagq": int(nagq) if nagq.isdecimal() else nagq, "warm_start": warm_start, "control": control}

    def _saved_model(self, source: str) -> "Fit":
        from pylme4gm.fitting import read_rds

        if not source.lower().endswith(".rds"):
            raise DataError("Give --formula and --family to fit the data, or a model saved as an .rds file.")
        fit = read_rds(source, data=None if self.data is None else self._read(self.data))
        self._refuse(
            ("family", "link", "event", "weights", "size", "nagq", "warm_start", "control"),
            "to a saved model",
        )
        return fit

    def load(self, source: str, by: list[str] | None = None, as_authors: bool = False) -> "Fit":
        """Fit the data, or open the saved model."""
        rbridge.warm_up()  # R loads lme4 while Python loads pandas
        if self.formula is None:
            return self._saved_model(source)
        from pylme4gm.data.formula import parse_formula
        from pylme4gm.data.frames import match_case
        from pylme4gm.families import FAMILIES, default_family
        from pylme4gm.fitting import fit_family

        if self.family is None:
            raise DataError("Give --family: binomial, poisson or negative_binomial.")
        check_choice("family", self.family, FAMILIES)
        self._refuse(("data",), "with --formula")
        options = self._fitting(as_authors)
        table = self._read(source)
        wanted = [
            *parse_formula(self.formula).roles,
            *split_names(by, table.columns),
            *filter(None, [self.weights]),
        ]
        table = match_case(table, wanted)
        if default_family(self.family).has_size:
            self._refuse(("event", "weights"), "to the negative binomial family")
            check_choice("link", self.link or "log", ["log"])
            options.update(size=self.size)
        else:
            self._refuse(("size",), f"to the {self.family} family")
            options.update(link=self.link, event=self.event, weights=self.weights)
        return fit_family(self.formula, table, self.family, **options)


def with_model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Spread the fields of ModelOptions over the command line, and gather them into its `model` argument."""
    source, _, *own = inspect.signature(command).parameters.values()
    shared = [
        inspect.Parameter(f.name, source.kind, default=f.default, annotation=f.type) for f in fields(ModelOptions)
    ]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        command(model=ModelOptions(**{each.name: options.pop(each.name) for each in shared}), **options)

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (source, *shared[:2], *own, *shared[2:])]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
