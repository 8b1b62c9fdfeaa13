"""`Fit.confint` beside lme4's confint and bootMer, in CPU time on one core, and the coverage of sigma's interval.

    python benchmarks/intervals.py [profile] [bootstrap] [crossed] [glmmtmb]
    python benchmarks/intervals.py coverage FOLDER [TRIALS]

Both sides start from a finished fit with the same node count. `glmmtmb` needs that package in R.
"""

import sys
import tempfile
import time

import timing

# isort: split
import numpy as np
import pandas as pd
from pieces import replicates
from scipy import special

import pylme4gm as gm
from pylme4gm.fitting import fit_family

TOENAIL = ("HSAUR3::toenail", "outcome ~ treatment * time + (1 | patientID)", "binomial", "moderate or severe")
EPIL = ("MASS::epil", "y ~ trt + lbase + lage + V4 + (1 | subject)", "poisson", None)
EPIL_NB = (*EPIL[:2], "negative_binomial", None)
VERBAGG = ("lme4::VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "binomial", "Y")
REFITS, REFITS_IN_R = 1000, 30
# family, subjects, rows to a subject, intercept, sigma
DESIGNS = {
    "binary": ("binomial", 40, 5, -0.4, 1.2),
    "Poisson": ("poisson", 15, 4, 0.8, 0.5),
    "negative binomial": ("negative_binomial", 30, 4, 0.8, 0.5),
    "Poisson, 100": ("poisson", 100, 4, 0.8, 0.5),
}
SIZE = 4


def our_fit(case, **options):
    source, formula, family, event = case
    return fit_family(formula, gm.read_data(source), family, **({"event": event} if event else {}), **options)


def ours(fit, **options):
    """The table of intervals, and its CPU seconds."""
    start = time.process_time()
    return fit.confint(**options), time.process_time() - start


def in_r(fitting, work):
    """The matrix that R's `work` gives for the model m of the call `fitting`, and the CPU seconds of that work."""
    from rpy2 import rinterface

    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        seconds = rinterface.evalr(f"""suppressMessages(suppressWarnings(local({{
          library(lme4); m <- {fitting}
          used <- system.time(result <- {work}); write.csv(result, "{file.name}")
          used[["user.self"]] + used[["sys.self"]]
        }})))""")[0]
        return pd.read_csv(file.name, index_col=0), seconds


def lme4_call(case, nagq, tolerance=1e-7):
    source, formula, family, _ = case
    if family == "negative_binomial":
        return f"glmer.nb({formula}, {source})"
    control = f"glmerControl(optimizer = 'bobyqa', tolPwrss = {tolerance})"
    return f"glmer({formula}, {source}, {family}, nAGQ = {nagq}, control = {control})"


def print_gap(table, reference):
    """The largest gap between two sets of 95% limits, in standard errors as the width of ours gives them."""
    limits = table.loc[reference.index, ["conf_low", "conf_high"]].to_numpy()
    gaps = np.abs(limits - reference.to_numpy()[:, :2]) / (np.diff(limits) / 3.92)
    print(f"    largest gap {gaps.max():.4f} standard errors, for {reference.index[gaps.max(axis=1).argmax()]}")


def compare_profiles(case, **options):
    fit = our_fit(case, **options)
    table, seconds = ours(fit, method="profile")
    # With its default devtol and tolPwrss, lme4's own rounding stops its profile of toenail.
    work = "confint(m, oldNames = FALSE, quiet = TRUE, devtol = Inf)"
    reference, seconds_in_r = in_r(lme4_call(case, fit.nagq, 1e-10 if case is TOENAIL else 1e-7), work)
    timing.report(f"profile, {case[0]}, {case[2]}, nagq={fit.nagq}", [(seconds, seconds_in_r)])
    print_gap(table, reference)


def profile():
    for case in (TOENAIL, EPIL):
        compare_profiles(case)
        compare_profiles(case, nagq=1)


def crossed():
    compare_profiles(VERBAGG)


def bootstrap():
    """bootMer is timed on a few refits, and scaled. It holds a negative binomial's size fixed; we estimate it."""
    for case, nagq in ((TOENAIL, "auto"), (TOENAIL, 1), (EPIL, "auto"), (EPIL, 1), (EPIL_NB, 1)):
        fit = our_fit(case, nagq=nagq)
        table, seconds = ours(fit, method="bootstrap", replicates=REFITS, rng=1)
        _, seconds_in_r = in_r(lme4_call(case, fit.nagq), f"bootMer(m, fixef, nsim = {REFITS_IN_R}, seed = 1)$t")
        name = f"{REFITS:,} refits, {case[0]}, {case[2]}, nagq={fit.nagq}"
        timing.report(name, [(seconds, seconds_in_r * REFITS / REFITS_IN_R)])
        print(f"    bootMer scaled from {REFITS_IN_R} refits; {table.attrs['failed_refits']} of ours failed")


def glmmtmb():
    """The size too, which lme4 does not profile. glmmTMB's Laplace has observed weights, and lme4's expected ones."""
    for case, family in ((EPIL, "poisson"), (EPIL_NB, "glmmTMB::nbinom2")):
        fit = our_fit(case, nagq=1)
        call = f"glmmTMB::glmmTMB({case[1]}, {case[0]}, family = {family})"
        for method, theirs in (("wald", "wald"), ("profile", "uniroot")):
            table = fit.confint(method=method)
            work = f"confint(m, parm = seq_along(m$fit$par), method = '{theirs}')"
            if method == "wald":  # for every parameter on the scale that it is fitted on, as the profile is
                work = "m$fit$par + outer(sqrt(diag(m$sdr$cov.fixed)), qnorm(c(0.025, 0.975)))"
            limits, p = in_r(call, work)[0].to_numpy()[:, :2], len(fit.beta)
            names = [*fit.beta.index, *table.index[:-p][::-1]]
            print(f"{method}, {case[0]}, {case[2]}, against glmmTMB")
            print_gap(table, pd.DataFrame(np.vstack([limits[:p], np.exp(limits[p:])]), index=names))


def sigma_limits(name, number):
    """The profile's and then Wald's limits for sigma, in one simulated trial."""
    family, subjects, rows, intercept, sigma = DESIGNS[name]
    rng = np.random.default_rng([2020, list(DESIGNS).index(name), number])
    subject = np.repeat(np.arange(subjects), rows)
    eta = intercept + 0.5 * (subject % 2) + sigma * rng.normal(size=subjects)[subject]
    frailty = rng.gamma(SIZE, 1 / SIZE, len(eta)) if family == "negative_binomial" else 1
    y = rng.binomial(1, special.expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta) * frailty)
    fit = fit_family("y ~ arm + (1 | id)", pd.DataFrame({"y": y, "arm": subject % 2, "id": subject}), family)
    return [fit.confint(method=method).iloc[0, 1:].tolist() for method in ("profile", "wald")]


def coverage(folder, trials=1000):
    for name, (*_, sigma) in DESIGNS.items():
        limits = np.array(replicates(folder, name, int(trials), lambda number, name=name: sigma_limits(name, number)))
        for method, (low, high) in zip(("profile", "wald"), limits.transpose(1, 2, 0), strict=True):
            print(
                f"{name:18} {method:8} covered {np.mean((low <= sigma) & (sigma <= high)):.3f}  "
                f"below {np.mean(high < sigma):.3f}  above {np.mean(low > sigma):.3f}  "
                f"no interval {np.mean(np.isnan(low + high)):.3f}",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["coverage"]:
        coverage(*sys.argv[2:])
    else:
        timing.run([profile, bootstrap, crossed, glmmtmb])
