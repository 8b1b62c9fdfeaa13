"""What a trial's analysis assumes of the responses that were not seen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from pylme4gm.errors import DataError, check_choice

EstimatorName = Literal["augmented", "model"]
ScenarioName = Literal["at_random", "jump_to_reference", "copy_reference", "no_event"]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """How the rows after a subject's last seen visit are filled in."""

    predicts_reference: bool = False
    """They take the reference arm's fixed effects."""
    learns_reference: bool = False
    """So do the subject's seen rows, from which its random effects are learnt."""
    no_event: bool = False
    """They are 0, and so are the subject's gaps."""


SCENARIOS: dict[str, Scenario] = {
    "at_random": Scenario(),
    "jump_to_reference": Scenario(predicts_reference=True),
    "copy_reference": Scenario(predicts_reference=True, learns_reference=True),
    "no_event": Scenario(no_event=True),
}


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The arguments of `trial_means` that say how to complete the data."""

    estimator: str = "augmented"
    missing: str = "at_random"
    reference: Any = None
    delta: Mapping[Any, float] | None = None
    searches_delta: bool = False
    """Whether a tipping point will add shifts of its own."""

    @property
    def is_shifted(self) -> bool:
        return self.searches_delta or bool(self.delta)

    @property
    def needs_dropout(self) -> bool:
        """Whether it matters who has left, and after which visit."""
        return self.is_shifted or SCENARIOS[self.missing].predicts_reference

    def check(self, is_binomial: bool) -> None:
        check_choice("estimator", self.estimator, get_args(EstimatorName))
        check_choice("missing", self.missing, SCENARIOS)
        if not isinstance(self.delta, Mapping | None):
            raise DataError(
                f"delta={self.delta!r} must map arms to shifts of the linear predictor, as in {{'active': -1}}."
            )
        if self.estimator == "model" and (self.missing != "at_random" or self.is_shifted):
            raise DataError(
                "estimator='model' completes no rows, so it takes only the default missing=, with no delta=. Use "
                "estimator='augmented'."
            )
        if SCENARIOS[self.missing].predicts_reference and self.reference is None:
            raise DataError(f"missing={self.missing!r} needs reference=, the arm whose course the dropouts follow.")
        if self.missing == "no_event" and not is_binomial:
            raise DataError("missing='no_event' is for a binomial model. For counts use delta= or another scenario.")
        if self.missing == "no_event" and self.is_shifted:
            raise DataError(
                "missing='no_event' leaves nothing for delta= or a tipping point to shift. Use another scenario."
            )
