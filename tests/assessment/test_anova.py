"""anova against lme4's anova and drop1, against a brute-force grid, and against what must not matter."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies
from scipy import special, stats
from support import BINARY, COUNT, assert_close, binomial, make_trial, no_warning, rscript

import pylme4gm as gm
from pylme4gm import anova
from pylme4gm.assessment import common_likelihood

RATIO = 0.01  # how near a likelihood ratio must be to an independent one
# A formula, our options, and the same for lme4. Where the options choose the nodes, lme4 takes plenty.
MODELS = {
    "binary": ("y ~ arm * x + factor(visit) + (1 | id)", {"family": "binomial"}, "binomial, nAGQ = 25"),
    "laplace": ("y ~ arm + x + (1 | id)", {"family": "binomial", "link": "probit", "nagq": 1}, "binomial('probit')"),
    "grouped": ("events / trials ~ arm + ns(x, 2) + (1 | id)", {"family": "binomial", "weights": "trials", "nagq": 3},
                "binomial, weights = trials, nAGQ = 3"),
    "poisson": (COUNT, {"family": "poisson"}, "poisson, nAGQ = 15"),
    "fixed_size": (COUNT, {"size": 3.0, "nagq": 1}, "MASS::negative.binomial(3)"),
    "slopes": ("count ~ arm + x + (x | id)", {"family": "poisson", "nagq": 1}, "poisson"),
    "nested": ("count ~ x + (1 | site/id)", {"family": "poisson", "nagq": 1}, "poisson"),
    "crossed": ("count ~ arm + x + (1 | id) + (1 | visit)", {"family": "poisson"}, "poisson"),
    "no_intercept": ("count ~ 0 + arm + site + (1 | id)", {"family": "poisson", "nagq": 1}, "poisson"),
}  # fmt: skip
SCRIPT = """
suppressMessages({library(lme4); library(splines)})
trial <- read.csv("trial.csv")
tight <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-11, calc.derivs = FALSE)
show <- function(name, term, statistic, df) write.table(data.frame(name, term, statistic, df), sep = ",",
                                                        row.names = FALSE, col.names = FALSE)
dropped <- function(name, model) {
  saveRDS(model, paste0(name, ".rds"))
  tests <- drop1(model, test = "Chisq")[-1, ]
  show(name, rownames(tests), tests$LRT, tests[[1]])
}
compared <- function(name, ...) with(anova(...), show(name, "", Chisq[-1], Df[-1]))
counts <- function(formula) glmer(formula, trial, poisson, control = tight)
compared("random", counts(count ~ x + (1 | id)), glm(count ~ x, poisson, trial), counts(count ~ x + (x | id)))
compared("to_crossed", counts(count ~ x + (1 | id)), counts(count ~ x + (1 | id) + (1 | visit)))
dropped("glm", glm(y ~ arm * x + site, binomial, trial))
sized <- function(formula) logLik(MASS::glm.nb(formula, trial))
show("glm_nb", "x", 2 * (sized(count ~ arm + x) - sized(count ~ arm)), 1)
profiled <- function(formula) optimize(function(size) logLik(glmer(formula, trial, MASS::negative.binomial(size),
  control = tight)), c(1, 8), maximum = TRUE, tol = 0.02)$objective
show("free_size", "arm", 2 * (profiled(count ~ arm + (1 | id)) - profiled(count ~ (1 | id))), 1)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("anova")


@pytest.fixture(scope="module")
def lme4(folder):
    """lme4's statistics and degrees of freedom, by the name of the case. Its models are saved in the folder."""
    make_trial().to_csv(folder / "trial.csv", index=False)
    calls = [
        f"dropped('{name}', glmer({formula}, trial, {rest}, control = tight))"
        for name, (formula, _, rest) in MODELS.items()
    ]
    printed = rscript(SCRIPT + "\n".join(calls), folder)
    table = pd.read_csv(io.StringIO(printed), names=["name", "term", "statistic", "df"], index_col="term")
    return dict(iter(table.groupby("name")))


