"""Sites, slopes and no random term, through the public functions."""

import json
import math

import numpy as np
import pytest
from support import (
    NUMBERS,
    ROOT,
    assert_close,
    assert_matches,
    binomial,
    make_trial,
    message_topics,
    numbers,
    public_data,
    rscript,
    spoil_the_rule,
)

import pylme4gm as gm
from pylme4gm.fitting import fit_family

CASES = {case["data"]: case for case in json.loads((ROOT / "tests/reference/levels.json").read_text())}
CALLS = {
    "exact_marginal": (gm.marginal_means, {}),
    "exact_conditional": (gm.conditional_means, {}),
    "sandwich_marginal": (gm.marginal_means, {"covariance": "sandwich"}),
}
NESTED = "count ~ arm + x + (1 | site) + (1 | id)"


@pytest.mark.parametrize("name", CASES)
def test_against_a_program_that_sums_over_a_fixed_grid(name):
    case = CASES[name]
    event = {"event": case["event"]} if "event" in case else {}
    fit, laplace = (
        fit_family(case["formula"], public_data(name), case["family"], nagq=nagq, **event) for nagq in ("auto", 1)
    )
    assert fit.converged and fit.sigma is None and list(fit.beta.index) == list(case["beta"])
    assert message_topics(fit) == ["Overdispersion"] * (name == "MASS::epil")
    assert (fit.loglik, laplace.loglik) == pytest.approx((case["loglik"], case["laplace_loglik"]), abs=0.05)
    assert_matches(fit.coefficients, list(case["beta"].values()), rtol=0.02)
    assert_close(sorted(fit.variance_components["std_dev"].dropna()), sorted(case["std_dev"]), rtol=0.01)
    assert fit.size == (case.get("size") and pytest.approx(case["size"], rel=0.01))
    expected = {tuple(group["group"].values()): group for group in case["groups"]}
    for key, (function, options) in CALLS.items():
        table = function(fit, case["by"], **options).table
        assert_matches(
            table, [expected[tuple(map(str, row))][key] for row in table[case["by"]].itertuples(index=False)], rtol=0.02
        )
    assert "glmer would print other estimates" in " ".join(fit.summary().split()) and "nAGQ = 1" in fit.r_code()
    assert "glmer would" not in laplace.summary()


def twin_sites():
    """Every site has the same subjects, so nothing is left for its variance."""
    one = make_trial(subjects=16, sigma=2)
    return type(one)({name: np.tile(one[name], 4) for name in one}).assign(
        id=np.arange(256) // 4, site=np.arange(256) // 64
    )


def test_with_no_variance_between_sites_the_fit_is_that_of_one_intercept():
    nested, one = (binomial(twin_sites(), f"y ~ arm + x + {terms}", nagq=19) for terms in ("(1 | site/id)", "(1 | id)"))
    assert nested.singular and nested.variance_components["std_dev"].tolist() == [pytest.approx(one.sigma, rel=1e-4), 0]
    assert nested.loglik == pytest.approx(one.loglik, abs=1e-6)
    for means in (gm.marginal_means, gm.conditional_means):
        assert_close(means(nested, "arm").table[NUMBERS], means(one, "arm").table[NUMBERS], rtol=1e-3)


