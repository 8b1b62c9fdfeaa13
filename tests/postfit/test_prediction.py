"""Fit.predict's numbers: against lme4, against the group means, and against brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from predicted_models import MODELS, fitted, new_rows, study
from scipy import special, stats
from support import NUMBERS, assert_close, binomial, no_warning, rscript

import pylme4gm as gm
from pylme4gm.errors import muted
from pylme4gm.families import LINKS
from pylme4gm.fit import opened, public_fit
from pylme4gm.likelihood.quadrature.marginal_integral import exact_integral
from pylme4gm.model.inference.covariances import parameter_covariance
from pylme4gm.postfit import mode_covariance
from pylme4gm.postfit.row_moments import normal_integral, spread_of_mean

AS_LME4 = 1e-4
WITH_POSTERIOR = [name for name in MODELS if name != "crossed"]


@pytest.fixture(scope="module")
def by_lme4(tmp_path_factory):
    """A folder with each model saved, and lme4's linear predictors for the new rows."""
    folder = tmp_path_factory.mktemp("predicted")
    new_rows().to_csv(folder / "new.csv", index=False)
    for name in MODELS:
        fitted(name).to_rds(folder / f"{name}.rds")
    code = """
    library(lme4); library(splines)
    new <- read.csv("new.csv")
    for (file in Sys.glob("*.rds")) {
      model <- readRDS(file)
      both <- if (isS4(model)) {
        cbind(modes = predict(model, new, allow.new.levels = TRUE), zero = predict(model, new, re.form = NA))
      } else {
        cbind(modes = predict(model, new), zero = predict(model, new))
      }
      write.csv(both, sub("rds$", "csv", file))
    }"""
    rscript(code, folder)
    return folder


