"""Three public data sets, against figures from a separate program that integrates on a fixed grid."""

import json
from functools import cache

import numpy as np
import pytest
from support import ROOT, assert_close, message_topics, public_data

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.model.inference.covariances import parameter_covariance

CASES = {case["data"]: case for case in json.loads((ROOT / "tests/reference/public_data.json").read_text())}
CALLS = {
    "exact_marginal": (gm.marginal_means, {}),
    "exact_conditional": (gm.conditional_means, {}),
    "paper_marginal": (gm.marginal_means, {"method": "paper"}),
    "paper_conditional": (gm.conditional_means, {"method": "paper"}),
    "sandwich_marginal": (gm.marginal_means, {"covariance": "sandwich"}),
    "standardized_marginal": (gm.marginal_means, {"standardize": "trt"}),
}


@cache
def fit_of(name):
    case = CASES[name]
    if case["family"] == "negative_binomial":
        return gm.glmer_nb(case["formula"], public_data(name))
    return gm.glmer(case["formula"], public_data(name), family=case["family"], event=case.get("event"))


def assert_matches(estimate, error, expected):
    expected = np.atleast_2d(expected)
    assert (np.abs(estimate - expected[:, 0]) <= 0.02 * expected[:, 1]).all()
    assert_close(error, expected[:, 1], rtol=0.01)


@pytest.mark.parametrize("name", CASES)
def test_fit(name):
    case, fit = CASES[name], fit_of(name)
    assert list(fit.beta.index) == list(case["beta"])
    assert_matches(fit.beta, fit.coefficients["std_error"], list(case["beta"].values()))
    p = len(fit.beta)
    assert_matches(fit.sigma, np.sqrt(parameter_covariance(opened(fit), "observed").matrix[p, p]), case["sigma"])
    assert fit.size == (case["size"] and pytest.approx(case["size"], rel=0.01))
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.02)
    assert fit.converged and message_topics(fit) == ["Overdispersion"] * (name == "mlmRev::Mmmec")


@pytest.mark.parametrize(
    ("name", "key"), [(name, key) for name in CASES for key in CALLS if key in CASES[name]["groups"][0]]
)
def test_means(name, key):
    case, (function, options) = CASES[name], CALLS[key]
    table = function(fit_of(name), case["by"], **options).table
    expected = {tuple(group["group"].values()): group for group in case["groups"]}
    groups = [expected.pop(tuple(map(str, labels))) for labels in table[case["by"]].itertuples(index=False)]
    assert not expected
    assert table["n"].tolist() == [group["n"] for group in groups]
    assert_close(table["observed"], [group["observed"] for group in groups], atol=1e-7)
    assert_matches(table["estimate"], table["std_error"], [group[key] for group in groups])
