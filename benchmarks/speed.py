"""Our default fit with both means, side by side with lme4 and others. One thread; medians of ratios.

    python benchmarks/speed.py [ROUNDS]

The comparison with `glmm` needs the benchmark extra.
"""

import os
import statistics
import subprocess
import sys
import time
import warnings
from importlib.util import find_spec

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import pylme4gm as gm  # noqa: E402
from pylme4gm import rbridge  # noqa: E402
from pylme4gm.study.designs import FORMULA  # noqa: E402

TOENAIL = "outcome ~ treatment * time + (1 | patientID)"
EPIL = "y ~ trt + lbase + lage + V4 + (1 | subject)"
# Each takes the data as a CSV path, reads it before the clock starts, and returns seconds.
R_TIMER = """function(path, formula, family, nagq, program) {
  trial <- read.csv(path, stringsAsFactors = TRUE)
  formula <- as.formula(formula)
  if (nzchar(program)) source(program, local = TRUE)
  start <- Sys.time()
  suppressMessages(suppressWarnings({
    model <- if (family == "binomial") {
      eval(bquote(lme4::glmer(.(formula), trial, binomial, nAGQ = .(nagq))))
    } else {
      eval(bquote(lme4::glmer.nb(.(formula), trial)))
    }
    if (nzchar(program)) group_means(model, c("treat", "t"), "authors")
  }))
  as.double(Sys.time() - start, units = "secs")
}"""


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def ours(formula, data, family, by, **options):
    fit = gm.glmer(formula, data, family=family, **options) if family == "binomial" else gm.glmer_nb(formula, data)
    if by:
        gm.marginal_means(fit, by)
        gm.conditional_means(fit, by)
    return fit


def in_r(formula, data, family, nagq, program=""):
    import tempfile

    from rpy2 import rinterface

    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        return rinterface.evalr(R_TIMER)(file.name, formula, family, nagq, program)[0]


def report(name, pairs):
    mine, theirs = (statistics.median(side) for side in zip(*pairs, strict=True))
    ratio = statistics.median(other / own for own, other in pairs)
    print(f"{name:58} ours {mine:6.3f} s   theirs {theirs:6.3f} s   theirs/ours {ratio:6.2f}", flush=True)


def against_lme4(name, formula, trials, family, by, program="", **options):
    pairs = []
    for data in trials:
        seconds, fit = timed(lambda data=data: ours(formula, data, family, by, **options))
        pairs.append((seconds, in_r(formula, data, family, 1 if program else fit.nagq, program)))
    report(name, pairs)


def shares(name, work, rounds):
    """Time inside R is lme4's; converting values to and from R is transfer; the rest is numpy and pandas."""
    from pylme4gm.rbridge import session

    spent = {"bridge": 0.0, "R": 0.0}

    def counted(key, function):
        def run(*arguments, **options):
            seconds, result = timed(lambda: function(*arguments, **options))
            spent[key] += seconds
            return result

        return run

    call, entry = rbridge.call, session._session._entry
    rbridge.call, session._session._entry = counted("bridge", call), counted("R", entry)
    parts = []
    for _ in range(rounds):
        spent.update(bridge=0.0, R=0.0)
        total = timed(work)[0]
        parts.append([each / total for each in (spent["R"], spent["bridge"] - spent["R"], total - spent["bridge"])])
    rbridge.call, session._session._entry = call, entry
    in_lme4, transfer, in_numpy = map(statistics.median, zip(*parts, strict=True))
    print(f"{name}: R and lme4 {in_lme4:.0%}, transfer {transfer:.0%}, numpy {in_numpy:.0%}")


def whole_process(name, rounds, cores):
    def run(*command):
        pin = None if cores is None else lambda: os.sched_setaffinity(0, cores)
        return timed(lambda: subprocess.run(command, capture_output=True, check=True, preexec_fn=pin))[0]

    mine = ["means", "MASS::epil", "--formula", EPIL, "--family", "negative_binomial", "--by", "trt,period"]
    theirs = f"library(lme4); summary(glmer.nb({EPIL}, MASS::epil))"
    report(
        name,
        [(run(sys.executable, "-m", "pylme4gm", *mine), run("Rscript", "-e", theirs)) for _ in range(rounds)],
    )


def main(rounds=9):
    warnings.simplefilter("ignore")
    by, toenail = ["treat", "t"], gm.read_data("HSAUR3::toenail")
    toenail["outcome"] = (toenail["outcome"] == "moderate or severe").astype(int)
    visits = ["treatment", "visit"]

    def trials(design):
        return [gm.simulate_trial(design, rng=seed) for seed in range(rounds)]

    for family, design in (
        ("binomial", "logistic_uniform_time"),
        ("negative_binomial", "negbin_uniform_time"),
    ):
        data = trials(design)[0]
        for _ in range(2):  # load and warm both sides
            in_r(
                FORMULA,
                data,
                family,
                ours(FORMULA, data, family, by).nagq,
                str(rbridge.r_folder() / "group_means.R"),
            )
    for design in ("logistic_bernoulli_time", "logistic_uniform_time"):
        against_lme4(f"{design}: glmer", FORMULA, trials(design), "binomial", by)
    against_lme4("toenail: glmer", TOENAIL, [toenail] * rounds, "binomial", visits)
    for design in ("bernoulli_gender", "bernoulli_time", "uniform_gender", "uniform_time"):
        against_lme4(f"negbin_{design}: glmer.nb", FORMULA, trials(f"negbin_{design}"), "negative_binomial", by)
    for family, design in (
        ("binomial", "logistic_uniform_time"),
        ("negative_binomial", "negbin_uniform_time"),
    ):
        against_lme4(
            f"{design}: plain fit and group_means.R",
            FORMULA,
            trials(design),
            family,
            by,
            str(rbridge.r_folder() / "group_means.R"),
        )
    whole_process("means on epil, whole process: Rscript", rounds, None)
    if hasattr(os, "sched_setaffinity"):
        whole_process("the same, held to one core", rounds, {min(os.sched_getaffinity(0))})
    if find_spec("glmm"):
        import glmm

        def theirs():
            return glmm.fit(toenail, TOENAIL, "binomial", nagq=25)

        theirs()
        for name, grouping, options in (
            ("fit only, 25 nodes", None, {"nagq": 25}),
            ("default fit and means", visits, {}),
        ):
            pairs = [
                (
                    timed(lambda g=grouping, o=options: ours(TOENAIL, toenail, "binomial", g, **o))[0],
                    timed(theirs)[0],
                )
                for _ in range(3 * rounds)
            ]
            report(f"toenail, {name}: glmm at 25 nodes", pairs)
    shares("toenail", lambda: ours(TOENAIL, toenail, "binomial", visits), 3 * rounds)
    for family, design in (
        ("binomial", "logistic_uniform_time"),
        ("negative_binomial", "negbin_uniform_time"),
    ):
        data = trials(design)[0]
        shares(design, lambda data=data, family=family: ours(FORMULA, data, family, by), 3 * rounds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
