"""Wald and profile intervals: against live lme4, against a brute-force grid, and at the boundaries."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import assert_close, binomial, make_trial, no_warning, rscript

import pylme4gm as gm
from pylme4gm.fit import opened, public_fit
from pylme4gm.fitting import fit_family
from pylme4gm.likelihood.confidence import profile
from pylme4gm.likelihood.confidence.reported_parameters import reported_parameters
from pylme4gm.model.fitted import SearchResult
from pylme4gm.postfit.interval_methods import maximised_likelihood

Z = stats.norm.ppf(0.975)
TOLERANCE = 0.02  # standard errors
LIMITS = ["conf_low", "conf_high"]
EVENTS = "cbind(events, trials - events)"


def make_clinics(subjects=24, visits=4):
    """Subjects with correlated intercepts and slopes, within sites, and crossed with raters."""
    rng = np.random.default_rng(5)
    subject = np.repeat(np.arange(subjects), visits)
    data = pd.DataFrame({"id": subject, "site": subject // 4, "time": np.tile(np.linspace(-1, 1, visits), subjects)})
    data["rater"], data["days"], data["trials"] = rng.integers(0, 6, len(data)), rng.integers(1, 4, len(data)), 12
    effects = rng.multivariate_normal([0, 0], [[0.5, 0.15], [0.15, 0.5]], subjects)[subject]
    shared = effects[:, 0] + 0.4 * data["time"]
    data["events"] = rng.binomial(12, special.expit(shared + effects[:, 1] * data["time"]))
    data["by_site"] = rng.binomial(12, special.expit(shared + 0.8 * rng.normal(size=subjects)[data["site"]]))
    data["by_rater"] = rng.poisson(data["days"] * np.exp(shared + 0.6 * rng.normal(size=6)[data["rater"]]))
    data["count"] = rng.poisson(data["days"] * np.exp(1 + shared) * rng.gamma(3, 1 / 3, len(data)))
    return data


CLINICS = make_clinics()
SLOPES = f"{EVENTS} ~ 1 + (time | id)"
# formula, family, link, nagq
IN_LME4 = {
    "laplace": (f"{EVENTS} ~ time + (1 | id)", "binomial", "logit", 1),
    "quadrature": (f"{EVENTS} ~ 1 + (1 | id)", "binomial", "probit", 7),
    "slopes": (SLOPES, "binomial", "logit", 1),
    "uncorrelated": (f"{EVENTS} ~ 1 + (time || id)", "binomial", "logit", 1),
    "crossed": ("by_rater ~ offset(log(days)) + (1 | id) + (1 | rater)", "poisson", "log", 1),
    "spline": ("by_rater ~ ns(time, 2) + offset(log(days))", "poisson", "log", 1),
}


@pytest.fixture(scope="module")
def from_lme4(tmp_path_factory):
    """A folder with each model as R fitted it, and with R's profile and Wald limits."""
    folder = tmp_path_factory.mktemp("confint")
    CLINICS.to_csv(folder / "data.csv", index=False)
    code = "library(lme4); library(splines); data <- read.csv('data.csv')\n"
    for name, (formula, family, link, nagq) in IN_LME4.items():
        arguments = f"{formula}, data = data, family = {family}('{link}')"
        if "|" in formula:
            code += f"""m <- glmer({arguments}, nAGQ = {nagq}, control = glmerControl("bobyqa", tolPwrss = 1e-10))
            limits <- cbind(confint(m, oldNames = FALSE, quiet = TRUE), confint(m, method = "Wald"))\n"""
        else:
            code += f"m <- glm({arguments}); limits <- cbind(confint(m), confint.default(m))\n"
        code += f"write.csv(limits, '{name}.csv'); saveRDS(m, '{name}.rds')\n"
    rscript(code, folder)
    return folder


@pytest.fixture(scope="module")
def slopes_fit():
    return binomial(CLINICS, SLOPES)


def gaps(table, expected):
    """Between two sets of 95% limits, in standard errors as the expected width gives them."""
    expected = np.asarray(expected)
    return np.abs(table[LIMITS].to_numpy() - expected) / (np.diff(expected) / (2 * Z))


