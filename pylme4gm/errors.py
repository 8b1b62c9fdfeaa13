"""The package's errors and warnings, and the checks that every public function shares."""

import difflib
import importlib
import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any

_PUNCTUATION = re.compile(r"[\W_]")
_SHORTEST_MISTYPED = 5


class Error(Exception):
    """Base of every error that pylme4gm raises."""


class DataError(Error, ValueError):
    """The data, a file or an argument cannot be used as given."""


class FormulaError(Error, ValueError):
    """The formula cannot be used as given."""


class FitError(Error, RuntimeError):
    """lme4 could not fit the model, or a quantity cannot be computed from the fit."""


class SetupError(Error, RuntimeError):
    """R, lme4, rpy2 or an optional extra is missing or broken."""


class FitWarning(UserWarning):
    """Something about the data or the fit that the reader of the results should know."""


_muted = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Issue no FitWarning from this thread. warnings.catch_warnings would silence other threads too."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(messages: Iterable[str]) -> None:
    """Issue each message as a FitWarning that points at the first line outside this package."""
    if _muted.get():
        return
    package = str(Path(__file__).parent)
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few values, quoted, for a message."""
    items = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence naming the nearest known word, or nothing if none is near."""
    folded = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def _is_typo(word: str, meant: str) -> bool:
    """Whether one slip of the hand turns `meant` into `word`. Short words, or another first letter, are other words."""
    if word == meant:
        return True
    if word[:1] != meant[:1] or max(len(word), len(meant)) < _SHORTEST_MISTYPED:
        return False
    k = len(os.path.commonprefix([word, meant]))
    typed, rest = word[k:], meant[k:]
    return typed[1:] in (rest, rest[1:]) or typed == rest[1:] or typed == rest[1::-1] + rest[2:]


def typo_suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence naming the known word that was mistyped, or nothing.

    For fixed vocabularies, where a word that merely looks alike ("risk_ratio", "odds_ratio") is another method.
    """
    typed = _PUNCTUATION.sub("", str(word).casefold())
    meant = next((item for item in sorted(known) if _is_typo(typed, _PUNCTUATION.sub("", item.casefold()))), None)
    return "" if meant is None else f" Did you mean {meant!r}?"


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Raise DataError unless the value is one of the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{argument}={value!r} is not one of {listing(choices, 20)}.{typo_suggestion(value, choices)}")


def check_flag(argument: str, value: object) -> None:
    """Raise DataError unless the value is Python's or numpy's True or False."""
    if type(value).__name__ not in ("bool", "bool_"):
        raise DataError(f"{argument}={value!r} must be True or False.")


def check_between(argument: str, value: Any, low: float, high: float = math.inf) -> float:
    """The value as a float, if it is a real number strictly between the limits. NaN fails."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        rule = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise DataError(f"{argument}={value!r} must be a number {rule}.")
    return float(value)


def check_whole(argument: str, value: Any, low: int, high: float = math.inf) -> int:
    """The value as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        rule = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise DataError(f"{argument}={value!r} must be a whole number {rule}.")
    return int(value)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SetupError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the '{extra}' extra. "
            f'In the pylme4gm source folder, run: pip install ".[{extra}]"'
        ) from error