@pytest.mark.parametrize("name", MODELS)
def test_plugged_in_predictions_are_those_of_lme4_and_survive_saving(name, by_lme4):
    fit, expected = fitted(name), pd.read_csv(by_lme4 / f"{name}.csv")
    for effects in ("modes", "zero"):
        link_scale = fit.predict(new_rows(), effects=effects, scale="link")
        assert_close(link_scale["estimate"], expected[effects], 0, AS_LME4)
        ends = ["estimate", "conf_low", "conf_high"]
        assert_close(fit.predict(new_rows(), effects=effects)[ends], LINKS[fit.link].inverse(link_scale[ends].values))
    reopened = gm.read_rds(by_lme4 / f"{name}.rds")
    assert_close(reopened.predict(new_rows()), fit.predict(new_rows()), 1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_the_fitted_rows_given_anew_in_any_order_get_the_same_predictions(name):
    fit, shuffled = fitted(name), study().sample(frac=0.5, random_state=0)
    for effects in ("conditional", "marginal", "modes", "zero"):
        table = fit.predict(shuffled, effects=effects)
        assert list(table) == NUMBERS and table.index.equals(shuffled.index)
        assert_close(table, fit.predict(effects=effects).loc[shuffled.index], 1e-7)
    assert_close(fit.predict(effects="modes")["estimate"], fit.fitted)


@pytest.mark.parametrize("name", MODELS)
def test_a_row_is_a_group_of_one(name):
    """So every group's average is its mean, and the standard errors agree too."""
    fit, by = fitted(name), ["id", "visit"]
    with muted():
        assert_close(fit.predict(effects="marginal"), gm.marginal_means(fit, by).table[NUMBERS])
        at_modes = gm.conditional_means(fit, by, method="paper").table
        assert_close(fit.predict(effects="modes"), at_modes[NUMBERS], 1e-5)
        if name in WITH_POSTERIOR:
            assert_close(fit.predict()[NUMBERS[:2]], gm.conditional_means(fit, by).table[NUMBERS[:2]], 1e-5)


def test_a_new_subject_has_the_marginal_mean_and_the_spread_of_the_subjects():
    fit, rows = fitted("binary"), new_rows().iloc[:3]
    own, marginal = fit.predict(rows, level=0.9), fit.predict(rows, effects="marginal")
    eta = fit.predict(rows, effects="zero", scale="link")
    means = special.expit(eta["estimate"].values[:, None] + fit.sigma * stats.norm.ppf((np.arange(9999) + 0.5) / 9999))
    assert_close(own["estimate"], marginal["estimate"], 1e-12)
    assert_close(own["std_error"] ** 2, means.var(axis=1) + marginal["std_error"] ** 2, 1e-3)
    margin = stats.norm.ppf(0.95) * np.hypot(fit.sigma, eta["std_error"])
    assert_close(own["conf_high"], special.expit(eta["estimate"] + margin), 1e-3)


def site_moments(fit, parameters, site, row):
    """By a grid: the mean and variance of a new subject's probability and eta at a site, and of a known one's eta."""
    *beta, subject_sd, site_sd = parameters
    z = np.linspace(-7, 7, 141)
    prior, rows = stats.norm.pdf(z) / stats.norm.pdf(z).sum(), study()[study()["site"] == site]
    effects = site_sd * z[:, None] + subject_sd * z
    eta = (fit.X @ beta)[rows.index, None, None] + effects
    densities = stats.binom.pmf(rows["hits"].values[:, None, None], 8, special.expit(eta)).reshape(
        -1, 4, *effects.shape
    )
    joint = densities.prod(axis=1) * prior
    site_weights = prior * joint.sum(axis=2).prod(axis=0)
    site_weights /= site_weights.sum()
    new, known = site_weights[:, None] * prior, site_weights[:, None] * joint[0] / joint[0].sum(axis=1)[:, None]
    eta = np.dot([1, row["arm"] == "drug", row["x"]], beta) + effects
    pairs = [(new, special.expit(eta)), (new, eta), (known, eta)]
    return np.array([[(w * h).sum(), (w * h**2).sum() - (w * h).sum() ** 2] for w, h in pairs])


def test_a_new_subject_at_a_known_site_has_the_sites_posterior():
    fit, row = fitted("nested"), {"arm": "drug", "x": 0.3, "site": "site 1"}
    parameters = np.append(fit.beta, fit.variance_components["std_dev"])
    mean, variance = site_moments(fit, parameters, "site 1", row).T
    steps = 1e-4 * np.eye(len(parameters))
    gradient = np.array([site_moments(fit, parameters + step, "site 1", row)[:, 0] - mean for step in steps]).T / 1e-4
    covariance = parameter_covariance(opened(fit), "observed").matrix[:-1, :-1]
    error = np.sqrt(variance + np.diag(gradient @ covariance @ gradient.T))
    table = fit.predict(pd.DataFrame({**row, "id": [999, 3]}))
    assert_close(table.loc[0, NUMBERS[:2]], [mean[0], error[0]], 1e-3)
    assert_close(special.logit(table["conf_low"]), mean[1:] - 1.959964 * error[1:], 0, 2e-3)
    assert_close(special.logit(table["conf_high"]), mean[1:] + 1.959964 * error[1:], 0, 2e-3)


def test_the_normal_approximation_for_crossed_factors_is_near_the_posterior():
    """The posterior is had by importance sampling, from the normal distribution at the modes."""
    fit, rng = fitted("crossed"), np.random.default_rng(0)
    sds = np.repeat(fit.variance_components["std_dev"].to_numpy(), [48, 48, 7])
    A, fixed, y = fit.Z.toarray() * sds, fit.X @ fit.beta, study()["rich"].to_numpy()
    root = np.linalg.cholesky(np.linalg.inv(A.T @ (A * fit.working_weights[:, None]) + np.eye(len(sds))))
    z = rng.normal(size=(20_000, len(sds)))
    z = np.vstack([z, -z])
    u = opened(fit).estimates.modes / sds + z @ root.T
    eta = fixed + u @ A.T
    weights = special.softmax((y * eta - np.exp(eta)).sum(axis=1) + ((z**2).sum(axis=1) - (u**2).sum(axis=1)) / 2)
    table = fit.predict()
    distance = np.abs(table["estimate"] - weights @ np.exp(eta)) / table["std_error"]
    assert distance.max() < 0.1


def test_solving_for_the_covariance_in_pieces_changes_nothing(monkeypatch):
    def variances():
        covariance = mode_covariance.ModeCovariance(opened(fitted("crossed")))
        return covariance.variances(*covariance.fitted_rows)

    whole = variances()
    monkeypatch.setattr(mode_covariance, "_CELLS", 250)
    assert_close(variances(), whole, 1e-10)


def test_a_subject_who_is_moved_to_another_site_has_both_posteriors():
    fit = binomial(study(), "cbind(hits, 8 - hits) ~ arm + x + (1 | site) + (1 | id)")
    rows = study().iloc[[0, 0, 0]].assign(site=["site 0", "site 1", "elsewhere"])
    table, at_modes = fit.predict(rows), fit.predict(rows, effects="modes", scale="link")
    effects = fit.random_effects().set_index("level")["estimate"]
    assert_close(np.diff(at_modes["estimate"]), np.diff([effects["site 0"], effects["site 1"], 0]))
    assert (np.abs(table["estimate"] - special.expit(at_modes["estimate"])) < 0.2 * table["std_error"]).all()


@given(st.sampled_from(list(LINKS)), st.floats(-4, 2), st.floats(0, 2))
def test_the_spread_of_a_mean_is_that_on_a_grid(link, eta, variance):
    z = np.linspace(-12, 12, 2001)
    weights, means = special.softmax(-z * z / 2), LINKS[link].inverse(eta + np.sqrt(variance) * z)
    row = LINKS[link], np.array([eta]), np.array([variance])
    assert_close(spread_of_mean(*row, *exact_integral(*row)[:2]), weights @ (means - weights @ means) ** 2, 1e-6, 1e-9)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_interpolated_integral_is_the_exact_one(link):
    rows = LINKS[link], np.random.default_rng(0).uniform(-12, 4, 20_000), np.full(20_000, 1.7)
    assert_close(normal_integral(*rows), exact_integral(*rows), 1e-8, 1e-9)


def test_separated_rows_get_no_interval():
    with muted():
        fit = binomial(study().assign(y=lambda d: d["y"] * (d["arm"] == "drug")))
    with pytest.warns(gm.FitWarning, match="Separation: 96 predictions"):
        table = fit.predict()
    assert (table["std_error"].isna() == (study()["arm"] == "control")).all() and table["estimate"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": "margnal"}, "Did you mean 'marginal'"),
        ({"scale": "link"}, "scale='link' is for effects='modes'"),
        ({"scale": "logit"}, "scale='logit' is not one of"),
        ({"level": 95}, "level=95 must be"),
        ({"data": "new.csv"}, "data= is a str"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(gm.DataError, match=message):
        fitted("binary").predict(**options)


def test_predictions_pass_on_the_cautions_that_means_do(trial):
    with pytest.warns(gm.FitWarning, match=r"only \d+ levels of site"):
        fitted("nested").predict(effects="marginal")
    with no_warning("only|approximate|converge"):
        fitted("binary").predict(effects="marginal")
    fit = opened(binomial(trial))
    stalled = public_fit(fit.with_diagnosis(fit.loglik, False, ()))
    for call in (stalled.predict, stalled.confint, lambda: gm.check_fit(stalled, rng=1)):
        with pytest.warns(gm.FitWarning, match="did not converge"):
            call()
