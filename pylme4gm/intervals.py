"""Intervals from an estimate and its standard error, both on the response scale."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import special

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, check_between, check_choice
from pylme4gm.families import Link

IntervalName = Literal["inverse", "direct", "lognormal"]


def _direct(link: Link, estimate: Array, error: Array, z: Array | float) -> tuple[Array, Array]:
    return estimate - z * error, estimate + z * error


def _inverse(link: Link, estimate: Array, error: Array, z: Array | float) -> tuple[Array, Array]:
    """The Wald interval on the link scale, by the delta method, carried back."""
    eta = link.link(estimate)
    margin = z * error / link.mean(eta)[1]
    return link.mean(eta - margin)[0], link.mean(eta + margin)[0]


def _lognormal(link: Link, estimate: Array, error: Array, z: Array | float) -> tuple[Array, Array]:
    """Quantiles of the lognormal distribution that has this mean and standard deviation."""
    variance = np.log1p((error / estimate) ** 2)
    margin = z * np.sqrt(variance)
    return estimate * np.exp(-variance / 2 - margin), estimate * np.exp(-variance / 2 + margin)


INTERVALS: dict[str, Callable[[Link, Array, Array, Array | float], tuple[Array, Array]]] = {
    "inverse": _inverse,
    "direct": _direct,
    "lognormal": _lognormal,
}


def unless_lognormal(name: str) -> str:
    """The interval for the other estimands, when the marginal means have this one."""
    return "inverse" if name == "lognormal" else name


def critical_value(tail: float, df: Array | None) -> Array | float:
    """The normal or t quantile with this much above it."""
    return float(-special.ndtri(tail)) if df is None else -special.stdtrit(np.where(df > 0, df, np.nan), tail)


def interval_limits(
    name: str, link: Link, estimate: Array, error: Array, level: float, df: Array | None = None
) -> tuple[Array, Array]:
    """The lower and upper limits of the named interval. A mean of exactly 0 or 1 has no link-scale one: NaN."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return INTERVALS[name](link, estimate, error, critical_value((1 - level) / 2, df))


def standard_errors(vcov: Array) -> Array:
    """The roots of a covariance's diagonal; NaN where that is negative."""
    variance = np.diag(vcov)
    return np.sqrt(np.where(variance >= 0, variance, np.nan))


def interval_columns(
    name: str, link: Link, estimate: Array, error: Array, level: float, df: Array | None = None
) -> dict[str, Array]:
    """The columns with which every table of means ends."""
    low, high = interval_limits(name, link, estimate, error, level, df)
    return {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high} | (
        {} if df is None else {"df": df}
    )


def check_interval(interval: str, level: float, lognormal_allowed: bool) -> None:
    check_choice("interval", interval, INTERVALS)
    check_between("level", level, 0, 1)
    if interval == "lognormal" and not lognormal_allowed:
        raise DataError("interval='lognormal' is for marginal means with a log link. Use 'inverse' or 'direct'.")
