"""What a trial's analysis assumes of the responses that were not seen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from pylme4gm.errors import DataError, check_choice

EstimatorName = Literal["augmented", "model", "sequential"]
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


def scenario_names(missing: str | Mapping[Any, str]) -> list[str]:
    """The checked scenarios that `missing` names: itself, or the values of a mapping from reasons."""
    by_argument = {"missing": missing}
    if isinstance(missing, Mapping):
        by_argument = {f"missing[{reason!r}]": name for reason, name in missing.items()}
    for argument, name in by_argument.items():
        check_choice(argument, name, SCENARIOS)
    return list(dict.fromkeys(map(str, by_argument.values())))


def uses_reference(missing: str | Mapping[Any, str]) -> bool:
    """Whether some subjects would follow the reference arm."""
    return any(SCENARIOS[name].predicts_reference for name in scenario_names(missing))


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The arguments of `trial_means` that say how to complete the data."""

    estimator: str = "augmented"
    missing: str | Mapping[Any, str] = "at_random"
    reason: str | None = None
    reference: Any = None
    delta: Mapping[Any, float] | str | None = None
    searches_delta: bool = False
    """Whether a tipping point will add shifts of its own."""

    @property
    def departures(self) -> list[str]:
        """The scenarios other than missing at random."""
        return [name for name in scenario_names(self.missing) if name != "at_random"]

    @property
    def is_shifted(self) -> bool:
        return self.searches_delta or bool(self.delta)

    @property
    def needs_dropout(self) -> bool:
        """Whether it matters who has left, and after which visit."""
        return self.is_shifted or uses_reference(self.missing) or self.estimator == "sequential"

    def check(self, is_binomial: bool, has_visit: bool) -> None:
        """Refuse a choice that is unknown, or that does not go with the others or with the model."""
        check_choice("estimator", self.estimator, get_args(EstimatorName))
        if not isinstance(self.reason, str | None):
            raise DataError(f"reason={self.reason!r} must be the name of one column.")
        if isinstance(self.missing, Mapping) and self.reason is None:
            raise DataError("missing= maps reasons for leaving to scenarios, so give their column in reason=.")
        if not isinstance(self.delta, Mapping | str | None):
            raise DataError(
                f"delta={self.delta!r} must map arms to shifts of the linear predictor, as in {{'active': -1}}, or "
                "name a column of shifts."
            )
        if self.estimator != "augmented" and (self.departures or self.is_shifted):
            raise DataError(
                f"estimator={self.estimator!r} is for responses that are missing at random, so it takes only the "
                "default missing=, with no delta=. Use estimator='augmented'."
            )
        if self.estimator == "sequential" and not has_visit:
            raise DataError("estimator='sequential' goes back from visit to visit, so give their column in visit=.")
        if uses_reference(self.missing) and self.reference is None:
            raise DataError(f"missing={self.missing!r} needs reference=, the arm whose course the dropouts follow.")
        if "no_event" in self.departures and not is_binomial:
            raise DataError("missing='no_event' is for a binomial model. For counts use delta= or another scenario.")
        if self.missing == "no_event" and self.is_shifted:
            raise DataError(
                "missing='no_event' leaves nothing for delta= or a tipping point to shift. Use another scenario."
            )