@pytest.mark.parametrize("name", IN_LME4)
def test_limits_and_names_are_lme4s_for_our_fit_and_for_its_own(name, from_lme4):
    formula, family, link, nagq = IN_LME4[name]
    expected = pd.read_csv(from_lme4 / f"{name}.csv", index_col=0)
    if name == "slopes":  # lme4 1 has this order, and lme4 2 puts the correlation after both SDs
        assert len(expected) == 4
        expected = expected.loc[["sd_(Intercept)|id", "cor_time.(Intercept)|id", "sd_time|id", "(Intercept)"]]
    for fit in (
        gm.glmer(formula, CLINICS, family=family, link=link, nagq=nagq),
        gm.read_rds(from_lme4 / f"{name}.rds"),
    ):
        with no_warning("."):
            profiled, wald, p = fit.confint(method="profile"), fit.confint(), len(fit.beta)
        assert list(profiled.index) == list(wald.index) == list(expected.index)
        assert gaps(profiled, expected.iloc[:, :2]).max() < TOLERANCE
        assert gaps(wald[-p:], expected.iloc[-p:, 2:]).max() < TOLERANCE


# Likelihoods on a fixed grid of the random effects, as functions of the reported parameters.

GRID = np.linspace(-5, 5, 35)
WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def by_subject(column):
    return CLINICS[column].to_numpy().reshape(24, 4, 1, 1)


def binomial_likelihoods(column, eta):
    """(subjects, nodes, nodes) without the constants."""
    return np.exp((by_subject(column) * eta - 12 * np.log1p(np.exp(eta))).sum(axis=1))


def slopes_loglik(sd, correlation, slope_sd, intercept):
    slope = slope_sd * (correlation * GRID[:, None] + np.sqrt(1 - correlation**2) * GRID)
    eta = intercept + sd * GRID[:, None] + by_subject("time")[:1] * slope
    return np.log(binomial_likelihoods("events", eta) @ WEIGHTS @ WEIGHTS).sum()


def nested_loglik(sd, site_sd, intercept):
    sites = np.linspace(-5, 5, 121)
    given_site = (
        binomial_likelihoods("by_site", (intercept + site_sd * sites[:, None] + sd * GRID)[None, None]) @ WEIGHTS
    )
    return np.log(given_site.reshape(6, 4, -1).prod(axis=1) @ stats.norm.pdf(sites)).sum()


def count_loglik(sd, size, intercept):
    mean = by_subject("days") * np.exp(intercept + sd * GRID)
    return np.log(stats.nbinom.pmf(by_subject("count"), size, size / (size + mean)).prod(axis=1) @ WEIGHTS).sum()


ON_A_GRID = {
    "slopes": (SLOPES, "binomial", slopes_loglik),
    "nested": ("cbind(by_site, trials - by_site) ~ 1 + (1 | id) + (1 | site)", "binomial", nested_loglik),
    "size": ("count ~ offset(log(days)) + (1 | id)", "negative_binomial", count_loglik),
}


def highest(loglik, table, held=None, value=None):
    """The maximum over the parameters of a table, with the one at position `held` at `value`."""
    ranges = {"sd_": (0, None), "cor": (-0.999, 0.999), "siz": (0.1, None)}
    bounds = [(value, value) if k == held else ranges.get(name[:3], (None, None)) for k, name in enumerate(table.index)]
    start = [value if k == held else estimate for k, estimate in enumerate(table["estimate"])]
    return -optimize.minimize(lambda x: -loglik(*x), start, bounds=bounds, method="SLSQP", tol=1e-7).fun


