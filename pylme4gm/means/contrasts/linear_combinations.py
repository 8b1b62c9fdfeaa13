"""Linear combinations of means on a measure's scale, with their intervals and tests."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
from scipy import sparse

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, check_between, check_choice
from pylme4gm.families import LINKS, Link
from pylme4gm.means.contrasts.multiplicity import ADJUSTMENTS, Tests, unadjusted
from pylme4gm.means.results import Alternative, Measure, null_value
from pylme4gm.means.uncertainty.jackknife import Freedom

# The scale on which each measure is a difference.
SCALES = {"difference": None, "ratio": LINKS["log"], "odds_ratio": LINKS["logit"]}


@dataclass(frozen=True, kw_only=True)
class Question:
    """What is asked of every comparison."""

    measure: str
    level: float
    adjust: str | None = None
    margin: float | None = None
    alternative: str = "two-sided"

    def check(self, family: str) -> None:
        check_choice("measure", self.measure, get_args(Measure))
        if self.measure == "odds_ratio" and family != "binomial":
            raise DataError("measure='odds_ratio' needs a binomial model. For counts use 'ratio' or 'difference'.")
        if self.adjust is not None:
            check_choice("adjust", self.adjust, ADJUSTMENTS)
        check_choice("alternative", self.alternative, get_args(Alternative))
        if self.margin is not None and self.measure != "difference":
            check_between("margin", self.margin, 0)
        elif self.margin is not None:
            reach = 1 if family == "binomial" else 1e300
            check_between("margin", self.margin, -reach, reach)


def on_scale(link: Link | None, values: Array, vcov: Array, weights: sparse.csr_array) -> tuple[Array, Array, Array]:
    """The combinations, their covariance, and the variance under which each is only rounding."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = values if link is None else link.link(values)
        slope = np.ones(len(values)) if link is None else 1 / link.mean(scaled)[1]
        gradient = sparse.csr_array(
            (weights.data * slope[weights.indices], weights.indices, weights.indptr), weights.shape
        )
        # The sparse products keep one group's missing value out of the other comparisons.
        return weights @ scaled, gradient @ (gradient @ vcov).T, 1e-12 * (gradient.power(2) @ np.diag(vcov))


def compare(
    values: Array, vcov: Array, freedom: Freedom | None, weights: sparse.csr_array, asked: Question
) -> dict[str, Array]:
    """The result's columns, with a row for each row of `weights`."""
    link = SCALES[asked.measure]
    difference, vcov, noise = on_scale(link, values, vcov, weights)
    # Groups with the same predictions differ by rounding alone, which must not be tested.
    error = np.sqrt(np.where(np.diag(vcov) > noise, np.diag(vcov), np.nan))
    df = (
        None
        if freedom is None
        else np.array([freedom.across(means) for means in np.split(weights.indices, weights.indptr[1:-1])])
    )
    usable = np.isfinite(error) & np.isfinite(difference) & (True if df is None else df > 0)
    critical, p = np.full((2, len(error)), np.nan)
    if usable.any():
        null = null_value(asked.measure, asked.margin)
        z = (difference - (null if link is None else np.log(null)))[usable] / error[usable]
        tests = Tests(
            statistic={"two-sided": np.abs(z), "greater": z, "less": -z}[asked.alternative],
            sides=2 if asked.alternative == "two-sided" else 1,
            df=None if df is None else df[usable].astype(float),
            vcov=vcov[np.ix_(usable, usable)],
        )
        procedure = unadjusted if asked.adjust is None else ADJUSTMENTS[asked.adjust]
        critical[usable], p[usable] = procedure(tests, 1 - asked.level)
    estimate, low, high = difference, difference - critical * error, difference + critical * error
    if link is not None:
        with np.errstate(over="ignore"):
            estimate, low, high = np.exp([estimate, low, high])
        error = estimate * error
    columns = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high, "p_value": p}
    return columns if df is None else {**columns, "df": df}
