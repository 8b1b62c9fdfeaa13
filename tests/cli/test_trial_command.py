"""pylme4gm trial, on a trial laid out as ADaM has it."""

import hashlib
import io
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import NUMBERS, assert_close, cli, make_trial, rscript

import pylme4gm as gm

FORMULA = "I(AVAL <= 3) ~ TRT01P * AVISIT + BASE + (1 | USUBJID)"
WHERE = 'PARAMCD == "SCORE" & ANL01FL %in% c("Y") & is.na(DTYPE)'
ARMS, VISITS = ["Placebo", "Low dose", "High dose"], ["Start", "Middle", "End"]
MODEL = ["--formula", FORMULA, "--family", "binomial"]
DESIGN = ["--arm", "TRT01P", "--visit", "AVISIT", "--reference", "Placebo"]
COMMAND = [
    "trial",
    "adqs.xpt",
    "--where",
    WHERE,
    "--population",
    "adsl.xpt",
    "--population-where",
    'EFFFL == "Y"',
    *MODEL,
    *DESIGN,
]


def tables():
    """The subjects, and the rows that the analysis should use."""
    trial, ids = make_trial(subjects=90, visits=3), np.arange(1, 93)
    subjects = pd.DataFrame(
        {"USUBJID": [f"01-{k}" for k in ids], "TRT01P": np.take(ARMS, ids % 3), "TRT01PN": ids % 3 * 50.0}
    )
    subjects = subjects.assign(BASE=ids % 7 * 1.0, EFFFL=np.where(ids % 30 == 0, "N", "Y"), SITEID=ids % 9 * 1.0)
    rows = pd.DataFrame({"USUBJID": "01-" + trial["id"].astype(str), "AVISIT": np.take(VISITS, trial["visit"] - 1)})
    rows = rows.assign(AVISITN=trial["visit"] * 8.0, AVAL=5.0 - 3 * trial["y"], SITEID=trial["id"] % 9 * 1.0)
    return subjects, rows.assign(PARAMCD="SCORE", ANL01FL="Y", DTYPE="")[trial["visit"] <= 1 + trial["id"] % 4]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subjects, rows = tables()
    others = [rows[:20].assign(DTYPE="LOCF"), rows[:9].assign(PARAMCD="OTHER"), rows[:5].assign(ANL01FL="")]
    pyreadstat.write_xport(pd.concat([rows, *others]), "adqs.xpt", column_labels={"AVAL": "Global score"})
    pyreadstat.write_xport(subjects, "adsl.xpt", column_labels={"TRT01P": "Planned treatment"})


@pytest.fixture(scope="module")
def by_hand():
    subjects, rows = tables()
    subjects = subjects[subjects["EFFFL"] == "Y"].assign(TRT01P=lambda d: pd.Categorical(d["TRT01P"], ARMS))
    rows = rows.assign(AVISIT=pd.Categorical(rows["AVISIT"], VISITS)).merge(subjects)
    fit = gm.glmer(FORMULA, rows, family="binomial")
    return lambda **options: gm.trial_means(
        fit, "TRT01P", visit="AVISIT", population=subjects, reference="Placebo", **options
    )


def table_of(result):
    return pd.read_csv(io.StringIO(result.stdout))


def test_it_is_the_python_analysis(by_hand):
    result = cli(
        *COMMAND,
        "--format",
        "csv",
        "--measure",
        "odds_ratio",
        "--margin",
        0.8,
        "--alternative",
        "greater",
        "--delta",
        "Low dose=-1,High dose=-2",
    )
    means = by_hand(delta={"Low dose": -1, "High dose": -2})
    expected = gm.contrast(
        means, "TRT01P", reference="Placebo", measure="odds_ratio", margin=0.8, alternative="greater"
    ).table
    pd.testing.assert_frame_equal(
        table_of(result), expected.astype(dict.fromkeys(expected.columns[:3], str)), rtol=1e-5, check_dtype=False
    )
    for line in (
        "Data: 237 rows, 90 subjects",
        "is.na(DTYPE): 203 rows, 90 subjects",
        'EFFFL == "Y": 89 subjects',
        "Fitted: 196 rows, 87 subjects",
    ):
        assert line in result.stderr


def test_several_scenarios_and_the_report(by_hand):
    more = [
        "--missing",
        "at_random,jump_to_reference",
        "--missing",
        "no_event",
        "--tipping-plot",
        "tip.png",
        "--deltas=-3,0,3",
    ]
    printed = json.loads(
        cli(
            *COMMAND,
            *more,
            "--format",
            "json",
            "--report",
            "t.html",
            "--title",
            "Table 14.2",
            "--population-name",
            "Efficacy set",
        ).stdout
    )
    table, page = pd.DataFrame(printed["means"]), Path("t.html").read_text(encoding="utf-8")
    assert_close(table[table["missing"] == "no_event"][NUMBERS], by_hand(missing="no_event").table[NUMBERS], rtol=1e-5)
    assert [point["active"] for point in printed["tipping_points"]] == ARMS[1:] and os.path.getsize("tip.png") > 1000
    places = [
        page.index(text)
        for text in (
            "Planned treatment",
            "Placebo<br>(N = 27)",
            "Low dose<br>(N = 31)",
            "High dose<br>",
            *(f">{visit}<" for visit in VISITS),
            "Sensitivity analysis: jump",
            "tipping point",
        )
    ]
    assert places == sorted(places)
    for text in (
        "Table 14.2",
        "Efficacy set",
        "Global score &lt;= 3",
        "non-responder imputation",
        "pylme4gm trial adqs.xpt",
        *(hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in ("adqs.xpt", "adsl.xpt")),
    ):
        assert text in page