@pytest.mark.parametrize("name", ON_A_GRID)
def test_quadrature_limits_are_those_of_a_brute_force_grid(name):
    formula, family, loglik = ON_A_GRID[name]
    fit = fit_family(formula, CLINICS, family)
    table, wald = fit.confint(method="profile"), fit.confint()
    assert fit.nagq > 1
    top = highest(loglik, table)
    for k, limits in enumerate(table[LIMITS].to_numpy()):
        for limit in limits:
            zeta = np.sqrt(2 * (top - highest(loglik, table, k, limit)))
            assert zeta < Z if limit == 0 else abs(zeta - Z) < TOLERANCE, (table.index[k], limit)

    # Wald's, from the grid's Hessian on glmmTMB's scales.
    scales = {"sd_": (np.log, np.exp), "siz": (np.log, np.exp), "(In": (np.positive, np.positive)}
    scales["cor"] = (lambda r: r / np.sqrt(1 - r**2), lambda x: x / np.sqrt(1 + x**2))
    forward, back = zip(*(scales[label[:3]] for label in wald.index), strict=True)
    centre = np.array([to(value) for to, value in zip(forward, wald["estimate"], strict=True)])

    def at(step):
        return loglik(*(to(x) for to, x in zip(back, centre + step, strict=True)))

    steps = 1e-3 * np.eye(len(centre))
    hessian = np.array([[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]) / 4e-6
    margins = np.outer(np.sqrt(np.diag(np.linalg.inv(-hessian))), [-Z, Z])
    assert gaps(wald, [to(x + margin) for to, x, margin in zip(back, centre, margins, strict=True)]).max() < TOLERANCE


@pytest.mark.parametrize("rater_varies", [True, False])
def test_a_narrow_profile_interval_is_walds_in_a_crossed_negative_binomial_model(rater_varies):
    """Beside a variance of 0, a search that stops a little off the boundary loses enough to show here."""
    counts = CLINICS["count"] * (1 + CLINICS["rater"] * rater_varies) + CLINICS["by_rater"]
    fit = gm.glmer_nb("count ~ time + (1 | id) + (1 | rater)", CLINICS.assign(count=counts))
    profiled, wald = (fit.confint(method=method, level=0.05) for method in ("profile", "wald"))
    assert list(wald.index[:3]) == ["sd_(Intercept)|id", "sd_(Intercept)|rater", "size"]
    inside = (wald["estimate"] != 0).to_numpy()
    assert inside.all() == rater_varies
    assert_close(np.diff(profiled[LIMITS])[inside], np.diff(wald[LIMITS])[inside], rtol=0.01)
    assert_close(wald["estimate"], [*fit.variance_components["std_dev"], fit.size, *fit.beta])


def test_units_row_order_and_labels_move_no_limit(slopes_fit):
    other = CLINICS.sample(frac=1, random_state=1).assign(time=lambda d: 365 * d["time"], id=lambda d: 99 - d["id"])
    refit = binomial(other, SLOPES)
    for method in ("wald", "profile"):
        rescaled = refit.confint(method=method).mul([1, 1, 365, 1], axis=0)
        assert gaps(rescaled, slopes_fit.confint(method=method)[LIMITS]).max() < 1e-3


def test_a_reopened_fit_has_the_same_limits(slopes_fit, count_fit, tmp_path):
    for fit in (slopes_fit, count_fit):
        fit.to_rds(tmp_path / "fit.rds")
        reopened = gm.read_rds(tmp_path / "fit.rds")
        for options in ({}, {"method": "profile"}, {"method": "bootstrap", "replicates": 9, "rng": 1, "level": 0.8}):
            assert_close(reopened.confint(**options), fit.confint(**options), rtol=1e-3, atol=1e-4)


@settings(max_examples=8)
@given(level=st.floats(0.02, 0.99))
def test_a_higher_level_widens_every_interval(count_fit, level):
    for method in ("wald", "profile"):
        inner, outer = (count_fit.confint(method=method, level=value) for value in (level, level + 0.005))
        ordered = [outer["conf_low"], inner["conf_low"], inner["estimate"], inner["conf_high"], outer["conf_high"]]
        assert (np.diff(ordered, axis=0) > 0).all()


def test_a_variance_of_zero_and_an_infinite_size():
    fit = gm.glmer_nb("trials ~ 1 + (1 | id)", make_trial())  # uniform from 1 to 6, so underdispersed
    assert fit.sigma == 0 and fit.size == np.inf
    with pytest.warns(gm.FitWarning, match="profile of 'size' never crosses.*Poisson") as caught:
        table = fit.confint(method="profile")
    assert len(caught) == 1 and table.attrs["notes"] == (str(caught[0].message),)
    assert table.iloc[0, 1] == 0 < table.iloc[0, 2] < 1 < table.iloc[1, 1] < table.iloc[1, 2] == np.inf
    with pytest.warns(gm.FitWarning, match=r"no Wald interval for 'sd_\(Intercept\)\|id', 'size'"):
        assert fit.confint()["conf_low"].isna().tolist() == [True, True, False]


def test_a_correlation_may_be_anything_where_a_variance_may_be_zero(trial):
    with no_warning("profile"):
        table = binomial(trial, f"{EVENTS} ~ x + (x | id)").confint(method="profile")
    assert table.loc["sd_x|id", "conf_low"] == 0
    assert table.loc["cor_x.(Intercept)|id", LIMITS].tolist() == [-1, 1]


def test_separation_leaves_the_profile_one_finite_limit(trial):
    trial["y"] *= trial["arm"] == "control"
    with pytest.warns(gm.FitWarning, match="profile of 'armdrug' never crosses.*separated"):
        table = binomial(trial, "y ~ arm").confint(method="profile", exponentiate=True)
    low, high = table.loc["armdrug", LIMITS]
    drug, y = (trial["arm"] == "drug").to_numpy(), trial["y"].to_numpy()

    def best(effect):
        return optimize.minimize_scalar(
            lambda a: -stats.bernoulli.logpmf(y, special.expit(a + effect * drug)).sum()
        ).fun

    assert low == 0 and abs(np.sqrt(2 * (best(np.log(high)) - best(-50))) - Z) < 1e-3


@pytest.mark.parametrize("formula", ["y ~ arm + (1 | id)", "y ~ arm + (1 | id) + (1 | visit)"])
def test_separation_in_the_reference_arm_of_a_mixed_model_mirrors_that_in_the_other(trial, formula):
    trial["y"] *= trial["arm"] == "control"
    fits = binomial(trial, formula), binomial(trial.replace({"arm": {"control": "placebo"}}), formula)
    first, second = (fit.confint(method="profile") for fit in fits)
    assert first.iloc[-1, 1] == -np.inf and second.iloc[-1, 2] == np.inf and second.iloc[-2, 1] == -np.inf
    assert_close(second.iloc[-1, 1], -first.iloc[-1, 2], rtol=1e-3)
    assert_close(second.iloc[0], first.iloc[0], rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"method": "bootstrap", "replicates": 5, "rng": 0}])
