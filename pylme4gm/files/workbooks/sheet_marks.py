"""What a worksheet holds that calamine does not give: merged ranges, cells that lost their value, and times."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

Place = tuple[int, int]
"""A cell's row and column, from 0."""

RECOMPUTE = "Open the workbook in a spreadsheet program and save it, which computes them."


def column_letters(number: int) -> str:
    """A column's name, from "A" for 0."""
    return (column_letters(number // 26 - 1) if number >= 26 else "") + chr(ord("A") + number % 26)


def counted_cells(places: Sequence[Place | None]) -> str:
    """How many cells there are, and the address of the first if it is known."""
    first = places[0]
    return f"{len(places):,} cells" + (f", the first at {column_letters(first[1])}{first[0] + 1}" if first else "")


def lost_value_notes(file: str, errors: Sequence[Place | None], uncomputed: Sequence[Place | None]) -> list[str]:
    """A note for the error cells, and one for the formulas with no stored value."""
    causes = (("an error such as #N/A", errors, ""), ("a formula with no stored value", uncomputed, f" {RECOMPUTE}"))
    return [
        f"{file}: {cause} is in {counted_cells(places)}. They were read as missing.{remedy}"
        for cause, places, remedy in causes
        if places
    ]


@dataclass(frozen=True, kw_only=True)
class SheetMarks:
    merged: Sequence[tuple[Place, Place]] = ()
    """The first and last cell of each range."""
    errors: Sequence[Place] = ()
    uncomputed: Sequence[Place] = ()
    times: Mapping[Place, datetime.timedelta] = field(default_factory=dict)
