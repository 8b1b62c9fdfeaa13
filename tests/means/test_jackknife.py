"""The jackknife, t intervals, and the tests that carry their degrees of freedom."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import NUMBERS, assert_close, binomial, make_trial, no_warning, rscript

import pylme4gm as gm
from pylme4gm.likelihood.estimation import delete_one


@pytest.fixture(scope="module")
def means():
    """Three arms of four clusters each, at two visits."""
    trial = make_trial(subjects=12, visits=12).assign(arm=lambda d: d["id"] % 3, visit=lambda d: d["visit"] % 2)
    fit = gm.glmer("count ~ factor(arm) * visit + x + (1 | id)", trial, family="poisson")
    return gm.marginal_means(fit, ["arm", "visit"], standardize="arm", covariance="jackknife")


@pytest.mark.parametrize(
    ("formula", "unit", "df"),
    [("y ~ arm + x + (1 | id)", "id", 5), ("count ~ arm + x + (1 | site/id)", "site", 5), ("y ~ arm + x", "row", 17)],
)
def test_the_jackknife_is_that_of_refitting_by_hand(formula, unit, df):
    trial = make_trial(subjects={"id": 12, "site": 36, "row": 36}[unit], visits={"id": 12, "site": 3, "row": 1}[unit])
    trial["row"] = trial.index

    def estimates(data, **options):
        fit = gm.glmer_nb(formula, data) if "count" in formula else binomial(data, formula)
        return gm.marginal_means(fit, "arm", standardize="arm", **options)

    found, labels = estimates(trial, covariance="jackknife"), trial[unit].unique()
    replicates = np.array([estimates(trial[trial[unit] != label]).table["estimate"] for label in labels])
    assert_close(found.vcov, np.cov(replicates.T) * (len(labels) - 1) ** 2 / len(labels), rtol=0.01, atol=1e-5)
    assert list(found.table)[-1] == "df" and found.table["df"].tolist() == [df, df]


@pytest.mark.parametrize("options", [{}, {"nagq": 1}])
def test_single_steps_are_within_three_percent_of_refits(monkeypatch, options):
    def errors():
        fit = gm.glmer_nb("count ~ arm + x + (1 | id)", make_trial(subjects=56, sigma=2), **options)
        return gm.marginal_means(fit, "arm", standardize="arm", covariance="jackknife").table["std_error"]

    stepped = errors()
    monkeypatch.setattr(delete_one, "REFIT_ALL", 1000)
    assert_close(stepped, errors(), rtol=0.03)


def test_a_refit_that_fails_is_reported(monkeypatch):
    monkeypatch.setattr(delete_one, "_TOLERANCE", 0)
    monkeypatch.setattr("pylme4gm.likelihood.estimation.newton._ITERATIONS", 3)
    with pytest.warns(gm.FitWarning, match="refit did not converge without '1', '2'"):
        gm.marginal_means(binomial(make_trial(subjects=6, visits=20)), "arm", covariance="jackknife")


def test_other_covariances_warn_below_thirty_units(binary_fit):
    with pytest.warns(gm.FitWarning, match="only 29 levels of id.*covariance='jackknife'"):
        assert "df" not in gm.marginal_means(binomial(make_trial(subjects=29)), "arm").table
    with no_warning("only"):
        gm.marginal_means(binomial(make_trial(subjects=30)), "arm")


@given(st.sampled_from(["difference", "ratio"]), st.sampled_from(["two-sided", "greater", "less"]), st.floats(0.2, 3))
def test_margins_and_sides_change_the_p_value_alone(means, measure, alternative, margin):
    plain = gm.contrast(means, "arm", reference=0, measure=measure).table
    table = gm.contrast(means, "arm", reference=0, measure=measure, margin=margin, alternative=alternative).table
    assert table[NUMBERS].equals(plain[NUMBERS]) and list(table)[-1] == "df" and set(table["df"]) == {6}
    scale = np.log if measure == "ratio" else np.asarray
    error = table["std_error"] / (table["estimate"] if measure == "ratio" else 1)
    t = (scale(table["estimate"]) - scale(margin)) / error
    expected = {"two-sided": 2 * stats.t.sf(abs(t), 6), "greater": stats.t.sf(t, 6), "less": stats.t.cdf(t, 6)}
    assert_close(table["p_value"], expected[alternative])
    assert_close(scale(table["conf_high"]) - scale(table["estimate"]), stats.t.ppf(0.975, 6) * error)


def test_adjustments_use_t(means, tmp_path):
    plain, weights = gm.contrast(means, "arm", reference=0).table, np.zeros((4, 6))
    for row, (visit, arm) in enumerate(zip(plain["visit"], plain["arm"], strict=True)):
        weights[row, [2 * arm + visit, visit]] = 1, -1
    np.savetxt(tmp_path / "vcov", weights @ means.vcov @ weights.T)
    np.savetxt(tmp_path / "t", plain["estimate"] / plain["std_error"])
    printed = rscript(
        """r <- cov2cor(as.matrix(read.table("vcov"))); dimnames(r) <- NULL; t <- scan("t", quiet = TRUE); set.seed(1)
        beyond <- function(low, high) 1 - mvtnorm::pmvt(rep(low, 4), rep(high, 4), df = 6, corr = r, abseps = 1e-4)
        cat(mapply(beyond, -abs(t), abs(t)), mapply(beyond, -Inf, t), p.adjust(pt(t, 6), "holm"))""",
        tmp_path,
    )
    asked = [("single-step", "two-sided"), ("single-step", "greater"), ("holm", "less")]
    ours = [
        gm.contrast(means, "arm", reference=0, adjust=adjust, alternative=side).table["p_value"]
        for adjust, side in asked
    ]
    assert_close(np.ravel(ours), printed.split(), rtol=0, atol=0.003)
    wide = gm.contrast(means, "arm", reference=0, adjust="bonferroni").table
    assert_close(wide["conf_high"] - wide["estimate"], stats.t.isf(0.025 / 4, 6) * plain["std_error"])


def test_weights(means):
    pairs = gm.contrast(means, "arm", reference=0).table
    pooled = gm.contrast(means, "arm", weights={1: 0.5, 2: 0.5, 0: -1}).table
    assert_close(pooled["estimate"], pairs.groupby("visit")["estimate"].mean())
    assert pooled[["arm", "reference", "df"]].iloc[0].tolist() == ["0.5 1 + 0.5 2", "0", 9]
    assert pooled.equals(gm.contrast(means, "arm", weights={1: 0.5, 2: 0.5}, reference=0).table)
    assert_close(
        gm.contrast(means, "arm", weights={0: -1, 1: 0, 2: 1}).table[NUMBERS], pairs[pairs["arm"] == 2][NUMBERS]
    )
    with pytest.warns(gm.FitWarning, match="sum to 2"):
        gm.contrast(means, "arm", weights={1: 1, 2: 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {3: 1}}, "3 is not a level"),
        ({"weights": [1, -1]}, "must map levels"),
        ({"weights": {1: 0}}, "all zero"),
        ({"margin": 0, "measure": "ratio"}, "margin=0 must be a number above 0"),
        ({"alternative": "larger"}, "alternative='larger'"),
    ],
)
def test_bad_contrasts(means, options, message):
    with pytest.raises(gm.DataError, match=message):
        gm.contrast(means, "arm", **options)


def test_the_joint_test(means, binary_fit):
    values = means.table["estimate"].to_numpy()
    by_arm = np.array([[-1, 1, 0], [-1, 0, 1]])
    for table, rows in (
        (gm.joint_test(means, "arm"), np.eye(2)),
        (gm.joint_test(means, "arm", interaction=True), [[-1, 1]]),
    ):
        for (_, found), row in zip(table.iterrows(), rows, strict=True):
            weights = np.kron(by_arm, row)
            wald = values @ weights.T @ np.linalg.solve(weights @ means.vcov @ weights.T, weights @ values)
            assert_close(found[["statistic", "num_df", "p_value", "df"]], [wald / 2, 2, stats.f.sf(wald / 2, 2, 9), 9])
    two = gm.marginal_means(binary_fit, "arm")
    assert_close(gm.joint_test(two, "arm")["p_value"], gm.contrast(two, "arm").table["p_value"])
    with pytest.raises(gm.DataError, match="interaction=True needs"):
        gm.joint_test(two, "arm", interaction=True)


def test_a_contrast_of_conditional_means_is_no_treatment_test(binary_fit):
    with pytest.warns(gm.FitWarning, match=r"these very subjects.*marginal_means\(fit, by, standardize='arm'\)"):
        assert gm.contrast(gm.conditional_means(binary_fit, "arm"), "arm").table["p_value"].notna().all()


def test_a_random_effect_that_is_not_normal_is_reported():
    for effects, check in (
        ("gamma", pytest.warns(gm.FitWarning, match="above the observed.*trial_means")),
        ("normal", no_warning("normal")),
    ):
        design = gm.Design("any", "poisson", (1.5, 0.3, -0.4, 0), 1.3, visits=4, subjects=600, effects=effects)
        fit = gm.glmer("y ~ treat + x + (1 | id)", gm.simulate_trial(design, rng=0), family="poisson")
        with check:
            gm.marginal_means(fit, "treat")
