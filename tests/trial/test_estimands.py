"""Reasons for leaving, subgroups and the sequential estimator."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import trial_program
from hypothesis import given, settings
from hypothesis import strategies as st
from support import NUMBERS, assert_close, assert_matches, no_warning
from trials import against_placebo, rates, responders, visit_trial, without_responses

import pylme4gm as gm
from pylme4gm.trial import estimate

BY_REASON = {"Adverse Event": "jump_to_reference", "Lack of Efficacy": "copy_reference", "Death": "no_event"}
SHARED = {"visit": "visit", "reference": "placebo"}


@cache
def small_trial():
    """With gaps, short rows, a subject who was never seen, and placebo as the first arm."""
    trial = without_responses(visit_trial(subjects=72))
    unseen = (trial["id"] == 5) | ((trial["id"] % 11 == 0) & (trial["visit"] == 1))
    trial = trial.assign(
        y=trial["y"].mask(unseen), count=trial["count"].mask(unseen), days=np.minimum(trial["days"], 26)
    )
    reasons = np.array([*BY_REASON, "Moved", None], dtype=object)[trial["id"] % 5]
    sex = np.array(["F", "M"])[trial["id"] // 2 % 2]
    arm = pd.Categorical(trial["arm"], ["placebo", "active"])
    return trial.assign(reason=reasons, sex=sex, shift=trial["id"] % 3 / 4, arm=arm, site=trial["id"] // 6)


@cache
def small_fit(is_count=False):
    if is_count:
        return rates(small_trial(), "count ~ arm + visit + x + offset(log(days)) + (1 | id)")
    return responders(small_trial(), "y ~ arm + visit + x + (1 | id)")


def program_data(is_count, scenarios, shifted, by_sex):
    trial, subjects = small_trial(), small_trial().groupby("id").head(1)
    return trial_program.Data(
        is_count,
        trial["count" if is_count else "y"].to_numpy().reshape(-1, 4),
        (trial["days"] / 26).to_numpy().reshape(-1, 4) if is_count else np.ones((len(subjects), 4)),
        subjects["arm"].cat.codes.to_numpy(),
        subjects["x"].to_numpy(),
        np.array([scenarios.get(reason, "at_random") for reason in subjects["reason"]]),
        subjects["shift"].to_numpy() * shifted,
        (subjects["sex"] == "M").to_numpy() * by_sex,
    )


def assert_as_the_program(means, expected):
    estimates, vcov = expected
    assert_matches(means.table, np.column_stack([estimates, np.sqrt(np.diag(vcov))]), rtol=0.03)
    pair = np.kron([-1, 1], np.eye(len(estimates) // 2))
    differences = np.column_stack([pair @ estimates, np.sqrt(np.diag(pair @ vcov @ pair.T))])
    assert_matches(against_placebo(means, "difference"), differences, rtol=0.03)


@pytest.mark.parametrize(("is_count", "by"), [(False, None), (True, "sex")])
def test_by_reason_against_a_program_with_the_exact_jackknife(is_count, by):
    scenarios = {reason: name for reason, name in BY_REASON.items() if not is_count or name != "no_event"}
    options = {"planned": 26} if is_count else {}
    means = gm.trial_means(
        small_fit(is_count), "arm", by=by, reason="reason", missing=scenarios, delta="shift", **SHARED, **options
    )
    assert_as_the_program(means, trial_program.jackknife(program_data(is_count, scenarios, True, bool(by))))


@pytest.mark.parametrize(
    ("is_count", "by", "cluster"), [(False, None, None), (True, "sex", None), (False, None, "site")]
)
def test_sequential_against_a_program_with_the_exact_jackknife(is_count, by, cluster):
    options = {"planned": 26} if is_count else {}
    means = gm.trial_means(
        small_fit(is_count), "arm", visit="visit", by=by, cluster=cluster, estimator="sequential", **options
    )
    unit = np.arange(72) // 6 if cluster else None
    assert_as_the_program(means, trial_program.jackknife(program_data(is_count, {}, False, bool(by)), True, unit))
    assert "missing at random, by sequential regression" in means.title


@pytest.mark.parametrize("scenario", ["at_random", *BY_REASON.values()])
def test_one_scenario_for_every_reason_is_that_scenario(scenario):
    fit = responders(small_trial().fillna({"reason": "Other"}), "y ~ arm + visit + x + (1 | id)")
    mapping = dict.fromkeys([*BY_REASON, "Moved", "Other"], scenario)
    mapped, plain = (
        gm.trial_means(fit, "arm", **SHARED, **more)
        for more in ({"missing": mapping, "reason": "reason"}, {"missing": scenario})
    )
    pd.testing.assert_frame_equal(mapped.table, plain.table)
    assert mapped.title == plain.title


def test_the_notes_count_every_reason():
    trial, means = small_trial(), gm.trial_means(small_fit(), "arm", reason="reason", missing=BY_REASON, **SHARED)
    assert "jump to reference and copy reference and missing as no event by reason" in means.title
    counts = [int(note.split("): ")[1].split()[0]) for note in means.notes if note.startswith("reason ")]
    assert counts == [15, 14, 15, 14, 14] and sum(counts) == trial["id"].nunique()
    rows = trial[(trial["reason"] == "Moved") & trial["y"].isna() & (trial["arm"] == "active")]
    assert any(note.startswith("reason 'Moved'") and f"({len(rows)} rows) in active" in note for note in means.notes)


def test_columns_of_subjects_may_come_from_the_population():
    trial, names = small_trial(), ["reason", "sex", "shift"]
    fit = responders(trial.drop(columns=names).dropna(), "y ~ arm + visit + x + (1 | id)")
    population = trial.groupby("id").head(1)[["id", "arm", "x", *names]].iloc[::-1]
    options = {"reason": "reason", "missing": BY_REASON, "delta": "shift", "by": "sex", **SHARED}
    lent = gm.trial_means(fit, "arm", population=population, **options).table
    pd.testing.assert_frame_equal(lent, gm.trial_means(small_fit(), "arm", **options).table, rtol=1e-5)


def test_a_column_that_is_constant_in_each_arm_is_a_delta_by_arm():
    fit = responders(
        small_trial().assign(shift=lambda rows: -1.0 * (rows["arm"] == "active")), "y ~ arm + visit + x + (1 | id)"
    )
    by_column, by_arm = (gm.trial_means(fit, "arm", visit="visit", delta=delta) for delta in ("shift", {"active": -1}))
    pd.testing.assert_frame_equal(by_column.table, by_arm.table)
    assert "delta by shift" in by_column.title


def test_the_tipping_point_by_reason():
    options = {"reason": "reason", "missing": BY_REASON, **SHARED}
    point = gm.tipping_point(small_fit(), "arm", margin=-0.15, deltas=[0], **options)
    means = gm.trial_means(small_fit(), "arm", delta={"active": point.delta}, **options)
    assert against_placebo(means, "difference", margin=-0.15)["p_value"][3] == pytest.approx(0.05, abs=1e-5)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([["male"], ["male", "site"]]))
def test_subgroup_means_with_complete_data_and_no_covariate_are_the_observed_means(seed, by):
    trial = visit_trial(seed, subjects=48).assign(
        site=lambda rows: rows["id"] // 24, male=lambda rows: rows["id"] // 2 % 2
    )
    table = gm.trial_means(rates(trial, "count ~ arm + visit + (1 | id)"), "arm", visit="visit", by=by).table
    cells = trial.groupby(["arm", "visit", *by])["count"]
    assert table[["arm", "visit", *by]].to_numpy().tolist() == [list(key) for key in cells.groups]
    assert_close(table["estimate"], cells.mean())
    assert_close(table["df"], cells.size() - 1)
    known = table["std_error"].notna().to_numpy()
    assert_close(
        table["std_error"][known],
        (cells.sem() * np.sqrt(47 / 48 * cells.size() / (cells.size() - 1)))[known],
        rtol=2e-3,
    )


def test_the_interaction_is_tested_at_each_visit():
    means = gm.trial_means(small_fit(), "arm", visit="visit", by="sex")
    test = gm.joint_test(means, "arm", interaction=True)
    assert test["visit"].tolist() == [0, 1, 2, 3] and set(test["num_df"]) == {1} and set(test["df"]) == {68}
    weights = np.kron(np.kron([-1, 1], np.eye(4)), [-1, 1])
    assert_close(
        test["statistic"], (weights @ means.table["estimate"]) ** 2 / np.diag(weights @ means.vcov @ weights.T)
    )
    assert_close(gm.joint_test(means, "sex", interaction=True)["p_value"], test["p_value"])


def test_subgroups_keep_their_order():
    trial = small_trial().assign(
        age=lambda rows: np.array(["<65", "65-80", ">80"])[rows["id"] % 3], ageN=lambda rows: rows["id"] % 3
    )
    table = gm.trial_means(responders(trial, "y ~ arm + (1 | id)"), "arm", by="age").table
    assert table["age"].tolist() == ["<65", "65-80", ">80"] * 2


def test_no_subject_disappears_uncounted():
    trial = small_trial()
    fit = responders(
        trial.assign(sex=trial["sex"].mask(trial["id"] < 2).mask(trial["id"].isin([3, 7, 9]), "X")),
        "y ~ arm + visit + (1 | id)",
    )
    with pytest.warns(gm.FitWarning) as heard:
        means = gm.trial_means(fit, "arm", visit="visit", by="sex")
    said = " ".join(str(warning.message) for warning in heard)
    assert "2 subjects have no value of 'sex'" in said and "no subgroup: '0', '1'" in said
    assert "nobody in an arm, so there is no mean for 'placebo / X' of 'arm' and 'sex'" in said
    last = means.table.query("visit == 3")
    assert last["subjects"].sum() == 70 and last["estimate"].isna().tolist() == [
        False,
        False,
        True,
        False,
        False,
        False,
    ]
    assert against_placebo(means, "difference")["p_value"].isna().sum() == 4


def test_with_no_dropout_sequential_is_the_default():
    trial = visit_trial(subjects=60)
    fit = responders(trial.assign(y=trial["y"].mask((trial["visit"] == 1) & (trial["id"] < 9))))
    with pytest.warns(gm.FitWarning, match="'sequential' has no effect"):
        sequential = gm.trial_means(fit, "arm", visit="visit", estimator="sequential")
    pd.testing.assert_frame_equal(sequential.table, gm.trial_means(fit, "arm", visit="visit").table)
    assert "sequential" not in sequential.title


def test_with_two_visits_and_no_covariate_sequential_is_the_mean_by_first_response():
    trial = without_responses(visit_trial()).query("visit < 2")
    means = gm.trial_means(
        responders(trial, "y ~ arm * visit + (1 | id)"), "arm", visit="visit", estimator="sequential"
    )
    wide = trial.pivot(index=["arm", "id"], columns="visit", values="y")
    expected = wide.groupby(["arm", 0])[1].transform("mean").groupby("arm").mean()
    assert_close(means.table.query("visit == 1")["estimate"], expected)


def test_too_few_stayers_keep_the_posterior_mean():
    trial = without_responses(visit_trial(subjects=60))
    trial = trial.assign(y=trial["y"].mask((trial["visit"] == 3) & (trial["id"] > 15)))
    notes = gm.trial_means(
        responders(trial, "y ~ arm + visit + (1 | id)"), "arm", visit="visit", estimator="sequential"
    ).notes
    assert "by sequential regression" in notes[-2] and "by the posterior mean" in notes[-1]


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1, 1 / 365.25]), st.booleans())
def test_notation_moves_none_of_them(shuffle, unit, absent):
    def ratios(fit, unit, **more):
        shared = {"visit": "visit", "by": "sex", "planned": 26 * unit, **more}
        by_reason = {"reason": "reason", "missing": {"Moved": "copy_reference"}, "reference": "placebo"}
        means = [
            gm.trial_means(fit, "arm", **shared, **options) for options in ({"estimator": "sequential"}, by_reason)
        ]
        return [against_placebo(result)[[*NUMBERS, "p_value"]] for result in (*means, gm.average(means[0], "visit"))]

    trial = small_trial().assign(days=lambda rows: rows["days"] * unit).sample(frac=1, random_state=shuffle)
    fit = rates(trial.dropna(subset="count") if absent else trial, small_fit(True).formula)
    population = trial.groupby("id").head(1)[["id", "arm", "x", "sex", "reason"]]
    assert_close(
        pd.concat(ratios(fit, unit, per=7, population=population)), pd.concat(ratios(small_fit(True), 1)), rtol=2e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": BY_REASON}, "give their column in reason="),
        (
            {"missing": {"Adverse Evnt": "no_event"}, "reason": "reason"},
            "no subject has the reason 'Adverse Evnt'.*Did you mean",
        ),
        ({"missing": {"Moved": "jump"}, "reason": "reason"}, r"missing\['Moved'\]='jump' is not one of"),
        ({"missing": BY_REASON, "reason": "reason", "reference": None}, "needs reference="),
        ({"reason": "days"}, "reason= needs one value for each subject, but 'days' changes within subject"),
        ({"by": "days"}, "by= needs one value for each subject, but 'days' changes within subject"),
        ({"by": ["sex", "arm"]}, "'arm', which is the arm"),
        ({"delta": "sex"}, "In delta='sex', the value='F' must be a number"),
        ({"estimator": "sequential", "missing": "copy_reference"}, "only the default missing="),
        ({"estimator": "sequential", "visit": None}, "give their column in visit="),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gm.DataError, match=message):
        gm.trial_means(small_fit(), "arm", **{**SHARED, **options})


def test_a_dropout_with_no_shift_is_named():
    fit = responders(small_trial().assign(shift=lambda rows: rows["shift"].mask(rows["id"] == 5)), "y ~ arm + (1 | id)")
    with pytest.raises(gm.DataError, match="no value for subjects who left: '5'"):
        gm.trial_means(fit, "arm", visit="visit", delta="shift")


def test_the_interaction_is_tested_among_the_subgroups_that_can_be():
    trial = small_trial()
    fit = responders(
        trial.assign(sex=trial["sex"].mask(trial["id"].isin([3, 7, 9]), "X")), "y ~ arm + visit + (1 | id)"
    )
    means = gm.average(gm.trial_means(fit, "arm", visit="visit", by="sex"), "visit")
    with pytest.warns(gm.FitWarning, match="leaves out each subgroup.*placebo / average / X"):
        test = gm.joint_test(means, "arm", interaction=True)
    weights, known = np.array([1, -1, -1, 1]), np.flatnonzero(means.table["sex"] != "X")
    expected = (weights @ means.table["estimate"][known]) ** 2 / (weights @ means.vcov[np.ix_(known, known)] @ weights)
    assert_close(test[["statistic", "num_df"]], [[expected, 1]])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ arm * visit + x + (1 | id)",
        "cbind(pmin(count, 3), 3 - pmin(count, 3)) ~ arm + visit + x + (1 | site/id)",
        "count ~ arm + visit + x + offset(log(days)) + (1 | id)",
    ],
)
def test_a_large_trial_s_sequential_jackknife_may_follow_the_tangent(formula, monkeypatch):
    """With three arms; for binary, grouped and nested, and negative binomial data."""
    trial = without_responses(visit_trial(subjects=300)).assign(site=lambda rows: rows["id"] // 3)
    trial["arm"] = trial["arm"].mask(trial["id"] % 3 == 0, "low")
    fit = gm.glmer_nb(formula, trial, size=5) if "offset" in formula else responders(trial, formula)
    tangent = gm.trial_means(fit, "arm", visit="visit", estimator="sequential").table
    monkeypatch.setattr(estimate, "FEW_SUBJECTS", 1000)
    assert_close(
        tangent[NUMBERS], gm.trial_means(fit, "arm", visit="visit", estimator="sequential").table[NUMBERS], rtol=0.03
    )
    assert (abs(tangent["estimate"] - gm.trial_means(fit, "arm", visit="visit").table["estimate"]) > 1e-3).any()


def test_the_interaction_of_ratios_is_not_that_of_differences():
    trial = visit_trial().assign(male=lambda rows: rows["id"] // 2 % 2).query("visit == 0 and male == 0")
    both = pd.concat([trial, trial.assign(male=1, count=5 * trial["count"])]).drop(columns="id")
    means = gm.trial_means(rates(both, "count ~ arm * male"), "arm", by="male")
    tests = [
        gm.joint_test(means, "arm", interaction=True, measure=measure)["p_value"][0] for measure in (None, "ratio")
    ]
    assert tests[0] < 0.01 and tests[1] == pytest.approx(1)


def test_a_blank_or_nearly_matching_reason_is_named():
    trial = small_trial().fillna({"reason": "Other"})
    options = {"reason": "reason", "missing": BY_REASON, **SHARED}
    with no_warning("at random"):
        gm.trial_means(responders(trial, "y ~ arm + (1 | id)"), "arm", **options)
    for reason, words in (
        (None, "no 'reason', and are taken as missing at random: '5'"),
        ("Adverse Events", "is not 'Adverse Event'"),
    ):
        with pytest.warns(gm.FitWarning, match=words):
            gm.trial_means(
                responders(trial.assign(reason=trial["reason"].mask(trial["id"] == 5, reason)), "y ~ arm + (1 | id)"),
                "arm",
                **options,
            )
