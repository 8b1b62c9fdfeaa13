"""The parametric bootstrap: its refits, its percentiles, and what it reports."""

import contextlib
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import COUNT, assert_close, binomial, make_trial, no_warning

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.fitting import fit_family
from pylme4gm.likelihood.confidence.bootstrap import percentile_limits
from pylme4gm.likelihood.confidence.reported_parameters import reported_parameters
from pylme4gm.likelihood.confidence.surfaces import QuadratureSurface
from pylme4gm.postfit.interval_methods import bootstrap


@pytest.mark.parametrize(
    ("formula", "family", "nagq"),
    [
        ("y ~ arm + x + (1 | id)", "binomial", 9),
        ("cbind(events, trials - events) ~ x + (1 | site) + (1 | id)", "binomial", 5),
        ("count ~ x + (x | id)", "poisson", 5),
        ("count ~ x + offset(log(days)) + (1 | visit) + (1 | id)", "poisson", 1),
        (COUNT, "negative_binomial", 7),
        ("count ~ x", "negative_binomial", 1),
    ],
)
def test_a_refit_is_the_fit_of_the_simulated_response(formula, family, nagq):
    trial = make_trial().sample(frac=1, random_state=0)
    fit = fit_family(formula, trial, family, nagq=nagq)
    parameters = reported_parameters(opened(fit).model, opened(fit).free_size)
    refits = bootstrap.bootstrap_estimates(opened(fit), parameters, 2, np.random.default_rng(3))
    response = formula.removeprefix("cbind(").replace(",", " ").split()[0]
    for refit, (_, y) in zip(refits, fit.simulate(2, rng=3).items(), strict=True):
        expected = fit_family(formula, trial.assign(**{response: y}), family, nagq=nagq).confint()["estimate"]
        assert_close(refit, expected, rtol=2e-3, atol=2e-3)


def test_limits_for_a_proportion_are_the_binomials_quantiles(trial):
    with no_warning("."):
        table = binomial(trial, "y ~ 1").confint(method="bootstrap", replicates=399, rng=0, level=0.8)
    expected = stats.binom.ppf([0.1, 0.9], len(trial), trial["y"].mean())
    # Three Monte Carlo standard errors of these quantiles are 2 events.
    assert_close(len(trial) * special.expit(table.iloc[0, 1:].to_numpy()), expected, rtol=0, atol=2.01)
    assert table.attrs == {"method": "bootstrap", "level": 0.8, "notes": (), "replicates": 399, "failed_refits": 0}


def test_the_same_rng_repeats_and_progress_is_shown_across_batches(binary_fit, monkeypatch):
    shown = []
    monkeypatch.setattr(bootstrap, "stages", lambda: contextlib.nullcontext(shown.append))
    monkeypatch.setattr(bootstrap, "_BATCH_CELLS", 4 * binary_fit.n_obs)
    first, again, other = (
        binary_fit.confint(method="bootstrap", replicates=9, level=0.8, rng=rng)
        for rng in (7, np.random.default_rng(7), 8)
    )
    assert first.equals(again) and not first.equals(other)
    assert shown[:9] == [f"Bootstrap refit {number} of 9" for number in range(1, 10)]


def fail_every(monkeypatch, period, error):
    calls, refit = itertools.count(1), QuadratureSurface.refit

    def failing(*arguments):
        if next(calls) % period == 0:
            raise error
        return refit(*arguments)

    monkeypatch.setattr(QuadratureSurface, "refit", failing)


def test_failed_refits_are_counted_and_reported(binary_fit, monkeypatch):
    fail_every(monkeypatch, 4, np.linalg.LinAlgError)
    with pytest.warns(gm.FitWarning, match="3 of 12 bootstrap refits failed.*other 9"):
        assert binary_fit.confint(method="bootstrap", replicates=12, level=0.8).attrs["failed_refits"] == 3
    fail_every(monkeypatch, 1, np.linalg.LinAlgError)
    with pytest.raises(gm.FitError, match="All 3 bootstrap refits failed"):
        binary_fit.confint(method="bootstrap", replicates=3)


def test_an_interrupt_is_not_taken_for_a_failed_refit(binary_fit, monkeypatch):
    fail_every(monkeypatch, 2, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        binary_fit.confint(method="bootstrap")


def test_too_few_replicates_for_the_level_are_warned_of(binary_fit):
    with pytest.warns(gm.FitWarning, match="5 refits are too few for level=0.95.*replicates=39"):
        binary_fit.confint(method="bootstrap", replicates=5)


def test_separated_responses_stay_in_the_tail(trial):
    trial["y"] = np.where(trial["arm"] == "drug", trial.index == 4, trial["y"]) * 1
    with pytest.warns(gm.FitWarning, match="limit of 'armdrug' is infinite"):
        table = binomial(trial, "y ~ arm").confint(method="bootstrap", replicates=39, rng=0)
    assert table.loc["armdrug", "conf_low"] == -np.inf and -4 < table.loc["armdrug", "conf_high"] < 0
    assert "were separated" in table.attrs["notes"][-1]


@given(st.lists(st.floats(-100, 100), min_size=1, max_size=60), st.floats(0.001, 0.49))
def test_percentiles_are_numpys_and_pass_over_nan(estimates, tail):
    expected = np.quantile(estimates, [tail, 1 - tail], method="weibull")
    assert_close(percentile_limits(np.array([np.nan, *estimates]), tail), expected, atol=1e-6)


def test_percentiles_beside_infinite_estimates():
    assert percentile_limits(np.array([-np.inf, 1, 2, np.inf]), 0.3) == (-np.inf, np.inf)
    assert percentile_limits(np.array([-np.inf, 1, 2, np.inf]), 0.4) == (1, 2)
