"""The compiled kernel against the numpy likelihood, which the other tests here hold to independent figures."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import COUNT, assert_close, binomial, make_trial, numbers

import pylme4gm as gm
from pylme4gm.fit import opened
from pylme4gm.fitting import fit_family
from pylme4gm.likelihood.design import identical_subjects
from pylme4gm.likelihood.design.model_arrays import ModelArrays, Term
from pylme4gm.likelihood.design.nesting import find_nesting
from pylme4gm.likelihood.design.variance_parameters import VarianceParameters
from pylme4gm.likelihood.quadrature import c_kernel
from pylme4gm.likelihood.quadrature.marginal_likelihood import CompiledPoint, Likelihood, Point
from pylme4gm.likelihood.quadrature.posterior_moments import WeightedSums
from pylme4gm.model.inference.at_estimates import point_at_estimates

KINDS = ["binary", "grouped", "poisson", "negative_binomial"]


def likelihood_of(kind, rng, p=3, most_rows=6, copies=1):
    sizes = rng.integers(1, most_rows + 1, 12)
    n = sizes.sum()
    trials = rng.integers(0, 9, n) if kind == "grouped" else np.ones(n)
    effect = np.repeat(rng.normal(size=12), sizes)
    is_count = kind in ("poisson", "negative_binomial")
    y = rng.poisson(np.exp(1 + effect)) if is_count else rng.binomial(trials.astype(int), 1 / (1 + np.exp(-2 * effect)))
    codes = np.repeat(np.arange(12 * copies), np.tile(sizes, copies))
    levels = [str(k) for k in range(12 * copies)]
    model = ModelArrays(
        family_name=kind if is_count else "binomial",
        link_name="log" if is_count else "logit",
        X=np.tile(rng.normal(size=(n, p)), (copies, 1)),
        names=list("abcde"[:p]),
        y=np.tile(y, copies).astype(float),
        trials=np.tile(trials, copies).astype(float),
        offset=np.tile(rng.normal(size=n), copies),
        terms=[Term(name="id", columns=["(Intercept)"], codes=codes, levels=levels, values=np.ones((n * copies, 1)))],
        dropped=[],
    )
    return Likelihood(model, find_nesting(model), VarianceParameters.whitened(model.terms))


def assert_as_numpy(likelihood, psi, nodes):
    ours = likelihood.at(psi)
    assert isinstance(ours, CompiledPoint), "The kernel is not built. With a C compiler, run: pip install -e ."
    theirs = Point(likelihood, psi, np.zeros_like(ours.modes))
    assert_close(ours.modes, theirs.modes, rtol=0, atol=1e-8)
    rng, n = np.random.default_rng(0), len(likelihood.block.y)
    fixed = likelihood.model.offset + likelihood.model.X @ likelihood.model.basis @ ours.gamma + rng.normal(size=n)
    count = 30 if nodes == 13 else 3
    sums = WeightedSums(
        fixed=fixed, Z=np.ones((1, n)), group=rng.integers(0, count, n), share=rng.random(n), count=count
    )
    found, expected = (
        [point.evaluate(nodes, *wanted) for wanted in ((False, False), (False, True), (True, True))]
        + [point.moments(nodes, sums)]
        for point in (ours, theirs)
    )
    for one, other in zip(found, expected, strict=True):
        for name, values in vars(other).items():
            assert getattr(one, name).shape == values.shape
            assert_close(getattr(one, name), values, rtol=0, atol=1e-7 * (1 + np.abs(values).max(initial=0)))


@settings(max_examples=200)
@given(
    kind=st.sampled_from(KINDS),
    seed=st.integers(0, 1000),
    p=st.integers(0, 4),
    sigma=st.sampled_from([0, 1e-3, 0.5, 2, 8]),
    alpha=st.sampled_from([0, 1e-3, 0.3, 5]),
    nodes=st.sampled_from([1, 2, 5, 13, 100, 301]),
)
def test_the_kernel_gives_numpys_results(kind, seed, p, sigma, alpha, nodes):
    rng = np.random.default_rng(seed)
    psi = np.append(rng.normal(size=p), [sigma, alpha * (kind == "negative_binomial")])
    assert_as_numpy(likelihood_of(kind, rng, p), psi, nodes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("most_rows", "gamma", "sigma"), [(900, 0.5, 1), (6, 25, 1), (6, 1, 50), (40, 10, 20)])
def test_long_subjects_and_far_parameters(kind, most_rows, gamma, sigma):
    """Where a product of the rows' factors, or one factor alone, would overflow."""
    psi = np.array([gamma, sigma, 0.5 * (kind == "negative_binomial")])
    assert_as_numpy(likelihood_of(kind, np.random.default_rng(1), 1, most_rows), psi, 51)


