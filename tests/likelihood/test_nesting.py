"""Identities of the likelihood with sites, slopes and no random term."""

import numpy as np
import pytest
from scipy import special, stats
from support import assert_close, binomial, make_trial

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.fitting import fit_family
from pylme4gm.model.inference.at_estimates import point_at_estimates

GROUPED = "cbind(events, trials - events) ~ arm + x"
MODELS = {
    "none": ("count ~ arm + x", "negative_binomial", {}),
    "slope": (f"{GROUPED} + (x | id)", "binomial", {}),
    "independent": ("count ~ arm + (x || id)", "negative_binomial", {}),
    "nested": ("count ~ arm + x + (1 | site/id)", "negative_binomial", {}),
    "site and slope": (f"{GROUPED} + (1 | site) + (x | id)", "binomial", {"link": "probit"}),
    "site's slope": ("count ~ arm + (x | site) + (1 | id)", "poisson", {}),
    "three columns": (f"{GROUPED} + (x + visit | id)", "binomial", {"link": "cloglog"}),
}


@pytest.fixture(scope="module", params=MODELS)
def away(request):
    """A likelihood, and a point away from its optimum and its boundaries."""
    formula, family, options = MODELS[request.param]
    fit = fit_family(formula, make_trial(subjects=18), family, nagq=1, **options)
    assert not any("started cold" in text for text in fit.messages)  # so one node gave lme4's deviance
    point = point_at_estimates(opened(fit))
    cells = np.where(point.likelihood.variance_parameters.diagonal, 0.5, 0.15)
    return point.likelihood, np.concatenate([point.gamma + 0.05, cells, [0.3 * (family == "negative_binomial")]])


def differences(function, psi):
    steps = [step for step in 1e-5 * np.eye(len(psi)) if psi[-1] > 0 or step[-1] == 0]
    return np.array([(function(psi + step) - function(psi - step)) / 2e-5 for step in steps])


@pytest.mark.parametrize("nodes", [1, 2, 9])
def test_scores_are_those_of_the_finite_rule(away, nodes):
    likelihood, psi = away
    expected = differences(lambda at: likelihood.at(at).evaluate(nodes).logliks, psi)
    found = likelihood.at(psi).evaluate(nodes, scores=True)
    # The gradient takes the recentring of outer nodes as fixed, which is exact only as they grow.
    tolerance = {2: 0.1, 9: 1e-4}.get(nodes, 1e-6) if likelihood.layout.outer else 1e-6
    assert_close(found.scores.T[: len(expected)], expected, atol=tolerance)
    assert_close(found.gradient, found.scores.sum(axis=0), atol=1e-10)


def test_louis_information_is_the_hessian_and_adds_up_by_unit(away):
    likelihood, psi = away
    hessian = differences(lambda at: likelihood.at(at).evaluate(13).gradient, psi)
    point = likelihood.at(psi)
    information = point.evaluate(13, information=True).information
    assert_close(information[: len(hessian)], -hessian, rtol=1e-3, atol=0.01)
    by_unit = np.concatenate(list(point.unit_information(13)))
    assert_close(by_unit.sum(axis=0), information, atol=1e-8)
    rest = likelihood.keeping(np.arange(likelihood.units) != 2).at(psi).evaluate(13, information=True)
    assert_close(rest.information, information - by_unit[2], atol=1e-3)


def test_a_nested_loglik_is_a_sum_over_a_fixed_grid():
    trial = make_trial(subjects=36)
    trial["y"] = np.random.default_rng(1).binomial(
        1, special.expit(trial["site"].str[-1].astype(int) - 2.5 + 2 * (trial["id"] % 2))
    )
    fit = binomial(trial, "y ~ x + (1 | site) + (1 | id)")
    inner, outer = fit.variance_components["std_dev"]
    z = np.linspace(-8, 8, 161)
    weight = stats.norm.pdf(z) * (z[1] - z[0])
    eta = (fit.X @ fit.beta.to_numpy())[:, None, None] + outer * z[:, None] + inner * z
    density = stats.bernoulli.pmf(trial["y"].to_numpy()[:, None, None], special.expit(eta))
    given_site = density.reshape(36, 4, 161, 161).prod(axis=1) @ weight
    sites = trial["site"].to_numpy()[::4]
    expected = sum(np.log(given_site[sites == site].prod(axis=0) @ weight) for site in set(sites))
    assert min(inner, outer) > 0.5 and fit.loglik == pytest.approx(expected, abs=2e-3)


def test_a_large_site_neither_overflows_nor_loses_its_nodes():
    """Its joint mode is many SDs from its posterior's."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(5600), 2)
    site = np.where(subject < 5000, 0, 1 + subject % 12)
    y = rng.binomial(1, special.expit(np.append(-2, rng.normal(size=12))[site] + 2 * rng.normal(size=5600)[subject]))
    fit = gm.glmer("y ~ (1 | site) + (1 | id)", {"y": y, "id": subject, "site": site}, family="binomial")
    assert fit.converged and not fit.messages
    assert fit.variance_components["std_dev"][0] == pytest.approx(2, abs=0.2)
    table = gm.conditional_means(fit, "site").table
    assert table["estimate"][0] == pytest.approx(table["observed"][0], abs=1e-3)
