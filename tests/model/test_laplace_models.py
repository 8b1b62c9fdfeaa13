"""Laplace fits with more than one random intercept."""

import numpy as np
import pytest
from scipy import special
from support import assert_close, binomial, make_trial, rscript

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.likelihood.quadrature.marginal_integral import exact_integral
from pylme4gm.means.group_analysis import GroupAnalysis
from pylme4gm.model.inference.covariances import parameter_covariance

TERMS = {
    "slope": "(1 + x | id)",
    "sites": "(1 | site) + (1 | id)",
    "nested": "(1 | site/id)",
    "crossed": "(1 | id) + (1 | visit)",
    "independent": "(1 + x || id)",
}


def rich_trial():
    trial, rng = make_trial(subjects=72, visits=5), np.random.default_rng(3)
    subject, site = trial["id"] - 1, trial["site"].str[-1].astype(int)
    eta = (
        0.6 * (trial["arm"] == "drug") + rng.normal(size=72)[subject] + 0.7 * rng.normal(size=72)[subject] * trial["x"]
    )
    eta += np.linspace(-1, 1, 6)[site] + np.linspace(-0.6, 0.6, 5)[trial["visit"] - 1]
    return trial.assign(events=rng.binomial(trial["trials"], special.expit(eta)))


def formula(name):
    return f"cbind(events, trials - events) ~ arm + x + {TERMS[name]}"


@pytest.fixture(scope="module")
def fits():
    return {name: binomial(rich_trial(), formula(name), nagq=1) for name in TERMS}


def test_fits_match_lme4(fits, tmp_path):
    rich_trial().to_csv(tmp_path / "trial.csv", index=False)
    calls = "\n".join(
        f"show(glmer({formula(name)}, trial, binomial, glmerControl(tolPwrss = 1e-10)))" for name in TERMS
    )
    printed = rscript(
        f"""library(lme4); trial <- read.csv("trial.csv")
        show <- function(m) cat(logLik(m), fixef(m), sqrt(diag(as.matrix(vcov(m)))), as.data.frame(VarCorr(m))$vcov,
                                as.double(getME(m, "Z") %*% getME(m, "b")), unlist(ranef(m, condVar = FALSE)), "\\n")
        {calls}""",
        tmp_path,
    )
    for fit, line in zip(fits.values(), printed.splitlines(), strict=True):
        modes = np.concatenate([table.to_numpy().ravel(order="F") for table in fit.modes.values()])
        random = fit.Z @ opened(fit).estimates.modes
        ours = [
            fit.loglik,
            *fit.beta,
            *fit.coefficients["std_error"],
            *fit.variance_components["variance"],
            *random,
        ]
        theirs = np.array(line.split(), dtype=float)
        assert_close(ours, theirs[: len(ours)], rtol=0, atol=3e-3)
        assert_close(np.sort(modes), np.sort(theirs[len(ours) :]), rtol=0, atol=3e-3)
        assert fit.converged and fit.nagq == 1 and fit.sigma is None


def test_negative_binomial_matches_glmer_nb(trial):
    model = "count ~ arm + x + offset(log(days)) + (1 | site) + (1 | id)"
    fit, plain = gm.glmer_nb(model, trial, nagq=1), gm.glmer_nb(model, trial, warm_start=False)
    assert fit.size == pytest.approx(plain.size, rel=0.01)
    assert fit.loglik == pytest.approx(plain.loglik, abs=0.01)
    assert_close(
        gm.marginal_means(fit, "arm").table["std_error"],
        gm.marginal_means(plain, "arm").table["std_error"],
        rtol=0.02,
    )


@pytest.mark.parametrize("name", ["slope", "sites"])
def test_marginal_means_match_monte_carlo(fits, name):
    fit, trial, rng = fits[name], rich_trial(), np.random.default_rng(0)
    variance = fit.variance_components["variance"].to_numpy()
    draws = 20_000
    if name == "slope":
        b = rng.multivariate_normal([0, 0], [[variance[0], variance[2]], [variance[2], variance[1]]], draws)
        random = b[:, :1] + b[:, 1:] * trial["x"].to_numpy()
    else:
        random = rng.normal(size=(draws, 2)) @ np.sqrt(variance)[:, None]
    means = special.expit(fit.X @ fit.beta.to_numpy() + random)
    for arm, estimate in gm.marginal_means(fit, "arm").table[["arm", "estimate"]].to_numpy():
        weights = (trial["trials"] * (trial["arm"] == arm)).to_numpy()
        each = means @ weights / weights.sum()
        assert abs(estimate - each.mean()) < 4 * each.std() / np.sqrt(draws)


