import numpy as np
import pytest
from scipy import stats
from support import assert_close, no_warning
from trials import RESPONDERS, responders, visit_trial

import pylme4gm as gm
from pylme4gm.trial import imbalance


@pytest.mark.parametrize("coding", [[0, 1], ["no", "yes"], [False, True]])
def test_a_covariate_that_treatment_changed_is_named(coding):
    trial = visit_trial()
    stopped = trial.groupby("id")["y"].transform("mean") < np.where(trial["arm"] == "active", 0.7, 0.2)
    fit = responders(trial.assign(stopped=np.array(coding)[stopped * 1]), RESPONDERS + " + stopped")
    with pytest.warns(gm.FitWarning, match="'stopped' differs between the arms") as heard:
        gm.trial_means(fit, "arm", visit="visit")
    assert len(heard) == 1


def test_clusters_may_differ_as_their_randomization_allows():
    trial = visit_trial().assign(site=lambda rows: rows["id"] % 8)
    trial["x"] += np.array([0, 1, 2, 3, -1, 1, 0, 2])[trial["site"]]
    fit = responders(trial)
    with no_warning("randomization"):
        gm.trial_means(fit, "arm", visit="visit", cluster="site")
    with pytest.warns(gm.FitWarning, match="'x' differs"):
        gm.trial_means(fit, "arm", visit="visit")


def test_an_imbalance_that_moves_nothing_is_not_named():
    trial = visit_trial().query("visit == 0")
    doubled = trial.loc[trial.index.repeat(2)].drop(columns="id")
    doubled["other"] = np.tile([-1, 1], len(trial)) * np.where(doubled["arm"] == "active", 1, 0.5) + (
        doubled["arm"] == "active"
    )
    with no_warning("randomization"):
        gm.trial_means(responders(doubled, "y ~ arm + other"), "arm")


def test_the_test_is_the_analysis_of_variance_of_the_units_means():
    rng = np.random.default_rng(0)
    unit, arm = np.repeat(np.arange(30), rng.integers(1, 5, 30)), np.arange(30) % 3
    values = rng.normal(size=len(unit))
    unit_means = np.bincount(unit, values) / np.bincount(unit)
    columns = imbalance._means_by(unit, imbalance.Covariate("x", values, False).columns)
    assert_close(imbalance._p_values(columns, arm), stats.f_oneway(*(unit_means[arm == k] for k in range(3))).pvalue)
