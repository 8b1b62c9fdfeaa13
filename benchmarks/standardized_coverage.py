"""Do intervals for standardized means cover the population's value, over covariates as well as subjects?

    python benchmarks/standardized_coverage.py FOLDER [REPLICATES]

Each design's replicates are kept in FOLDER in pieces, so the same command resumes.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pieces
from scipy import special

import pylme4gm as gm
from pylme4gm.fitting import fit_family
from pylme4gm.study.designs import FORMULA, PAPER_DESIGNS
from pylme4gm.study.replicate import replicate_rng

SEED = 2020
# In both, the baseline covariate matters enough that sampling it is a large part of the variance.
DESIGNS = [
    PAPER_DESIGNS["logistic_bernoulli_time"],
    replace(PAPER_DESIGNS["negbin_uniform_time"], name="negbin", coefficients=(0.3, 2.5, 0.3, 0.4), sigma=0.4, size=5),
]


def population_mean(design, treat, t):
    """By Gauss rules over x and the subject effect, with none of the package's integrals."""
    x, x_weights = special.roots_sh_legendre(40) if design.baseline == "uniform" else ([0, 1], [0.5, 0.5])
    z, z_weights = special.roots_hermitenorm(60)
    b0, b1, b2, b3 = design.coefficients
    eta = np.add.outer(b0 + b1 * np.array(x) + b2 * treat + b3 * t, design.sigma * z)
    return x_weights @ (special.expit if design.family == "binomial" else np.exp)(eta) @ z_weights / z_weights.sum()


def replicate(design, number, truth):
    trial = gm.simulate_trial(design, rng=replicate_rng(SEED, design, number))
    fit = fit_family(FORMULA, trial, design.family)
    assert fit.converged, (design.name, number)
    for random in (True, False):
        means = gm.marginal_means(fit, ["treat", "t"], standardize="treat", random_covariates=random)
        for row in means.table.itertuples():
            yield random, f"treat {row.treat}, t {row.t}", row.conf_low <= truth[row.treat, row.t] <= row.conf_high
        for row in gm.contrast(means, "treat", reference=0).table.itertuples():
            yield random, f"difference, t {row.t}", row.conf_low <= truth[1, row.t] - truth[0, row.t] <= row.conf_high


def main(folder, replicates="2000"):
    for design in DESIGNS:
        truth = {(treat, t): population_mean(design, treat, t) for treat in (0, 1) for t in (0, 1)}

        def one(number, design=design, truth=truth):
            return [(random, name, bool(covered)) for random, name, covered in replicate(design, number, truth)]

        rows = [row for own in pieces.replicates(folder, design.name, int(replicates), one) for row in own]
        table = pd.DataFrame(rows, columns=["random_covariates", "of", "covered"])
        print(f"\n{design.name}, {replicates} replicates")
        print(table.pivot_table("covered", "of", "random_covariates"), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
