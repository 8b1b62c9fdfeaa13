"""anova(fit) against lme4's drop1, in CPU time: python benchmarks/term_tests.py

Each side starts from its own fitted model, with the same nodes, so only the tests are timed.
"""

import time

import timing

import pylme4gm as gm

REPEATS = 3
TOENAIL = "outcome ~ treatment * time + (1 | patientID)"
EPIL = "y ~ trt + lbase + lage + V4 + (1 | subject)"
OURS = {
    "toenail": lambda nagq: gm.glmer(
        TOENAIL, gm.read_data("HSAUR3::toenail"), family="binomial", event="moderate or severe", nagq=nagq
    ),
    "epil": lambda nagq: gm.glmer(EPIL, gm.read_data("MASS::epil"), family="poisson", nagq=nagq),
}
THEIRS = {"toenail": f"{TOENAIL}, HSAUR3::toenail, binomial", "epil": f"{EPIL}, MASS::epil, poisson"}


def cpu_time(work, *arguments):
    """The CPU seconds of this process, which holds R too, and the work's result."""
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def in_r(code):
    from rpy2 import rinterface

    return rinterface.evalr(f"suppressMessages(suppressWarnings({{{code}}}))")


def term_tests():
    for name, fitter in OURS.items():
        for nagq in ("auto", 1):
            fits = [fitter(nagq) for _ in range(REPEATS + 1)]  # a fit remembers its results, so each is used once
            gm.anova(fits.pop())
            in_r(f"model <- lme4::glmer({THEIRS[name]}, nAGQ = {fits[0].nagq}); NULL")
            pairs = []
            for fit in fits:
                ours, table = cpu_time(gm.anova, fit)
                theirs, statistics = cpu_time(in_r, "drop1(model, test = 'Chisq')$LRT[-1]")
                pairs.append((ours, theirs))
            if nagq == "auto":  # ours are then of the exact likelihood, which lme4 needs more nodes for
                statistics = in_r(f"drop1(update(model, nAGQ = {2 * fit.nagq + 1}), test = 'Chisq')$LRT[-1]")
            gap = abs(table["statistic"] - list(statistics)).max()
            timing.report(f"{name}, nagq={nagq!r} ({fit.nagq} nodes); statistics within {gap:.4f}", pairs)


if __name__ == "__main__":
    timing.run([term_tests])
