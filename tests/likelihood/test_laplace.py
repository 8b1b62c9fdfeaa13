"""The Laplace likelihood of any random terms, against lme4's deviance function, differences and scipy's optimiser."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from support import assert_close, rscript

from pylme4gm.errors import DataError
from pylme4gm.families import LINKS
from pylme4gm.likelihood.confidence.held_maximum import HeldMaximum, held_maximum
from pylme4gm.likelihood.confidence.surfaces import LaplaceSurface
from pylme4gm.likelihood.design.model_arrays import ModelArrays, Term
from pylme4gm.likelihood.estimation.glm import fit_without_effects
from pylme4gm.likelihood.laplace import capacity, random_design, search
from pylme4gm.likelihood.laplace.constrained_step import HeldCoefficient, HeldCorrelation, HeldSd
from pylme4gm.likelihood.laplace.likelihood import LaplaceLikelihood
from pylme4gm.likelihood.laplace.search import LaplaceSearch, find_laplace_maximum, observed_information

BETA, SIZE = np.array([0.2, 0.4]), 3.0
FAMILIES = {
    "logit": "binomial()",
    "probit": "binomial('probit')",
    "cloglog": "binomial('cloglog')",
    "poisson": "poisson()",
    "negative_binomial": f"MASS::negative.binomial({SIZE})",
}
# Each structure's terms, in lme4's order, and a theta.
STRUCTURES = {
    "intercepts": (["1 | id", "1 | item"], [0.8, 0.5]),
    "slopes": (["1 + x | id", "1 + t | item"], [0.8, -0.2, 0.4, 0.5, 0.1, 0.2]),
    "three": (["1 | id", "1 + x + t | item", "1 | site"], [0.7, 0.5, 0.1, -0.1, 0.3, 0.05, 0.2, 0.4]),
    "uncorrelated": (["1 | id", "0 + x | id", "1 | item"], [0.7, 0.3, 0.5]),
    "one_factor": (["1 + x | id"], [0.8, 0.2, 0.4]),
    "singular": (["1 + x | id", "1 | item"], [0.8, 0.3, 0, 0]),
}
CASES = [(kind, "slopes") for kind in FAMILIES] + [("logit", name) for name in STRUCTURES if name != "slopes"]


def crossed_table(seed=0, item_sd=0.5):
    rng, rows = np.random.default_rng(seed), 400
    table = pd.DataFrame({"id": rng.permutation(rows) % 30, "item": rng.permutation(rows) % 12})
    table = table.assign(site=table["id"] % 5, x=rng.normal(size=rows).round(2), t=rng.integers(0, 4, rows))
    table = table.assign(n=rng.integers(1, 6, rows), shift=rng.normal(0, 0.2, rows).round(2))
    by_id, by_item = rng.normal(size=(2, 30))[:, table["id"]], rng.normal(size=(2, 12))[:, table["item"]]
    eta = table["shift"] + 0.4 * table["x"] * (1 + by_id[1]) + 0.6 * by_id[0]
    eta = (eta + item_sd * (by_item[0] + 0.5 * table["t"] * by_item[1])).to_numpy()
    for link in ("logit", "probit", "cloglog"):
        table[link] = rng.binomial(table["n"], LINKS[link].inverse(eta))
    return table.assign(poisson=rng.poisson(np.exp(eta)), negative_binomial=rng.poisson(rng.gamma(3, np.exp(eta) / 3)))


def model_arrays(table, kind, structure):
    terms, is_binomial = [], kind in LINKS
    for text in STRUCTURES[structure][0]:
        columns, name = text.removeprefix("0 + ").split(" | ")
        values = table.assign(**{"1": 1})[columns.split(" + ")].to_numpy(float)
        levels, codes = np.unique(table[name], return_inverse=True)
        columns = columns.replace("1", "(Intercept)").split(" + ")
        terms.append(Term(name=name, columns=columns, codes=codes, levels=list(map(str, levels)), values=values))
    return ModelArrays(
        family_name="binomial" if is_binomial else kind,
        link_name=kind if is_binomial else "log",
        X=np.column_stack([np.ones(len(table)), table["x"]]),
        names=["(Intercept)", "x"],
        y=table[kind].to_numpy(float),
        trials=table["n"].to_numpy(float) if is_binomial else np.ones(len(table)),
        offset=table["shift"].to_numpy(),
        terms=terms,
        dropped=[],
    )


def given_point(kind, structure, table=None):
    likelihood = LaplaceLikelihood(model_arrays(crossed_table() if table is None else table, kind, structure))
    size = SIZE if kind == "negative_binomial" else np.inf
    return likelihood.at(likelihood.parameters(BETA, np.array(STRUCTURES[structure][1], float), size))


def maximum_of(model):
    size = None if model.family.has_size else np.inf
    return find_laplace_maximum(LaplaceLikelihood(model), fit_without_effects(model), size)


@pytest.fixture(scope="module")
def by_lme4(tmp_path_factory):
    """For each case, lme4's deviance, then its modes."""
    folder = tmp_path_factory.mktemp("laplace")
    crossed_table().to_csv(folder / "table.csv", index=False)
    code = """
    table <- read.csv("table.csv")
    evaluate <- function(formula, family, theta, beta) {
      parts <- lme4::glFormula(formula, table, family)
      control <- lme4::glmerControl(tolPwrss = 1e-13)
      devfun <- do.call(lme4::mkGlmerDevfun, c(parts, list(maxit = 1000L, control = control)))
      devfun <- lme4::updateGlmerDevfun(devfun, parts$reTrms)
      state <- environment(devfun)
      for (pass in 1:10) {
        deviance <- devfun(c(theta, beta))
        state$lp0 <- state$pp$linPred(1) + drop(parts$X %*% beta)  # lme4 starts from this without X beta
      }
      cat(format(c(deviance, state$pp$b(1)), digits = 15), "\\n")
    }
    """
    for kind, structure in CASES:
        terms, theta = STRUCTURES[structure]
        response = f"cbind({kind}, n - {kind})" if kind in LINKS else kind
        formula = f"{response} ~ x + offset(shift) + ({') + ('.join(terms)})"
        code += f"evaluate({formula}, {FAMILIES[kind]}, c{tuple(theta)}, c{tuple(BETA.tolist())})\n"
    lines = rscript(code, folder).splitlines()
    return {case: np.array(line.split(), float) for case, line in zip(CASES, lines, strict=True)}


