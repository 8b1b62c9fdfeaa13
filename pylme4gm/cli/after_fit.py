"""The options of `fit` that ask for more than the summary: checking them, and computing their tables."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pylme4gm import limits
from pylme4gm.cli.console import flag
from pylme4gm.cli.options import given
from pylme4gm.errors import check_between, check_choice, check_whole, warn

if TYPE_CHECKING:
    import pandas as pd

    from pylme4gm.fit import Fit
    from pylme4gm.report.commands.fit_tables import FitTable


@dataclass(frozen=True, kw_only=True)
class AfterFit:
    """What is asked for, by the names of the flags."""

    confint: str | None
    exponentiate: bool
    tests: bool
    check: bool
    predict: str | None
    effects: str | None
    time: str | None
    level: float | None
    replicates: int | None
    seed: int | None
    covariance: str | None

    @property
    def method(self) -> str | None:
        """The intervals' method, if any are asked for. --exponentiate alone asks for Wald's."""
        return "wald" if self.confint is None and self.exponentiate else self.confint

    def check_options(self, output_format: str) -> None:
        """Refuse a bad value before any work is done, and warn of each option that has no effect."""
        if self.confint is not None:
            check_choice("--confint", self.confint, ("wald", "profile", "bootstrap"))
        if self.effects is not None:
            check_choice("effects", self.effects, ("conditional", "marginal", "modes", "zero"))
        if self.level is not None:
            check_between("level", self.level, 0, 1)
        if self.replicates is not None:
            check_whole("replicates", self.replicates, limits.FEWEST_CHECK_REPLICATES if self.check else 1)
        if self.seed is not None:
            check_whole("seed", self.seed, 0)
        simulating = (self.check or self.confint == "bootstrap", "--check or --confint bootstrap")
        needs = {
            "seed": simulating,
            "replicates": simulating,
            "level": (self.method or self.predict, "--confint or --predict"),
            "effects": (self.predict, "--predict"),
            "time": (self.check, "--check"),
        }
        warn(
            f"{flag(name)} has no effect without {flags}."
            for name, (is_used, flags) in needs.items()
            if getattr(self, name) is not None and not is_used
        )
        ignoring = self.method not in (None, "wald") or self.tests or self.predict
        if self.covariance is not None and (ignoring or self.check):
            if output_format == "csv" and self.method != "wald":
                warn(["--covariance has no effect: these tables take the place of the coefficients in a CSV file."])
            elif ignoring:
                warn(["--covariance changes the coefficients' table and their Wald intervals alone."])

    def tables(self, fit: "Fit", new_rows: "pd.DataFrame | None") -> "list[FitTable]":
        """The tables that were asked for. Each random one starts from the seed, as the same call in Python does."""
        from pylme4gm.assessment.anova import anova
        from pylme4gm.assessment.checks.check_fit import check_fit
        from pylme4gm.report.commands import fit_tables

        level, simulation = given(level=self.level), given(replicates=self.replicates, rng=self.seed)
        predictions = []
        if new_rows is not None:  # first, since a fault in the file should not wait for a bootstrap
            options = {"effects": self.effects or "conditional", "level": 0.95, **level}
            predictions = [fit_tables.predictions(fit, new_rows, fit.predict(new_rows, **options), **options)]
        tables = []
        if self.method is not None:
            choices: dict[str, Any] = {
                "method": self.method,
                **level,
                **{"bootstrap": simulation, "wald": {"covariance": self.covariance}}.get(self.method, {}),
            }
            tables.append(
                fit_tables.intervals(fit.confint(exponentiate=self.exponentiate, **choices), self.exponentiate)
            )
        if self.tests:
            tables.append(fit_tables.term_tests(anova(fit)))
        if self.check:
            tables.append(fit_tables.checks(check_fit(fit, time=self.time, **simulation)))
        return tables + predictions
