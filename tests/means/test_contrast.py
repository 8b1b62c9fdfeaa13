import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import NUMBERS, assert_close, binomial, rscript

import pylme4gm as gm

Z = stats.norm.ppf(0.975)


def test_a_standardized_ratio_is_exp_beta_with_its_wald_interval(epil_fit):
    means = gm.marginal_means(epil_fit, ["trt", "period"], standardize="trt")
    table = gm.contrast(means, "trt", reference="placebo", measure="ratio").table
    beta, error, _, p = epil_fit.coefficients.loc["trtprogabide"]
    assert list(table) == ["period", "trt", "reference", *NUMBERS, "p_value"]
    assert table["period"].tolist() == [1, 2, 3, 4]
    expected = [np.exp(beta), np.exp(beta) * error, np.exp(beta - Z * error), np.exp(beta + Z * error), p]
    assert_close(table[[*NUMBERS, "p_value"]], [expected] * 4, rtol=1e-9)


@pytest.mark.parametrize("function", [gm.marginal_means, gm.conditional_means])
@pytest.mark.parametrize(
    ("measure", "scale"), [("difference", lambda m: m), ("ratio", np.log), ("odds_ratio", special.logit)]
)
def test_the_delta_method_with_the_full_covariance(binary_fit, function, measure, scale):
    means = function(binary_fit, "visit", level=0.9)
    table = gm.contrast(means, "visit", measure=measure).table
    assert list(zip(table["visit"], table["reference"], strict=True)) == [
        (2, 1),
        (3, 1),
        (4, 1),
        (3, 2),
        (4, 2),
        (4, 3),
    ]
    weights = np.eye(4)[table["visit"] - 1] - np.eye(4)[table["reference"] - 1]
    values = means.table["estimate"].to_numpy()
    gradient = weights * (scale(values + 1e-6) - scale(values - 1e-6)) / 2e-6
    centre, error = weights @ scale(values), np.sqrt(np.diag(gradient @ means.vcov @ gradient.T))
    expected = centre + np.outer(stats.norm.ppf([0.5, 0.05, 0.95]), error)
    assert_close(
        table[["estimate", "conf_low", "conf_high"]].T,
        expected if measure == "difference" else np.exp(expected),
    )
    assert_close(table["p_value"], 2 * stats.norm.sf(abs(centre / error)))


def test_adjustments_match_r(trial, tmp_path):
    means = gm.marginal_means(gm.glmer("count ~ site + (1 | id)", trial, family="poisson"), "site")
    raw, *adjusted = (
        gm.contrast(means, "site", adjust=name).table for name in (None, "holm", "bonferroni", "single-step")
    )
    weights = np.eye(6)[raw["site"].str[-1].astype(int)] - np.eye(6)[raw["reference"].str[-1].astype(int)]
    np.savetxt(tmp_path / "vcov.txt", weights @ means.vcov @ weights.T)
    np.savetxt(tmp_path / "z.txt", raw["estimate"] / raw["std_error"])
    printed = rscript(
        """z <- abs(scan("z.txt")); R <- cov2cor(unname(as.matrix(read.table("vcov.txt")))); set.seed(1)
        critical <- mvtnorm::qmvnorm(0.95, tail = "both.tails", corr = R)$quantile
        cat(p.adjust(2 * pnorm(-z), "holm"), p.adjust(2 * pnorm(-z), "bonferroni"),
            sapply(z, function(c) 1 - mvtnorm::pmvnorm(rep(-c, 15), rep(c, 15), corr = R)), rep(critical, 15))""",
        tmp_path,
    )
    holm, bonferroni, single, critical = np.array(printed.split(), dtype=float).reshape(4, 15)
    assert_close([adjusted[0]["p_value"], adjusted[1]["p_value"]], [holm, bonferroni], rtol=1e-5)
    assert_close(adjusted[2]["p_value"], single, rtol=0, atol=3e-3)
    margins = [(table["conf_high"] - table["estimate"]) / table["std_error"] for table in adjusted]
    assert_close(margins[:2], stats.norm.isf(0.025 / 15))
    assert_close(margins[2], critical, rtol=0, atol=0.015)
    pd.testing.assert_frame_equal(gm.contrast(means, "site", adjust="single-step").table, adjusted[2], check_exact=True)


def test_single_step_does_not_count_one_comparison_four_times(epil_fit):
    means = gm.marginal_means(epil_fit, ["trt", "period"], standardize="trt")
    assert_close(
        *(gm.contrast(means, "trt", measure="ratio", adjust=name).table.iloc[:, 3:] for name in ("single-step", None))
    )


def test_groups_with_the_same_prediction_are_not_tested(epil_fit):
    with pytest.warns(gm.FitWarning, match="2 comparisons have no interval"):
        table = gm.contrast(gm.marginal_means(epil_fit, "period"), "period", reference="1").table
    assert table["p_value"].isna().tolist() == [True, True, False]


def test_a_stratum_without_the_reference_is_reported(trial):
    fit = binomial(trial.query("not (visit == 4 and arm == 'control')"))
    with pytest.warns(gm.FitWarning, match="1 combinations"):
        assert len(gm.contrast(gm.marginal_means(fit, ["arm", "visit"]), "arm", reference="control").table) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factor": "x"}, "not one of the by="),
        ({"reference": "contrl"}, "Did you mean 'control'"),
        ({"measure": "odds_ratio"}, "binomial"),
        ({"measure": "risk"}, "measure='risk'"),
        ({"adjust": "tukey"}, "adjust='tukey'"),
    ],
)
def test_bad_arguments(count_fit, options, message):
    with pytest.raises(gm.DataError, match=message):
        gm.contrast(gm.marginal_means(count_fit, "arm"), **{"factor": "arm", **options})
