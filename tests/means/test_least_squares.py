import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import COUNT, NUMBERS, assert_close, binomial, make_trial, no_warning, rscript

import pylme4gm as gm
from pylme4gm import rbridge
from pylme4gm.validation import peers


@pytest.mark.parametrize("comparison", [peers.glimmix, peers.genmod])
def test_sas(comparison):
    checks = list(comparison())
    assert checks and [check for check in checks if not check.passed] == []


@pytest.mark.parametrize(
    "fit",
    [
        lambda trial: binomial(trial, "y ~ arm * factor(visit) + site + poly(x, 2) + (1 | id)"),
        lambda trial: gm.glmer_nb("count ~ arm * x + factor(visit) + offset(log(days)) + (1 | site/id)", trial),
        lambda trial: gm.glmer("count ~ arm * factor(visit) + log(days)", trial, family="poisson"),
    ],
)
def test_emmeans(trial, fit):
    model = fit(trial)
    checks = list(peers.emmeans(model, ["arm", "visit"], "", 30 if "offset" in model.formula else None))
    assert checks and [check for check in checks if not check.passed] == []


def test_its_contrast_is_the_subject_specific_ratio(binary_fit, trial):
    count_fit = gm.glmer_nb(COUNT, trial)
    for fit, measure, per in ((binary_fit, "odds_ratio", None), (count_fit, "ratio", 30)):
        found = gm.contrast(gm.ls_means(fit, "arm", per=per, covariance="sandwich"), "arm", measure=measure).table.iloc[
            0
        ]
        own = fit.coefficient_table("sandwich").loc["armdrug"]
        assert_close([np.log(found["estimate"]), found["p_value"]], own[["estimate", "p_value"]])
    assert_close(
        gm.ls_means(count_fit, "arm", per=30).table["estimate"][0],
        30 * np.exp(count_fit.beta @ [1, 0, trial["x"].mean()]),
    )
    with pytest.raises(gm.DataError, match="'site', which is not among the model's terms"):
        gm.ls_means(binary_fit, "site")


@pytest.mark.parametrize(
    ("offset", "name", "average"),
    [
        ("log(days)", "days", np.mean),
        ("log(days) + x / 10", "days", np.mean),
        ("log_days", "exp(log_days)", lambda days: np.exp(np.log(days).mean())),
    ],
)
def test_without_per_the_exposure_used_is_noted(trial, offset, name, average):
    data, used = trial.assign(log_days=np.log(trial["days"])), float(average(trial["days"]))
    fit = gm.glmer(f"count ~ arm + offset({offset})", data, family="poisson")
    means, given = gm.ls_means(fit, "arm"), gm.ls_means(fit, "arm", per=used)
    assert f"an exposure ({name}) of {used:.6g}," in " ".join(means.notes)
    assert "exposure" not in " ".join(given.notes)
    assert_close(means.table[NUMBERS], given.table[NUMBERS])


def covariates():
    """Sites are nested in regions of unequal size, and so are wards, whose labels are used again in each region."""
    trial = make_trial(subjects=72)
    site = trial["site"].str[-1].astype(int)
    trial = trial.assign(male=(trial["id"] % 5 == 0) * 1, region=np.where(site < 2, "north", "south"))
    return trial.assign(
        ward=np.where(site < 2, site, site - 2).astype(str),
        dose=np.where(trial["id"] % 7 < 2, 10, 40),
        smoker=trial["id"] % 3 == 0,
        clinic=trial["arm"] + np.where(trial["arm"] == "drug", site, site % 2).astype(str),
        week=4 * trial["visit"],
    )


def assert_equals_emmeans(fit, by, per=None):
    expected = rbridge.call("by_emmeans", model=fit.to_r(), by=by, offset=None if per is None else np.log(per))
    assert_close(gm.ls_means(fit, by, per=per).table[NUMBERS], expected["means"], rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "by"),
    [
        ("arm * male + x + (1 | id)", ["arm"]),
        ("arm * male", ["arm", "male"]),
        ("arm + log(dose) + smoker + scale(male)", ["arm"]),
        ("arm * ns(x, 3) + scale(days) + I(visit^2)", ["arm"]),
        ("arm + bs(x, 4) + poly(days, 2) + sqrt(visit)", ["arm"]),
        ("arm + x + x:I(x > 0.5)", ["arm"]),
        ("factor(visit) + arm + arm:I(visit > 1)", ["arm"]),
        ("arm + region + site + (1 | id)", ["arm"]),
        ("arm + region / site", ["region"]),
        ("arm + region / ward", ["arm"]),
        ("arm * region + site + male", ["arm"]),
        ("arm + clinic + factor(visit)", ["arm", "visit"]),
        ("arm + factor(visit) + week", ["arm"]),
        ("arm + x + offset(log(dose))", ["arm"]),
        ("arm + (0 + male | id)", ["arm"]),
    ],
)
def test_each_kind_of_term_is_set_as_in_emmeans(terms, by):
    fit = gm.glmer(f"count ~ {terms}", covariates(), family="poisson")
    assert_equals_emmeans(fit, by)