def poisson(formula, data=None, **options):
    return gm.glmer(formula, make_trial() if data is None else data, family="poisson", **options)


def assert_tests(table, expected):
    assert_close(table["statistic"], expected["statistic"], rtol=0, atol=RATIO)
    assert list(table["df"]) == list(expected["df"])
    assert_close(table["p_value"], stats.chi2.sf(table["statistic"], table["df"]))


@pytest.mark.parametrize("name", MODELS)
def test_one_fit_is_drop1_also_when_reopened_or_imported(lme4, folder, trial, name):
    formula, options, _ = MODELS[name]
    fit = (gm.glmer if "family" in options else gm.glmer_nb)(formula, trial, **options)
    fit.to_rds(folder / "ours.rds")
    for source in (fit, gm.read_rds(folder / "ours.rds"), gm.read_rds(folder / f"{name}.rds")):
        with no_warning("."):
            table = anova(source)
        assert list(table.index) == list(lme4[name].index)
        assert_tests(table, lme4[name])


def test_models_with_no_random_term_and_an_estimated_size(lme4, folder, trial):
    assert_tests(anova(binomial(trial, "y ~ arm * x + site")), lme4["glm"])
    assert_tests(anova(gm.read_rds(folder / "glm.rds")), lme4["glm"])
    assert_tests(anova(gm.glmer_nb("count ~ arm + x", trial)).loc[["x"]], lme4["glm_nb"])
    assert_tests(anova(gm.glmer_nb("count ~ arm + (1 | id)", trial, nagq=1)), lme4["free_size"])


def test_a_model_too_large_for_numpy_is_refitted_by_lme4(lme4, monkeypatch):
    fit = poisson(MODELS["crossed"][0])
    monkeypatch.setattr(common_likelihood, "suits_blocked_factor", lambda terms: False)
    assert_tests(anova(fit), lme4["crossed"])


def test_several_fits_come_in_order_of_size_with_the_boundary_mixture(lme4):
    fits = [poisson(f"count ~ x{random}", nagq=1) for random in (" + (x | id)", "", " + (1 | id)")]
    with no_warning("."):
        table = anova(*fits)
    in_order = [fits[1], fits[2], fits[0]]
    assert list(table.index) == [fit.formula for fit in in_order]
    assert list(table) == ["n_parameters", "loglik", "aic", "bic", "statistic", "df", "p_value", "p_boundary"]
    assert_close(table.iloc[:, :4], [[fit.n_parameters, fit.loglik, fit.aic, fit.bic] for fit in in_order])
    assert table.iloc[0, 4:].isna().all()
    assert_tests(table.iloc[1:], lme4["random"])
    first, second = table["statistic"].iloc[1:]
    assert_close(table["p_boundary"].iloc[1:], [stats.chi2.sf(first, 1) / 2, stats.chi2.sf(second, [1, 2]).mean()])


def test_different_approximations_are_refitted_to_one(lme4, binary_fit):
    smaller = binary_fit.update("~ . - x")
    with no_warning("."):
        expected = anova(binary_fit, smaller)
    assert_close(expected["statistic"].iloc[1], anova(binary_fit).loc["x", "statistic"])
    with pytest.warns(gm.FitWarning, match="fit 2 was refitted by quadrature .* in place of Laplace"):
        table = anova(binary_fit, smaller.update(nagq=1))
    assert_close(table, expected, atol=1e-3)
    assert "refitted" in table.attrs["notes"][0]
    one_factor = poisson("count ~ x + (1 | id)")
    with pytest.warns(gm.FitWarning, match="fit 1 was refitted by Laplace"):
        assert_tests(anova(one_factor, one_factor.update("~ . + (1 | visit)")).iloc[1:], lme4["to_crossed"])