def test_a_plan_is_the_same_options(tmp_path):
    Path("plans").mkdir()
    Path("plans/plan.toml").write_text(
        f"""data = "../adqs.xpt"\nwhere = '{WHERE}'\npopulation = "../adsl.xpt"\npopulation-where = 'EFFFL == "Y"'
        formula = "{FORMULA}"\nfamily = "binomial"\narm = "TRT01P"\nvisit = "AVISIT"\nreference = "Placebo"
        missing = ["at_random", "copy_reference"]\nlevel = 0.9\nnagq = 9\nformat = "csv"
        delta = {{ "Low dose" = -1 }}"""
    )
    flags = [
        "--missing",
        "at_random,copy_reference",
        "--level",
        0.9,
        "--nagq",
        9,
        "--format",
        "csv",
        "--delta",
        "Low dose=-1",
    ]
    assert cli("trial", "--plan", "plans/plan.toml").stdout == cli(*COMMAND, *flags).stdout
    assert "departs from the plan: level is 0.95" in cli("trial", "--plan", "plans/plan.toml", "--level", 0.95).stderr
    for text, message in (
        ("refrence = 'a'", "Did you mean 'reference'"),
        ("level = 'high'", "level = 'high' is not"),
        ("[plan]", "'plan'"),
    ):
        Path("bad.toml").write_text(text)
        assert message in cli("trial", "--plan", "bad.toml", status=2).stderr


def test_a_rate_analysis_with_one_row_a_subject_and_a_cluster_trial():
    rates = gm.simulate_trial(
        gm.Design("r", "negative_binomial", (1, 0.3, -0.5, 0), 0, 2, visits=1, dropout=(0, 0, 0)), rng=0
    )
    rates.to_csv("rates.csv", index=False)
    formula = "y ~ treat + x + offset(log(exposure))"
    result = cli(
        "trial",
        "rates.csv",
        "--formula",
        formula,
        "--family",
        "negative_binomial",
        "--arm",
        "treat",
        "--reference",
        0,
        "--planned",
        1,
        "--measure",
        "ratio",
        "--format",
        "csv",
        "--report",
        "r.rtf",
    )
    expected = gm.contrast(gm.trial_means(gm.glmer_nb(formula, rates), "treat", planned=1), "treat", measure="ratio")
    assert_close(table_of(result)[NUMBERS], expected.table[NUMBERS])
    text = Path("r.rtf").read_text()
    assert "Adjusted rate per unit of exposure" in text and "Rate ratio vs 0" in text and "Rate per 1" not in text
    gm.simulate_trial(
        gm.Design("c", "binomial", (0, 0.3, 0.5, 0), 0, visits=1, clusters=8, cluster_sigma=0.5, randomized="clusters"),
        rng=0,
    ).to_csv("c.csv")
    printed = cli(
        "trial",
        "c.csv",
        "--formula",
        "y ~ treat + x + (1 | cluster)",
        "--family",
        "binomial",
        "--arm",
        "treat",
        "--subject",
        "id",
    ).stdout
    assert "for 300 subjects; jackknife over 8 levels of cluster" in printed


def test_every_command_warns_of_mixed_records_and_selects_rows(tmp_path):
    model = ["adqs.xpt", "--formula", "I(AVAL <= 3) ~ AVISITN + (1 | USUBJID)", "--family", "binomial"]
    for command in ("fit", "means"):
        warned = cli(command, *model).stderr
        assert """--where 'PARAMCD == "OTHER"'""" in warned and "20 of the fitted rows have a DTYPE ('LOCF')" in warned
    result = cli(
        "fit",
        *model,
        "--where",
        'ANL01FL == "Y" & !(PARAMCD != "SCORE" | !is.na(DTYPE))',
        "--r-code",
        "fit.R",
        "--covariance",
        "sandwich",
    )
    assert "Warning" not in result.stderr and "the condition is missing in 5 others" in result.stderr
    assert "sandwich standard errors" in result.stdout and "[1] TRUE" in rscript(Path("fit.R").read_text(), tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--where", 'system("ls") == 0'], "calls system(), which is not allowed"),
        (["--where", 'PARAMCD = "SCORE"'], "Write == for ="),
        (["--where", 'PARAMCD == "SCORES"'], "Did you mean 'SCORE'"),
        (["--where", "PARAM == 1"], "Did you mean 'PARAMCD'"),
        (["--where", 'DTYPE == ""'], "Use is.na(DTYPE)"),
        (["--where", 'AVAL > "3"'], "without quotes"),
        (["--where", "AVAL"], "not true or false"),
        (["--where", 'PARAMCD == "SCORE"'], "several rows for subject '01-1' of 'USUBJID'"),
        (["--population", "adqs.xpt", "--population-where", "AVAL > 0"], "Give a table with one row for each subject"),
        (["--delta", "-1"], "names no arm"),
        (["--missing", "at_randm"], "Did you mean 'at_random'"),
        (["--report", "table.pdf"], "file type"),
        (["--at", "End"], "Give --tipping-plot"),
    ],
)
def test_bad_input(options, message):
    result = cli(*COMMAND, *options, status=2)
    assert message in result.stderr and result.stdout == "" and sorted(os.listdir()) == ["adqs.xpt", "adsl.xpt"]


def test_a_column_in_both_tables_must_agree():
    subjects = tables()[0]
    subjects.loc[4, "SITEID"] = 99
    pyreadstat.write_xport(subjects, "adsl.xpt")
    assert (
        "'SITEID' is '5' in the data but '99' in --population, for 'USUBJID' '01-5'" in cli(*COMMAND, status=2).stderr
    )
