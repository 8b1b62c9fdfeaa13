import json

import numpy as np
import pandas as pd
import pytest
from support import NUMBERS, assert_close, cli, no_warning
from trials import RATES, against_placebo, rates, responders, visit_trial

import pylme4gm as gm

SHARED = {"visit": "visit", "reference": "placebo"}


@pytest.fixture(scope="module")
def seen():
    return visit_trial().query("not left")


@pytest.fixture(scope="module")
def fit(seen):
    return responders(seen)


def shifted(fit, active, placebo=0, visit=3, planned=None, **options):
    means = gm.trial_means(fit, "arm", visit="visit", delta={"active": active, "placebo": placebo}, planned=planned)
    return against_placebo(means, **{"measure": "difference", **options}).iloc[visit]


def test_the_tipping_point_does_not_depend_on_the_grid(fit):
    grids = [None, np.linspace(-8, 8, 3), np.linspace(-8, 8, 33), [0.1], {"placebo": [1, 2]}]
    with no_warning("."):
        deltas = [gm.tipping_point(fit, "arm", deltas=grid, **SHARED).delta for grid in grids]
    assert_close(deltas, deltas[0], atol=1e-6)
    assert shifted(fit, deltas[0])["p_value"] == pytest.approx(0.05, abs=1e-5)


@pytest.mark.parametrize("adjust", [None, "bonferroni", "holm", "single-step"])
@pytest.mark.parametrize("question", [{}, {"margin": 0.9, "alternative": "greater", "measure": "ratio"}])
def test_it_asks_what_the_contrast_asks(fit, adjust, question):
    point = gm.tipping_point(
        fit, "arm", deltas={"active": [-1.7], "placebo": [-0.6]}, adjust=adjust, **question, **SHARED
    )
    columns, alpha = [*NUMBERS, "p_value", "df"], 0.025 if question else 0.05
    assert_close(point.table.iloc[0][columns], shifted(fit, -1.7, -0.6, adjust=adjust, **question)[columns], atol=1e-6)
    for delta, in_placebo in ((point.delta, 0), (point.boundary["delta"][0], -0.6)):
        assert shifted(fit, delta, in_placebo, adjust=adjust, **question)["p_value"] == pytest.approx(alpha, abs=1e-5)
    assert ("adjustment" in point.title) == bool(adjust)


def test_counts_and_a_third_arm(seen):
    fit = rates(seen.assign(arm=seen["arm"].mask(seen["id"] % 6 == 1, "low")))
    point = gm.tipping_point(fit, "arm", active="active", at=2, planned=28, adjust="holm", deltas=[0], **SHARED)
    assert point.significant and point.delta > 0
    assert shifted(fit, point.delta, visit=4, planned=28, adjust="holm")["p_value"] == pytest.approx(0.05, abs=1e-6)


def test_the_search_starts_from_delta(fit):
    plain, moved = (
        gm.tipping_point(fit, "arm", delta=delta, deltas=[0], **SHARED) for delta in (None, {"active": 0.1})
    )
    assert moved.delta == pytest.approx(plain.delta - 0.1, abs=1e-4) and "delta +0.1 in active" in moved.title


def test_it_says_when_there_is_none(fit):
    point = gm.tipping_point(fit, "arm", margin=-0.5, alternative="greater", deltas=[0], **SHARED)
    assert point.significant and np.isnan(point.delta) and "there is no tipping point" in point.notes[-1]
    with pytest.warns(gm.FitWarning, match="Nobody in these arms had dropped out"):
        assert np.isnan(gm.tipping_point(fit, "arm", at=0, deltas=[0], **SHARED).delta)


def test_no_interval_is_no_conclusion(seen):
    fit = responders(seen.assign(y=seen["y"].mask((seen["arm"] == "placebo") & (seen["visit"] == 3), 0)))
    with pytest.warns(gm.FitWarning, match="has no interval, so no tipping point"):
        point = gm.tipping_point(fit, "arm", deltas=[-1, 0], **SHARED)
    assert point.significant is None and pd.isna(point.delta) and "not significant" not in str(point)


def test_its_title_claims_only_what_reached_its_visit(fit, seen):
    with pytest.warns(gm.FitWarning, match="jump_to_reference' has no effect"):
        assert "jump" not in gm.tipping_point(fit, "arm", at=0, missing="jump_to_reference", deltas=[0], **SHARED).title
    last = visit_trial().query("visit == 3")
    single = responders(last.assign(y=last["y"].mask(last["left"])), "y ~ arm + x")
    assert "holm" not in gm.tipping_point(single, "arm", reference="placebo", adjust="holm", deltas=[0]).title


def test_the_command_passes_its_options_on(seen, tmp_path):
    rows = seen.assign(plan=24)
    rows.to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        'planned = "plan"\nadjust = "bonferroni"\ndelta = {active = 0.1}\ndeltas = [0]\n'
    )
    printed = cli(
        "trial", tmp_path / "trial.csv", "--plan", tmp_path / "plan.toml", "--formula", RATES, "--family", "poisson",
        "--arm", "arm", "--visit", "visit", "--reference", "placebo", "--missing", "at_random,copy_reference",
        "--tipping-plot", tmp_path / "tipping.png", "--format", "json",
    ).stdout  # fmt: skip
    expected = gm.tipping_point(rates(rows), "arm", planned=24, adjust="bonferroni", delta={"active": 0.1}, **SHARED)
    facts = json.loads(printed)
    assert facts["tipping_points"][0]["delta"] == pytest.approx(expected.delta, abs=1e-5)
    assert sum(note.startswith("Under --missing copy_reference: Filled in") for note in facts["notes"]) == 1


@pytest.mark.parametrize("adjust", [None, "holm"])
def test_the_tipping_point_of_a_period(seen, adjust):
    fit, periods = rates(seen), {"Early": [0, 1], "Late": [2, 3]}
    point = gm.tipping_point(fit, "arm", periods=periods, adjust=adjust, deltas=[0.3], **SHARED)
    for shifts, expected in (
        ({"active": point.delta}, {"p_value": 0.05}),
        ({"active": 0.3, "placebo": 0.3}, point.table.iloc[0][NUMBERS]),
    ):
        means = gm.average(gm.trial_means(fit, "arm", visit="visit", delta=shifts), "visit", periods)
        late = against_placebo(means, "difference", adjust=adjust).iloc[1]
        assert_close(late[pd.Series(expected).index], pd.Series(expected), rtol=1e-5)
    assert point.at == "Late" and "over Late is significant" in point.notes[-1]
