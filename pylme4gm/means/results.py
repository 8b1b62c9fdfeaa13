"""The records that hold means and contrasts."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError
from pylme4gm.families import Link
from pylme4gm.intervals import critical_value, interval_columns, standard_errors
from pylme4gm.means.estimands.methods import METHODS
from pylme4gm.means.result_details import ResultDetails
from pylme4gm.means.uncertainty.wilson import wilson_limits
from pylme4gm.rounding import fixed, significant

Measure = Literal["difference", "ratio", "odds_ratio"]
Adjustment = Literal["holm", "bonferroni", "single-step"]
Alternative = Literal["two-sided", "greater", "less"]

SCENARIO_NAMES = {
    "at_random": "missing at random",
    "jump_to_reference": "jump to reference",
    "copy_reference": "copy reference",
    "no_event": "missing as no event",
}


def _four_digits(value: float) -> str:
    """The value to four significant digits, or whole if it has more before the point."""
    return significant(value, 4) if not 1e4 <= abs(value) < 1e15 else fixed(value, 0)


class Shown:
    """Shows as a titled table at a prompt and in Jupyter."""

    table: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        body = self.table.to_string(index=False, float_format=_four_digits, max_rows=100)
        return "\n".join([self.title, body, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        body = self.table.to_html(index=False, float_format=_four_digits, max_rows=100, border=0)
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        return f"<div><p><strong>{html.escape(self.title)}</strong></p>{body}{notes}</div>"


def with_columns(labels: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A result's table: the labels, and then the columns."""
    if clash := set(labels.columns) & set(columns):
        raise DataError(f"The column {clash.pop()!r} is also a column of the results. Rename it in the data.")
    return pd.DataFrame({**{name: column.array for name, column in labels.items()}, **columns})


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


@dataclass(frozen=True, repr=False, eq=False)
class GroupMeans(Shown):
    """Marginal or conditional means of Q groups."""

    table: pd.DataFrame
    """The `by` columns, then n, observed, estimate, std_error, conf_low and conf_high."""
    vcov: Array
    """(Q, Q) covariance between the rows of `table`, on the response scale."""
    by: tuple[str, ...]
    estimand: str
    """marginal, conditional, marginal_at_mean, conditional_at_mean, trial or ls_mean."""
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
    details: ResultDetails | None = None
    """Internal: for contrasts and reports."""

    @property
    def title(self) -> str:
        text = quantity(self)[0].upper() + quantity(self)[1:]
        if self.estimand in ("trial", "ls_mean"):
            return f"{text} ({percent(self.level)} confidence intervals)"
        extra = "; jackknife" if self.covariance == "jackknife" else "; random covariates" * self.random_covariates
        if self.covariance not in (None, "jackknife", METHODS[self.method].covariance):
            extra = f"; {self.covariance} covariance{extra}"
        intervals = f"{percent(self.level)} {self.interval} {interval_kind(self)} intervals"
        return f"{text} (method {self.method}; {intervals}{extra})"


@dataclass(frozen=True, repr=False, eq=False)
class Contrasts(Shown):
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
    margin: float | None = None
    alternative: str = "two-sided"
    weights: Mapping[str, float] | None = None
    warnings: tuple[str, ...] = ()
    """Internal: those among the notes that the comparison itself issued."""

    @property
    def title(self) -> str:
        adjusted_alike = is_set(self.means, self.factor) or self.means.estimand in ("trial", "ls_mean")
        basis = "" if adjusted_alike else ", each over its own group's rows"
        adjusted = f"; {self.adjust} adjustment" if self.adjust and self.table["p_value"].count() > 1 else ""
        if self.margin is not None or self.alternative != "two-sided":
            adjusted += f"; p for {_alternative_text(self)}"
        return (
            f"{self.measure.replace('_', ' ').capitalize()}s of {quantity(self.means)}{basis} "
            f"({percent(self.level)} {interval_kind(self.means)} intervals{adjusted})"
        )


