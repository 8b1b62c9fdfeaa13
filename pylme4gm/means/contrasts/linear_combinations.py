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
from pylme4gm.means.uncertainty.wilson import Newcombe, Proportions

_NORMAL_DF = 1e9  # where t is the normal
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
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scaled = values if link is None else link.link(values)
        slope = np.ones(len(values)) if link is None else 1 / link.mean(scaled)[1]
        gradient = sparse.csr_array(
            (weights.data * slope[weights.indices], weights.indices, weights.indptr), weights.shape
        )
        # The sparse products keep one group's missing value out of the other comparisons.
        return weights @ scaled, gradient @ (gradient @ vcov).T, 1e-12 * (gradient.power(2) @ np.diag(vcov))


def _newcombe_rows(
    values: Array, vcov: Array, weights: sparse.csr_array, freedom: Freedom, proportions: Proportions
) -> dict[int, Newcombe]:
    """The differences between independent proportions of which one is on the boundary."""
    subjects, rows = proportions.effective_subjects(values, np.diag(vcov)), {}
    for row in np.flatnonzero(abs(weights) @ proportions.on_boundary.astype(float)):
        span = slice(*weights.indptr[row : row + 2])
        means = weights.indices[span]
        if freedom.are_independent(means) and np.isfinite(subjects[means]).all():
            rows[int(row)] = Newcombe(weights.data[span], np.clip(values[means], 0, 1), subjects[means])
    return rows


def _tests(z: Array, df: Array | None, vcov: Array, asked: Question) -> tuple[Array, Array]:
    """The critical values and p-values, adjusted over the comparisons that have a statistic. The others get NaN."""
    critical, p_value = np.full((2, len(z)), np.nan)
    usable = np.isfinite(z) & (True if df is None else df > 0)
    if usable.any():
        tests = Tests(
            statistic={"two-sided": np.abs(z), "greater": z, "less": -z}[asked.alternative][usable],
            sides=2 if asked.alternative == "two-sided" else 1,
            df=None if df is None else df[usable],
            vcov=vcov[np.ix_(usable, usable)],
        )
        procedure = unadjusted if asked.adjust is None else ADJUSTMENTS[asked.adjust]
        critical[usable], p_value[usable] = procedure(tests, 1 - asked.level)
    return critical, p_value


def compare(
    values: Array,
    vcov: Array,
    weights: sparse.csr_array,
    asked: Question,
    freedom: Freedom | None = None,
    proportions: Proportions | None = None,
) -> dict[str, Array]:
    """The result's columns, with a row for each row of `weights`."""
    link, null = SCALES[asked.measure], null_value(asked.measure, asked.margin)
    difference, covariance, noise = on_scale(link, values, vcov, weights)
    # Groups with the same predictions differ by rounding alone, which must not be tested.
    error = np.sqrt(np.where(np.diag(covariance) > noise, np.diag(covariance), np.nan))
    z = (difference - (null if link is None else np.log(null))) / error
    df = None if freedom is None else freedom.combined(weights).of_means
    test_df, newcombe = None if df is None else df.astype(float), {}
    if link is None and freedom and proportions and test_df is not None:
        newcombe = _newcombe_rows(values, vcov, weights, freedom, proportions)
        for row, interval in newcombe.items():  # a normal deviate, which an adjustment takes as independent
            z[row], test_df[row] = interval.deviate(null), _NORMAL_DF
            covariance[row], covariance[:, row] = (np.arange(len(z)) == row,) * 2
    critical, p_value = _tests(z, test_df, covariance, asked)
    estimate, low, high = difference, difference - critical * error, difference + critical * error
    for row, interval in newcombe.items():
        low[row], high[row] = interval.limits(critical[row])
    if link is not None:
        with np.errstate(over="ignore"):
            estimate, low, high = np.exp([estimate, low, high])
        error = estimate * error
    columns = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high, "p_value": p_value}
    return columns if df is None else {**columns, "df": df}
