"""A fit's messages give the true cause, and a remedy that works."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import BINARY, COUNT, assert_close, binomial, cli, no_warning

import pylme4gm as gm
from pylme4gm.errors import typo_suggestion

SLOPES, SITES = "count ~ arm + visit + (1 + visit | id)", "count ~ arm + (1 | site) + (1 | id)"
BOBYQA = {"control": {"optimizer": "bobyqa"}}


@pytest.mark.parametrize(
    ("formula", "options", "named"), [(SLOPES, BOBYQA, "control="), (SITES, {"warm_start": False}, "warm_start=False")]
)
def test_handing_a_richer_model_to_lme4_says_that_it_means_laplace(trial, formula, options, named):
    with pytest.warns(gm.FitWarning, match=f"With {named} .*Laplace.*nagq=1"):
        fit = gm.glmer(formula, trial, family="poisson", **options)
    with no_warning("Laplace"):
        asked = gm.glmer(formula, trial, family="poisson", nagq=1, **options)
    assert fit.nagq == 1 and fit.loglik == asked.loglik


def test_control_keeps_quadrature_for_one_intercept(trial):
    with no_warning("Laplace"):
        assert binomial(trial, **BOBYQA).nagq > 1


def test_nodes_without_a_random_term_have_no_effect(trial):
    with pytest.warns(gm.FitWarning, match="nagq=9 has no effect"):
        fit = binomial(trial, "y ~ arm", nagq=9)
    with no_warning("no effect"):
        assert_close(binomial(trial, "y ~ arm").beta, fit.beta)
        binomial(trial, "y ~ arm", nagq=1, warm_start=False)


@pytest.mark.parametrize(
    ("family", "tool"),
    [
        ("nbinom2", "glmer_nb"),
        ("nbinom1", "glmmTMB"),
        ("Negative Binomial", "glmer_nb"),
        ("negative.binomial(2)", "glmer_nb"),
        ("quasipoisson", "glmer_nb"),
        ("gaussian", r"\blmer"),
        ("Gamma", "lme4"),
        ("betabinomial", "glmmTMB"),
        ("zipoisson", "glmmTMB"),
        ("multinomial", "mclogit"),
        ("ordinal", "clmm"),
        ("binomial(link = 'probit')", "link="),
        (type("Poisson", (), {})(), "poisson"),
    ],
    ids=lambda value: value if isinstance(value, str) else "object",
)
def test_a_family_that_we_lack_names_its_tool(trial, family, tool):
    with pytest.raises(gm.DataError, match=tool) as refused:
        gm.glmer(COUNT, trial, family=family)
    assert "Did you mean" not in str(refused.value) or not isinstance(family, str)


def test_the_command_line_names_its_own_family():
    message = cli("fit", "MASS::epil", "--formula", "y ~ trt", "--family", "nbinom2", status=2).stderr
    assert "use --family 'negative_binomial'" in message and "glmer_nb" not in message


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("offset(np.log(days))", r"Write log\(\) for np.log\(\)"),
        ("base::sqrt(days)", r"Write sqrt\(\)"),
        ("np.power(x, 2)", r"I\(x\^2\)"),
        ("logit(x)", "qlogis"),
        ("s(x)", "mgcv"),
        ("ar1(visit | id)", "glmmTMB"),
        ("tan(x)", "as a column first"),
        ("dlogis(x)", "as a column first"),
    ],
)
def test_a_function_that_we_lack_gets_no_look_alike(trial, term, advice):
    with pytest.raises(gm.FormulaError, match=advice) as refused:
        binomial(trial, f"y ~ arm + {term}")
    assert "Did you mean" not in str(refused.value)


def test_a_slip_of_the_hand_is_still_corrected(trial):
    with pytest.raises(gm.FormulaError, match="Did you mean 'factor'"):
        binomial(trial, "y ~ factr(visit)")
    with pytest.raises(gm.DataError, match="Did you mean 'poisson'"):
        gm.glmer(COUNT, trial, family="poison")
    known = ["odds_ratio", "cloglog", "copy_reference"]
    for word in ("Odds ratio", "odd_ratio", "odds_ratios", "odds_raito", "odds_ratia"):
        assert typo_suggestion(word, known) == " Did you mean 'odds_ratio'?"
    for word in ("risk_ratio", "hazard_ratio", "loglog", "copy_increments", ""):
        assert not typo_suggestion(word, known)


@pytest.mark.parametrize(
    ("terms", "days", "cause"),
    [
        ("offset(log(days))", 0, "'days' is zero there and in 1 more"),
        ("offset(log(days / 365))", 0, "'days' is zero"),
        ("log(days) + offset(log(days))", 0, "'days' is zero"),
        ("offset(log_days)", 0, "'log_days' is the log of zero"),
        ("offset(log(days))", -1, "'days' is negative"),
    ],
)
def test_an_exposure_without_a_logarithm_is_named(trial, terms, days, cause):
    trial.loc[[5, 9], "days"] = days
    with np.errstate(all="ignore"):
        trial["log_days"] = np.log(trial["days"])
    with pytest.raises(gm.DataError, match=f"index 5.*{cause}.*response missing"):
        gm.glmer_nb(f"count ~ arm + {terms}", trial)
    assert (
        gm.glmer_nb(f"count ~ arm + {terms}", trial.assign(count=trial["count"].where(trial["days"] > 0))).n_obs == 238
    )


def test_a_blank_cluster_for_the_control_arm_is_named_and_its_remedy_works(trial):
    trial["therapist"] = trial["site"].where(trial["arm"] == "drug", "")
    with pytest.raises(gm.DataError, match="'therapist' is blank in every row where 'arm' is 'control'") as refused:
        binomial(trial, "y ~ arm + (1 | therapist)")
    assert "partially nested" in str(refused.value) and "Take it out" not in str(refused.value)
    term = re.search(r"random term as (.*\| therapist\))", str(refused.value))[1]
    trial["therapist"] = trial["site"].where(trial["arm"] == "drug", trial["id"].astype(str))
    fit = binomial(trial, f"y ~ arm + {term}")
    assert fit.n_obs == 240 and not fit.Z.toarray()[trial["arm"] == "control"].any()


@pytest.mark.parametrize(("arms", "control"), [([0, 1], "0"), (["none", "low", "high"], '"none"')])
def test_an_arm_that_is_lost_from_a_model_that_still_fits_is_named(trial, arms, control):
    trial["arm"] = np.array(arms)[trial["id"] % len(arms)]
    trial["therapist"] = trial["site"].where(trial["arm"] != arms[0])
    with pytest.warns(gm.FitWarning, match=f"'therapist' is blank in every row where 'arm'.*arm != {control}"):
        binomial(trial, "y ~ arm + (1 | therapist)")


def test_a_blank_dose_for_placebo_is_named(trial):
    with pytest.raises(gm.DataError, match="'x' is blank in every row where 'arm' is 'control'.*Fill 'x'"):
        binomial(trial.assign(x=trial["x"].where(trial["arm"] == "drug")))


def test_scattered_gaps_and_a_visit_with_no_response_lose_no_arm(trial):
    trial.loc[trial["visit"] == 4, ["y", "x"]] = np.nan
    trial.loc[trial["id"] < 5, ["x", "site"]] = np.nan
    with no_warning("blank in every row"):
        assert binomial(trial, "y ~ arm + x + factor(visit) + (1 | site)").n_obs == 168


@pytest.mark.parametrize("labels", [["1", "2", "3+"], ["0.5", "1.0", "2.5"], ["AA", "Aa", "b"]])
def test_a_polars_categorical_is_labels_as_in_pandas(trial, labels, tmp_path):
    trial["prior"] = pd.Series(np.array(labels)[::-1][trial["id"] % 3]).mask(trial.index == 7)
    formula = BINARY.replace("arm", "arm + prior")
    fit = binomial(pl.from_pandas(trial).cast({"prior": pl.Categorical}), formula)
    expected = binomial(trial.astype({"prior": "category"}), formula)
    assert fit.beta.index.tolist() == expected.beta.index.tolist() and f"prior{labels[2]}" in fit.beta
    assert_close(fit.coefficients, expected.coefficients)
    assert gm.marginal_means(fit, "prior", standardize="prior").table["prior"].tolist() == labels
    fit.to_rds(tmp_path / "fit.rds")
    assert gm.read_rds(tmp_path / "fit.rds").beta.equals(fit.beta)


def test_a_polars_enum_has_an_order_and_a_categorical_has_none(trial):
    visits = ["Week 2", "Week 10", "Month 6", "End"]
    data = pl.from_pandas(trial.assign(visit=np.array(visits)[trial["visit"] - 1]))
    as_enum, as_labels = (binomial(data.cast({"visit": kind})) for kind in (pl.Enum(visits), pl.Categorical))
    assert gm.marginal_means(as_enum, "visit").table["visit"].cat.ordered
    assert gm.marginal_means(as_labels, "visit").table["visit"].tolist() == ["End", "Month 6", "Week 2", "Week 10"]


def test_a_function_or_a_designs_family_that_we_lack_names_its_tool():
    with pytest.raises(AttributeError, match="lme4") as refused:
        gm.lmer("x ~ arm")
    assert refused.value.obj is None  # in which Python would look for "glmer"
    with pytest.raises(gm.DataError, match="use family='negative_binomial'"):
        gm.Design("counts", "nbinom2", (0, 0, 0, 0), 1)


@pytest.mark.parametrize(
    ("name", "remedy"), [("drop1", r"anova\(fit\)"), ("ranef", "random_effects"), ("predict", r"fit\.predict\(\)")]
)
def test_a_verb_of_lme4_names_ours(name, remedy):
    with pytest.raises(AttributeError, match=remedy):
        getattr(gm, name)


def _followed_for(exposure):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"id": np.arange(120) // 3, "y": rng.poisson(2, 120), "x": rng.normal(size=120), **exposure})


@pytest.mark.parametrize(
    ("name", "values"),
    [("t", np.arange(120) % 4 + 1), ("years", np.linspace(0.2, 1, 120)), ("t", np.linspace(5, 33, 120))],
)
def test_an_exposure_without_its_log_is_named(name, values):
    fit = gm.glmer(f"y ~ x + offset({name})", _followed_for({name: values}), family="poisson")
    assert any(f"Write offset(log({name}))" in text for text in fit.messages)


@pytest.mark.parametrize("offset", ["log(days)", "log_days", "shift", "years"])
def test_a_logged_exposure_is_not_doubted(offset):
    days = np.arange(120) % 5 + 2
    data = _followed_for({"days": days, "log_days": np.log(days), "shift": np.log(days), "years": np.log(days / 4)})
    assert not any("its log" in text for text in gm.glmer(f"y ~ x + offset({offset})", data, family="poisson").messages)


def test_a_fit_that_fails_still_gives_its_warnings():
    data = _followed_for({"days": np.linspace(100, 3000, 120)})
    with pytest.warns(gm.FitWarning, match="looks like an exposure"), pytest.raises(gm.FitError):
        gm.glmer("y ~ x + offset(days) + (1 | id)", data, family="poisson")
