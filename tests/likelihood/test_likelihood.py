import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import COUNT, assert_close, binomial, make_trial

import pylme4gm as gm
from pylme4gm.families import FAMILIES, rising_terms
from pylme4gm.fit import opened
from pylme4gm.model.inference.at_estimates import exact_evaluation, likelihood_of, point_at_estimates

KINDS = ["logit", "probit", "cloglog", "poisson", "negative_binomial"]
INVERSES = {"logit": stats.logistic.cdf, "probit": stats.norm.cdf, "cloglog": stats.gumbel_l.cdf}


@pytest.fixture(scope="module", params=KINDS)
def fit(request):
    trial = make_trial(subjects=24)
    if request.param in INVERSES:
        return binomial(trial, "cbind(events, trials - events) ~ arm + x + (1 | id)", link=request.param)
    return (
        gm.glmer_nb(COUNT, trial) if request.param == "negative_binomial" else gm.glmer(COUNT, trial, family="poisson")
    )


def away_from_optimum(fit):
    return point_at_estimates(opened(fit)).psi * 1.1 + np.append(np.full(len(fit.beta), 0.05), [0.1, 0])


def differences(function, psi):
    steps = [step for step in 1e-5 * np.eye(len(psi)) if psi[-1] > 0 or step[-1] == 0]
    return np.array([(function(psi + step) - function(psi - step)) / 2e-5 for step in steps])


def test_loglik_is_the_integral_of_scipys_densities(fit):
    model = opened(fit).model
    eta = model.offset + fit.X @ fit.beta.to_numpy()

    def joint(b, rows):
        if fit.family == "binomial":
            density = stats.binom.pmf(model.y[rows], model.trials[rows], INVERSES[fit.link](eta[rows] + b))
        elif fit.size is None:
            density = stats.poisson.pmf(model.y[rows], np.exp(eta[rows] + b))
        else:
            density = stats.nbinom.pmf(model.y[rows], fit.size, fit.size / (fit.size + np.exp(eta[rows] + b)))
        return density.prod() * stats.norm.pdf(b, scale=fit.sigma)

    expected = [
        np.log(integrate.quad(joint, -8, 8, args=(model.subjects == k,), points=[mode], epsabs=0, epsrel=1e-8)[0])
        for k, mode in enumerate(fit.modes[:6])
    ]
    assert_close(exact_evaluation(opened(fit)).logliks[:6], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("nodes", [1, 2, 5, 19])
def test_gradient_is_that_of_the_finite_rule(fit, nodes):
    likelihood, psi = likelihood_of(opened(fit)), away_from_optimum(fit)
    expected = differences(lambda at: likelihood.at(at).evaluate(nodes).loglik, psi)
    assert_close(likelihood.at(psi).evaluate(nodes).gradient[: len(expected)], expected, atol=1e-6)


def test_louis_information_and_fishers_scores(fit):
    likelihood, psi = likelihood_of(opened(fit)), away_from_optimum(fit)
    found = likelihood.at(psi).evaluate(71, information=True, scores=True)
    hessian = differences(lambda at: likelihood.at(at).evaluate(71).gradient, psi)
    count = len(hessian)
    assert_close(found.information[:count], -hessian, rtol=1e-4, atol=1e-4)
    assert_close(found.scores.T[:count], differences(lambda at: likelihood.at(at).evaluate(71).logliks, psi), atol=1e-6)


def test_lme4s_modes_are_numpys(fit):
    assert_close(fit.modes, fit.sigma * point_at_estimates(opened(fit)).modes[0], rtol=0, atol=1e-4)


@given(st.integers(0, 10**7), st.floats(1e-5, 10), st.floats(-3, 16))
def test_negative_binomial_density(count, alpha, eta):
    family, y = FAMILIES["negative_binomial"]["log"], np.array([float(count)])
    ours = family.kernel(y, np.ones(1), np.array([eta]), alpha)[0] + family.constant(y, y) + rising_terms(y, alpha)[0]
    assert_close(ours, stats.nbinom.logpmf(count, 1 / alpha, 1 / (1 + alpha * np.exp(eta))), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("count", [7.0, 50_000.0])
def test_rising_terms_derivatives(count):
    k, alpha = np.arange(count), 0.3
    expected = np.log1p(k * alpha).sum(), (k / (1 + k * alpha)).sum(), -((k / (1 + k * alpha)) ** 2).sum()
    assert_close(np.ravel(rising_terms(np.array([count]), alpha)), expected, rtol=1e-9)
