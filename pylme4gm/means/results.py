"""The records that hold means and contrasts."""

import html
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from pylme4gm.families import Array

Measure = Literal["difference", "ratio", "odds_ratio"]
Adjustment = Literal["holm", "bonferroni", "single-step"]


class _Shown:
    """Shows as a titled table at a prompt and in Jupyter."""

    table: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        body = self.table.to_string(index=False, float_format=lambda value: f"{value:.4g}", max_rows=100)
        return "\n".join([self.title, body, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        body = self.table.to_html(index=False, float_format=lambda value: f"{value:.4g}", max_rows=100, border=0)
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        return f"<div><p><strong>{html.escape(self.title)}</strong></p>{body}{notes}</div>"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


@dataclass(frozen=True, repr=False, eq=False)
class GroupMeans(_Shown):
    """Marginal or conditional means of Q groups."""

    table: pd.DataFrame
    """The `by` columns, then n, observed, estimate, std_error, conf_low and conf_high."""
    vcov: Array
    """(Q, Q) covariance between the rows of `table`, on the response scale."""
    by: tuple[str, ...]
    estimand: str
    """marginal, conditional, marginal_at_mean or conditional_at_mean."""
    method: str
    interval: str
    level: float
    covariance: str | None
    """The parameter covariance used; None for Lemma 3.1, which needs none."""
    standardize: str | None
    random_covariates: bool
    per: float | None
    family: str
    link: str
    notes: tuple[str, ...]
    """The warnings that were issued, and lesser remarks such as a parameter held fixed."""

    @property
    def title(self) -> str:
        sampled = "; random covariates" if self.random_covariates else ""
        return (
            f"{quantity(self)[0].upper()}{quantity(self)[1:]} (method {self.method}; {percent(self.level)} "
            f"{self.interval} {interval_kind(self)} intervals{sampled})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Contrasts(_Shown):
    """Comparisons between the levels of one factor."""

    table: pd.DataFrame
    """The other `by` columns, the factor, reference, estimate, std_error, conf_low, conf_high and p_value."""
    factor: str
    measure: Measure
    adjust: Adjustment | None
    level: float
    means: GroupMeans
    """The means that were compared."""
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        basis = "" if self.means.standardize == self.factor else ", each over its own group's rows"
        adjusted = f"; {self.adjust} adjustment" if self.adjust else ""
        return (
            f"{self.measure.replace('_', ' ').capitalize()}s of {quantity(self.means)}{basis} "
            f"({percent(self.level)} {interval_kind(self.means)} intervals{adjusted})"
        )


def quantity(means: GroupMeans) -> str:
    """What the means are, as in "marginal means, standardized over trt"."""
    noun = "means" if means.per is None else f"rates per {means.per:g}"
    kind, _, at_mean = means.estimand.partition("_")
    text = f"{kind} {noun}" + (" at the mean covariates" if at_mean else "")
    return text + (f", standardized over {means.standardize}" if means.standardize else "")


def interval_kind(means: GroupMeans) -> str:
    return "prediction" if means.estimand.startswith("conditional") else "confidence"
