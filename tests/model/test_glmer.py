import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import (
    BINARY,
    COUNT,
    EPIL,
    TOENAIL,
    assert_close,
    binomial,
    make_trial,
    message_topics,
    numbers,
    public_data,
    rscript,
    spoil_the_rule,
)

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.model.inference.covariances import parameter_covariance
from pylme4gm.study.designs import FORMULA, PAPER_DESIGNS
from pylme4gm.study.replicate import replicate_rng


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    make_trial().to_csv(folder / "trial.csv", index=False)
    printed = rscript(
        f"""library(lme4); trial <- read.csv("trial.csv")
        show <- function(m) cat(sprintf("%.17g", c(logLik(m), AIC(m), BIC(m), m@theta, fixef(m),
            sqrt(diag(as.matrix(vcov(m)))), ranef(m)$id[, 1], fitted(m))), "\\n")
        show(glmer({BINARY}, trial, binomial)); show(glmer.nb({COUNT}, trial))
        show(glmer({BINARY}, trial, binomial("cloglog"), nAGQ = 15))""",
        folder,
    )
    return [np.array(line.split(), dtype=float) for line in printed.splitlines()]


def as_r_shows(fit):
    return [
        fit.loglik,
        fit.aic,
        fit.bic,
        fit.sigma,
        *fit.beta,
        *fit.coefficients["std_error"],
        *fit.modes,
        *fit.fitted,
    ]


def test_the_plain_call_is_lme4s_to_the_last_digit(trial, from_r):
    assert_close(as_r_shows(binomial(trial, nagq=1, warm_start=False)), from_r[0], rtol=1e-9)
    assert_close(as_r_shows(gm.glmer_nb(COUNT, trial, nagq=1, warm_start=False)), from_r[1], rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"warm_start": False}, {"control": {"optimizer": "bobyqa"}}])
def test_every_route_reaches_lme4s_quadrature_fit(trial, from_r, options):
    fit = binomial(trial, link="cloglog", nagq=15, **options)
    assert_close(as_r_shows(fit), from_r[2], rtol=0, atol=2e-3)
    assert fit.converged and not fit.messages


def test_lme4_starts_cold_if_the_two_likelihoods_disagree(trial, monkeypatch):
    expected = gm.glmer(COUNT, trial, family="poisson")
    spoil_the_rule(monkeypatch)
    with pytest.warns(gm.FitWarning, match="started cold.*differs from the numpy likelihood"):
        fit = gm.glmer(COUNT, trial, family="poisson")
    assert_close(fit.beta, expected.beta, rtol=1e-3)


def test_the_record(trial):
    trial = trial.assign(id="S" + trial["id"].astype(str)).set_axis(trial.index[::-1] * 2)
    fit = gm.glmer_nb(COUNT, trial)
    mean = np.exp(fit.X @ fit.beta + fit.Z @ fit.modes.to_numpy()) * trial["days"]
    pd.testing.assert_series_equal(fit.fitted, mean, check_names=False)
    assert_close(fit.working_weights, mean / (1 + mean / fit.size), rtol=1e-12)
    assert list(fit.modes.index[:11]) == [f"S{k}" for k in range(1, 12)]
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * 5)
    assert (fit.n_obs, fit.Z.shape, fit.singular) == (240, (240, 60), False)
    for part in (
        "Random effects:",
        "Fixed effects:",
        "armdrug",
        "Number of obs: 240, groups: id, 60",
        "logLik",
    ):
        assert part in fit.summary()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.X[0, 0] = 2


def test_negative_binomial_under_quadrature(epil_fit):
    assert (round(epil_fit.sigma, 4), round(epil_fit.size, 3), round(epil_fit.loglik, 2)) == (
        0.4817,
        7.406,
        -626.19,
    )
    cold = gm.glmer_nb(EPIL, public_data("MASS::epil"), nagq=9, warm_start=False)
    assert (cold.sigma, cold.size, cold.loglik) == pytest.approx((0.4817, 7.406, -626.19), abs=5e-3)


def test_loglik_is_comparable_across_families_and_nodes(trial):
    poisson = [gm.glmer(COUNT, trial, family="poisson", nagq=nagq).loglik for nagq in (1, 3, 25)]
    assert max(poisson) - min(poisson) < 0.5
    assert gm.glmer_nb(COUNT, trial, size=1e7, nagq=25).loglik == pytest.approx(poisson[-1], abs=1e-3)


def test_auto_takes_enough_nodes(toenail_fit):
    most = binomial(gm.read_data("HSAUR3::toenail"), TOENAIL, event="moderate or severe", nagq=100)
    assert toenail_fit.nagq > 25
    assert (abs(toenail_fit.beta - most.beta) < 0.01 * most.coefficients["std_error"]).all()


