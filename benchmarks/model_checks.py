"""The false alarms and the power of `check_fit`'s checks and of the overdispersion warning.

python benchmarks/model_checks.py FOLDER [TRIALS [DESIGN ...]]
"""

import os
import sys
import zlib
from dataclasses import dataclass, replace
from functools import partial

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from pieces import replicates  # noqa: E402
from scipy import special, stats  # noqa: E402

import pylme4gm as gm  # noqa: E402

COLUMNS = ["dispersion", "zeros", "serial_correlation", "random_effects", "quantile_residuals", "warning"]
SITES = 8
SIMULATIONS = 200  # in each check. As with the default of 500, an exact test would have a level of 4.98% or 4.99%.


@dataclass(frozen=True)
class Design:
    """Subjects at equally spaced visits, in two arms, with a covariate that varies by row."""

    family: str = "poisson"
    intercept: float = 0.5
    sigma: float = 0.7
    subjects: int = 60
    visits: int = 4
    terms: str = "+ (1 | id)"
    trials: int = 1
    size: float = np.inf
    slope_sd: float = 0
    visit_sd: float = 0
    site_sd: float = 0
    dropout: bool = False
    """Whether 35% leave after a response above the median, and 5% after another."""
    row_sd: float = 0
    autocorrelation: float = 0
    """Of the rows' own effects, from one visit to the next."""
    extra_zeros: float = 0
    skewed: bool = False
    """Whether the intercepts are exponential."""


POISSON, BINARY = Design(), Design("binomial", -0.3, 1.5)
NEGATIVE_BINOMIAL, GROUPED = Design("negative_binomial", 1.0, size=3), Design("binomial", -1.0, trials=8)
NO_TERM = Design(sigma=0, terms="", subjects=20)
DESIGNS = {
    "binary": BINARY,
    "Poisson": POISSON,
    "negative binomial": NEGATIVE_BINOMIAL,
    "grouped binomial, slopes": replace(GROUPED, subjects=30, slope_sd=0.3, terms="+ (visit | id)"),
    "Poisson, no random term": NO_TERM,
    "Poisson, small counts": Design(intercept=-1.5, sigma=1),
    "Poisson, dropout": replace(POISSON, dropout=True),
    "Poisson, nested": Design(subjects=40, site_sd=0.3, terms="+ (1 | site/id)"),
    "Poisson, crossed": Design(subjects=20, visits=8, visit_sd=0.4, terms="+ (1 | id) + (1 | visit)"),
    "two trials, large sigma": Design("binomial", 0, 2, subjects=300, visits=2, trials=2),
    "ten trials, large sigma": Design("binomial", 0, 3, subjects=300, visits=2, trials=10),
    "grouped binomial, row effects": replace(GROUPED, row_sd=0.7),
    "Poisson, size 5": replace(POISSON, size=5),
    "negative binomial, 15% extra zeros": replace(NEGATIVE_BINOMIAL, intercept=1.5, extra_zeros=0.15),
    "Poisson, autoregressive": replace(POISSON, intercept=1.5, row_sd=0.6, autocorrelation=0.7),
    "Poisson, skewed": replace(POISSON, skewed=True),
    "Poisson, no random term, size 2": replace(NO_TERM, size=2),
    "binary, autoregressive": replace(BINARY, visits=6, sigma=0.5, row_sd=2.5, autocorrelation=0.7),
}


def draw_trial(design, rng):
    shape = design.subjects, design.visits
    subject, visit = np.indices(shape)
    x, row_effects = rng.normal(size=(2, *shape))
    for k in range(1, design.visits):
        row_effects[:, k] *= np.sqrt(1 - design.autocorrelation**2)
        row_effects[:, k] += design.autocorrelation * row_effects[:, k - 1]
    intercepts = rng.exponential(size=shape[0]) - 1 if design.skewed else rng.normal(size=shape[0])
    eta = design.intercept + 0.3 * (subject % 2) + 0.3 * x + design.sigma * intercepts[subject]
    eta += design.slope_sd * rng.normal(size=shape[0])[subject] * (visit - visit.mean())
    eta += design.visit_sd * rng.normal(size=shape[1]) + design.row_sd * row_effects
    site = subject // 2 % SITES
    eta += design.site_sd * rng.normal(size=SITES)[site]
    if design.family == "binomial":
        y = rng.binomial(design.trials, special.expit(eta))
    else:
        y = rng.poisson(np.exp(eta) * (rng.gamma(design.size, 1 / design.size, shape) if design.size < np.inf else 1))
    y *= rng.random(shape) >= design.extra_zeros
    leaves = design.dropout & (rng.random(shape) < np.where(y > min(np.median(y), y.max() - 1), 0.35, 0.05))
    is_seen = leaves.cumsum(axis=1) - leaves == 0
    columns = {"id": subject, "site": site, "arm": subject % 2, "visit": visit, "x": x, "y": y}
    trial = pd.DataFrame({name: values[is_seen] for name, values in columns.items()})
    return trial.assign(failures=design.trials - trial["y"])


def p_values_and_warning(name, number):
    """For one trial, each check's p-value (None if it does not apply), and whether the fit warned.

    The quantile residuals' p-value is that of the Kolmogorov-Smirnov test of uniformity.
    """
    design, rng = DESIGNS[name], np.random.default_rng([2021, zlib.crc32(name.encode()), number])
    formula = f"{'cbind(y, failures)' if design.trials > 1 else 'y'} ~ arm + x + visit {design.terms}"
    trial = draw_trial(design, rng)
    try:
        if design.family == "negative_binomial":
            fit = gm.glmer_nb(formula, trial)
        else:
            fit = gm.glmer(formula, trial, family=design.family)
    except gm.Error:
        return None
    p_values = list(gm.check_fit(fit, replicates=SIMULATIONS, rng=rng).table["p_value"])
    p_values.append(stats.kstest(fit.residuals("quantile", rng=rng), "uniform").pvalue)
    warned = any(message.startswith("Overdispersion") for message in fit.messages)
    return [None if np.isnan(p_value) else p_value for p_value in p_values] + [warned]


def main(folder, count="1000", *names):
    print(f"| Design | Fits | {' | '.join(COLUMNS)} |")
    for name in names or DESIGNS:
        results = replicates(folder, name, int(count), partial(p_values_and_warning, name))
        trials = pd.DataFrame([result for result in results if result is not None], columns=COLUMNS, dtype=float)
        fired = (trials < 0.05).astype(float).where(trials.notna()).assign(warning=trials["warning"])
        rates = ["" if np.isnan(rate) else f"{100 * rate:.1f}" for rate in fired.mean()]
        print(f"| {name} | {len(trials)} | {' | '.join(rates)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
