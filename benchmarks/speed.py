"""Side by side with lme4, glmmTMB and glmm, on one core: medians of ratios of processor time.

    python benchmarks/speed.py [PART]...

It needs the benchmark extra, and glmmTMB in R.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from unittest import mock

import timing
from timing import report, timed

# isort: split
import glmm
import numpy as np
from levels import FORMULAS, draw
from processor import processor_time

import pylme4gm as gm
from pylme4gm import rbridge
from pylme4gm.fitting import fit_family
from pylme4gm.likelihood.design import identical_subjects
from pylme4gm.likelihood.quadrature import c_kernel
from pylme4gm.model import laplace_estimates

TOENAIL = "outcome ~ treatment * time + (1 | patientID)"
EPIL = "y ~ trt + lbase + lage + V4 + (1 | subject)"
FAMILIES = ("binomial", "negative_binomial")
RIVALS = {
    ("lme4", "binomial"): "lme4::glmer({}, trial, binomial, nAGQ = nagq)",
    ("lme4", "negative_binomial"): "lme4::glmer.nb({}, trial)",
    ("glmmTMB", "binomial"): "glmmTMB::glmmTMB({}, trial, binomial)",
    ("glmmTMB", "negative_binomial"): "glmmTMB::glmmTMB({}, trial, glmmTMB::nbinom2)",
}


def in_r(package, formula, data, family, nagq=1):
    """Seconds for the fit alone: the package is loaded and the data are read before the clock starts."""
    from rpy2 import rinterface

    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        code = f"""function(path, nagq) {{
          trial <- read.csv(path); loadNamespace("{package}")
          sum(system.time(suppressMessages(suppressWarnings({RIVALS[package, family].format(formula)})))[1:2])
        }}"""
        return rinterface.evalr(code)(file.name, nagq)[0]


def by_glmm(formula, data, family, nagq):
    return processor_time(lambda: glmm.fit(data, formula, family.replace("_", ""), nagq=nagq, anova_test="Wald"))


def trials(kind, family, count):
    return [draw(kind, family, 3000, np.random.default_rng(seed)).iloc[:, :6] for seed in range(count)]


def compare(name, datasets, ours, theirs):
    """The first round loads and warms both sides."""
    report(name, [(processor_time(lambda data=data: ours(data)), theirs(data)) for data in datasets][1:])


def one_intercept():
    toenail = gm.read_data("HSAUR3::toenail").assign(outcome=lambda d: (d["outcome"] != "none or mild").astype(int))
    # A fit of the same shape as an earlier one would reuse lme4's objects, so each table is a row shorter.
    cases = {
        "toenail": (TOENAIL, [toenail.iloc[k:] for k in range(12)]),
        "3,000 rows": (
            FORMULAS["intercept"],
            [data.iloc[k:] for k, data in enumerate(trials("intercept", "binomial", 12))],
        ),
    }
    for name, (formula, datasets) in cases.items():

        def ours(data, formula=formula):
            return gm.glmer(formula, data, family="binomial", nagq=25)

        compare(f"{name}, 25 nodes, fit only: glmm", datasets, ours, lambda d, f=formula: by_glmm(f, d, "binomial", 25))
        compare(
            f"{name}, 25 nodes, fit only: glmer",
            datasets[:3],
            ours,
            lambda d, f=formula: in_r("lme4", f, d, "binomial", 25),
        )


def shortcuts():
    """Here "theirs" is the same fit and means with one shortcut taken away."""

    def without(module, name, value, work):
        with mock.patch.object(module, name, value):
            return processor_time(work)

    for name, rows, formula, absent in (
        ("the kernel, 3,000 rows", 3000, FORMULAS["intercept"], (c_kernel, "library", lambda: None)),
        (
            "identical subjects, 100,000 rows",
            100_000,
            "y ~ arm + time + (1 | id)",
            (identical_subjects, "FEWEST_ROWS", np.inf),
        ),
    ):
        data = draw("intercept", "binomial", rows, np.random.default_rng(0))

        def work(formula=formula, data=data):
            return gm.group_means(gm.glmer(formula, data, family="binomial"), ["arm", "time"])

        report(name, [(processor_time(work), without(*absent, work)) for _ in range(8)][1:])


def quadrature():
    for kind in ("sites", "slopes"):
        for family in FAMILIES:
            formula = FORMULAS[kind]
            compare(
                f"{kind}, {family}, default fit and means: glmmTMB",
                trials(kind, family, 4),
                lambda data, f=formula, family=family: gm.marginal_means(fit_family(f, data, family), ["arm", "time"]),
                lambda data, f=formula, family=family: in_r("glmmTMB", f, data, family),
            )


def laplace():
    for kind in ("sites", "slopes"):
        for family in FAMILIES:
            formula, datasets = FORMULAS[kind], trials(kind, family, 4)

            def ours(data, formula=formula, family=family):
                return fit_family(formula, data, family, nagq=1)

            compare(
                f"{kind}, {family}, nagq=1: glmm", datasets, ours, lambda d, f=formula, y=family: by_glmm(f, d, y, 1)
            )
            slow = family == "negative_binomial"  # glmer.nb takes a minute, so it has one round
            pairs = [
                (processor_time(lambda data=data: ours(data)), in_r("lme4", formula, data, family))
                for data in datasets[: 1 if slow else 3]
            ]
            report(f"{kind}, {family}, nagq=1: lme4", pairs)


def floor():
    """Where binary slopes with nagq=1 spend their time. "ours" is one part of our fit, and "theirs" all of glmm's."""
    formula, parts = FORMULAS["slopes"], {}

    def clocked(function, part_of):
        def run(*arguments, **options):
            start = time.process_time()
            value = function(*arguments, **options)
            parts[part_of(*arguments)] = time.process_time() - start
            return value

        return run

    rounds = []
    with (
        mock.patch.object(rbridge, "call_with_warnings", clocked(rbridge.call_with_warnings, lambda name: name)),
        mock.patch.object(
            laplace_estimates, "laplace_estimates", clocked(laplace_estimates.laplace_estimates, lambda *_: "search")
        ),
    ):
        for data in trials("slopes", "binomial", 21):
            whole = processor_time(lambda data=data: gm.glmer(formula, data, family="binomial", nagq=1))
            in_lme4 = parts["open_frame"] + parts["laplace_at"]
            seconds = whole, in_lme4, parts["search"], whole - in_lme4 - parts["search"]
            rounds.append((seconds, by_glmm(formula, data, "binomial", 1)))
    names = "the whole fit", "lme4's set-up and one evaluation", "the search", "the checks of data and fit"
    for k, name in enumerate(names):
        report(f"slopes, binomial, nagq=1: {name}", [(ours[k], theirs) for ours, theirs in rounds[1:]])