@pytest.mark.parametrize("gamma", [150, 400, 2000])
@pytest.mark.parametrize("sigma", [0.1, 4, 50])
def test_separated_rows(gamma, sigma):
    """Eta is past its cap, or past what an exponential can hold."""
    model = likelihood_of("binary", np.random.default_rng(1), 1).model
    model = dataclasses.replace(model, y=(model.X @ model.basis > 0).ravel().astype(float))
    assert_as_numpy(
        Likelihood(model, find_nesting(model), VarianceParameters.whitened(model.terms)),
        np.array([gamma, sigma, 0]),
        301,
    )


@pytest.mark.parametrize("kind", KINDS)
def test_identical_subjects_are_computed_once(kind, monkeypatch):
    monkeypatch.setattr(identical_subjects, "FEWEST_ROWS", 0)
    likelihood = likelihood_of(kind, np.random.default_rng(2), copies=7)
    assert len(likelihood.subjects.copies) <= 24  # a product by BLAS may round its last rows differently
    assert_as_numpy(likelihood, np.array([0.3, -0.2, 0.1, 1.2, 0.4 * (kind == "negative_binomial")]), 9)


def test_subjects_that_only_share_a_key_stay_apart(monkeypatch):
    monkeypatch.setattr(identical_subjects, "FEWEST_ROWS", 0)
    block = likelihood_of("binary", np.random.default_rng(2), p=0, copies=7).block
    offset = np.zeros(len(block.y))
    offset[-1] = 1e-30  # too small to change a sum
    found = identical_subjects.first_identical(dataclasses.replace(block, offset=offset))
    assert found[-1] == 83 and found[-13] < 12


@pytest.mark.parametrize("nagq", ["auto", 1])
@pytest.mark.parametrize(("family", "response"), [("binomial", "y"), ("negative_binomial", "count")])
def test_a_fit_is_the_same_with_identical_subjects_merged(family, response, nagq, monkeypatch):
    trial = make_trial(subjects=40)
    copies = [trial[trial["id"] > 3 * k].assign(id=lambda rows, k=k: rows["id"] + 100 * k) for k in range(6)]
    trial, formula = pd.concat(copies).sort_values("visit", kind="stable"), f"{response} ~ arm + visit + (1 | id)"
    expected = fit_family(formula, trial, family, nagq=nagq)
    monkeypatch.setattr(identical_subjects, "FEWEST_ROWS", 0)
    fit = fit_family(formula, trial, family, nagq=nagq)
    assert (
        len(set(point_at_estimates(opened(fit)).likelihood.representatives)) <= 45
        and fit.messages == expected.messages == ()
    )
    assert_close([fit.loglik, *fit.beta], [expected.loglik, *expected.beta], rtol=1e-8)
    assert_close(fit.modes, expected.modes, rtol=0, atol=1e-6)


def test_without_the_kernel_the_means_are_the_same(trial, binary_fit, count_fit, monkeypatch):
    monkeypatch.setattr(c_kernel, "library", lambda: None)
    for fit, expected in ((binomial(trial), binary_fit), (gm.glmer_nb(COUNT, trial), count_fit)):
        assert type(point_at_estimates(opened(fit))) is Point and fit.nagq == expected.nagq
        assert_close(numbers(fit), numbers(expected), rtol=1e-8)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_without_the_kernel_the_predictions_are_the_same(family, trial, monkeypatch):
    formula = "y ~ arm + x + (1 | id)" if family == "binomial" else COUNT
    rows = trial.sample(60, random_state=1).assign(x=lambda rows: rows["x"] / 2, id=lambda rows: rows["id"] + 5)
    monkeypatch.setattr(identical_subjects, "FEWEST_ROWS", 0)
    trial = pd.concat([trial, trial.assign(id=trial["id"] + 1000)], ignore_index=True)
    rows.iloc[:3, rows.columns.get_loc("id")] += 1000
    compiled = fit_family(formula, trial, family)
    assert type(point_at_estimates(opened(compiled))) is CompiledPoint
    expected = [compiled.predict(data) for data in (None, rows)]
    monkeypatch.setattr(c_kernel, "library", lambda: None)
    fit = fit_family(formula, trial, family)
    assert_close(pd.concat([fit.predict(), fit.predict(rows)]), pd.concat(expected), rtol=1e-6)