MADE = ["male", "cut(x, c(-Inf, 1, Inf))", "cut(x, 3)", "I(x > 1)", "factor(days > 40)", "ifelse(x > 1, 'a', 'b')"]


@pytest.fixture(scope="module")
def fitted_in_r(tmp_path_factory):
    """For each term, emmeans on glmer's fit with the term as a column, and a glm with the term in its formula."""
    folder = tmp_path_factory.mktemp("emmeans")
    covariates().to_csv(folder / "trial.csv", index=False)
    script = "".join(
        f"""d$term <- with(d, {term})
        report(lme4::glmer(y ~ arm + term + (1 | id), d, binomial, nAGQ = 25))
        report(glm(y ~ arm + term, binomial, d))
        saveRDS(glm(y ~ arm + {term}, binomial, d), "{k}.rds")
        """
        for k, term in enumerate(MADE)
    )
    start = """d <- read.csv("trial.csv")
        report <- function(m) cat(unlist(summary(emmeans::emmeans(m, "arm", type = "response"))[2:3]), "\\n")
        """
    return folder, np.array(rscript(start + script, folder).split(), float).reshape(len(MADE), 2, 2, 2)


@pytest.mark.parametrize("k", range(len(MADE)), ids=MADE)
def test_a_factor_made_in_the_formula_is_weighted_as_a_column_is(fitted_in_r, k):
    folder, expected = fitted_in_r
    fits = binomial(covariates(), f"y ~ arm + {MADE[k]} + (1 | id)"), gm.read_rds(folder / f"{k}.rds")
    for fit, figures in zip(fits, expected[k], strict=True):
        assert_close(gm.ls_means(fit, "arm").table[["estimate", "std_error"]].T, figures, rtol=0, atol=2e-4)


def test_a_nested_by_column_has_only_the_combinations_that_exist():
    trial = covariates()
    fit = gm.glmer("count ~ region + site", trial, family="poisson")
    for by in ("site", ["region", "site"]):
        table = gm.ls_means(fit, by).table
        assert_close(table["estimate"], trial.groupby("site")["count"].mean())
        assert_close(table["observed"], table["estimate"])
    assert "site (within 'region')" in " ".join(gm.ls_means(fit, "region").notes)


@pytest.mark.parametrize("terms", ["arm * factor(visit)", "factor(visit) / arm"])
def test_a_mean_over_an_empty_cell_is_not_estimated(terms):
    trial = covariates().query("arm == 'control' or visit < 4")
    with pytest.warns(gm.FitWarning, match="do not determine the mean of 'drug'"):
        table = gm.ls_means(gm.glmer(f"count ~ {terms}", trial, family="poisson"), "arm").table
    by_visit = trial.query("arm == 'control'").groupby("visit")["count"].mean()
    assert_close(table["estimate"], [np.exp(np.log(by_visit).mean()), np.nan])


def test_per_only_rescales_where_the_exposure_is_a_covariate_too():
    fit = gm.glmer("count ~ arm * log(days) + offset(log(days))", covariates(), family="poisson")
    assert_equals_emmeans(fit, ["arm"], per=365)
    daily, yearly = (gm.ls_means(fit, "arm", per=per).table[NUMBERS] for per in (1, 365))
    assert_close(365 * daily, yearly)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([(0, 1), (2, 1), (False, True), ("m", "f")]), st.floats(0.01, 100))
def test_notation_moves_no_mean(seed, sexes, unit):
    def means(trial):
        formula = "count ~ arm * male + region + site + cut(x, 3) + offset(log(days))"
        return gm.ls_means(gm.glmer(formula, trial, family="poisson"), "arm").table[NUMBERS]

    trial = covariates()
    other = trial.assign(male=np.array(sexes)[trial["male"]], days=trial["days"] * unit, site=trial["site"].str[::-1])
    unseen = other.head(9).assign(count=np.nan, site="closed", days=1000 * unit)
    assert_close(means(pd.concat([other, unseen], ignore_index=True).sample(frac=1, random_state=seed)), means(trial))


def test_a_by_column_of_a_random_term_alone_is_said_to_have_no_effect():
    fit = gm.glmer("count ~ arm + (0 + male | id)", covariates(), family="poisson")
    with pytest.warns(gm.FitWarning, match="'male', which is in no fixed term"):
        gm.ls_means(fit, "male")
    with no_warning("no fixed term"):
        gm.ls_means(fit, "arm")


def test_the_joint_test_is_on_the_link_scale(binary_fit):
    test = gm.joint_test(gm.ls_means(binary_fit, "arm"), "arm")
    assert_close(test["statistic"], [binary_fit.coefficients.loc["armdrug", "z_value"] ** 2])
