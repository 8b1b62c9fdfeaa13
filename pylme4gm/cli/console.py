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
    "arm|visit|subject|cluster|population|estimator|missing|delta|planned|reason|periods|margin|alternative|at|sizes|"
    "time|effects"
)
_SWITCHES = {
    " in the means and in coefficient_table()": "",
    "Use glmer_nb()": "Use --family negative_binomial",
    "warm_start=True": "--warm-start",
    "warm_start=False": "--no-warm-start",
    "random_covariates=True": "--random-covariates",
}


def flag(name: str) -> str:
    """The command line's flag for a Python argument."""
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
    return re.sub(pattern, lambda match: "--" + match[1].replace("_", "-") + (" " if match[2] else ""), message)


def _printable(text: str) -> str:
    """The text without control characters, which a terminal would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def show(text: str) -> None:
    """Write a result to standard output."""
    sys.stdout.write(_printable(text) if sys.stdout.isatty() else text)
    sys.stdout.flush()


def note(text: str) -> None:
    """Write a line to standard error."""
    print(_printable(text), file=sys.stderr)


class CommandWarnings:
    """The package's warnings in one command, as they come."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.in_results = False
        """If they are in results that the user is about to see on the same terminal, they are not printed again."""

    def add(self, message: Warning | str, *_: Any) -> None:
        """Keep a warning, reworded for flags. This stands in for `warnings.showwarning`."""
        if (text := in_flags(str(message))) not in self.messages:
            self.messages.append(text)


heard: ContextVar[CommandWarnings] = ContextVar("heard")
"""The warnings of the running command. This is the one place where the command line collects them."""


@contextmanager
def _collected_warnings() -> Iterator[None]:
    """Collect the block's warnings in `heard`, and print them when it ends, even in an error."""
    command_warnings = CommandWarnings()
    token = heard.set(command_warnings)
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = command_warnings.add  # type: ignore[assignment]
        try:
            yield
        finally:
            heard.reset(token)
            for text in () if command_warnings.in_results and sys.stdout.isatty() else command_warnings.messages:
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
