import re
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import binomial

import pylme4gm as gm
from pylme4gm.report.documents.rtf import escaped
from pylme4gm.report.efficacy.efficacy_table import efficacy_table

ODD = "{\\b 5 µg} 高用量 >= a_b^2 😀"


def unescaped(rtf):
    """An RTF reader for plain text: anything else that it meets is an error."""
    units = []
    for match in re.finditer(r"\\uc1\\u(-?\d+)\?|\\([\\{}])|([^\\{}])|(.)", rtf, re.DOTALL):
        assert match[4] is None
        units.append(int(match[1]) % 2**16 if match[1] else ord(match[2] or match[3]))
    return b"".join(unit.to_bytes(2, "big") for unit in units).decode("utf-16-be")


@given(st.text(st.characters(min_codepoint=32, codec="utf-8")))
def test_any_label_stays_text_in_rtf(text):
    assert escaped(text).isascii() and unescaped(escaped(text)) == text


@pytest.fixture
def fit(trial):
    trial["arm"] = pd.Categorical(trial["arm"].replace({"drug": ODD}), ["control", ODD])
    return binomial(trial.assign(y=trial["y"].mask(trial["visit"] > 2 + trial["id"] % 3)), "y ~ arm * visit + (1 | id)")


def test_the_table_holds_the_results(fit):
    means = gm.trial_means(fit, "arm", visit="visit")
    compared = gm.contrast(means, "arm", reference="control")
    table = efficacy_table([compared, gm.trial_means(fit, "arm", visit="visit", delta={ODD: -1})], None)
    assert table.columns == [("control", 30), (ODD, 30)] and [block.heading for block in table.blocks[:2]] == [
        "visit 1",
        "visit 2",
    ]
    observed, adjusted, difference, p = table.blocks[3].rows
    mean, row = means.table.iloc[7], compared.table.iloc[3]
    assert observed[2] == f"{mean['events']}/{mean['n']} ({100 * mean['observed']:.1f})"
    for cell, source in ((adjusted[2], mean), (difference[2], row)):
        shown = np.array(re.findall(r"-?[\d.]+", cell), float)
        assert np.abs(shown - 100 * source[["estimate", "conf_low", "conf_high"]]).max() <= 0.05
    assert p[1:] == ["", f"{row['p_value']:.4f}"]
    assert table.blocks[4].section.startswith("Sensitivity analysis: missing at random, shift of -1")


@pytest.mark.parametrize(
    ("means", "compare", "said", "unsaid"),
    [
        ({}, {}, ["missing at random", "own responses", "60 values of id", "Two-sided"], ["reference", "shifted"]),
        ({"estimator": "model"}, {"adjust": "holm"}, ["with no correction", "Holm"], ["expectation", "no adjustment"]),
        (
            {"missing": "copy_reference", "reference": "control", "level": 0.9},
            {},
            ["control arm throughout", "90% CI"],
            ["95%"],
        ),
        (
            {"cluster": "site"},
            {"margin": -0.1, "alternative": "greater"},
            ["6 values of site", "above -10 percentage points"],
            ["Two-sided"],
        ),
    ],
)
def test_footnotes_are_true_for_the_options(fit, tmp_path, means, compare, said, unsaid):
    gm.write_report(
        tmp_path / "t.html", gm.contrast(gm.trial_means(fit, "arm", visit="visit", **means), "arm", **compare)
    )
    page = (tmp_path / "t.html").read_text(encoding="utf-8")
    assert all(text in page for text in [*said, "Warning: 60 of 240 rows were dropped"]) and not any(
        text in page for text in unsaid
    )


def test_rtf_is_whole(fit, tmp_path, monkeypatch):
    means = gm.ls_means(fit, ["arm", "visit"])
    results = gm.contrast(means, "arm", measure="odds_ratio"), gm.contrast(means, "visit", weights={1: -1, 4: 1})
    gm.write_report(tmp_path / "t.rtf", *results, title=ODD, population="All {treated}")
    text = (tmp_path / "t.rtf").read_text(encoding="ascii")
    depth = np.cumsum([(c == "{") - (c == "}") for c in re.sub(r"\\[\\{}]", "", text).strip()])
    assert depth[-1] == 0 and depth[:-1].min() > 0 and text.count(escaped(ODD)) >= 2
    assert "subject-specific" in text and "Between levels of visit" in text and "\\trhdr" in text
    monkeypatch.setitem(sys.modules, "rtflite", None)
    with pytest.raises(gm.SetupError, match=r"\[rtf\]"):
        gm.write_report(tmp_path / "other.rtf", means)
    for bad, message in (
        ((), "needs a result"),
        ((means.table,), "DataFrame"),
        ((means, gm.marginal_means(fit, "site")), "own report"),
    ):
        with pytest.raises(gm.DataError, match=message):
            gm.write_report(tmp_path / "other.html", *bad)
    assert [path.name for path in tmp_path.iterdir()] == ["t.rtf"]


def test_the_foot_names_a_table_with_no_known_file(trial, tmp_path):
    first = trial[trial["visit"] == 1]
    first[["id", "arm", "y"]].to_csv(tmp_path / "responses.csv", index=False)
    first[["id", "arm"]].to_csv(tmp_path / "subjects.csv", index=False)
    responses, subjects = (gm.read_data(tmp_path / name) for name in ("responses.csv", "subjects.csv"))
    for data, population, expected in (
        (responses, subjects, ["responses.csv", "subjects.csv"]),
        (responses.merge(subjects), subjects, ["the fitted table", "subjects.csv"]),
        (responses, first[["id", "arm"]], ["responses.csv", "the population table"]),
        (responses, None, ["responses.csv"]),
    ):
        means = gm.trial_means(binomial(data, "y ~ arm"), "arm", subject="id", population=population)
        gm.write_report(tmp_path / "t.html", means)
        inputs = re.findall(
            "Input: (.*?), (?:SHA-256|whose file is not known)", (tmp_path / "t.html").read_text("utf-8")
        )
        assert [name.rpartition("/")[2] for name in inputs] == expected
