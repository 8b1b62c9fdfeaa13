"""The warning of overdispersion. benchmarks/model_checks.py measures its error rates."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import make_trial, no_warning

import pylme4gm as gm

TERMS = ["", "+ (1 | id)", "+ (x | id)", "+ (1 | site/id)", "+ (1 | id) + (1 | visit)"]


def counts(level, size, sigma, subjects=150):
    """Counts around exp(level) whose variance is mu + mu^2 / size, and events in 8 trials of a like dispersion."""
    trial, rng = make_trial(subjects=subjects), np.random.default_rng(1)
    eta = level + 0.3 * trial["x"] + sigma * rng.normal(size=subjects)[trial["id"] - 1]
    eta += np.log(rng.gamma(size, 1 / size, len(trial)))
    return trial.assign(count=rng.poisson(np.exp(eta)), events=rng.binomial(8, special.expit(eta - level)))


@pytest.mark.parametrize("terms", TERMS)
def test_it_warns_of_overdispersion_and_not_of_a_true_model(terms):
    sigma = 0.7 if terms else 0
    for response, family in [("count", "poisson"), ("cbind(events, 8 - events)", "binomial")]:
        with pytest.warns(gm.FitWarning, match='Overdispersion.*glmer_nb.*covariance="sandwich"'):
            gm.glmer(f"{response} ~ x {terms}", counts(1, 2, sigma), family=family)
        with no_warning("Overdispersion"):
            gm.glmer(f"{response} ~ x {terms}", counts(1, 1e9, sigma), family=family)


@pytest.mark.parametrize("sigma", [0, 1, 2.5])
def test_many_small_counts_warn_only_if_overdispersed(sigma):
    formula = "count ~ x + (1 | id)" if sigma else "count ~ x"
    with no_warning("Overdispersion"):
        gm.glmer(formula, counts(-2, 1e9, sigma, 3000), family="poisson")
    with pytest.warns(gm.FitWarning, match="Overdispersion"):
        gm.glmer(formula, counts(-2, 0.25, sigma, 3000), family="poisson")


def test_the_ratio_that_it_quotes_is_the_true_one():
    trial, rng = make_trial(subjects=1000), np.random.default_rng(2)
    mean = np.exp(3 + 0.5 * rng.normal(size=1000))[trial["id"] - 1]
    fit = gm.glmer("count ~ (1 | id)", trial.assign(count=rng.negative_binomial(mean / 2, 1 / 3)), family="poisson")
    assert float(re.search(r"vary ([\d.]+) times", fit.messages[0])[1]) == pytest.approx(3, abs=0.3)


def test_a_model_that_allows_for_it_is_quiet():
    trial = counts(1, 2, 0.7).assign(row=lambda rows: rows.index)
    with no_warning("Overdispersion"):
        gm.glmer_nb("count ~ x + (1 | id)", trial)
        gm.glmer("count ~ x + (1 | id) + (1 | row)", trial, family="poisson")
        gm.glmer("y ~ x", trial, family="binomial")


@pytest.mark.parametrize(("subjects", "trials", "sigma"), [(300, 2, 2), (1000, 2, 1.5), (1000, 10, 3)])
def test_few_trials_with_a_large_variance_are_not_overdispersed(subjects, trials, sigma):
    rng, subject = np.random.default_rng(4), np.repeat(np.arange(subjects), 2)
    for _ in range(3):
        events = rng.binomial(trials, special.expit(sigma * rng.normal(size=subjects)[subject]))
        rows = pd.DataFrame({"id": subject, "events": events})
        with no_warning("Overdispersion"):
            gm.glmer(f"cbind(events, {trials} - events) ~ (1 | id)", rows, family="binomial")
