"""Results go to standard output; warnings and errors go to standard error."""

import functools
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from pylme4gm.errors import DataError, Error, FitWarning, FormulaError

_ARGUMENTS = (
    "by|event|weights|size|nagq|link|family|control|sheet|sep|decimal|encoding|na_values|text_columns|method|"
    "interval|level|per|covariance|standardize|reference|measure|adjust|data|out|scheduler|seed|replicates|jobs"
)


def in_flags(message: str) -> str:
    """A message about Python's arguments, reworded for the flags of the same names."""
    message = message.replace("warm_start=True", "--warm-start").replace(
        "random_covariates=True", "--random-covariates"
    )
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


@contextmanager
def collected_warnings(repeated_in_results: bool = False) -> Iterator[list[str]]:
    """Yield the package's warnings as they come, and print them at the end.

    They are not printed if they are in results that the user is about to see on the same terminal.
    """
    messages: list[str] = []

    def collect(message: Warning | str, category: type[Warning], *_: Any) -> None:
        text = in_flags(str(message))
        if text not in messages:
            messages.append(text)

    finished = False
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        try:
            yield messages
            finished = True
        finally:
            if not (finished and repeated_in_results and sys.stdout.isatty()):
                for text in messages:
                    note(f"Warning: {text}")


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the package's errors into a message and an exit status: 2 for bad input, 1 for the rest."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            command(**options)
        except Error as error:
            note(f"Error: {in_flags(str(error))}")
            raise typer.Exit(2 if isinstance(error, DataError | FormulaError) else 1) from None
        except MemoryError:
            note("Error: out of memory. Use fewer rows, terms or groups, or a larger machine.")
            raise typer.Exit(1) from None

    return run
