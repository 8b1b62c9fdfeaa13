"""One replicate: draw a trial, fit it once, and score the fit under each method."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from pylme4gm.errors import DataError, FitError, muted
from pylme4gm.fit import Fit, opened
from pylme4gm.fitting import fit_family
from pylme4gm.means.analysis import Analysis
from pylme4gm.means.integral import exact_integral
from pylme4gm.means.intervals import standard_errors
from pylme4gm.study.designs import CELLS, FORMULA, Design, fixed_predictor, simulate_trial

# A replicate's results as JSON values. Each list has a number for each of CELLS.
Record = dict[str, Any]

FITS: dict[str, dict[str, Any]] = {"default": {}, "authors": {"nagq": 1, "warm_start": False}}
# Groups come back sorted by (treat, t).
_ORDER = [sorted(CELLS).index(cell) for cell in CELLS]


@dataclass(frozen=True)
class Plan:
    """All that decides a replicate's results, apart from its number."""

    designs: tuple[Design, ...]
    seed: int
    methods: tuple[str, ...]
    fit: str


def replicate_rng(seed: int, design: Design, number: int) -> np.random.Generator:
    """A stream of its own, whatever else is run and in whatever order."""
    name = int.from_bytes(hashlib.sha256(design.name.encode()).digest()[:4], "big")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(name, number)))


def _score(fit: Fit, method: str) -> Record:
    analysis = Analysis(opened(fit), ["treat", "t"], method)
    scores = {}
    for estimand, compute in (("marginal", analysis.marginal), ("conditional", analysis.conditional)):
        found = compute()
        scores[estimand] = {
            "estimate": found.values[_ORDER].tolist(),
            "std_error": standard_errors(found.vcov)[_ORDER].tolist(),
            "at_mean": compute(at_mean=True).values[_ORDER].tolist(),
        }
    return scores


def run_replicate(plan: Plan, design: Design, number: int) -> Record:
    trial = simulate_trial(design, rng=replicate_rng(plan.seed, design, number))
    eta = fixed_predictor(design, trial)

    def by_cell(values: np.ndarray) -> list[float]:
        return [float(part.mean()) for part in np.split(values, np.cumsum(design.group_sizes)[:-1])]

    record: Record = {
        "observed": by_cell(trial["y"].to_numpy()),
        "truth": {
            "marginal": by_cell(exact_integral(design.link, eta, np.full(len(eta), design.sigma**2))[0]),
            "conditional": by_cell(design.link.mean(eta + trial["effect"].to_numpy())[0]),
        },
        "methods": {},
        "errors": {},
    }
    try:
        fit = fit_family(FORMULA, trial, design.family, **FITS[plan.fit])
    except (DataError, FitError) as error:
        record["errors"]["fit"] = str(error)
        return record
    record["fit"] = {
        "sigma": fit.sigma,
        "size": fit.size,
        "singular": fit.singular,
        "converged": fit.converged,
        "bad_hessian": opened(fit).inference.stored_hessian_fault is not None,
    }
    for method in plan.methods:
        try:
            record["methods"][method] = _score(fit, method)
        except FitError as error:
            record["errors"][method] = str(error)
    return record


def run_batch(plan: Plan, design: Design, numbers: list[int]) -> tuple[str, dict[int, Record]]:
    """The task that an executor runs. The records hold what the warnings would say."""
    with muted():
        return design.name, {number: run_replicate(plan, design, number) for number in numbers}