def test_a_laplace_fit_far_from_the_optimum_warns():
    fit = binomial(gm.read_data("HSAUR3::toenail"), TOENAIL, event="moderate or severe", nagq=1)
    assert fit.converged
    with pytest.warns(gm.FitWarning, match="standard errors from the optimum"):
        gm.marginal_means(fit, "treatment")


def test_grouped_proportion_and_long_binomial_data_agree(trial):
    grouped = binomial(trial, "cbind(events, trials - events) ~ arm + x + (1 | id)")
    shares = binomial(trial.assign(p=trial["events"] / trial["trials"]), "p ~ arm + x + (1 | id)", weights="trials")
    long = trial.loc[trial.index.repeat(trial["trials"])]
    long = long.assign(y=(long.groupby(level=0).cumcount() < long["events"]).astype(int))
    single = binomial(long, "y ~ arm + x + (1 | id)")
    for method in ("exact", "paper"):
        assert_close(numbers(shares, method=method), numbers(grouped, method=method))
        assert_close(numbers(single, method=method), numbers(grouped, method=method), rtol=1e-5)
    assert gm.marginal_means(grouped, None).table["n"].tolist() == [len(long)]


def test_an_infinite_size_is_the_poisson_fit(trial):
    trial["count"] = np.random.default_rng(0).binomial(8, special.expit(trial["id"] % 5 - 3))  # underdispersed
    formula = "count ~ arm + x + (1 | id)"
    fit, poisson = gm.glmer_nb(formula, trial), gm.glmer(formula, trial, family="poisson")
    assert fit.size == math.inf and poisson.size is None
    assert fit.aic == pytest.approx(poisson.aic + 2)
    assert_close(numbers(fit), numbers(poisson), rtol=1e-5)
    assert any("size is infinite" in note for note in gm.marginal_means(fit, "arm").notes)


@pytest.mark.parametrize("method", ["exact", "paper", "authors"])
def test_one_row_for_each_subject(method):
    trial = make_trial(subjects=400, visits=1)
    with pytest.warns(gm.FitWarning, match="sigma is not identified"):
        fit = binomial(trial, "y ~ arm + (1 | id)")
    assert fit.nagq == 1
    for each, column in ((fit, "y"), (gm.glmer_nb("count ~ arm + (1 | id)", trial), "count")):
        table = gm.marginal_means(each, "arm", method=method).table
        assert_close(table["estimate"], table["observed"], rtol=0.03)
        assert_close(table["std_error"], trial.groupby("arm")[column].sem(), rtol=0.2)
        assert np.isfinite(numbers(each, method=method)).all()


def test_laplace_finds_the_higher_end_of_the_ridge():
    from pylme4gm.validation.check_result import REFERENCE

    trial = gm.read_data(REFERENCE / "negbin_bernoulli_gender.csv")
    fit = gm.glmer_nb("y ~ x + treat + t + (1 | id)", trial, nagq=1)
    assert fit.sigma == pytest.approx(0.1455, abs=2e-3)  # glmer.nb's answer; the other peak is at 0


@pytest.mark.parametrize(
    ("number", "size", "loglik"), [(382, 31.2, -1224.10927), (733, 37.2, -1219.57450), (2369, 25.2, -1229.25492)]
)
def test_a_peak_between_the_ends_of_a_level_ridge_is_found(number, size, loglik):
    """The log-likelihoods are from the trapezoid rule on 6,001 points. Each end is lower by 2e-4 or more."""
    design = PAPER_DESIGNS["negbin_uniform_gender"]
    trial = gm.simulate_trial(design, rng=replicate_rng(2020, design, number))
    free, fixed = (gm.glmer_nb(FORMULA, trial, size=own) for own in (None, size))
    assert free.loglik == pytest.approx(loglik, abs=5e-5)
    assert free.loglik > fixed.loglik - 5e-5 and free.size == pytest.approx(size, rel=0.1)


def test_probit_with_a_large_sigma():
    fit = binomial(make_trial(subjects=150, sigma=5), link="probit")
    assert fit.converged and not fit.messages and 2 < fit.sigma < 4.5


def test_many_subjects_do_not_overflow():
    trial = make_trial(subjects=20_000, visits=2, sigma=3)
    fit = binomial(trial)
    assert fit.converged and math.isfinite(fit.loglik) and not fit.messages
    assert fit.sigma == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("random", ["(1 | id)", "(1 | site/id)"])
@pytest.mark.parametrize("response", ["cbind(events, trials - events)", "I(count > 2)"])
def test_a_computed_response_with_only_random_terms(trial, response, random):
    fit, expected = (binomial(trial, f"{response} ~ {one}{random}") for one in ("", "1 + "))
    assert_close(fit.beta, expected.beta, rtol=1e-12)
    assert_close(*(gm.marginal_means(each, "arm").table["estimate"] for each in (fit, expected)))


