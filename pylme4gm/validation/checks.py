"""Three independent comparisons: the authors' stored figures, a second program in R, and plain lme4."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.errors import DataError
from pylme4gm.files.read import read_data
from pylme4gm.fit import Fit, opened
from pylme4gm.fitting import fit_family
from pylme4gm.means.api import group_means
from pylme4gm.means.groups import By, own_groups
from pylme4gm.model.structures import OneIntercept

REFERENCE = Path(__file__).with_name("reference")
_BY = ["treat", "t"]
_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")

# Relative tolerances on the authors' figures. They hold on lme4 1.1-31 and 1.1-37.
_ESTIMATE, _ERROR, _LIMIT = 2e-5, 1e-4, 5e-4
_HESSIAN_ERROR = 2e-3  # the negative binomial marginal mean rests on a finite-difference Hessian
# The fit's own parameters are where lme4's optimiser happened to stop, which differs between its
# versions by more than the means do.
_PARAMETER = 1e-3
# Relative tolerances between the two programs.
_ALGEBRA = 1e-8
_INTEGRATION = 1e-4  # the empirical information, which each program integrates in its own way
# Absolute tolerances on a fit, in standard errors.
_SAME_CALL = 1e-6
_OTHER_OPTIMISER = 0.02

_MOST_DENSE_ROWS = 6_000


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


def reference_cases() -> dict[str, dict[str, Any]]:
    return {case["file"]: case for case in json.loads((REFERENCE / "figures.json").read_text(encoding="utf-8"))}


@cache
def reference_fit(file: str, plain: bool) -> Fit:
    case = reference_cases()[file]
    options: dict[str, Any] = {"nagq": 1, "warm_start": False} if plain else {}
    return fit_family(case["formula"], read_data(REFERENCE / file), case["family"], **options)


def authors_figures(file: str) -> Iterator[Check]:
    case, fit = reference_cases()[file], reference_fit(file, plain=True)
    is_count = case["size"] is not None

    def check(quantity: str, expected: float, result: Any, tolerance: float) -> Check:
        return Check("authors' script", file, quantity, expected, float(result), tolerance)

    for (name, value), expected in zip(fit.beta.items(), case["beta"], strict=True):
        yield check(f"coefficient {name}", expected, value, _PARAMETER)
    yield check("sigma", case["sigma"], fit.sigma, _PARAMETER)
    if is_count:
        yield check("size", case["size"], fit.size, _PARAMETER)
    intervals: list[Any] = ["direct", "inverse", *(["lognormal"] if is_count else [])]
    tables: dict[str, Any] = {
        name: group_means(fit, _BY, method="authors", interval=name).set_index([*_BY, "estimand"]) for name in intervals
    }
    for group in case["groups"]:
        for estimand in ("marginal", "conditional"):
            figures, key = group[estimand], (group["treat"], group["t"], estimand)
            row, name = tables["direct"].loc[key], f"treat {key[0]}, t {key[1]}: {estimand}"
            yield check(f"{name} estimate", figures["estimate"], row["estimate"], _ESTIMATE)
            tolerance = _HESSIAN_ERROR if is_count and estimand == "marginal" else _ERROR
            yield check(f"{name} std_error", figures["std_error"], row["std_error"], tolerance)
            if "at_mean" in figures:
                at_mean = tables["direct"].loc[(*key[:2], f"{estimand}_at_mean"), "estimate"]
                yield check(f"{name} at mean", figures["at_mean"], at_mean, _ESTIMATE)
            for interval in intervals:
                for side, expected in zip(_COLUMNS[2:], figures.get(interval, ()), strict=False):
                    yield check(f"{name} {interval} {side}", expected, tables[interval].loc[key, side], _LIMIT)


def second_program(fit: Fit, by: By, case: str) -> Iterator[Check]:
    """r/group_means.R against the numpy code, on the same fit."""
    inference = opened(fit).inference
    if not isinstance(inference, OneIntercept):
        raise DataError("The R program covers the paper's model: one random intercept. Validate such a model.")
    if fit.n_obs > _MOST_DENSE_ROWS:
        raise DataError(
            f"The R program holds dense matrices and takes at most {_MOST_DENSE_ROWS:,} rows; the data have "
            f"{fit.n_obs:,}. Validate on a sample of the subjects."
        )
    groups = own_groups(opened(fit), by, [])
    names = [groups.name(np.arange(len(groups)) == q).strip("'") for q in range(len(groups))]
    model = fit.to_r()
    choices: list[tuple[Any, Any]] = [
        ("paper", "inverse"),
        ("authors", "lognormal" if fit.link == "log" else "direct"),
    ]
    for method, interval in choices:
        ours = group_means(fit, by, method=method, interval=interval)
        theirs = rbridge.call(
            "second_program",
            path=str(rbridge.r_folder() / "group_means.R"),
            model=model,
            modes=inference.estimates.modes,
            hessian=inference.hessian,
            group=groups.index,
            method=method,
            interval=interval,
        )
        for estimand in dict.fromkeys(theirs["estimand"]):
            rows, own = np.array(theirs["estimand"]) == estimand, ours[ours["estimand"] == estimand]
            for column in _COLUMNS:
                integrated = method == "paper" and estimand.startswith("marginal") and column != "estimate"
                for name, expected, result in zip(names, theirs[column][rows], own[column], strict=True):
                    quantity = f"{name}: {method} {estimand} {column}"
                    yield Check(
                        "R program",
                        case,
                        quantity,
                        expected,
                        result,
                        _INTEGRATION if integrated else _ALGEBRA,
                    )


def plain_lme4(file: str, plain: bool) -> Iterator[Check]:
    """A fit against glmer run on the file by R alone, at the same size and node count."""
    case, fit = reference_cases()[file], reference_fit(file, plain)
    theirs = rbridge.call(
        "plain_lme4",
        path=str(REFERENCE / file),
        formula=case["formula"],
        family=case["family"],
        size=fit.size or math.inf,
        nagq=fit.nagq,
    )
    share, kind = (_SAME_CALL, "plain") if plain else (_OTHER_OPTIMISER, "default")
    for (name, estimate, error, *_), expected in zip(fit.coefficients.itertuples(), theirs["beta"], strict=True):
        yield Check(
            "plain lme4",
            file,
            f"{kind} fit: coefficient {name}",
            expected,
            estimate,
            share * error,
            relative=False,
        )


def stack_checks(stage: Callable[[str], None]) -> list[Check]:
    checks: list[Check] = []
    for file, case in reference_cases().items():
        stage(f"Checking {file}")
        checks += authors_figures(file)
        checks += second_program(reference_fit(file, plain=True), _BY, file)
        checks += plain_lme4(file, plain=False)
        if case["family"] == "binomial":
            checks += plain_lme4(file, plain=True)
    return checks