def grid_loglik(fit, data, inner):
    """The likelihood at the estimates, by the trapezium rule over two effects: two of a subject's, or site and id."""
    grid = np.linspace(-6, 6, 121)
    log_weights = stats.norm.logpdf(grid) + math.log(grid[1] - grid[0])
    theta, first, second = gm.fit.opened(fit).estimates.theta, grid[:, None, None], grid[None, :, None]
    if inner == "slope":
        random = theta[0] * first + (theta[1] * first + theta[2] * second) * data["x"].to_numpy()
    else:
        random = theta[1] * first + theta[0] * second
    eta = fit.X @ fit.beta.to_numpy() + random
    rows = stats.binom.logpmf(data["events"], data["trials"], special.expit(eta))
    by_subject = special.logsumexp(rows @ pd.get_dummies(data["id"]).to_numpy(float) + log_weights[:, None], axis=1)
    if inner == "id":
        by_subject = by_subject @ pd.get_dummies(data.groupby("id")["site"].first()).to_numpy(float)
    return special.logsumexp(by_subject + log_weights[:, None], axis=0).sum()


@pytest.mark.parametrize(("random", "inner"), [("(x | id)", "slope"), ("(1 | id) + (1 | site)", "id")])
def test_quadrature_that_lme4_lacks_matches_a_grid(random, inner):
    data, rng = make_trial(subjects=36), np.random.default_rng(1)
    effects = rng.normal(size=(3, 37))
    eta = 0.4 * data["x"] + effects[0, data["id"]] + effects[1, data["id"]] * data["x"]
    data["events"] = rng.binomial(data["trials"], special.expit(eta + effects[2, pd.factorize(data["site"])[0]]))
    fit = binomial(data, f"cbind(events, trials - events) ~ arm + x + {random}")
    smaller = fit.update("~ . - x")
    expected = 2 * (grid_loglik(fit, data, inner) - grid_loglik(smaller, data, inner))
    assert not fit.singular
    assert anova(fit, smaller)["statistic"].iloc[1] == pytest.approx(expected, abs=RATIO)
    assert anova(fit).loc["x", "statistic"] == pytest.approx(expected, abs=RATIO)


def test_the_size_is_on_its_boundary_at_the_poisson_model_alone(count_fit):
    against_poisson = anova(count_fit, count_fit.update(family="poisson"))
    assert [label.split(", ")[-1] for label in against_poisson.index] == ["poisson", "negative_binomial"]
    assert_close(against_poisson["p_boundary"].iloc[1], against_poisson["p_value"].iloc[1] / 2)
    against_fixed = anova(count_fit, count_fit.update(size=2)).iloc[1]
    assert against_fixed["p_value"] > 0 and math.isnan(against_fixed["p_boundary"])
    against_both = anova(count_fit, count_fit.update("~ . - (1 | id)", family="poisson"))
    assert against_both["p_boundary"].isna().all() and "conservative" in against_both.attrs["notes"][0]


def test_a_variance_estimated_as_zero_has_a_p_value_of_one():
    fit = binomial(make_trial().assign(y=[0, 1] * 120), "y ~ x + (1 | id)")
    assert list(anova(fit, fit.update("~ x")).iloc[1, 4:]) == [0, 1, 1, 1]


@pytest.mark.parametrize(
    ("smaller", "larger", "fault"),
    [
        ("x", "ns(x, 3)", None),
        ("visit", "0 + factor(visit)", None),
        ("offset(log(days))", "log(days)", None),
        ("offset(log(days / 7))", "x + offset(log(days))", None),
        ("(x || id)", "(I(2 * x + 1) | id)", None),
        ("(1 | id)", "x + (1 | site:id)", None),
        ("(1 | id/late)", "(0 + late | id)", None),
        ("x", "arm + visit", "nothing that stands for 'x'"),
        ("offset(log(days))", "x", "offsets differ"),
        ("(1 | site)", "x + (1 | id)", "no random term .* by 'site'"),
        ("(x | id)", "arm + x + (x || id)", "no random term"),
    ],
)
def test_nesting_is_judged_by_the_model_and_not_its_text(trial, smaller, larger, fault):
    fits = [poisson(f"count ~ {terms}", trial.assign(late=trial["visit"] > 2), nagq=1) for terms in (smaller, larger)]
    with pytest.warns(gm.FitWarning, match=fault) if fault else no_warning("."):
        row = anova(*fits).iloc[1]
    assert math.isnan(row["p_value"]) == bool(fault) and math.isfinite(row["aic"])
    assert math.isnan(row["p_boundary"])


