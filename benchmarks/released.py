"""Against an earlier release, which is taken from git and run with the same libraries, on one core.

python benchmarks/released.py [PART]...
"""

import subprocess
import tempfile
import time
from pathlib import Path

import timing
from timing import in_child, report, timed

# isort: split
import numpy as np
from levels import FORMULAS, draw

import pylme4gm as gm

RELEASE, ROOT = "e9dd242", Path(__file__).parents[1]
ROUNDS = 5
REPLICATES = 50  # of each of the eight designs, in a round


def child(what, argument):
    gm.run_study(["logistic_uniform_time", "negbin_uniform_time"], replicates=2, seed=0)  # load R and lme4
    if what == "study":
        start = time.process_time()
        gm.run_study("paper", replicates=REPLICATES, seed=int(argument), methods=["exact", "paper"])
        return time.process_time() - start

    def work():
        fit = gm.glmer(FORMULAS["intercept"], gm.read_data(argument), family="binomial")
        return [means(fit, ["arm", "time"]) for means in (gm.marginal_means, gm.conditional_means)]

    return timed(work)


def side_by_side(name, what, arguments):
    with tempfile.TemporaryDirectory() as old:
        subprocess.run(f"git -C '{ROOT}' archive {RELEASE} | tar -xC '{old}'", shell=True, check=True)
        report(
            name,
            [
                [in_child(__file__, what, each, env={"PYTHONPATH": str(tree)}) for tree in (ROOT, old)]
                for each in arguments
            ],
        )


def csv():
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        draw("intercept", "binomial", 1_000_000, np.random.default_rng(0)).iloc[:, :8].round(4).to_csv(
            file.name, index=False
        )
        side_by_side("1,000,000 rows from a CSV file to means", "csv", [file.name] * ROUNDS)


def study():
    side_by_side("the paper's study, processor time", "study", range(ROUNDS))


if __name__ == "__main__":
    timing.run([csv, study], child)
