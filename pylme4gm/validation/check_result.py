"""One comparison of a result with its expected value, and the folder of reference figures."""

from dataclasses import dataclass
from pathlib import Path

REFERENCE = Path(__file__).with_name("reference")


@dataclass(frozen=True)
class Check:
    """One number of ours beside an independent one. `tolerance` is a share of `expected` if `relative`."""

    suite: str
    """What it is compared with, such as SAS."""
    case: str
    """The data set or model."""
    quantity: str
    expected: float
    result: float
    tolerance: float
    relative: bool = True

    @property
    def passed(self) -> bool:
        """Whether the result is within the tolerance. A NaN is not."""
        return abs(self.result - self.expected) <= self.tolerance * (abs(self.expected) if self.relative else 1)