@pytest.mark.parametrize("dense_share", [0, 1e9], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", [case for case in CASES if case[1] != "uncorrelated"], ids="-".join)
def test_deviance_and_modes_are_lme4s(by_lme4, case, dense_share, monkeypatch):
    monkeypatch.setattr(random_design, "_DENSE_SHARE", dense_share)
    point, modes = given_point(*case), by_lme4[case][1:]
    assert_close(-2 * point.loglik, by_lme4[case][0], rtol=0, atol=1e-6)
    assert_close(np.concatenate([b.ravel() for b in point.term_modes()]), modes, atol=1e-6)


def test_terms_that_share_a_factor_have_lme4s_deviance(by_lme4):
    case = "logit", "uncorrelated"
    assert_close(-2 * given_point(*case).loglik, by_lme4[case][0], rtol=0, atol=1e-6)


@pytest.mark.parametrize("dense_share", [0, 1e9], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_gradient_and_information_are_the_differences(case, dense_share, monkeypatch):
    monkeypatch.setattr(random_design, "_DENSE_SHARE", dense_share)
    point = given_point(*case)
    likelihood, free = point.likelihood, slice(len(point.psi) - (point.alpha == 0))
    pairs = [
        [likelihood.at(point.psi + sign * step, point) for sign in (1, -1)]
        for step in 1e-5 * np.eye(len(point.psi))[free]
    ]
    gradient, information = point.psi_derivatives(observed_information(point, point.alpha > 0))
    assert_close(gradient[free], [(up.loglik - down.loglik) / 2e-5 for up, down in pairs], atol=1e-5)
    if case[1] != "singular":  # there a step down changes the sign of a column
        differences = np.array([(down.gradient - up.gradient) / 2e-5 for up, down in pairs])[:, free]
        scale = np.sqrt(np.abs(np.outer(differences.diagonal(), differences.diagonal())))
        assert_close(information[free, free] / scale, differences / scale, atol=2e-3)


def test_gradient_at_a_boundary_is_the_one_sided_slope():
    likelihood = given_point("negative_binomial", "intercepts").likelihood
    point = likelihood.at(np.array([0.2, 0.4, 0.6, 0, 0]))
    slopes = [
        (likelihood.at(point.psi + step).loglik - point.loglik) / 1e-8 for step in np.diag([0, 0, 0, 1e-4, 1e-8])[3:]
    ]
    assert_close(point.phi_gradient[3:], slopes, rtol=1e-3)


@given(st.integers(0, 1000), st.sampled_from(list(FAMILIES)), st.floats(0.01, 1000))
def test_row_order_labels_and_a_slopes_unit_do_not_matter(seed, kind, unit):
    table = crossed_table(seed)
    changed = table.sample(frac=1, random_state=seed).assign(id=lambda d: -d["id"], t=lambda d: unit * d["t"])
    point = given_point(kind, "slopes", table)
    same = LaplaceLikelihood(model_arrays(changed, kind, "slopes")).at(point.psi)
    assert_close([same.loglik, *same.gradient], [point.loglik, *point.gradient], rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("case", [("probit", "three"), ("negative_binomial", "slopes")], ids="-".join)
def test_scipy_cannot_improve_on_the_maximum(case):
    maximum = maximum_of(model_arrays(crossed_table(), *case))
    likelihood, has_size = maximum.point.likelihood, case[0] == "negative_binomial"

    def deviance(psi):
        return -likelihood.at(np.append(psi[:-1], abs(psi[-1]) * has_size), maximum.point).loglik

    assert maximum.converged and maximum.evaluations < 60
    assert -optimize.minimize(deviance, maximum.point.psi + 0.02).fun == pytest.approx(maximum.loglik, abs=1e-5)


def test_boundaries_are_reached_exactly():
    table = crossed_table()
    copies = pd.concat([table.iloc[:90].assign(item=k, negative_binomial=lambda d: 2 + d["id"] % 2) for k in range(4)])
    maximum = maximum_of(model_arrays(copies, "negative_binomial", "intercepts"))
    assert maximum.converged and maximum.point.theta[1] == 0 and maximum.point.size == np.inf
    assert not maximum.point.term_modes()[1].any()


def reported(point):
    """The coefficients, both terms' SDs, the second term's correlation and the size."""
    first, second = (factor @ factor.T for factor in point.likelihood.variance_parameters.factors(point.theta))
    sds = np.sqrt([*first.diagonal(), *second.diagonal()])
    correlations = [first[0, 1] / sds[:2].prod(), second[0, 1] / max(sds[2:].prod(), 1e-300)]
    return np.array([*point.beta, *sds, *correlations, point.size])


@pytest.mark.parametrize(
    ("place", "value", "held"),
    [
        (1, 0.7, HeldCoefficient(1, 0.7)),
        (2, 1.0, HeldSd(0, 0, 1.0)),
        (5, 0.5, HeldSd(1, 1, 0.5)),
        (5, 0.0, HeldSd(1, 1, 0.0)),
        (7, 0.6, HeldCorrelation(1, (0, 1), 0.6)),
        (6, 1.0, HeldCorrelation(0, (1, 0), 1.0)),
        (8, 1.5, None),
    ],
)
def test_a_held_parameter_gives_the_profile_likelihood(place, value, held, monkeypatch):
    monkeypatch.setattr("pylme4gm.likelihood.confidence.held_maximum._TOLERANCE", search.TOLERANCE)  # as for a fit
    maximum = maximum_of(model_arrays(crossed_table(), "negative_binomial", "slopes"))
    likelihood = maximum.point.likelihood
    surface, start = LaplaceSurface(likelihood, maximum.point.psi, None), HeldMaximum(*maximum[:3])
    profile = held_maximum(surface, start, None if held else value, held)
    assert profile.converged and reported(profile.point)[place] == pytest.approx(value, abs=1e-7)

    def deviance(others):
        values = np.insert(others, place, value)
        pairs = zip(values[2:6].reshape(2, 2), np.clip(values[6:8], -1, 1), strict=True)
        theta = np.concatenate([[abs(a), abs(b) * r, abs(b) * np.sqrt(1 - r * r)] for (a, b), r in pairs])
        return -likelihood.at(likelihood.parameters(values[:2], theta, abs(values[8])), profile.point).loglik

    best = optimize.minimize(deviance, np.delete(reported(profile.point), place), options={"maxiter": 5})
    assert -best.fun == pytest.approx(profile.point.loglik, abs=1e-6) and profile.point.loglik < maximum.loglik


def test_a_new_response_gives_the_fit_of_a_new_model():
    table, maximum = crossed_table(), maximum_of(model_arrays(crossed_table(), "logit", "slopes"))
    likelihood = maximum.point.likelihood.with_response(table["probit"].to_numpy())
    refit = LaplaceSearch(likelihood, np.inf).maximise(maximum.point, maximum.information)
    afresh = maximum_of(model_arrays(table.assign(logit=table["probit"]), "logit", "slopes"))
    assert_close([refit.loglik, *refit.point.phi], [afresh.loglik, *afresh.point.phi], rtol=0, atol=1e-4)
    assert maximum.point.likelihood.at(maximum.point.psi).loglik == pytest.approx(maximum.loglik, abs=1e-8)


def intercepts(**codes):
    return [
        Term(
            name=name, columns=["(Intercept)"], codes=code, levels=range(code.max() + 1), values=np.ones((len(code), 1))
        )
        for name, code in codes.items()
    ]


def test_a_large_sparse_complement_is_left_to_lme4_and_a_full_one_is_not():
    rows, rng = np.arange(100_000), np.random.default_rng(0)
    assert not capacity.suits_blocked_factor(intercepts(patient=rows // 4, ward=rows // 12, site=rows // 1200))
    assert capacity.suits_blocked_factor(intercepts(patient=rows // 4, ward=rows // 120, site=rows // 1200))
    assert capacity.suits_blocked_factor(intercepts(student=rows // 20, teacher=rng.integers(0, 4500, len(rows))))


def test_three_factors_are_sized_together(monkeypatch):
    rows, rng = np.arange(400_000), np.random.default_rng(0)
    assert capacity.suits_blocked_factor(intercepts(**{name: rng.permutation(12_000) % 850 for name in "abc"}))
    assert not capacity.suits_blocked_factor(intercepts(patient=rows // 4, ward=rows // 12, visit=rows % 4))
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 1_000_000_000)
    for second in (rng.permutation(rows) % 30_000, rows // 20):
        with pytest.raises(DataError, match="too large for memory"):
            capacity.check_memory(intercepts(student=rows // 10, second=second, third=rng.permutation(rows) % 30_000))


def test_a_model_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    rows, rng = np.arange(400_000), np.random.default_rng(0)
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 1_000_000_000)
    capacity.check_memory(intercepts(patient=rows // 4, ward=rows // 12))
    capacity.check_memory(intercepts(student=rows // 10, teacher=rng.integers(0, 1000, len(rows))))
    with pytest.raises(DataError, match=r"student has 40,000 .*teacher has 30,000 .*about [\d.]+ GB.* 1.0 GB"):
        capacity.check_memory(intercepts(student=rows // 10, teacher=rng.permutation(rows) % 30_000))
