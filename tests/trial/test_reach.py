"""A result says what each assumption filled in, and claims nothing more."""

import re

import numpy as np
import pytest
from support import assert_close, no_warning
from trials import JUMP, exacerbation_trial, responders, visit_trial, without_responses

import pylme4gm as gm


@pytest.fixture(scope="module")
def trial():
    rows = without_responses(visit_trial(subjects=80))
    stayers = rows.loc[(rows["visit"] == 3) & ~rows["left"] & (rows["arm"] == "active"), "id"]
    return rows.assign(y=rows["y"].mask(rows["id"].isin(stayers[:2]) & (rows["visit"] == 1)))


def counted(rows):
    return f"{rows['id'].nunique()} subjects ({len(rows)} rows)"


def test_the_notes_count_subjects_and_rows_by_arm(trial):
    fit, left = responders(trial), dict(list(trial[trial["left"]].groupby("arm")))
    with no_warning("."):
        means = gm.trial_means(fit, "arm", visit="visit", delta={"active": -1}, **JUMP)
    assert means.notes == (
        f"Filled in as missing at random: 2 subjects (2 rows) in active; {counted(left['placebo'])} in placebo.",
        f"Filled in as jump to reference: {counted(left['active'])} in active; none in placebo.",
        f"Shifted by delta: {counted(left['active'])} in active; none in placebo.",
    )
    assert "jump to reference, delta -1 in active" in means.title
    assert all(note in str(gm.contrast(means, "arm")) for note in means.notes)
    unseen = counted(trial[trial["y"].isna() & (trial["arm"] == "active")])
    for options in ({"missing": "no_event"}, {"estimator": "model"}):
        assert f": {unseen} in active;" in gm.trial_means(fit, "arm", visit="visit", **options).notes[0]


def test_the_notes_count_exposure():
    trial = exacerbation_trial(subjects=200)
    short = 1 - trial.query("arm == 'placebo' and years < 1")["years"]
    notes = gm.trial_means(gm.glmer_nb("y ~ arm + offset(log(years))", trial), "arm").notes
    assert f"{len(short)} subjects ({len(short)} rows, exposure {short.sum():.6g}) in placebo" in notes[-1]


@pytest.mark.parametrize("missing", ["jump_to_reference", "copy_reference", "no_event"])
def test_a_scenario_that_reaches_no_row_says_so(missing):
    with pytest.warns(gm.FitWarning, match=f"missing='{missing}' has no effect"):
        means = gm.trial_means(
            responders(visit_trial(subjects=40)), "arm", visit="visit", missing=missing, reference="placebo"
        )
    assert means.title.startswith("Trial means, nothing filled in") and "Nothing was filled in." in means.notes


def test_dropout_in_the_reference_arm_alone_is_no_jump():
    trial = visit_trial(subjects=80)
    fit = responders(trial[~trial["left"] | (trial["arm"] == "active")])
    with pytest.warns(gm.FitWarning) as heard:
        means = gm.trial_means(fit, "arm", visit="visit", delta={"active": -1, "placebo": 1}, **JUMP)
    assert [str(warning.message).partition(", because")[0] for warning in heard] == [
        "missing='jump_to_reference' has no effect",
        "delta= has no effect in active",
    ]
    assert means.title.startswith("Trial means, missing at random, delta +1 in placebo (")


def test_a_reference_that_no_scenario_uses_says_so(trial):
    assert "has no effect" in gm.trial_means(responders(trial), "arm", visit="visit", reference="placebo").notes[-1]


@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ arm + x"])
def test_non_responder_imputation_has_an_interval_when_all_who_were_seen_responded(formula):
    trial = visit_trial().query("visit == 3 and id < 80")
    trial = trial.assign(y=trial["y"].where(trial["arm"] == "placebo", np.where(trial["id"] < 50, 1, np.nan)))
    fit = responders(trial, formula)
    with no_warning("boundary"):
        means = gm.trial_means(fit, "arm", missing="no_event")
    active = means.table.iloc[0]
    assert_close(active[["estimate", "std_error"]], [25 / 40, np.sqrt(25 * 15 / 40**3)], rtol=0.03)
    assert active["conf_low"] < active["estimate"] < active["conf_high"]
    assert gm.contrast(means, "arm").table["p_value"].notna().all()
    with pytest.warns(gm.FitWarning, match="'active' is on its boundary"):
        assert np.isnan(gm.trial_means(fit, "arm").table["std_error"][0])


def test_the_report_has_the_reach_and_claims_no_more(trial, tmp_path):
    fit = responders(trial)
    means = gm.trial_means(fit, "arm", visit="visit", **JUMP)
    points = [
        gm.tipping_point(fit, "arm", visit="visit", deltas=[0], adjust=adjust, **JUMP) for adjust in (None, "holm")
    ]
    gm.write_report(tmp_path / "jump.html", means, *points)
    page = (tmp_path / "jump.html").read_text()
    assert all(page.count(note) == 1 for note in means.notes) and "Open to the shifts" in page
    assert "[Holm-adjusted]" in page and "[unadjusted]" in page and "Warning on the tipping point" not in page
    complete = gm.trial_means(responders(visit_trial(subjects=40)), "arm", visit="visit", **JUMP)
    gm.write_report(tmp_path / "complete.html", complete)
    assert not re.search("jump to reference|Rubin", (tmp_path / "complete.html").read_text())


def test_sites_are_not_called_subjects(trial, tmp_path):
    rows = trial.query("visit == 3").assign(site=lambda rows: rows["id"] % 8).drop(columns="id")
    means = gm.trial_means(responders(rows, "y ~ arm + (1 | site)"), "arm", missing="no_event")
    assert re.search(r"\d clusters \(\d+ rows\) in active", means.notes[-1])
    gm.write_report(tmp_path / "sites.html", means)
    page = (tmp_path / "sites.html").read_text()
    assert page.count("(N = 40)") == 2 and f"{means.table['events'][0]}/40 (" in page


def test_a_cluster_that_is_blank_for_the_controls_is_named(trial):
    fit = responders(trial.assign(therapist=(trial["id"] % 6).where(trial["arm"] == "active")))
    with pytest.raises(gm.DataError, match="'therapist' is blank for the whole arm 'placebo'.*partially nested"):
        gm.trial_means(fit, "arm", visit="visit", cluster="therapist")


@pytest.mark.parametrize(
    ("name", "options"), [("studyid", {"visit": "visit"}), ("HOSPNO", {}), ("site", {"subject": "site"})]
)
def test_subjects_are_counted_whatever_their_column_is_called(trial, tmp_path, name, options):
    fit = responders(trial.rename(columns={"id": name}), f"y ~ arm + (1 | {name})")
    for means in [gm.trial_means(fit, "arm", **options), gm.marginal_means(fit, "arm")]:
        gm.write_report(tmp_path / "table.html", means)
        assert (tmp_path / "table.html").read_text().count("(N = 40)") == 2


def test_a_group_with_any_name_is_no_subject(trial, tmp_path):
    rows = trial.query("visit == 0").assign(team=lambda rows: rows["id"] % 8).drop(columns=["id", "days"])
    gm.write_report(tmp_path / "table.html", gm.trial_means(responders(rows, "y ~ arm + (1 | team)"), "arm"))
    assert (tmp_path / "table.html").read_text().count("(N = 40)") == 2