def test_the_error_carries_every_variance_parameter():
    fit = binomial(rich_trial(), formula("slope"), warm_start=False)  # whose Hessian is in lme4's own theta
    targets, fitted = GroupAnalysis(opened(fit), "arm", "exact").targets, opened(fit)

    def mean(parameters):
        (a, b, c), X = parameters[3:], targets.rows.X
        variance = (a + b * X[:, 2]) ** 2 + (c * X[:, 2]) ** 2
        return targets.average(exact_integral(fitted.model.family.link, X @ parameters[:3], variance)[0])

    at = np.append(fit.beta, fitted.estimates.theta)
    gradient = np.array([(mean(at + step) - mean(at - step)) / 2e-6 for step in 1e-6 * np.eye(6)])
    covariance = parameter_covariance(fitted, "lme4").matrix[:6, :6]
    assert (np.diag(covariance) > 0).all()
    assert_close(gm.marginal_means(fit, "arm").vcov, gradient.T @ covariance @ gradient, rtol=1e-5)


@pytest.mark.parametrize("name", ["slope", "crossed"])
def test_sparse_lemma_matches_the_dense_one(fits, name):
    fit, trial = fits[name], rich_trial()
    variance = fit.variance_components["variance"].to_numpy()
    if name == "slope":
        G = np.kron(np.eye(72), [[variance[0], variance[2]], [variance[2], variance[1]]])
    else:
        G = np.diag(np.repeat(variance, [72, 5]))
    both = np.hstack([fit.X, fit.Z.toarray()])
    equations = both.T @ (both * fit.working_weights[:, None])
    equations[3:, 3:] += np.linalg.inv(G)
    share = np.column_stack([trial["trials"] * (trial["arm"] == arm) for arm in ("control", "drug")])
    share = share / share.sum(axis=0)
    gradient = both.T @ (share * (fit.fitted * (1 - fit.fitted)).to_numpy()[:, None])
    means = gm.conditional_means(fit, "arm", method="paper")
    assert_close(means.table["estimate"], fit.fitted.to_numpy() @ share, rtol=1e-10)
    assert_close(means.vcov, gradient.T @ np.linalg.solve(equations, gradient), rtol=1e-8, atol=1e-16)


def test_standardizing_over_a_random_slope():
    trial = rich_trial()
    fit = gm.glmer("count ~ arm + (1 + arm | site) + (1 | id)", trial, family="poisson")
    subject, first, slope, between = fit.variance_components["variance"]
    expected = np.exp(fit.beta.cumsum() + np.array([first, first + slope + 2 * between]) / 2 + subject / 2)
    assert_close(gm.marginal_means(fit, "arm", standardize="arm").table["estimate"], expected)


def test_what_is_not_defined_is_refused(fits):
    fit = fits["crossed"]
    for call, working in [
        (lambda: gm.conditional_means(fit, "arm"), "method='paper'"),
        (lambda: gm.marginal_means(fit, "arm", method="authors"), "method='exact'"),
        (lambda: gm.marginal_means(fit, "arm", covariance="sandwich"), "covariance='lme4'"),
        (lambda: gm.marginal_means(fit, "arm", random_covariates=True), "Leave it out"),
        (lambda: binomial(rich_trial(), formula("crossed"), nagq=5), "nagq='auto'"),
        (lambda: binomial(rich_trial(), formula("sites"), nagq=5, warm_start=False), "nagq=1"),
        (lambda: binomial(rich_trial(), formula("slope"), nagq=90), "at most 71"),
        (lambda: gm.marginal_means(fit, "arm", covariance="jackknife"), "Simplify"),
        (lambda: gm.trial_means(fit, "arm"), "Simplify"),
    ]:
        with pytest.raises(gm.DataError, match=working):
            call()
    with pytest.warns(gm.FitWarning, match="conditional means are left out"):
        assert set(gm.group_means(fit, "arm")["estimand"]) == {"observed", "marginal", "marginal_at_mean"}
    assert gm.group_means(fit, "arm", method="paper")["estimand"].nunique() == 5


def test_laplace_warns_where_it_is_known_to_be_poor(fits):
    trial = make_trial(subjects=80, sigma=2.5)
    with pytest.warns(gm.FitWarning, match="Laplace's approximation, which is poor here: 'id'"):
        binomial(trial, "y ~ arm + (1 | id) + (1 | visit)")
    assert not any("poor" in text for text in fits["crossed"].messages)  # many trials to a level