def across_visits(means: GroupMeans) -> GroupMeans:
    """The means, fit to be compared between visits. Rates per different planned exposures are put on their mean one."""
    if means.details is None or (exposures := means.details.per_by_mean) is None:
        return means
    per = float(f"{exposures.mean():.6g}")
    scale, table = per / exposures, means.table.copy()
    for name in ("observed", "estimate", "std_error", "conf_low", "conf_high"):
        table[name] *= scale
    jackknife_vcov = None if (vcov := means.details.jackknife_vcov) is None else vcov * np.outer(scale, scale)
    return replace(
        means,
        table=table,
        vcov=means.vcov * np.outer(scale, scale),
        per=per,
        notes=(*means.notes, f"To be combined over visits, the rates are all per {per:g}, the mean planned exposure."),
        details=replace(means.details, per_by_mean=None, jackknife_vcov=jackknife_vcov),
    )


def mean_columns(
    estimates: Array, vcov: Array, interval: str, link: Link, level: float, details: ResultDetails | None
) -> dict[str, Array]:
    """The columns with which a table of means ends. A proportion on the boundary gets Wilson's limits."""
    df = details.freedom.of_means if details and details.freedom else None
    columns = interval_columns(interval, link, estimates, standard_errors(vcov), level, df)
    if details and details.proportions and (rows := details.proportions.on_boundary).any():
        limits = wilson_limits(
            estimates[rows], details.proportions.subjects[rows], critical_value((1 - level) / 2, None)
        )
        columns["conf_low"][rows], columns["conf_high"][rows] = limits
    return columns


def at_text(means: GroupMeans) -> str:
    """What `at` set, as in " at x = -1, 0, 1"; empty if it set nothing."""
    at = means.details.at if means.details else {}
    return f" at {' and '.join(f'{name} = {text}' for name, text in at.items())}" if at else ""


def is_set(means: GroupMeans, name: str) -> bool:
    """Whether every level of this column is averaged over the same rows, by `standardize` or by `at`."""
    return name == means.standardize or (means.details is not None and name in means.details.at)


def quantity(means: GroupMeans) -> str:
    """What the means are, as in "marginal means, standardized over trt"."""
    noun = "means" if means.per is None else f"rates per {means.per:g}"
    if means.per is not None and means.family == "binomial":
        noun = f"risks by {means.per:g}"
    averaged = "".join(f" averaged over {name}" for name in (means.details.periods if means.details else ()))
    if means.estimand == "ls_mean":
        return f"least-squares {noun}{averaged}{at_text(means)}"
    if means.details is not None and (trial := means.details.trial) is not None:
        if trial.per_planned:
            amount = "" if means.per is None else f" of {means.per:g}"
            noun = f"{'risks by the' if means.family == 'binomial' else 'rates per'} planned exposure{amount}"
        return f"trial {noun}{averaged}, {trial.assumption}"
    kind, _, at_mean = means.estimand.partition("_")
    text = f"{kind} {noun}{averaged}" + (" at the mean covariates" if at_mean else "")
    text += "," * bool(at_mean and at_text(means)) + at_text(means)
    return text + (f", standardized over {means.standardize}" if means.standardize else "")


def interval_kind(means: GroupMeans) -> str:
    return "prediction" if means.estimand.startswith("conditional") else "confidence"


def null_value(measure: str, margin: float | None) -> float:
    """What a test compares with: the margin, or no effect."""
    return margin if margin is not None else 0.0 if measure == "difference" else 1.0


def _alternative_text(result: Contrasts) -> str:
    relation = {"two-sided": "other than", "greater": "above", "less": "below"}[result.alternative]
    measure = {"difference": "a difference", "ratio": "a ratio", "odds_ratio": "an odds ratio"}[result.measure]
    return f"{measure} {relation} {null_value(result.measure, result.margin):g}"
