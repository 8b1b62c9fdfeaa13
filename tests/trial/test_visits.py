"""The order of the visits, and the checks that need no argument."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, cli, no_warning
from trials import JUMP, responders, visit_trial, without_responses

import pylme4gm as gm

NAMES = np.array(["Week 2", "Month 1", "Month 3", "End of treatment"])
AS_STORED = ["Month 1", "End of treatment", "Week 2", "Month 3"]


@pytest.fixture(scope="module")
def seen():
    return visit_trial().query("not left")


def by_label(trial, **options):
    means = gm.trial_means(responders(trial, "y ~ arm * AVISIT + x + (1 | id)"), "arm", visit="AVISIT", **options)
    return means.table.astype({"AVISIT": str}).set_index(["arm", "AVISIT"])["estimate"].sort_index()


def test_a_forgotten_visit_is_named(seen):
    with pytest.warns(gm.FitWarning, match="unequal numbers of rows.*give visit='visit'"):
        gm.trial_means(responders(seen), "arm")
    fit = responders(without_responses(visit_trial(subjects=60)))
    with no_warning("visit="):
        gm.trial_means(fit, "arm")
    with pytest.warns(gm.FitWarning, match="cannot be told from dropout.*give visit='visit'"):
        gm.trial_means(fit, "arm", **JUMP)


def test_members_numbered_within_clusters_are_no_visits(seen):
    with no_warning("."):
        members = seen.rename(columns={"visit": "member"})
        gm.trial_means(responders(members.rename(columns={"id": "home"}), "y ~ arm + x + (1 | home)"), "arm")
        gm.trial_means(responders(members, "y ~ arm + days + (1 | id)"), "arm")
    with pytest.warns(gm.FitWarning, match="give visit='member'"):
        gm.trial_means(responders(members, "y ~ arm + x + (1 | id)"), "arm")


def test_data_that_are_a_subset_of_the_population_are_named(seen):
    population = seen[["id", "arm", "x"]].drop_duplicates()
    with pytest.warns(gm.FitWarning, match=r"\d+ of the 240 subjects in population= have no row"):
        gm.trial_means(responders(seen.query("male == 0")), "arm", visit="visit", population=population)
    with no_warning("."):
        gm.trial_means(responders(seen.query("id > 9")), "arm", visit="visit", population=population)


def test_forgotten_subjects_are_named(seen):
    fit = responders(seen, "y ~ arm + x")
    with pytest.warns(gm.FitWarning, match="give subject='id'"):
        gm.trial_means(fit, "arm")
    with no_warning("subject="):
        gm.trial_means(fit, "arm", cluster="id")
        gm.trial_means(responders(seen.query("visit == 0"), "y ~ arm + x"), "arm")


def test_the_visit_numbers_outrank_an_unordered_categorical(seen):
    trial = seen.assign(AVISITN=seen["visit"], AVISIT=NAMES[seen["visit"]])
    with no_warning("."):
        expected = by_label(trial, **JUMP)
        for stored in (pd.CategoricalDtype(AS_STORED), pd.CategoricalDtype(NAMES, ordered=True)):
            assert_close(by_label(trial.astype({"AVISIT": stored}), **JUMP), expected, rtol=1e-4)
    with pytest.warns(gm.FitWarning, match="'AVISITN' would give another"):
        by_label(trial.astype({"AVISIT": pd.CategoricalDtype(AS_STORED, ordered=True)}))


def test_an_order_that_is_only_how_categories_were_listed_is_named_where_it_matters(seen):
    trial = seen.assign(AVISIT=pd.Categorical(NAMES[seen["visit"]], NAMES))
    with pytest.warns(gm.FitWarning, match="Categorical with no order"):
        by_label(trial, **JUMP)
    with no_warning("."):
        by_label(trial)


def test_an_early_termination_visit_is_named(seen):
    first_missed = visit_trial().query("left").groupby("id").head(1).assign(visit=99)
    with pytest.warns(gm.FitWarning, match="seen at visit 99 missed visit 3"):
        gm.trial_means(responders(pd.concat([seen, first_missed])), "arm", visit="visit", **JUMP)


def test_a_subgroup_chosen_by_rows_alone_is_named(seen, tmp_path):
    seen.drop(columns="male").to_csv(tmp_path / "rows.csv", index=False)
    seen[["id", "arm", "male"]].drop_duplicates().to_csv(tmp_path / "subjects.csv", index=False)
    command = ["trial", tmp_path / "rows.csv", "--population", tmp_path / "subjects.csv", "--arm", "arm"]
    command += ["--formula", "y ~ arm + (1 | id)", "--family", "binomial", "--visit", "visit", "--where", "male == 0"]
    assert "left no rows with male '1'" in cli(*command).stdout
    assert "Warning" not in cli(*command, "--population-where", "male == 0").stdout
