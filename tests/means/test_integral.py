import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import assert_close

from pylme4gm.families import LINKS
from pylme4gm.likelihood.quadrature.marginal_integral import exact_integral, exact_mean, zeger_integral
from pylme4gm.means.estimands import lognormal

INVERSES = {
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


@pytest.mark.parametrize("link", INVERSES)
@pytest.mark.parametrize("sigma", [0, 0.01, 0.3, 0.5, 1, 2, 4, 7, 10])
def test_within_1e_8_of_quad(link, sigma):
    etas = np.array([-25, -8, -2.3, 0, 0.7, 3, 12.0])

    def by_quad(eta):
        bend = np.clip(-eta / max(sigma, 1e-9), -9, 9)
        return integrate.quad(
            lambda z: INVERSES[link](eta + sigma * z) * np.exp(-z * z / 2),
            -10,
            10,
            points=[bend],
            epsabs=1e-12,
            limit=200,
        )[0]

    expected = [by_quad(eta) / np.sqrt(2 * np.pi) for eta in etas]
    assert_close(exact_integral(LINKS[link], etas, np.full(7, float(sigma**2)))[0], expected, rtol=0, atol=1e-8)


@given(
    st.sampled_from(list(LINKS)),
    st.sampled_from([exact_integral, zeger_integral]),
    st.floats(-5, 5),
    st.floats(0.01, 9),
)
def test_derivatives(link, integral, eta, variance):
    steps = 1e-5 * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    mean, by_eta, by_variance = integral(LINKS[link], eta + steps[0], variance + steps[1])
    assert_close([by_eta[0], by_variance[0]], (mean[1::2] - mean[2::2]) / 2e-5, rtol=1e-5, atol=1e-8)


@given(st.sampled_from(list(INVERSES)), st.floats(-600, 800), st.floats(0, 2500), st.sampled_from([0, 1]))
def test_the_mean_alone_equals_the_mean_with_derivatives(link, eta, variance, gap):
    etas, variances = np.array([eta, eta / 100]), np.array([variance, variance + gap])
    assert_close(exact_mean(LINKS[link], etas, variances), exact_integral(LINKS[link], etas, variances)[0], rtol=1e-10)


@given(st.floats(-30, 30), st.floats(0, 100))
def test_the_logit_integral_is_symmetric(eta, variance):
    assert exact_integral(LINKS["logit"], np.array([eta, -eta]), np.full(2, variance))[0].sum() == pytest.approx(
        1, abs=1e-12
    )


def lognormal_case(seed, rows, rank, spread):
    rng = np.random.default_rng(seed)
    gradients, root = rng.normal(size=(rows, rank)) + 1, spread * rng.normal(size=(rank, rank))
    means, group, covariance = rng.lognormal(size=rows), np.arange(rows) % 3, root @ root.T
    between = gradients @ covariance @ gradients.T
    share = (means * np.exp(np.diag(between) / 2))[:, None] * (group[:, None] == np.arange(3))
    return (means, gradients, covariance, group, 3), share.T @ np.expm1(between) @ share


@given(st.integers(0, 999), st.integers(3, 900), st.integers(1, 6), st.sampled_from([1e-4, 3e-3, 0.03, 0.2]))
def test_lognormal_sum_is_the_double_sum(seed, rows, rank, spread):
    arguments, expected = lognormal_case(seed, rows, rank, spread)
    assert_close(lognormal.lognormal_covariance(*arguments), expected, rtol=1e-8, atol=1e-8 * np.diag(expected).min())


def test_many_rows_take_the_series(monkeypatch):
    arguments, expected = lognormal_case(0, 3000, 5, 0.01)
    monkeypatch.delattr(lognormal, "_by_blocks")
    assert_close(lognormal.lognormal_covariance(*arguments), expected, rtol=1e-8)
