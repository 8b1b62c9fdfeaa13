"""Reasons, periods, subgroups and the sequential estimator, from a plan to the report and the forest plot."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from support import NUMBERS, assert_close, cli
from trials import RESPONDERS, against_placebo, responders, visit_trial, without_responses

import pylme4gm as gm

BY_REASON = {"Adverse event, serious": "jump_to_reference", "Rescue": "no_event"}
MODEL = ["--formula", RESPONDERS, "--family", "binomial", "--arm", "arm", "--visit", "visit", "--reference", "placebo"]


@pytest.fixture(scope="module")
def rows():
    trial = without_responses(visit_trial(subjects=120))
    reasons = np.array([*BY_REASON, "Moved"])[trial["id"] % 3]
    return trial.assign(reason=reasons, sex=np.where(trial["id"] % 4 < 2, "F", "M"), shift=trial["id"] % 5 / 4)


@pytest.fixture(scope="module")
def fit(rows):
    return responders(rows)


@pytest.fixture
def file(rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.to_csv("trial.csv", index=False)
    return "trial.csv"


def by_reason(fit, **options):
    return gm.trial_means(fit, "arm", visit="visit", reason="reason", missing=BY_REASON, reference="placebo", **options)


def test_the_flags_are_the_arguments(file, fit):
    pairs = [part for pair in BY_REASON.items() for part in ("--missing", "=".join(pair))]
    for flags, means in (
        ([*pairs, "--reason", "reason", "--delta", "shift", "--by", "sex"], by_reason(fit, delta="shift", by="sex")),
        (["--estimator", "sequential"], gm.trial_means(fit, "arm", visit="visit", estimator="sequential")),
    ):
        table, expected = (
            pd.read_csv(io.StringIO(cli("trial", file, *MODEL, *flags, "--format", "csv").stdout)),
            against_placebo(means, "difference"),
        )
        assert list(table) == list(expected)
        assert_close(table[NUMBERS], expected[NUMBERS], rtol=1e-5)


def test_a_plan_with_them_all(file, fit, tmp_path):
    (tmp_path / "plan.toml").write_text(
        'reason = "reason"\n'
        'missing = [{"Adverse event, serious" = "jump_to_reference", Rescue = "no_event"}, "at_random"]\n'
        'estimator = "sequential"\nsubgroups = ["sex"]\nperiods = {Late = [2, 3]}\nforest = "forest.svg"\n'
    )
    content = json.loads(
        cli("trial", file, *MODEL, "--plan", "plan.toml", "--report", "table.html", "--format", "json").stdout
    )
    late = gm.average(by_reason(fit, by="sex"), "visit", {"Late": [2, 3]})
    table = pd.DataFrame(content["contrasts"]["table"])
    assert table["missing"].unique().tolist() == ["by_reason", "at_random"]
    assert_close(table[NUMBERS][-2:], against_placebo(late, "difference")[NUMBERS], rtol=1e-5)
    p_value = gm.joint_test(late, "arm", interaction=True)["p_value"][0]
    assert content["interaction_tests"][-1]["table"][0]["p_value"] == pytest.approx(p_value, rel=1e-4)
    page = (tmp_path / "table.html").read_text()
    for words in (
        "Subgroup analysis", "Supplementary analysis", "sequential regressions", f"Late: p-value {p_value:.4f}",
        "Where reason is Rescue, every missing response", "Late is the equally weighted mean",
    ):  # fmt: skip
        assert words in page
    assert "With missing as no event, n/N" not in page and page.count("<img") == 3
    assert "30 vs 30" in (tmp_path / "forest.svg").read_text()
    printed = cli("trial", file, *MODEL, "--plan", "plan.toml", "--report", "table.rtf").stdout
    assert f"Late: p-value {p_value:.4f}" in printed and "Subgroup analysis" in (tmp_path / "table.rtf").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--periods", "2,3"], "needs a label"),
        (["--periods", "3=2,3"], "has the name of a visit"),
        (["--periods", "Late=3,4"], "'4' is not a level"),
        (["--missing", "Rescue=no_event"], "give their column in --reason"),
        (["--by", "sex", "--subgroups", "male"], "use --subgroups"),
        (["--subgroups", "days"], "changes within subject"),
    ],
)
def test_bad_input_is_named(file, flags, message):
    assert message in cli("trial", file, *MODEL, *flags, status=2).stderr


def test_the_forest_plot_shows_counts_estimates_and_intervals(fit):
    last = [gm.average(gm.trial_means(fit, "arm", visit="visit", by=by), "visit", {"End": [3]}) for by in (None, "sex")]
    results = [gm.contrast(means, "arm", reference="placebo", measure="ratio") for means in last]
    ax, p_value = (
        gm.plot(*results, forest=True),
        gm.joint_test(last[1], "arm", interaction=True, measure="ratio")["p_value"][0],
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "All subjects",
        "Overall",
        f"sex (interaction p {p_value:.4f})",
        "F",
        "M",
    ]
    men, events, n = results[1].table.iloc[1], last[1].table["events"], last[1].table["n"]
    assert [text.get_text() for text in ax.texts][-3:] == [
        "30 vs 30",
        f"{events[1]}/{n[1]} vs {events[3]}/{n[3]}",
        "{estimate:.2f} ({conf_low:.2f}, {conf_high:.2f})".format(**men),
    ]
    assert ax.get_xscale() == "log" and "End, active vs placebo" in ax.get_xlabel()
    assert len(gm.plot(results).texts) == len(ax.texts)
    with pytest.raises(gm.DataError, match="one axis"):
        gm.plot(results[0], gm.contrast(last[0], "arm"))
    with pytest.raises(gm.DataError, match="Use contrast"):
        gm.plot(last[0], forest=True)


def test_an_average_under_non_responder_imputation_and_whole_number_subgroups(file, rows, tmp_path):
    flags = ["--missing", "no_event", "--average", "--subgroups", "male", "--report", "table.html"]
    printed = cli("trial", file, *MODEL, *flags, "--format", "csv").stdout
    assert f">{rows.groupby('arm')['y'].sum()['placebo']:.0f}/240 (" in (tmp_path / "table.html").read_text()
    assert printed.splitlines()[-1].startswith("1,average,active,")


def test_at_may_name_a_period(file, tmp_path):
    flags = ["--periods", "Early=0,1", "--periods", "Late=2,3", "--at", "Early", "--deltas=0", "--format", "json"]
    content = json.loads(cli("trial", file, *MODEL, *flags, "--forest", "f.svg", "--tipping-plot", "t.png").stdout)
    assert content["tipping_points"][0]["at"] == "Early" and "Early" in (tmp_path / "f.svg").read_text()
