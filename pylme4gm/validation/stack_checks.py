"""Independent comparisons: the authors' stored figures, a second program in R, and plain lme4."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from pylme4gm import rbridge
from pylme4gm.errors import DataError
from pylme4gm.files.read_data import read_data
from pylme4gm.fit import Fit, opened, public_fit
from pylme4gm.fitting import fit_family
from pylme4gm.means.estimands.groups import By, observed_groups
from pylme4gm.means.group_means import group_means
from pylme4gm.model.fitted import SearchResult
from pylme4gm.model.inference.at_estimates import exact_evaluation, likelihood_of, point_at_estimates
from pylme4gm.model.inference.covariances import parameter_covariance
from pylme4gm.model.inference.lme4_hessian import scripted_hessian
from pylme4gm.notices import collected
from pylme4gm.validation.check_result import REFERENCE, Check
from pylme4gm.validation.peers import peer_checks

_BY = ["treat", "t"]
_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")

# Relative tolerances on the authors' figures, at their stored estimates.
_ESTIMATE, _ERROR, _LIMIT = 2e-5, 1e-4, 5e-4
# A marginal mean's standard error rests on lme4's finite-difference Hessian, and the script's has that Hessian's
# noise. Against one taken with better steps it is off by up to 7e-4, equally on lme4 1.1-31, 1.1-37 and 2.1-0.
_HESSIAN_ERROR = 1e-3
# In standard errors, between the script's estimates and where this lme4 stops. Those three differ by up to 1e-3.
_SAME_OPTIMUM = 0.005
# Relative tolerances between the two programs.
_ALGEBRA = 1e-8
_INTEGRATION = 1e-4  # the empirical information, which each program integrates in its own way
# Absolute tolerances on a fit, in standard errors.
_SAME_CALL = 1e-6
_OTHER_OPTIMISER = 0.02

_MOST_DENSE_ROWS = 6_000  # for the R program


def reference_cases() -> dict[str, dict[str, Any]]:
    """Each reference trial's model and the authors' script's figures for it, by the name of its data file."""
    return {case["file"]: case for case in json.loads((REFERENCE / "figures.json").read_text(encoding="utf-8"))}


@cache
def reference_fit(file: str, plain: bool) -> Fit:
    """A reference trial's fit: lme4's own Laplace call, as in the script, if `plain`, and else the default."""
    case = reference_cases()[file]
    options: dict[str, Any] = {"nagq": 1, "warm_start": False} if plain else {}
    return fit_family(case["formula"], read_data(REFERENCE / file), case["family"], **options)


@cache
def at_stored_estimates(file: str) -> Fit:
    """The fit at the script's own estimates, so that no optimiser stands between its formulas and ours."""
    case, fitted = reference_cases()[file], opened(reference_fit(file, plain=True))
    beta, theta, size = np.array(case["beta"]), np.array([case["sigma"]]), case["size"] or math.inf
    estimates = replace(fitted.estimates.without_derivatives(), beta=beta, theta=theta, size=size)
    # The script has lme4's modes, whose inner iteration stops a little short. So do these, carried to its estimates.
    new_modes, old_modes = estimates.point_in(likelihood_of(fitted)).modes[0], point_at_estimates(fitted).modes[0]
    modes = estimates.modes + theta * new_modes - fitted.estimates.theta * old_modes
    return public_fit(replace(fitted, estimates=replace(estimates, modes=modes), search=SearchResult()))


def authors_fit(file: str) -> Iterator[Check]:
    """Checks of the plain fit's parameters against the script's, with tolerances in standard errors."""
    case, fit = reference_cases()[file], reference_fit(file, plain=True)
    stored = opened(at_stored_estimates(file))
    names = [*(f"coefficient {name}" for name in fit.beta.index), "sigma", "1 / size"]
    std_errors = np.sqrt(np.diag(parameter_covariance(stored, "lme4").matrix))
    std_errors[-1] = np.sum(exact_evaluation(stored).scores[:, -1] ** 2) ** -0.5 if case["size"] else 0
    expected = [*case["beta"], case["sigma"], *([1 / case["size"]] if case["size"] else [])]
    results = [*fit.beta, fit.sigma, 1 / (fit.size or math.inf)]
    for name, value, result, std_error in zip(names, expected, results, std_errors, strict=False):
        yield Check("authors' fit", file, name, value, float(result or 0), _SAME_OPTIMUM * std_error, relative=False)


