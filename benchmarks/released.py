"""Against the last release, which is taken from git and run with the same libraries: processor time on one core.

python benchmarks/released.py [PART]...
"""

import runpy
import subprocess
import tempfile
import zlib
from pathlib import Path

import timing
from timing import in_child, report

# isort: split
import numpy as np
from levels import FORMULAS, draw
from processor import processor_time

import pylme4gm as gm

RELEASE, ROOT = "9c2f302", Path(__file__).parents[1]
ROUNDS = 5
REPLICATES = 20  # of each of the eight designs, in a round


def file_to_means(path):
    fit = gm.glmer(FORMULAS["intercept"], gm.read_data(path), family="binomial")
    return [means(fit, ["arm", "time"]) for means in (gm.marginal_means, gm.conditional_means)]


def small_fits(seed):
    rng = np.random.default_rng(int(seed))
    for kind, formula in FORMULAS.items():
        for nagq in ("auto", 1):
            binary, counts = (draw(kind, family, 3000, rng) for family in ("binomial", "negative_binomial"))
            for fit in (
                gm.glmer(formula, binary, family="binomial", nagq=nagq),
                gm.glmer_nb(formula, counts, nagq=nagq),
            ):
                gm.marginal_means(fit, "arm")


def paper_study(seed):
    gm.run_study("paper", replicates=REPLICATES, seed=int(seed), methods=["exact", "paper"])


def child(work, argument):
    gm.run_study(["logistic_uniform_time", "negbin_uniform_time"], replicates=2, seed=0)  # load R and lme4
    return processor_time(lambda: globals()[work](argument))


def unpack_release(folder):
    """Put the release in `folder`, with its kernel compiled as an install would have it."""
    subprocess.run(f"git -C '{ROOT}' archive {RELEASE} | tar -xC '{folder}'", shell=True, check=True)
    build = runpy.run_path(f"{folder}/hatch_build.py")
    source = Path(folder, build["KERNEL"])
    library = source.with_name(f"kernel-{zlib.crc32(source.read_bytes()):08x}.so")
    subprocess.run(["cc", *build["C_FLAGS"], "-o", library, source, "-lm"], check=True)


def side_by_side(name, work, arguments):
    with tempfile.TemporaryDirectory() as released:
        unpack_release(released)
        pairs = [
            [in_child(__file__, work.__name__, argument, env={"PYTHONPATH": str(tree)}) for tree in (ROOT, released)]
            for argument in arguments
        ]
        report(name, pairs)


def csv():
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data = draw("intercept", "binomial", 1_000_000, np.random.default_rng(0))
        data.iloc[:, :8].round(4).to_csv(file.name, index=False)
        side_by_side("1,000,000 rows from a CSV file to means", file_to_means, [file.name] * ROUNDS)


def fits():
    side_by_side("twelve fits of 3,000 rows, with their means", small_fits, range(ROUNDS))


def study():
    side_by_side("the paper's study", paper_study, range(ROUNDS))


if __name__ == "__main__":
    timing.run([csv, fits, study], child)
