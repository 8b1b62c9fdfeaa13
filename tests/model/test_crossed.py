"""The route for crossed factors: numpy's optimum, lme4's confirmation, and lme4 taking over."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from support import assert_close, binomial, make_trial, no_warning, rscript

import pylme4gm as gm
from pylme4gm import rbridge
from pylme4gm.fit import opened
from pylme4gm.likelihood.estimation import maximum_likelihood
from pylme4gm.likelihood.laplace import capacity, likelihood, search
from pylme4gm.model import fitting_routes
from pylme4gm.model.inference import lme4_hessian

GROUPED = "cbind(events, trials - events) ~ arm + x + (1 | id) + (1 | visit)"
COUNTS = "count ~ arm + x + offset(log(days)) + (1 + x | id) + (1 | visit)"


def crossed_trial():
    trial, rng = make_trial(subjects=40, visits=8), np.random.default_rng(1)
    by_visit, slopes = np.linspace(-0.7, 0.7, 8)[trial["visit"] - 1], rng.normal(0, 0.4, 40)[trial["id"] - 1]
    return trial.assign(
        events=rng.binomial(trial["events"], 0.65 + by_visit / 2),
        count=rng.poisson((trial["count"] + 0.5) * np.exp(by_visit + slopes * trial["x"])),
    )


def figures(fit):
    return [fit.loglik, *fit.beta, *fit.coefficients["std_error"], *fit.variance_components["variance"]]


@pytest.fixture(scope="module")
def grouped_fit():
    return binomial(crossed_trial(), GROUPED)


@pytest.fixture
def r_calls(monkeypatch):
    """The names and arguments of the calls that fitting makes to R."""
    calls, call = [], rbridge.call_with_warnings

    def recorded(name, **arguments):
        calls.append((name, arguments))
        return call(name, **arguments)

    monkeypatch.setattr(rbridge, "call_with_warnings", recorded)
    return calls


@pytest.mark.parametrize(
    ("options", "route"), [({}, "laplace_at"), ({"warm_start": False}, "fit_by_call")], ids=["warm", "plain"]
)
def test_lme4_is_called_once_to_confirm_or_to_fit(r_calls, grouped_fit, options, route):
    fit = binomial(crossed_trial(), GROUPED, **options)
    assert [name for name, _ in r_calls] == ["open_frame", route]
    assert fit.messages == () and fit.loglik < grouped_fit.loglik + 1e-4
    assert_close(figures(fit), figures(grouped_fit), rtol=0, atol=2e-3)


def test_the_size_and_its_uncertainty_are_those_of_lme4s_deviance(monkeypatch):
    fit = gm.glmer_nb(COUNTS, crossed_trial())
    monkeypatch.setattr(fitting_routes, "suits_blocked_factor", lambda terms: False)
    with no_warning("warm start"):
        by_lme4 = gm.glmer_nb(COUNTS, crossed_trial())
    assert np.isfinite(fit.size) and fit.loglik > by_lme4.loglik - 1e-6
    assert_close([fit.size, *figures(fit)], [by_lme4.size, *figures(by_lme4)], rtol=2e-3)
    means = [gm.marginal_means(either, "arm").vcov for either in (fit, by_lme4)]
    assert_close(*means, rtol=5e-3)


@pytest.fixture(scope="module")
def in_r(grouped_fit, tmp_path_factory):
    """What R says of the exported model, then lme4's gradient and Hessian with theta a tenth larger."""
    folder = tmp_path_factory.mktemp("crossed")
    grouped_fit.to_rds(folder / "fit.rds")
    printed = rscript(
        """library(lme4); model <- readRDS("fit.rds")
        deviance <- glmer(formula(model), environment(formula(model))$pylme4gm_data, binomial, devFunOnly = TRUE,
                          control = glmerControl(tolPwrss = 1e-12))
        at <- c(getME(model, "theta"), fixef(model))
        cat(as.integer(is(model, "glmerMod")), -deviance(at) / 2, -optim(at, deviance, method = "BFGS")$value / 2,
            logLik(model), sqrt(diag(as.matrix(vcov(model)))), "\\n")
        at[1:2] <- 1.1 * at[1:2]
        cat(apply(diag(1e-3, 5), 1, function(step) deviance(at + step) - deviance(at - step)) / 2e-3, "\\n")
        cat(optimHess(at, deviance))""",
        folder,
    )
    return [np.array(line.split(), float) for line in printed.splitlines()]


def test_the_exported_model_is_a_glmermod_at_its_optimum(grouped_fit, in_r):
    assert_close(in_r[0], [1, *[grouped_fit.loglik] * 3, *grouped_fit.coefficients["std_error"]], rtol=0, atol=1e-4)


def test_a_fit_without_derivatives_gets_those_of_lme4s_deviance(grouped_fit, in_r):
    fitted = opened(grouped_fit)
    moved = dataclasses.replace(fitted.estimates.without_derivatives(), theta=1.1 * fitted.estimates.theta)
    gradient, hessian = lme4_hessian.deviance_derivatives(dataclasses.replace(fitted, estimates=moved))
    scale = np.sqrt(hessian.diagonal())
    assert_close((gradient - in_r[1]) / scale, 0, atol=1e-3)
    assert_close((hessian - in_r[2].reshape(5, 5)) / np.outer(scale, scale), 0, atol=1e-3)


def give_up(monkeypatch):
    monkeypatch.setattr(search, "_ITERATIONS", 1)


def miscount(monkeypatch):
    monkeypatch.setattr(likelihood.Response, "rising_sums", lambda self, alpha: (0.1, 0.0))


def exhaust_memory(monkeypatch):
    monkeypatch.setattr(search.LaplaceSearch, "maximise", lambda *arguments: np.empty(2**58))


