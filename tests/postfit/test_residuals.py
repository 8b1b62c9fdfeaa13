"""Fit.residuals, against lme4 and by simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import assert_close, binomial, make_trial, rscript

import pylme4gm as gm

KINDS = ["response", "pearson", "deviance"]
GROUPED = "cbind(events, trials - events) ~ x"
MODELS = [
    ("y ~ splines::ns(x, 2) + (1 | id)", "binomial", "logit"),
    ("y ~ x + (1 | id) + (1 | visit)", "binomial", "cloglog"),
    (f"{GROUPED} + (x | id)", "binomial", "probit"),
    (GROUPED, "binomial", "logit"),
    ("count ~ x + offset(log(days)) + (1 | site/id)", "poisson", "log"),
]


def test_residuals_are_those_of_lme4(trial, count_fit, tmp_path):
    trial.loc[5, ["events", "trials"]] = 0
    fits = [gm.glmer(formula, trial, family=family, link=link) for formula, family, link in MODELS]
    fits += [count_fit, gm.glmer_nb("count ~ x", trial)]
    for k, fit in enumerate(fits):
        fit.to_rds(tmp_path / f"{k}.rds")
    trial.to_csv(tmp_path / "trial.csv")
    rscript(
        f"""library(lme4)
        saveRDS(glmer(y ~ x + (1 | id), read.csv("trial.csv"), binomial), "{len(fits)}.rds")
        for (k in 0:{len(fits)}) {{
          model <- readRDS(paste0(k, ".rds"))
          kinds <- sapply(c("response", "pearson", "deviance"), function(kind) residuals(model, kind))
          write.csv(kinds, paste0(k, ".csv"))
        }}""",
        tmp_path,
    )
    imported, reopened = gm.read_rds(tmp_path / f"{len(fits)}.rds"), gm.read_rds(tmp_path / "2.rds")
    for k, fit in [*enumerate([*fits, imported]), (2, reopened)]:
        expected = pd.read_csv(tmp_path / f"{k}.csv")
        for kind in KINDS:
            assert_close(fit.residuals(kind), expected[kind], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "formula, family",
    [
        ("y ~ arm + x + (1 | id)", "binomial"),
        ("cbind(events, trials - events) ~ arm + x + (x | id)", "binomial"),
        ("count ~ arm + x + (1 | id) + (1 | visit)", "poisson"),
        ("count ~ arm + x + offset(log(days)) + (1 | id)", "negative_binomial"),
        ("count ~ arm + x", "negative_binomial"),
    ],
)
def test_quantile_residuals_are_uniform_and_uncorrelated_under_the_model(formula, family):
    def fit_to(data):
        return gm.glmer_nb(formula, data) if family == "negative_binomial" else gm.glmer(formula, data, family=family)

    trial = make_trial(subjects=1000, visits=3, sigma=2)
    drawn = fit_to(trial).simulate(rng=1)["sim_1"]
    fit = fit_to(trial.assign(y=drawn, events=drawn, count=drawn))
    draws = [fit.residuals("quantile", rng=seed) for seed in range(2, 7)]
    assert np.median([stats.kstest(uniform, "uniform").pvalue for uniform in draws]) > 0.05
    normal = special.ndtri(draws[0].to_numpy()).reshape(-1, 3)
    assert abs(normal.var() - 1) < 3.5 * np.sqrt(2 / normal.size)
    assert abs(np.mean(normal * np.roll(normal, 1, axis=1))) < 3.5 / np.sqrt(normal.size)


def test_quantile_residuals_average_over_the_exact_posterior():
    """With a large sigma, that of a subject with no events is far from normal."""
    trial = make_trial(subjects=3000, visits=3, sigma=4)
    fit = binomial(trial, "y ~ 1 + (1 | id)")

    def moment(power):
        def integrand(u):
            return special.expit(-fit.beta.iloc[0] - fit.sigma * u) ** power * stats.norm.pdf(u)

        return integrate.quad(integrand, -8, 8)[0]

    uniform = fit.residuals("quantile", rng=3).groupby(trial["id"]).mean()[trial.groupby("id")["y"].sum() == 0]
    assert abs(uniform.mean() - moment(4) / moment(3) / 2) < 3.5 * uniform.sem()


def test_residuals_follow_their_rows(trial, binary_fit):
    shuffled = binomial(trial.assign(id=-trial["id"]).sample(frac=1, random_state=0))
    assert_close(shuffled.residuals().sort_index(), binary_fit.residuals("pearson"), atol=1e-4)
    expected = binary_fit.residuals("quantile", rng=4)
    assert_close(shuffled.residuals("quantile", rng=4).sort_index(), expected, atol=1e-4)


def test_bad_and_idle_arguments_are_named(binary_fit):
    with pytest.raises(gm.DataError, match="kind='Pearsons'.*Did you mean 'pearson'"):
        binary_fit.residuals("Pearsons")
    with pytest.warns(gm.FitWarning, match="rng has no effect"):
        binary_fit.residuals("deviance", rng=1)