def test_nesting_is_a_fact_of_the_data(trial):
    within = trial.assign(id=(trial["id"] - 1) // 12 * 2 + trial["id"] % 2).sample(frac=1, random_state=0)
    fits = gm.glmer_nb(NESTED, trial), gm.glmer_nb("count ~ arm + x + (1 | site/id)", within)
    assert_close(*map(numbers, fits), rtol=1e-6)


def test_auto_keeps_its_promise_with_a_slope():
    trial = make_trial(subjects=80, sigma=2.5)
    auto, most = (binomial(trial, "y ~ arm + x + (x | id)", nagq=nagq) for nagq in ("auto", 51))
    assert 1 < auto.nagq < 51 and (abs(auto.beta - most.beta) < 0.01 * most.coefficients["std_error"]).all()


def test_boundaries_are_ordinary(trial):
    trial["count"] = np.round(
        np.exp(1 + (trial["id"] % 5) / 4 * (1 + trial["x"] / 3))
    )  # one factor behind both columns
    fit = gm.glmer_nb("count ~ x + (x | id)", trial)
    assert fit.converged and fit.singular and fit.size == math.inf
    assert fit.variance_components["correlation"].iloc[-1] == pytest.approx(1, abs=1e-12)
    flat = gm.glmer_nb("count ~ x + (x | id)", trial.assign(count=trial["visit"]))
    assert flat.converged and not flat.variance_components["variance"].any()
    for each in (fit, flat):
        assert np.isfinite(gm.conditional_means(each, "arm").vcov).all()
        assert np.isfinite(gm.marginal_means(each, "arm").vcov).all()
        assert np.isfinite(gm.marginal_means(each, "arm", covariance="jackknife").vcov).all()


def test_every_covariance_works_and_the_unit_is_the_outermost_factor():
    trial = make_trial(subjects=240).assign(site=lambda d: d["id"] % 40)
    trial["count"] = np.random.default_rng(0).poisson((1 + trial["count"]) * np.exp(trial["site"] % 4 / 3))
    fit = gm.glmer_nb(NESTED, trial)
    errors = {
        kind: gm.marginal_means(fit, "arm", standardize="arm", covariance=kind, random_covariates=True).table[
            "std_error"
        ]
        for kind in ("observed", "empirical", "sandwich", "lme4", "jackknife")
    }
    assert_close(errors["lme4"], errors["observed"], rtol=1e-3)
    assert_close(errors["sandwich"], errors["jackknife"], rtol=0.1)
    assert_close(errors["empirical"], errors["observed"], rtol=0.5)


def test_lme4s_laplace_fit_stands_in_if_the_likelihoods_disagree(trial, monkeypatch):
    expected = gm.glmer(NESTED, trial, family="poisson", nagq=1)
    spoil_the_rule(monkeypatch)
    with pytest.warns(gm.FitWarning, match="with Laplace's approximation.*differs from the numpy likelihood"):
        fit = gm.glmer(NESTED, trial, family="poisson")
    assert fit.nagq == 1
    assert_close(fit.beta, expected.beta, rtol=1e-3)


def test_no_random_term_is_rs_glm(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    rscript(
        """trial <- read.csv("trial.csv")
        keep <- function(name, model) {
          saveRDS(model, paste0(name, ".rds"))
          write(c(logLik(model), AIC(model), coef(model), sqrt(diag(vcov(model)))), name, 1)
        }
        keep("nb", MASS::glm.nb(count ~ arm + x + offset(log(days)), trial))
        keep("probit", glm(cbind(events, trials - events) ~ arm * x, binomial("probit"), trial))
        keep("poisson", glm(count ~ arm + x, poisson, trial, offset = log(days)))
        saveRDS(glm(count ~ arm, quasipoisson, trial), "quasi.rds")""",
        tmp_path,
    )
    rate = "count ~ arm + x + offset(log(days))"
    for name, formula, family, options in (
        ("nb", rate, "negative_binomial", {}),
        ("probit", "cbind(events, trials - events) ~ arm * x", "binomial", {"link": "probit"}),
        ("poisson", rate, "poisson", {}),
    ):
        fits = [fit_family(formula, trial, family, warm_start=warm, **options) for warm in (True, False)]
        for fit in (*fits, gm.read_rds(tmp_path / f"{name}.rds")):
            errors = fit.coefficient_table("lme4")["std_error"]
            assert_close([fit.loglik, fit.aic, *fit.beta, *errors], np.loadtxt(tmp_path / name), rtol=2e-4)
            assert fit.converged and (fit.sigma, fit.modes, fit.Z.shape) == (None, {}, (240, 0))
            assert message_topics(fit) == ["Overdispersion"] * (name != "nb")  # the subjects' effects are left out
            assert_close(gm.marginal_means(fit, "arm").table[NUMBERS], gm.conditional_means(fit, "arm").table[NUMBERS])
            assert all(np.isfinite(numbers(fit, method=method)).all() for method in ("paper", "authors"))
        assert (
            rscript(fits[0].r_code(tmp_path / "trial.csv") + fit.r_code(tmp_path / "trial.csv"), tmp_path).count(
                "[1] TRUE"
            )
            == 2
        )
    with pytest.raises(gm.DataError, match="quasipoisson"):
        gm.read_rds(tmp_path / "quasi.rds")


def test_one_count_each_with_an_infinite_size_is_called_poisson_lognormal():
    polyps = gm.read_data("HSAUR3::polyps").assign(id=range(20))
    with pytest.warns(gm.FitWarning, match=r"Poisson-lognormal.*: number ~ treat \+ age$"):
        gm.glmer_nb("number ~ treat + age + (1 | id)", polyps)
    means = gm.marginal_means(gm.glmer_nb("number ~ treat + age", polyps), "treat", standardize="treat")
    assert gm.contrast(means, "treat", measure="ratio").table["estimate"][0] == pytest.approx(
        math.exp(-1.3681), abs=2e-4
    )


def test_a_lesser_peak_at_a_correlation_of_one_is_left():
    rows = gm.read_data(ROOT / "tests/model/two_peaks.csv")  # simulated: model 148 of benchmarks/crossed_models.py
    formula = "y ~ offset(log(days)) + arm + x + t + (1 + t | subject)"
    fit, by_lme4 = (gm.glmer(formula, rows, family="poisson", **how) for how in ({}, {"nagq": 1, "warm_start": False}))
    assert not fit.singular and fit.loglik == pytest.approx(by_lme4.loglik, abs=0.1)
