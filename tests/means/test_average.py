import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import NUMBERS, assert_close
from trials import against_placebo, rates, responders, visit_trial, without_responses

import pylme4gm as gm


@pytest.fixture(scope="module")
def trial():
    return without_responses(visit_trial(subjects=80))


@pytest.fixture(scope="module")
def means(trial):
    return gm.trial_means(responders(trial), "arm", visit="visit")


@given(st.lists(st.lists(st.integers(0, 3), min_size=1, unique=True), min_size=1, max_size=3))
def test_an_average_s_contrast_is_the_average_of_the_contrasts(means, members):
    periods = dict(zip("ZAM", members, strict=False))
    table, by_visit = (against_placebo(result, "difference") for result in (gm.average(means, "visit", periods), means))
    assert table["visit"].tolist() == list(periods) and set(table["df"]) == {78}
    assert_close(table["estimate"], [by_visit["estimate"][visits].mean() for visits in members], atol=1e-12)
    weights = np.kron([1, -1], [np.isin(range(4), visits) / len(visits) for visits in members])
    assert_close(table["std_error"], np.sqrt(np.diag(weights @ means.vcov @ weights.T)))


def test_the_counts_and_the_title(trial, means):
    late = gm.average(means, "visit", {"late": [2, 3]})
    seen = trial.query("visit >= 2").dropna().groupby("arm")
    assert list(late.table) == list(means.table) and late.table["subjects"].tolist() == [40, 40]
    assert_close(
        late.table[["seen", "events", "n"]], np.column_stack([seen["id"].nunique(), seen["y"].sum(), seen.size()])
    )
    assert (
        "averaged over visit" in late.title and late.notes[-1] == "late is the equally weighted mean over visit 2, 3."
    )
    assert gm.average(means, "visit").table["visit"].tolist() == ["average"] * 2


def test_a_period_of_one_level_is_that_level(means):
    assert_close(gm.average(means, "visit", {"last": 3}).table[NUMBERS], means.table.query("visit == 3")[NUMBERS])


def test_with_complete_data_it_is_the_mean_without_visits():
    fit = rates(visit_trial(subjects=40), "count ~ arm + visit + x + (1 | id)")
    averaged = gm.average(gm.trial_means(fit, "arm", visit="visit"), "visit")
    pd.testing.assert_frame_equal(averaged.table.drop(columns="visit"), gm.trial_means(fit, "arm").table, rtol=1e-6)


def test_other_means_and_other_factors(binary_fit, trial):
    for compute in (gm.marginal_means, gm.conditional_means):
        averaged = gm.average(compute(binary_fit, ["visit", "arm"]), "visit")
        assert_close(
            averaged.table[["n", "observed", *NUMBERS]], compute(binary_fit, "arm").table[["n", "observed", *NUMBERS]]
        )
    three = gm.trial_means(
        responders(trial.assign(arm=trial["arm"].mask(trial["id"] % 4 == 1, "low"))), "arm", visit="visit"
    )
    pooled = gm.average(three, "arm", {"placebo": ["placebo"], "dosed": ["active", "low"]})
    weighted = gm.contrast(three, "arm", weights={"active": 0.5, "low": 0.5}, reference="placebo")
    assert_close(gm.contrast(pooled, "arm").table[[*NUMBERS, "df"]], weighted.table[[*NUMBERS, "df"]])


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ({"late": [3, 4]}, r"In periods\['late'\], 4 is not a level of 'visit'"),
        ({"late": [3, 3]}, "each once"),
        ({"late": []}, "one or more levels"),
        ([2, 3], "must map labels to lists"),
    ],
)
def test_bad_periods_are_named(means, periods, message):
    with pytest.raises(gm.DataError, match=message):
        gm.average(means, "visit", periods)


def test_a_group_that_lacks_a_level_is_named(trial):
    fit = responders(trial.query("arm == 'active' or visit < 3"), "y ~ arm + (1 | id)")
    with pytest.raises(gm.DataError, match="'placebo' has no mean at 'visit' '3'"):
        gm.average(gm.marginal_means(fit, ["arm", "visit"]), "visit")


@pytest.mark.parametrize("formula", ["count ~ arm * factor(visit) + (1 | id)", "count ~ arm + visit + (1 | id)"])
def test_a_visit_with_no_events_leaves_its_period_an_interval(formula):
    trial = visit_trial(subjects=40)
    trial["count"] = trial["count"].mask((trial["arm"] == "active") & (trial["visit"] == 3), 0)
    means = gm.trial_means(rates(trial, formula), "arm", visit="visit")
    by_subject = trial.groupby(["arm", "id"])["count"].mean().groupby("arm")
    assert_close(
        gm.average(means, "visit").table["std_error"], by_subject.sem() * np.sqrt(39 / 40 * 20 / 19), rtol=2e-3
    )
    assert gm.average(means, "visit", {"last": [3]}).table["std_error"].isna().tolist() == [True, False]