def test_a_block_of_subjects_may_have_a_constant_response():
    trial = make_trial(subjects=1001, visits=2)
    trial.loc[trial["id"] == 1001, "y"] = 0
    assert not binomial(trial).messages


@pytest.mark.parametrize("nagq", [1, 7])
def test_a_fit_does_not_depend_on_those_before_it(nagq):
    """Fits of one shape share lme4's objects."""

    def results(seed):
        trial = make_trial(seed, subjects=37)
        fits = (
            gm.glmer_nb(COUNT, trial, nagq=nagq),
            binomial(trial, "cbind(events, trials - events) ~ (1 | id)", nagq=nagq),
        )
        assert not any("warm start" in message for fit in fits for message in fit.messages)
        return [[fit.loglik, *fit.beta, *fit.modes] for fit in fits]

    first, other, again = map(results, (1, 2, 1))
    assert first == again != other


def test_one_subject_with_many_rows():
    trial = make_trial(subjects=2600, sigma=0)
    trial["id"] = np.maximum(trial["id"], 2500)
    trial["count"] *= 1 + trial["id"] % 3
    fit = gm.glmer(COUNT, trial, family="poisson")
    assert fit.converged and message_topics(fit) == ["Overdispersion"]
    table = gm.conditional_means(fit, None).table
    assert_close(table["estimate"], table["observed"], rtol=1e-4)  # the intercept's score equation


@pytest.mark.parametrize("mean", [1e5, 1e7])
def test_huge_counts_reduce_to_a_normal_sample_of_subjects(trial, mean):
    rng = np.random.default_rng(2)
    effect = rng.normal(size=60)
    trial["count"] = rng.poisson(mean * np.exp(effect[trial["id"] - 1]))
    fit = gm.glmer("count ~ (1 | id)", trial, family="poisson")
    assert fit.converged and not fit.messages
    assert_close([fit.sigma, np.sqrt(fit.vcov.iloc[0, 0])], [effect.std(), effect.std() / np.sqrt(60)], rtol=1e-3)


def test_counts_too_large_for_double_precision_warn(trial):
    trial["count"] = np.random.default_rng(2).poisson(1e9 * (1 + trial["id"] % 3))
    with pytest.warns(gm.FitWarning, match="rounding reaches the standard errors"):
        gm.glmer("count ~ (1 | id)", trial, family="poisson")


def test_a_hundred_coefficients():
    trial = make_trial(subjects=300)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(trial), 96))).add_prefix("z")
    fit = binomial(trial.join(noise), f"{BINARY} + {' + '.join(noise)}")
    assert len(fit.beta) == 100 and fit.converged and np.isfinite(numbers(fit)).all()


def test_no_fixed_effects(trial):
    fit = gm.glmer("count ~ 0 + offset(log(days / 10)) + (1 | id)", trial, family="poisson")
    assert_close(gm.marginal_means(fit, None, per=1).table["estimate"], math.exp(fit.sigma**2 / 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gaussian"}, "family='gaussian' is not one of"),
        ({"family": "negative_binomial"}, "glmer_nb"),
        ({"link": "log"}, "link='log' is not supported for the binomial.*measure='ratio'"),
        ({"link": "logti"}, "Did you mean 'logit'"),
        ({"nagq": 0}, "nagq=0"),
        ({"nagq": 101}, "from 1 to 100"),
        ({"nagq": 2.5}, "nagq=2.5"),
        ({"warm_start": "no"}, "warm_start='no'"),
        ({"control": {"optimizer": "system"}}, "optimizer='system'"),
        ({"control": {"tolerance": 1}}, "'tolerance', which glmerControl does not take"),
        ({"weights": "trails"}, "Did you mean 'trials'"),
        ({"family": "poisson", "weights": "days"}, "offset"),
        ({"family": "poisson", "event": 1}, "event=1 needs a binomial"),
    ],
)
def test_bad_arguments(trial, options, message):
    with pytest.raises(gm.DataError, match=message):
        gm.glmer(BINARY, trial, **{"family": "binomial", **options})


def test_a_fit_remembers_results_that_its_copies_and_pickles_do_without(binary_fit):
    fitted = opened(binary_fit)
    covariance = parameter_covariance(fitted, "observed")
    assert parameter_covariance(fitted, "observed") is covariance
    assert parameter_covariance(fitted, "sandwich") is not covariance
    unpickled = pickle.loads(pickle.dumps(fitted))
    assert not dataclasses.replace(fitted)._memo and not unpickled._memo and unpickled.search.point is None
    assert_close(parameter_covariance(unpickled, "observed").matrix, covariance.matrix)
