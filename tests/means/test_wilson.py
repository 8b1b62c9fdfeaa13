"""An arm with no responders, or only responders."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_close
from trials import against_placebo, responders, visit_trial

import pylme4gm as gm
from pylme4gm.means.uncertainty.wilson import Newcombe, wilson_limits

Z = stats.norm.isf(0.025)
# Newcombe (1998), Statistics in Medicine 17:873, method 10: two arms' responders and subjects, and the limits.
PUBLISHED = [
    (56, 70, 48, 80, 0.0524, 0.3339),
    (9, 10, 3, 10, 0.1705, 0.8090),
    (5, 56, 0, 29, -0.0381, 0.1926),
    (0, 10, 0, 20, -0.1611, 0.2775),
    (10, 10, 0, 20, 0.6791, 1.0),
]


def two_arms(events, subjects, placebo_events, placebo_subjects):
    y = np.append(np.arange(subjects) < events, np.arange(placebo_subjects) < placebo_events) * 1.0
    return pd.DataFrame(
        {"arm": ["active"] * subjects + ["placebo"] * placebo_subjects, "y": y, "x": np.sin(np.arange(len(y)))}
    )


@pytest.mark.parametrize("case", PUBLISHED)
def test_newcombe_s_limits_are_the_published_ones(case):
    subjects = np.array(case[1:4:2])
    assert_close(Newcombe(np.array([1, -1]), case[0:4:2] / subjects, subjects).limits(Z), case[4:], atol=5e-5)


@given(st.integers(1, 300), st.floats(0, 1))
def test_wilson_s_limits_are_scipy_s(subjects, share):
    events = round(share * subjects)
    expected = stats.binomtest(events, subjects).proportion_ci(method="wilson")
    assert_close(wilson_limits(np.array(events / subjects), subjects, Z), expected, atol=1e-12)


@pytest.mark.parametrize("case", [PUBLISHED[2], PUBLISHED[4]])
def test_a_trial_gets_them(case):
    with pytest.warns(gm.FitWarning, match="Wilson's.*Newcombe's"):
        means = gm.trial_means(responders(two_arms(*case[:4]), "y ~ arm"), "arm")
    upper = {29: 0.1170, 20: 0.1611}[case[3]]
    assert_close(means.table.iloc[1][["estimate", "conf_low", "conf_high"]], [0, 0, upper], atol=5e-5)
    difference = against_placebo(means, "difference").iloc[0]
    assert_close(difference[["conf_low", "conf_high"]], case[4:], atol=5e-5)
    at_limit = against_placebo(means, "difference", margin=difference["conf_low"], alternative="greater")
    assert at_limit["p_value"][0] == pytest.approx(0.025, abs=1e-6)
    assert against_placebo(means, "ratio")["p_value"].isna().all()


def test_they_hold_with_a_covariate_under_non_responder_imputation():
    trial = two_arms(5, 56, 0, 29)
    means = gm.trial_means(
        responders(trial.assign(y=trial["y"].mask(trial.index > 80)), "y ~ arm + x"), "arm", missing="no_event"
    )
    assert_close(means.table.iloc[1][["estimate", "conf_high"]], [0, 0.1170], atol=5e-5)


def test_with_unseen_responses_or_clusters_there_is_no_interval():
    trial = two_arms(5, 56, 0, 29).assign(site=lambda rows: rows.index // 4)
    for data, options, words in (
        (trial.assign(y=trial["y"].mask(trial.index > 80)), {}, "others were not seen"),
        (trial, {"cluster": "site"}, "share clusters"),
    ):
        with pytest.warns(gm.FitWarning, match=words):
            means = gm.trial_means(responders(data, "y ~ arm"), "arm", **options)
        assert np.isnan(means.table["conf_high"][1]) and against_placebo(means, "difference")["p_value"].isna().all()


def test_one_such_visit_among_others():
    trial = visit_trial(subjects=60)
    trial["y"] = trial["y"].mask((trial["arm"] == "placebo") & (trial["visit"] == 0), 0)
    means = gm.trial_means(responders(trial, "y ~ arm + visit + x + (1 | id)"), "arm", visit="visit")
    assert means.table["estimate"][4] == 0
    plain = against_placebo(means, "difference")
    assert_close(
        against_placebo(means, "difference", adjust="bonferroni")["p_value"], np.minimum(4 * plain["p_value"], 1)
    )
    assert (against_placebo(means, "difference", adjust="single-step")["conf_low"] < plain["conf_low"]).all()
    assert gm.average(means, "visit").table["std_error"].notna().all()
    first = gm.average(means, "visit", {"first": [0]})
    assert_close(against_placebo(first, "difference")[["conf_low", "conf_high"]], plain[["conf_low", "conf_high"]][:1])