def authors_figures(file: str) -> Iterator[Check]:
    """Checks of every mean, standard error and limit that the script printed, at the script's estimates."""
    case, fit = reference_cases()[file], at_stored_estimates(file)
    is_count = case["size"] is not None

    def check(quantity: str, expected: float, result: Any, tolerance: float) -> Check:
        return Check("authors' script", file, quantity, expected, float(result), tolerance)

    intervals: list[Any] = ["direct", "inverse", *(["lognormal"] if is_count else [])]
    tables: dict[str, Any] = {
        name: group_means(fit, _BY, method="authors", interval=name).set_index([*_BY, "estimand"]) for name in intervals
    }
    for group in case["groups"]:
        for estimand in ("marginal", "conditional"):
            figures, key = group[estimand], (group["treat"], group["t"], estimand)
            row, name = tables["direct"].loc[key], f"treat {key[0]}, t {key[1]}: {estimand}"
            yield check(f"{name} estimate", figures["estimate"], row["estimate"], _ESTIMATE)
            tolerance = _HESSIAN_ERROR if estimand == "marginal" else _ERROR
            yield check(f"{name} std_error", figures["std_error"], row["std_error"], tolerance)
            if "at_mean" in figures:
                at_mean = tables["direct"].loc[(*key[:2], f"{estimand}_at_mean"), "estimate"]
                yield check(f"{name} at mean", figures["at_mean"], at_mean, _ESTIMATE)
            for interval in intervals:
                for side, expected in zip(_COLUMNS[2:], figures.get(interval, ()), strict=False):
                    yield check(f"{name} {interval} {side}", expected, tables[interval].loc[key, side], _LIMIT)


def second_program(fit: Fit, by: By, case: str) -> Iterator[Check]:
    """Checks of the numpy code's means against those of r/group_means.R, on the same fit."""
    fitted = opened(fit)
    if not fitted.model.has_one_intercept:
        raise DataError("The R program covers the paper's model: one random intercept. Validate such a model.")
    if fit.n_obs > _MOST_DENSE_ROWS:
        raise DataError(
            f"The R program holds dense matrices and takes at most {_MOST_DENSE_ROWS:,} rows; the data have "
            f"{fit.n_obs:,}. Validate on a sample of the subjects."
        )
    with collected():  # group_means gives the same warnings below
        groups = observed_groups(fitted, by)
    names = [groups.name(np.arange(len(groups)) == q).strip("'") for q in range(len(groups))]
    model = fit.to_r()
    methods: list[tuple[Any, Any]] = [
        ("paper", "inverse"),
        ("authors", "lognormal" if fit.link == "log" else "direct"),
    ]
    for method, interval in methods:
        ours = group_means(fit, by, method=method, interval=interval)
        theirs = rbridge.call(
            "second_program",
            path=str(rbridge.r_folder() / "group_means.R"),
            model=model,
            modes=fitted.estimates.modes,
            hessian=scripted_hessian(fitted),
            group=groups.index,
            method=method,
            interval=interval,
        )
        for estimand in dict.fromkeys(theirs["estimand"]):
            their_rows, our_rows = np.array(theirs["estimand"]) == estimand, ours[ours["estimand"] == estimand]
            for column in _COLUMNS:
                integrated = method == "paper" and estimand.startswith("marginal") and column != "estimate"
                for name, expected, result in zip(names, theirs[column][their_rows], our_rows[column], strict=True):
                    quantity = f"{name}: {method} {estimand} {column}"
                    yield Check("R program", case, quantity, expected, result, _INTEGRATION if integrated else _ALGEBRA)


def plain_lme4(file: str, plain: bool) -> Iterator[Check]:
    """Checks of a fit's coefficients against glmer run on the file by R alone, at the same size and node count."""
    case, fit = reference_cases()[file], reference_fit(file, plain)
    theirs = rbridge.call(
        "plain_lme4",
        path=str(REFERENCE / file),
        formula=case["formula"],
        family=case["family"],
        size=fit.size or math.inf,
        nagq=fit.nagq,
    )
    tolerance, kind = (_SAME_CALL, "plain") if plain else (_OTHER_OPTIMISER, "default")
    for (name, estimate, std_error, *_), expected in zip(fit.coefficients.itertuples(), theirs["beta"], strict=True):
        quantity = f"{kind} fit: coefficient {name}"
        yield Check("plain lme4", file, quantity, expected, estimate, tolerance * std_error, relative=False)


def stack_checks(stage: Callable[[str], None]) -> tuple[list[Check], list[str]]:
    """Every check of the installation, and a line for each comparison not run. `stage` is told what is under way."""
    checks: list[Check] = []
    for file, case in reference_cases().items():
        stage(f"Checking {file}")
        checks += authors_figures(file)
        checks += authors_fit(file)
        checks += second_program(reference_fit(file, plain=True), _BY, file)
        checks += plain_lme4(file, plain=False)
        if case["family"] == "binomial":
            checks += plain_lme4(file, plain=True)
    against_peers, not_run = peer_checks(stage)
    return checks + against_peers, not_run
