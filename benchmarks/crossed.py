"""Crossed factors: time and memory against glmmTMB, growth with the rows, and a model too large for memory.

    python benchmarks/crossed.py [PART]... [MODEL]...

Every fit has its own process and one core, and is timed in processor seconds after a small fit has loaded the
libraries. Memory is the process's peak, and what the fit added to it. It needs glmmTMB in R.
"""

import subprocess
import sys
import tempfile

import timing
from timing import in_child, memory

# isort: split
import numpy as np
import pandas as pd
from crossed_models import FORMULAS, TIMED, subjects_by_items, timed_model
from processor import processor_time

import pylme4gm as gm
from pylme4gm.fitting import fit_family

GLMMTMB = """
arguments <- commandArgs(TRUE)
family <- if (arguments[4] == "binomial") binomial() else glmmTMB::nbinom2()
memory <- function(field) {
  1024 * as.double(gsub("[^0-9]", "", grep(field, readLines("/proc/self/status"), value = TRUE)))
}
first <- glmmTMB::glmmTMB(y ~ x + (1 | subject) + (1 | item), read.csv(arguments[1]), family)
data <- read.csv(arguments[2])
before <- memory("VmRSS")
seconds <- system.time(covariance <- vcov(model <- glmmTMB::glmmTMB(as.formula(arguments[3]), data, family)))
cat(sum(seconds[1:2]), memory("VmHWM"), memory("VmHWM") - before, format(logLik(model), digits = 12))
"""
FIGURES = ("seconds", "peak", "added", "loglik")


def child(small, path, formula, family):
    fit_family(FORMULAS["intercepts"], pd.read_csv(small), family)
    data, fits = pd.read_csv(path), []
    before = memory("VmRSS")
    seconds = processor_time(lambda: fits.append(fit_family(formula, data, family)) or fits[0].vcov)
    assert fits[0].converged and not fits[0].messages, fits[0].messages
    return dict(zip(FIGURES, (seconds, memory(), memory() - before, fits[0].loglik), strict=True))


def by_glmmtmb(*arguments):
    printed = subprocess.run(["Rscript", "-e", GLMMTMB, *arguments], stdout=subprocess.PIPE, check=True).stdout
    return dict(zip(FIGURES, map(float, printed.split()), strict=True))


def by_us(*arguments):
    return in_child(__file__, *arguments)


def measured(programs, formula, data, family):
    with tempfile.TemporaryDirectory() as folder:
        paths = f"{folder}/small.csv", f"{folder}/data.csv"
        subjects_by_items("intercepts", family, 400, 10).to_csv(paths[0], index=False)
        data.to_csv(paths[1], index=False)
        return [program(*paths, formula, family) for program in programs]


def rivals():
    for name in [name for name in TIMED if name in sys.argv] or TIMED:
        ours, theirs = measured([by_us, by_glmmtmb], *timed_model(name))
        print(
            f"{name:36} ours {ours['seconds']:5.2f} s  glmmTMB {theirs['seconds']:6.2f} s  "
            f"{theirs['seconds'] / ours['seconds']:5.1f} times faster; "
            + "".join(f"{field} {ours[field] / 1e6:.0f} MB to {theirs[field] / 1e6:.0f}; " for field in FIGURES[1:3])
            + f"log-likelihood {ours['loglik'] - theirs['loglik']:+.1e}",
            flush=True,
        )


def growth():
    for kind, family in (("intercepts", "binomial"), ("slopes", "negative_binomial")):
        sizes = 7_500, 75_000, 750_000
        runs = [measured([by_us], FORMULAS[kind], subjects_by_items(kind, family, n, 50), family)[0] for n in sizes]
        for rows, fewer, more in zip(sizes[1:], runs, runs[1:], strict=False):
            ratios = ", ".join(f"{field} {more[field] / fewer[field]:.1f}" for field in FIGURES[:3])
            print(
                f"{kind}, {family}, {rows:,} rows: {more['seconds']:.2f} s, {more['peak'] / 1e9:.2f} GB; "
                f"times a tenth the rows: {ratios}",
                flush=True,
            )


def too_large():
    rng, rows = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(
        {name: rng.integers(0, count, rows) for name, count in (("y", 2), ("a", 200_000), ("b", 150_000))}
    )

    def refused():
        try:
            gm.glmer("y ~ (1 | a) + (1 | b)", data, family="binomial")
        except gm.DataError as error:
            print(error)
        else:
            sys.exit("The model was not refused.")

    print(f"in {processor_time(refused):.1f} s")


if __name__ == "__main__":
    timing.run([rivals, growth, too_large], child)
