"""How often the warning of a random effect that is not normal is given: falsely, and with gamma effects.

python benchmarks/normality.py FOLDER [REPLICATES]
"""

import os
import sys
from dataclasses import replace

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
from pieces import replicates  # noqa: E402

import pylme4gm as gm  # noqa: E402
from pylme4gm.study.replicate import formula_for  # noqa: E402

TRUE = gm.Design("true", "negative_binomial", (0.3, 0.3, -0.4, -0.05), 1.0, 10, "normal", visits=4)
DESIGNS = {
    "normal, SD 1, 300 subjects": TRUE,
    "normal, SD 1.5, 60 subjects": replace(TRUE, sigma=1.5, subjects=60),
    "normal, SD 1.5, 300 subjects": replace(TRUE, sigma=1.5),
    "gamma, shape 0.6, 300 subjects": replace(TRUE, coefficients=(0.8, 0.3, -0.4, -0.05), sigma=1.291, effects="gamma"),
}


def one(name, number):
    design = DESIGNS[name]
    data = gm.simulate_trial(design, rng=np.random.default_rng([2020, list(DESIGNS).index(name), number]))
    means = gm.marginal_means(gm.glmer_nb(formula_for(design), data), None)
    return any("trial_means" in note for note in means.notes), float(means.table.eval("estimate / observed").iloc[0])


def main(folder, count="500"):
    for name in DESIGNS:
        warned, ratio = np.transpose(replicates(folder, name, int(count), lambda number, name=name: one(name, number)))
        print(
            f"{name}: warned in {warned.sum():.0f} of {count}; model mean / observed {np.median(ratio):.3f}", flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
