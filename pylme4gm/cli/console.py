"""Results go to standard output; warnings and errors go to standard error."""

import functools
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import typer

from pylme4gm.errors import DataError, Error, FitWarning, FormulaError

_ARGUMENTS = (
    "by|event|weights|size|nagq|link|family|control|sheet|sep|decimal|encoding|na_values|text_columns|method|"
    "interval|level|per|covariance|standardize|reference|measure|adjust|data|out|scheduler|seed|replicates|jobs|"
    "arm|visit|subject|cluster|population|estimator|missing|delta|planned|margin|alternative|at|sizes"
)
_SWITCHES = {
    "warm_start=True": "--warm-start",
    "warm_start=False": "--no-warm-start",
    "random_covariates=True": "--random-covariates",
}


def flag(name: str) -> str:
    return "--format" if name == "output_format" else "--" + name.replace("_", "-")


def in_flags(message: str) -> str:
    """A message about Python's arguments, reworded for the flags of the same names."""
    for argument, switch in _SWITCHES.items():
        message = message.replace(argument, switch)
    if "trial_means()" in message and not message.startswith("trial_means()"):
        message = re.sub(
            r"contrast\(marginal_means\(.*?standardize=('.*?')\).*?\)", r"--estimand marginal --standardize \1", message
        )
        message = message.replace("trial_means()", "pylme4gm trial")
    pattern = rf"(?<![\w'\"-])({_ARGUMENTS})=(?=(['\"\w-])?)"
    return re.sub(pattern, lambda found: "--" + found[1].replace("_", "-") + (" " if found[2] else ""), message)


def _printable(text: str) -> str:
    """Without control characters, which a terminal would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def show(text: str) -> None:
    sys.stdout.write(_printable(text) if sys.stdout.isatty() else text)
    sys.stdout.flush()


def note(text: str) -> None:
    print(_printable(text), file=sys.stderr)


class Heard:
    """The package's warnings in one command, as they come."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.in_results = False
        """If they are in results that the user is about to see on the same terminal, they are not printed again."""

    def add(self, message: Warning | str, *_: Any) -> None:
        if (text := in_flags(str(message))) not in self.messages:
            self.messages.append(text)


heard: ContextVar[Heard] = ContextVar("heard")


@contextmanager
def _collected_warnings() -> Iterator[None]:
    own = Heard()
    token = heard.set(own)
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = own.add  # type: ignore[assignment]
        try:
            yield
        finally:
            heard.reset(token)
            for text in () if own.in_results and sys.stdout.isatty() else own.messages:
                note(f"Warning: {text}")


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Print the package's warnings, and turn its errors into a message and an exit status: 2 for bad input, else 1."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            with _collected_warnings():
                command(**options)
        except Error as error:
            note(f"Error: {in_flags(str(error))}")
            raise typer.Exit(2 if isinstance(error, DataError | FormulaError) else 1) from None
        except MemoryError:
            note("Error: out of memory. Use fewer rows, terms or groups, or a larger machine.")
            raise typer.Exit(1) from None

    return run