def process():
    def run(*command):
        return timed(lambda: subprocess.run(command, capture_output=True, check=True))

    compileall.compile_dir(gm.__path__[0], quiet=1)  # as pip does
    os.sched_setaffinity(0, timing.ALL_CORES)
    mine = [
        sys.executable,
        "-m",
        "pylme4gm",
        "means",
        "MASS::epil",
        "--formula",
        EPIL,
        "--family",
        "negative_binomial",
        "--by",
        "trt",
    ]
    pairs = [(run(*mine), run("Rscript", "-e", "library(lme4)")) for _ in range(22)][1:]
    report("means on epil, two cores: Rscript loading lme4", pairs)
    timing.one_core()


def trial():
    """Here "theirs" is our own fit, and the ratio that matters is its inverse."""
    dropout = gm.Design(
        "a", "binomial", (-0.6, 0.8, 0.7, 0.2), 1.5, baseline="normal", visits=4, dropout=(-1.5, -0.8, -1)
    )
    clusters = gm.Design(
        "b",
        "binomial",
        (-0.5, 0.5, 0.6, 0),
        0,
        visits=1,
        subjects=600,
        clusters=20,
        cluster_sigma=0.6,
        randomized="clusters",
    )
    by_visit = "y ~ treat * factor(t) + x + (1 | id)"
    for name, design, formula, work in (
        ("trial_means, 300 subjects", dropout, by_visit, lambda fit: gm.trial_means(fit, "treat", visit="t")),
        (
            "trial_means, 20 clusters",
            clusters,
            "y ~ treat + x + (1 | cluster)",
            lambda fit: gm.trial_means(fit, "treat"),
        ),
        (
            "21 by 21 tipping grid",
            dropout,
            by_visit,
            lambda fit: gm.tipping_point(fit, "treat", visit="t", reference=0),
        ),
    ):
        pairs = []
        for seed in range(8):
            data, fits = gm.simulate_trial(design, rng=seed), []
            fitting = processor_time(
                lambda data=data, fits=fits, formula=formula: fits.append(gm.glmer(formula, data, family="binomial"))
            )
            pairs.append((processor_time(lambda fits=fits, work=work: work(fits[0])), fitting))
        report(f"{name}: the fit", pairs[1:])


if __name__ == "__main__":
    timing.run([one_intercept, shortcuts, quadrature, laplace, floor, process, trial])
