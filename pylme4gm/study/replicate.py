"""One replicate: draw a trial, fit it once, and score the fit under each method."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pylme4gm.arrays import Array
from pylme4gm.errors import DataError, FitError, muted
from pylme4gm.fit import Fit, opened
from pylme4gm.fitting import fit_family
from pylme4gm.intervals import standard_errors
from pylme4gm.likelihood.quadrature.marginal_integral import exact_mean
from pylme4gm.means.contrasts.contrast import contrast
from pylme4gm.means.group_analysis import Estimate, GroupAnalysis
from pylme4gm.means.group_means import marginal_means
from pylme4gm.model.inference.lme4_hessian import stored_hessian_fault
from pylme4gm.study.designs import CELLS, FORMULA, Design
from pylme4gm.study.simulate_trial import fixed_predictor, has_exposure, population_means, simulate_trial
from pylme4gm.trial.trial_means import trial_means

# A replicate's results as JSON values. For the paper's estimands, each list has a number for each of CELLS.
Record = dict[str, Any]

TRIAL = "trial"  # the method that scores trial_means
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


def _score(analysis: GroupAnalysis) -> Record:
    def scored(means: Estimate, at_mean: Array) -> Record:
        values = {"estimate": means.values, "std_error": standard_errors(means.vcov), "at_mean": at_mean}
        return {name: by_group[_ORDER].tolist() for name, by_group in values.items()}

    return {
        "marginal": scored(analysis.marginal(), analysis.marginal_benchmark()),
        "conditional": scored(analysis.conditional(), analysis.conditional(at_mean=True).values),
    }


def formula_for(design: Design) -> str:
    """The model that a trial of this design would be analysed with."""
    if design.visits is None:
        return FORMULA
    terms = ["treat * factor(t)" if design.visits > 1 else "treat", "x"]
    terms += ["offset(log(exposure))"] * has_exposure(design) + ["(1 | cluster)"] * bool(design.clusters)
    return "y ~ " + " + ".join(terms + ["(1 | id)"] * (design.visits > 1))


def _score_trial(fit: Fit, design: Design, method: str) -> Record:
    """The arms' means at each visit, control first, and then their differences."""
    visit = "t" if population_means(design).shape[1] > 1 else None
    exposure = 1.0 if has_exposure(design) else None
    if method == TRIAL:
        means = trial_means(
            fit, "treat", visit=visit, subject="id", missing=design.after_dropout, reference=0, planned=exposure
        )
    else:
        by = ["treat", *filter(None, [visit])]
        means = marginal_means(fit, by, method=method, standardize="treat", per=exposure)  # type: ignore[arg-type]
    if len(means.table) != population_means(design).size:
        raise DataError("Nobody was seen at one of the visits.")
    tables = [means.table, contrast(means, "treat", reference=0).table]
    return {
        name: [value for table in tables for value in table[name].tolist()]
        for name in ("estimate", "std_error", "df")
        if name in means.table
    }


def _replicate_truths(design: Design, trial: pd.DataFrame) -> Record:
    """The paper's estimands, for this replicate's own covariates and subject effects."""
    columns = dict(zip(trial.columns.tolist(), trial.to_numpy(float).T, strict=True))
    eta, cell = (
        fixed_predictor(design, columns["x"], columns["treat"], columns["t"]),
        np.repeat(range(len(CELLS)), design.group_sizes),
    )

    def by_cell(values: Array) -> list[float]:
        return (np.bincount(cell, values) / design.group_sizes).tolist()

    return {
        "observed": by_cell(columns["y"]),
        "truth": {
            "marginal": by_cell(exact_mean(design.link, eta, np.full(len(eta), design.sigma**2))),
            "conditional": by_cell(design.link.inverse(eta + columns["effect"])),
        },
    }


def scores_the_population(design: Design, method: str) -> bool:
    return method == TRIAL or design.visits is not None


def run_replicate(plan: Plan, design: Design, number: int) -> Record:
    """One simulated trial's truths, the state of its fit, and each method's estimates or error."""
    trial = simulate_trial(design, rng=replicate_rng(plan.seed, design, number))
    record: Record = {**({} if design.visits else _replicate_truths(design, trial)), "methods": {}, "errors": {}}
    try:
        fit = fit_family(formula_for(design), trial, design.family, **FITS[plan.fit])
    except (DataError, FitError) as error:
        record["errors"]["fit"] = str(error)
        return record
    record["fit"] = {
        "sigma": fit.sigma,
        "size": fit.size,
        "singular": fit.singular,
        "converged": fit.converged,
        "bad_hessian": stored_hessian_fault(opened(fit)) is not None,
    }
    analysis = None
    for method in plan.methods:
        try:
            if scores_the_population(design, method):
                record["methods"][method] = _score_trial(fit, design, method)
            else:
                analysis = analysis or GroupAnalysis(opened(fit), ["treat", "t"], method)
                record["methods"][method] = _score(analysis.under(method))
        except (DataError, FitError) as error:
            record["errors"][method] = str(error)
    return record


def run_batch(plan: Plan, design: Design, numbers: list[int]) -> tuple[str, dict[int, Record]]:
    """The task that an executor runs. The records hold what the warnings would say."""
    with muted():
        return design.name, {number: run_replicate(plan, design, number) for number in numbers}