def test_the_other_methods_bound_no_coefficient_that_separation_leaves_free(trial, options):
    fit = binomial(trial.assign(y=(trial["x"] > 0) * 1), "y ~ x")
    with pytest.warns(gm.FitWarning, match="separated.*'\\(Intercept\\)', 'x'"):
        assert (fit.confint(**options)[LIMITS] == [-np.inf, np.inf]).all(axis=None)


def test_an_unidentified_sigma_has_its_whole_range(trial):
    fit = binomial(trial[trial["visit"] == 1], "y ~ x + (1 | id)")
    for method in ("wald", "profile"):
        with pytest.warns(gm.FitWarning, match="the data say nothing about 'sd_"):
            assert fit.confint(method=method).iloc[0, 1:].tolist() == [0, np.inf]


def test_a_fit_short_of_its_maximum_is_told_so_and_gets_the_right_limits(binary_fit):
    fitted = opened(binary_fit)
    estimates = dataclasses.replace(fitted.estimates, theta=fitted.estimates.theta / 2)
    short = public_fit(dataclasses.replace(fitted, estimates=estimates, search=SearchResult()))
    with pytest.warns(gm.FitWarning, match=f"better maximum.*id = {binary_fit.sigma:.2f}"[:-1]):
        table = short.confint(method="profile")
    assert gaps(table, binary_fit.confint(method="profile")[LIMITS]).max() < 1e-3


