"""Numbers as people write them: decimal points or commas, and marks between thousands."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pylme4gm.errors import DataError

_SPACES = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER[decimal]}{_SPACES}][0-9]{{3}})+"
    return re.compile(rf"[-+−]?(?:(?:(?:[0-9]+|{grouped})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf)")


_PATTERNS = {decimal: _pattern(decimal) for decimal in _OTHER}
_TO_PYTHON = {
    decimal: str.maketrans({decimal: ".", "−": "-", **dict.fromkeys(other + _SPACES)})
    for decimal, other in _OTHER.items()
}
_CODE = re.compile(r"0[0-9]+|[0-9]{19,}")  # "007" is a label, and so is a number too long to hold exactly


@dataclass(frozen=True)
class Notation:
    decimal: str | None
    """The file's decimal mark, if the user gave it or the file shows it."""
    given: bool
    sep: str | None


def looks_numeric(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def _marks_that_fit(texts: Sequence[str]) -> list[str]:
    return [decimal for decimal, pattern in _PATTERNS.items() if all(map(pattern.fullmatch, texts))]


def notation_of(columns: Iterable[list[Any]], decimal: str | None, sep: str | None) -> Notation:
    """A column that can be read only one way shows the decimal mark of those that can be read both."""
    if decimal is not None:
        return Notation(decimal, True, sep)
    fits = (
        _marks_that_fit([v for v in values[:1000] if isinstance(v, str) and looks_numeric(v)]) for values in columns
    )
    shown = {marks[0] for marks in fits if len(marks) == 1}
    return Notation(shown.pop() if len(shown) == 1 else None, False, sep)


def _settle(texts: Sequence[str], notation: Notation, place: str) -> str:
    """The mark for a column such as 1,234 or 1.234, which is a fraction or a thousand."""
    marked = next((text for text in texts if "." in text or "," in text), None)
    if marked is None or notation.decimal:
        return notation.decimal or "."
    mark = "." if "." in marked else ","
    if mark == ("," if notation.sep == ";" else "."):
        return mark
    raise DataError(
        f"{place}: {marked!r} could be a fraction or a number of thousands, and nothing else in the file shows "
        "which. Set decimal='.' or decimal=','."
    )


def parse_numbers(texts: Sequence[str], notation: Notation, place: str) -> dict[str, Any] | None:
    """Each text's number, or None if the column is not all numbers."""
    marks = [mark for mark in _marks_that_fit(texts) if not notation.given or mark == notation.decimal]
    if not marks or any(map(_CODE.fullmatch, texts)):
        return None
    table = _TO_PYTHON[marks[0] if len(marks) == 1 else _settle(texts, notation, place)]
    plain = [text.translate(table) for text in texts]
    is_whole = all(len(text) < 19 and text.lstrip("+-").isdigit() for text in plain)
    return dict(zip(texts, map(int if is_whole else float, plain), strict=True))
