"""Fit.simulate, against the model's moments."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import BINARY, assert_close, binomial, make_trial

import pylme4gm as gm

REPLICATES = 20_000


def assert_means(draws, expected):
    """Each row's mean of the draws is within 4.5 of its standard errors."""
    assert (np.abs(draws.mean(axis=1) - expected) <= 4.5 * draws.std(axis=1) / np.sqrt(draws.shape[1])).all()


def predictor_covariance(fit):
    """Z G Z', from the public tables."""
    blocks = []
    for group, rows in fit.variance_components.groupby("group", sort=False):
        names = list(rows["term"][rows["other"].isna()])
        G = np.zeros((len(names), len(names)))
        for row in rows.itertuples():
            j, k = names.index(row.term), names.index(row.term if pd.isna(row.other) else row.other)
            G[j, k] = G[k, j] = row.variance
        blocks += [G] * len(fit.modes[group] if isinstance(fit.modes, dict) else fit.modes)
    return fit.Z @ linalg.block_diag(*blocks) @ fit.Z.T if blocks else np.zeros((fit.n_obs, fit.n_obs))


@pytest.mark.parametrize("terms", ["", "+ (1 | id)", "+ (x | id)", "+ (1 | site/id)", "+ (1 | id) + (1 | visit)"])
def test_new_counts_have_the_lognormal_means_and_products(terms):
    trial = make_trial(subjects=30)
    fit = gm.glmer(f"count ~ arm + offset(log(days)) {terms}", trial, family="poisson")
    covariance = predictor_covariance(fit)
    mean = trial["days"].to_numpy() * np.exp(fit.X @ fit.beta + np.diag(covariance) / 2)
    draws = fit.simulate(REPLICATES, rng=1).to_numpy()
    assert_means(draws, mean)
    assert_means(draws[1:] * draws[0], (mean * mean[0] * np.exp(covariance[0]))[1:])


def test_negative_binomial_counts_at_the_modes_have_its_variance(count_fit):
    mean = count_fit.fitted.to_numpy()
    draws = count_fit.simulate(REPLICATES, rng=2, effects="modes").to_numpy()
    assert_means(draws, mean)
    assert_means((draws - mean[:, None]) ** 2, mean + mean**2 / count_fit.size)


def test_grouped_binomial_draws_count_the_events(trial):
    fit = binomial(trial, "cbind(events, trials - events) ~ x + (1 | id)", link="probit")
    draws = fit.simulate(REPLICATES, rng=3)
    assert draws.le(trial["trials"], axis=0).all(axis=None)
    assert_means(draws, trial["trials"] * stats.norm.cdf(fit.X @ fit.beta / np.hypot(1, fit.sigma)))


def test_draws_follow_their_rows_whatever_the_order_labels_and_units(trial, binary_fit):
    changed = trial.assign(id=-trial["id"], x=trial["x"] * 100, arm=trial["arm"].replace("drug", "active"))
    draws = binomial(changed.sample(frac=1, random_state=0)).simulate(5, rng=4)
    assert list(draws.columns) == ["sim_1", "sim_2", "sim_3", "sim_4", "sim_5"]
    assert_close(draws.sort_index(), binary_fit.simulate(5, rng=np.random.default_rng(4)))


def test_a_dropped_row_has_no_draw(trial):
    trial.loc[3, "x"] = np.nan
    assert binomial(trial, BINARY).simulate(rng=0).index.equals(trial.index.drop(3))


def test_bad_and_idle_arguments_are_named(trial, binary_fit):
    for name, value in {"replicates": 0, "effects": "zero", "rng": 0.5}.items():
        with pytest.raises(gm.DataError, match=f"{name}={value!r}"):
            binary_fit.simulate(**{"rng": 0, name: value})
    with pytest.warns(gm.FitWarning, match="has no effect"):
        binomial(trial, "y ~ x").simulate(rng=0, effects="modes")