def test_a_second_peak_that_a_profile_meets_becomes_the_maximum(trial):
    fitted = opened(binomial(trial, "y ~ 1"))
    surface = maximised_likelihood.surface_of(fitted)
    plain, peak = surface.at, surface.fitted.phi[0] + 0.25

    def with_peak(phi, start):
        point, distance = plain(phi, start), (phi[0] - peak) / 0.04
        height = 6 * np.exp(-(distance**2) / 2)
        gradient = point.phi_gradient - [height * distance / 0.04, 0]
        return dataclasses.replace(point, loglik=point.loglik + height, phi_gradient=gradient)

    surface.at = with_peak
    parameters = reported_parameters(fitted.model, False)
    result = profile.profile_limits(surface, parameters, np.zeros((1, 2), bool), Z, lambda k: None)
    assert result.gain > 4 and peak - 0.06 < result.limits[0, 0] < result.values[0] < result.limits[0, 1] < peak + 0.06


def test_a_profile_that_cannot_be_followed_has_no_limit(binary_fit, monkeypatch):
    monkeypatch.setattr(profile, "_maximum_at", lambda surface, start, *held: start._replace(converged=False))
    with pytest.warns(gm.FitWarning, match="could not be followed"):
        assert binary_fit.confint(method="profile")[LIMITS].isna().all(axis=None)


def test_a_model_too_large_for_memory_is_told_what_works(monkeypatch):
    fit = gm.glmer(IN_LME4["crossed"][0], CLINICS, family="poisson")
    monkeypatch.setattr(maximised_likelihood, "dense_fits_in_memory", lambda terms: False)
    with pytest.raises(gm.FitError, match="method='wald'"):
        fit.confint(method="profile")


def test_exponentiate_applies_to_the_fixed_effects_alone(count_fit):
    with no_warning("."):
        plain, ratios = count_fit.confint(), count_fit.confint(exponentiate=True)
    assert_close(ratios[:2], plain[:2], rtol=0)
    assert_close(ratios[2:], np.exp(plain[2:]))
    assert_close(plain["conf_high"][2:], count_fit.beta + Z * count_fit.coefficients["std_error"])


def test_a_size_that_was_given_has_no_row_and_one_beside_a_column_called_size_has_its_own_name(trial):
    assert list(gm.glmer_nb("count ~ x", trial, size=2).confint(method="profile").index) == ["(Intercept)", "x"]
    table = gm.glmer_nb("count ~ size", trial.assign(size=trial["x"])).confint()
    assert list(table.index) == ["size (negative binomial)", "(Intercept)", "size"]


def test_an_argument_with_no_effect_says_so(binary_fit, trial):
    for fit, options, message in [
        (binary_fit, {"replicates": 50}, "replicates=50 has no effect"),
        (binary_fit, {"method": "profile", "rng": 1}, "rng has no effect"),
        (binomial(trial, "y ~ x", link="probit"), {"exponentiate": True}, "probit link.*no odds"),
        (binomial(trial, "y ~ 0 + (1 | id)"), {"exponentiate": True, "method": "profile"}, "no fixed effects"),
    ]:
        with warnings.catch_warnings(action="always"), pytest.warns(gm.FitWarning, match=message):
            fit.confint(**options)


@pytest.mark.parametrize(
    ("argument", "value"),
    [("method", "boot"), ("level", 95), ("level", np.nan), ("exponentiate", "yes"), ("replicates", 0), ("rng", -1)],
)
def test_a_bad_argument_is_named(binary_fit, argument, value):
    with pytest.raises(gm.DataError, match=f"{argument}={value!r}"):
        binary_fit.confint(**{argument: value})


def test_wald_limits_follow_the_covariance_asked_for(binary_fit):
    with no_warning("only|no effect"):
        table, robust = binary_fit.confint(covariance="sandwich"), binary_fit.coefficient_table("sandwich")
    assert_close(table["conf_high"][1:], robust["estimate"] + stats.norm.ppf(0.975) * robust["std_error"])
    assert_close(table.iloc[0], binary_fit.confint().iloc[0])
    with pytest.warns(gm.FitWarning, match="covariance='sandwich' has no effect with method='profile'"):
        binary_fit.confint(method="profile", covariance="sandwich")


def test_a_sandwich_of_few_clusters_names_them(trial):
    fit = binomial(trial, "y ~ arm + (1 | site / id)")
    for call in (fit.coefficient_table, fit.confint):
        with pytest.warns(gm.FitWarning, match=r"only \d+ levels of site"):
            call(covariance="sandwich")
