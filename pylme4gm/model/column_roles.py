"""The part that each column of the data plays in a model, and which part of the offset is the exposure."""

import math
import re
from dataclasses import dataclass
from typing import Any

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, check_between, listing
from pylme4gm.notices import add_warning

EXPOSURE_LINKS = ("log", "cloglog")  # under which an offset can be the log of an exposure
_LOG_NAME = re.compile(r"(?i:l_?n|l[._]|\w*log(?!2|10))[\w. ]*")


@dataclass(frozen=True, kw_only=True)
class OffsetPart:
    """One term of the sum that is the offset."""

    position: int
    text: str
    columns: list[str]
    added: bool
    logged: str | None
    """What it is the natural log of, if it is written so."""
    scale: float
    """If that is a column times a constant, the constant; else NaN."""
    elsewhere: list[str]
    """Those of its columns that the model also uses in another place."""

    @property
    def is_exposure(self) -> bool:
        """Whether it is added, and is written as a log or is a column named as one."""
        named = [self.text.strip("`")] == self.columns and bool(_LOG_NAME.fullmatch(self.columns[0]))
        return self.added and bool(self.columns) and (self.logged is not None or named)

    def column_value(self, exposure: float) -> float:
        """The value of its one column that gives this exposure; NaN if there is no such thing."""
        return math.log(exposure) if self.logged is None else exposure / self.scale


@dataclass(frozen=True, kw_only=True)
class Variable:
    """A column of R's model frame: a column of the data, or what the formula makes, such as cut(age, 3)."""

    position: int
    """In the model frame, from 1."""
    name: str
    columns: list[str]
    is_logical: bool
    in_offset: bool
    codes: Array | None
    """(N,) each fitted row's level, from 0, if R takes the variable as a factor."""
    within: list[int]
    """The positions of the variables in which the formula nests it, as `a / b` nests b in a."""

    @classmethod
    def from_r(cls, reply: dict[str, Any]) -> "Variable":
        return cls(
            position=int(reply["position"][0]),
            name=reply["name"][0],
            columns=reply["columns"],
            is_logical=bool(reply["is_logical"][0]),
            in_offset=bool(reply["in_offset"][0]),
            codes=reply["codes"].astype(int) - 1 if "codes" in reply else None,
            within=[int(position) for position in reply["within"]],
        )


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """The data's columns by their part in the formula."""

    predictors: list[str]
    """The names that X, the random terms' own columns and the offset are made from."""
    factors: list[str]
    """The columns that the model takes as factors, whatever their type."""
    response: list[str]
    """The names in the response, and in the weights."""
    groups: list[list[str]]
    """For each random term, the columns of its grouping factor."""
    offset: list[OffsetPart]

    @property
    def variables(self) -> list[str]:
        """The predictors, then the columns of the grouping factors."""
        return [*self.predictors, *(name for group in self.groups for name in group)]

    @classmethod
    def from_r(cls, reply: dict[str, Any]) -> "ColumnRoles":
        parts = [
            OffsetPart(
                position=position,
                text=part["text"][0],
                columns=part["columns"],
                added=bool(part["sign"][0] > 0),
                logged=part.get("logged", [None])[0],
                scale=float(part["scale"][0]),
                elsewhere=part["elsewhere"],
            )
            for position, part in enumerate(reply["offset"])
        ]
        return cls(
            predictors=reply["predictors"],
            factors=reply["factors"],
            response=reply["response"],
            groups=reply["groups"],
            offset=parts,
        )

    def exposure(self, asked_by: str, link: str) -> OffsetPart:
        """The one part of the offset that is the log of an exposure. DataError, naming what asked, if there is none."""
        exposures = [part for part in self.offset if part.is_exposure]
        whole = " ".join(f"{'+' if part.added else '-'} {part.text}" for part in self.offset).removeprefix("+ ")
        if link not in EXPOSURE_LINKS or not exposures:
            has = f"has the offset {whole}" if whole else "has none"
            has = has if link in EXPOSURE_LINKS else f"has the {link} link"
            remedy = "Write it in the formula as offset(log(exposure))"
            if any(not part.columns and part.text.startswith("<") for part in self.offset):
                remedy = "R kept its values but not how they were made. Refit with offset(log(exposure)) in the formula"
            raise DataError(
                f"{asked_by} needs a count model, or a cloglog one, with a log-exposure offset, and this one "
                f"{has}. {remedy}."
            )
        rivals = [part for part in self.offset if part.is_exposure or (part.logged is not None and not part.columns)]
        if len(rivals) > 1:
            raise DataError(
                f"{asked_by} cannot tell what the exposure is in the offset {whole}. Put the whole exposure inside one "
                "log, as in offset(log(days / 365.25)), and give any other part as a column that is not named as a log."
            )
        if exposures[0].elsewhere and math.isnan(exposures[0].column_value(1)):
            raise DataError(
                f"{asked_by} cannot set the exposure {exposures[0].logged}, because the model also uses "
                f"{listing(exposures[0].elsewhere)} in another term. Give the exposure a column of its own."
            )
        return exposures[0]

    def checked_exposure(self, argument: str, value: object, link: str, may_be_column: bool = False) -> OffsetPart:
        """The exposure that `per` or `planned` speaks of, once its value is known to be above 0 or a column's name."""
        part = self.exposure(f"{argument}={value!r}", link)
        if not (may_be_column and isinstance(value, str)):
            check_between(argument, value, 0)
        if len(part.columns) == 1 and math.isnan(part.column_value(1)):
            add_warning(f"{argument}={value!r} is taken as the value of {part.logged}, not of {part.columns[0]}.")
        return part