@pytest.mark.parametrize(
    ("fault", "reason"), [(give_up, "did not converge"), (miscount, "deviance differs"), (exhaust_memory, "broke down")]
)
def test_lme4_takes_over_where_the_search_fails(grouped_fit, monkeypatch, fault, reason):
    fault(monkeypatch)
    with pytest.warns(gm.FitWarning, match=f"lme4 started cold.*{reason}"):
        fit = binomial(crossed_trial(), GROUPED)
    assert fit.converged
    assert_close(figures(fit), figures(grouped_fit), rtol=0, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"warm_start": False}])
def test_a_model_too_large_for_memory_is_refused_before_it_is_fitted(r_calls, monkeypatch, options):
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 100)
    with pytest.raises(gm.DataError, match="too large for memory: id has 40 levels, and visit has 8 levels"):
        binomial(crossed_trial(), GROUPED, **options)
    assert r_calls == []
    with pytest.raises(gm.DataError, match="too large for memory: id:site has 40 levels"):
        binomial(crossed_trial(), "y ~ (1 | id:site) + (1 | visit)", **options)
    assert [name for name, _ in r_calls] == ["open_frame"]


def test_on_many_rows_lme4_optimises_only_if_the_gradient_leaves_doubt(r_calls, binary_fit, monkeypatch):
    monkeypatch.setattr(fitting_routes, "_MANY_ROWS", 100)
    settled = binomial(make_trial())
    monkeypatch.setattr(maximum_likelihood.Optimum, "remaining_step", lambda self: 0.01)
    doubted = binomial(make_trial())
    assert [arguments["scale"] is None for name, arguments in r_calls if name == "fit_from_start"] == [True, False]
    for fit in (settled, doubted):
        assert_close(figures(fit), figures(binary_fit), rtol=1e-9)


def test_a_start_from_a_sample_of_the_subjects_leads_to_the_same_fit(monkeypatch):
    trial = make_trial(subjects=400)
    trial["rare"] = trial["id"] < 6  # which the sample may lack, or have with no events
    formula = "y ~ arm + x + rare + (1 | id)"
    whole = binomial(trial, formula)
    monkeypatch.setattr(maximum_likelihood, "_MANY_UNITS", 100)
    from_sample = binomial(trial, formula)
    assert from_sample.nagq == whole.nagq and from_sample.messages == whole.messages == ()
    assert_close(figures(from_sample), figures(whole), rtol=0, atol=1e-4)


@pytest.mark.parametrize("terms", ["(1 + x | id)", "(1 | site/id)"])
def test_either_search_gives_a_nested_models_laplace_fit(r_calls, monkeypatch, terms):
    formula = f"count ~ arm + x + offset(log(days)) + {terms}"
    quick = gm.glmer_nb(formula, crossed_trial(), nagq=1)
    monkeypatch.setattr(fitting_routes, "suits_blocked_factor", lambda terms: False)
    by_quadrature = gm.glmer_nb(formula, crossed_trial(), nagq=1)
    assert [name for name, _ in r_calls[1::2]] == ["laplace_at", "fit_from_start"]
    assert quick.messages == by_quadrature.messages
    assert_close([quick.size, *figures(quick)], [by_quadrature.size, *figures(by_quadrature)], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("(1 | twin) + (1 | id) + (1 | visit)", r"\| (twin|id)'.*\| (twin|id)'"),
        ("(arm | id) + (1 | visit)", r"arm\w+ \| id' apart"),
        ("(arm | id)", r"arm\w+ \| id' apart"),
        ("(1 + zero | id) + (1 | visit)", r"zero \| id' apart"),
        ("(year | id) + (arm | visit)", None),
        ("(1 | site / id)", None),
        ("(x || id)", None),
    ],
)
def test_variances_that_cannot_be_told_apart_are_named(terms, named):
    trial = crossed_trial().assign(twin=lambda rows: -rows["id"], zero=0.0, year=lambda rows: 2000 + rows["visit"])
    with pytest.warns(gm.FitWarning, match=named) if named else no_warning("cannot tell"):
        gm.glmer(f"count ~ arm + {terms}", trial, family="poisson")


def test_an_observed_mean_allows_for_the_items():
    rng, (subject, item) = np.random.default_rng(3), np.indices((60, 40)).reshape(2, -1)
    y = rng.poisson(np.exp(0.1 * rng.normal(size=60)[subject] + rng.normal(size=40)[item]))
    rows = pd.DataFrame({"y": y, "subject": subject, "item": item})
    fit = gm.glmer("y ~ (1 | subject) + (1 | item)", rows, family="poisson")
    variances = [rows.groupby(name)["y"].mean().sem() ** 2 for name in ("subject", "item")]
    observed = gm.group_means(fit, None).set_index("estimand").loc["observed", "std_error"]
    assert observed == pytest.approx(np.sqrt(sum(variances) - rows["y"].sem() ** 2))


def test_r_refits_a_slope_on_the_calendar_year(tmp_path):
    trial = crossed_trial().assign(year=lambda rows: 2015 + 8 * rows["x"])
    fit = gm.glmer("count ~ year + (year | id) + (1 | visit)", trial, family="poisson")
    fit.to_rds(tmp_path / "fit.rds")
    code = """library(lme4); model <- readRDS("fit.rds")
        cat(logLik(refit(model)), logLik(update(model)), drop1(model, test = "Chisq")$LRT[2])"""
    expected = [fit.loglik, fit.loglik, gm.anova(fit).loc["year", "statistic"]]
    assert_close(np.array(rscript(code, tmp_path).split(), float), expected, rtol=0, atol=0.01)
