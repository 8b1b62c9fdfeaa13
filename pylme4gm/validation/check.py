"""One comparison of a result with what was expected."""

from dataclasses import dataclass
from pathlib import Path

REFERENCE = Path(__file__).with_name("reference")


@dataclass(frozen=True)
class Check:
    suite: str
    case: str
    quantity: str
    expected: float
    result: float
    tolerance: float
    relative: bool = True

    @property
    def passed(self) -> bool:
        """False for NaN."""
        return abs(self.result - self.expected) <= self.tolerance * (abs(self.expected) if self.relative else 1)
