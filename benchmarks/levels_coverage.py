"""Coverage of marginal and conditional intervals with sites and with slopes.

python benchmarks/levels_coverage.py FOLDER [REPLICATES]
"""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
from levels import FORMULAS, draw  # noqa: E402
from pieces import replicates  # noqa: E402

import pylme4gm as gm  # noqa: E402
from pylme4gm.families import default_family  # noqa: E402
from pylme4gm.fitting import fit_family  # noqa: E402
from pylme4gm.likelihood.quadrature.marginal_integral import exact_mean  # noqa: E402

DESIGNS = {
    "nested binary": ("sites", "binomial", 960, 2.5),  # 40 sites of 6 subjects
    "random-slope counts": ("slopes", "negative_binomial", 800, None),
}


def one(name, number):
    kind, family, rows, sigma = DESIGNS[name]
    data = draw(kind, family, rows, np.random.default_rng([2020, list(DESIGNS).index(name), number]), sigma)
    link, eta = default_family(family).link, data["eta"].to_numpy()
    truths = {
        gm.marginal_means: exact_mean(link, eta, data["variance"].to_numpy()),
        gm.conditional_means: link.inverse(eta + data["effect"].to_numpy()),
    }
    fit, covered = fit_family(FORMULAS[kind], data, family), []
    for means, truth in truths.items():
        table = means(fit, ["arm", "time"]).table
        truth = data.assign(truth=truth).groupby(["arm", "time"])["truth"].mean().to_numpy()
        covered.append(((table["conf_low"] <= truth) & (truth <= table["conf_high"])).tolist())
    return {"covered": covered, "converged": fit.converged, "singular": fit.singular, "laplace": fit.nagq == 1}


def main(folder, count="1000"):
    for name in DESIGNS:
        found = replicates(folder, name, int(count), lambda number, name=name: one(name, number))
        marginal, conditional = np.mean([each["covered"] for each in found], axis=0)
        counts = {key: sum(each[key] for each in found) for key in ("converged", "singular", "laplace")}
        print(
            f"{name}: {len(found)} replicates, {counts}\n  marginal {marginal}\n  conditional {conditional}", flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