def test_other_links_families_and_sizes_are_not_nested(trial):
    logit, sized = binomial(trial, "y ~ x"), gm.glmer_nb("count ~ x", trial, size=2)
    cases = [
        (logit, {"link": "probit"}, "links"),
        (logit, {"family": "poisson"}, "families"),
        (sized, {"size": 3}, "sizes"),
    ]
    for fit, options, fault in cases:
        with pytest.warns(gm.FitWarning, match=f"not nested: their .*{fault}"):
            assert anova(fit, fit.update("~ . + arm", **options))["p_value"].isna().all()
    assert anova(logit, logit)["p_value"].isna().all()


@settings(max_examples=6)
@given(strategies.integers(0, 1000), strategies.booleans(), strategies.sampled_from([1, 1e-3, 365.25]))
def test_row_order_and_units_do_not_matter(binary_fit, seed, keep_index, unit):
    shuffled = make_trial().sample(frac=1, random_state=seed, ignore_index=not keep_index)
    smaller = binary_fit.update("~ . - arm", shuffled.assign(x=shuffled["x"] * unit))
    with no_warning("."):
        table = anova(smaller, binary_fit)
    assert_close(table["statistic"].iloc[1], anova(binary_fit).loc["arm", "statistic"], atol=1e-4)


def test_other_rows_and_responses_are_refused_by_name(binary_fit, trial):
    gappy = binomial(trial.assign(x=trial["x"].mask(trial.index < 3)))
    with pytest.raises(gm.DataError, match="237 rows and fit 2 has 240. Only fit 2 .* 0, 1, 2, where 'x' is missing"):
        anova(gappy, gappy.update("~ . - x"))
    assert_close(anova(gappy).loc["x", "loglik"], binomial(trial[3:], BINARY.replace("x + ", "")).loglik, atol=0.005)
    with pytest.raises(gm.DataError, match="Only fit 1 has the rows with index 239. Only fit 2 .* index 0"):
        anova(binomial(trial[1:]), binomial(trial[:-1]))
    with pytest.raises(gm.DataError, match=r"same response.*\(y = '0'\) in 240 of 240 rows"):
        anova(binary_fit, binary_fit.update(event=0))
    with pytest.raises(gm.DataError, match="in 1 of 240 rows, first in the row with index 7"):
        anova(binary_fit, binary_fit.update(data=trial.assign(y=trial["y"] ^ (trial.index == 7))))
    with pytest.warns(gm.FitWarning, match="values of 'x' differ"):
        table = anova(binary_fit, binary_fit.update("~ . + days", trial.assign(x=trial["x"].abs())))
    assert table["p_value"].isna().all()


def test_terms_that_are_aliased_alone_or_absent(trial):
    table = anova(binomial(trial.assign(twice=2 * trial["x"]), "y ~ x + twice + arm"))
    assert list(table["df"]) == [0, 0, 1] and list(table["p_value"].isna()) == [True, True, False]
    assert_close(anova(binomial(trial, "y ~ 0 + x"))["loglik"], [240 * math.log(0.5)])
    with pytest.warns(gm.FitWarning, match="no fixed term to drop"):
        assert anova(binomial(trial, "y ~ (1 | id)")).empty


def test_bad_arguments_are_named(binary_fit):
    for arguments, message in [
        ((), "needs a fit"),
        (([binary_fit],), r"anova\(\*fits\)"),
        ((binary_fit, "x"), "is a str"),
    ]:
        with pytest.raises(gm.DataError, match=message):
            anova(*arguments)


def test_variances_that_cannot_be_told_apart_get_no_test(trial):
    fits = [gm.glmer(f"count ~ arm + ({terms} | id)", trial, family="poisson") for terms in ("1", "0 + arm")]
    with pytest.warns(gm.FitWarning, match="gets no p-value: some variances cannot be told apart"):
        assert anova(*fits)[["p_value", "p_boundary"]].isna().all(axis=None)
