import contextlib
import gzip
import io
import json
import os
import pty
import sys
import threading

import pandas as pd
import pytest
from support import BINARY, COUNT, NUMBERS, assert_close, binomial, cli, run

import pylme4gm as gm
from pylme4gm import progress

MODEL = ["--formula", BINARY, "--family", "binomial"]


@pytest.fixture
def file(trial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial.to_csv("trial.csv", index=False)
    return "trial.csv"


def table_of(result):
    return pd.read_csv(io.StringIO(result.stdout), converters=dict.fromkeys(NUMBERS, float))


def test_csv_is_group_means_at_full_precision(file, binary_fit):
    result = cli("means", file, *MODEL, "--by", "arm, visit", "--format", "csv", "--level", 0.9)
    pd.testing.assert_frame_equal(
        table_of(result), gm.group_means(binary_fit, ["arm", "visit"], level=0.9), check_exact=True
    )
    assert "Method: exact" in result.stderr
    assert len(table_of(cli("means", file, *MODEL, "--format", "csv"))) == 5


def test_standard_input_under_an_ascii_locale(trial, binary_fit):
    content = gzip.compress(trial.replace("drug", "drügs").to_csv(index=False, sep=";", decimal=",").encode("utf-16"))
    done = run(
        [sys.executable, "-P", "-m", "pylme4gm", "means", "-", *MODEL, "--by", "arm", "--format", "csv"],
        stdin=content,
        env={"LC_ALL": "C", "PYTHONUTF8": "0"},
    )
    assert_close(table_of(done)[NUMBERS], gm.group_means(binary_fit, "arm")[NUMBERS], rtol=1e-12)
    assert "drügs" in done.stdout


def test_the_table_states_the_model_method_and_warnings(file, trial):
    trial.assign(x=trial["x"].mask(trial.index == 0), y=trial["y"] == 1).rename(columns=str.upper).to_csv(
        file, index=False
    )
    result = cli("means", file, *MODEL, "--by", "arm", "--method", "paper")
    for text in (
        BINARY,
        "event: True",
        "Method: paper",
        "95% CI",
        "95% PI",
        "Warning: 1 of 240 rows",
        "'ARM' as 'arm'",
    ):
        assert text in result.stdout
    assert "1 of 240 rows" in result.stderr


def test_the_authors_method_implies_their_fit(file, trial):
    printed = table_of(cli("means", file, *MODEL, "--by", "arm", "--method", "authors", "--format", "csv"))
    assert_close(
        printed[NUMBERS],
        gm.group_means(binomial(trial, nagq=1, warm_start=False), "arm", method="authors")[NUMBERS],
        rtol=0,
    )


def test_contrasts_say_which_means_they_used(file, count_fit):
    options = [
        "means",
        file,
        "--formula",
        COUNT,
        "--family",
        "negative_binomial",
        "--by",
        "arm",
        "--per",
        30,
        "--contrast",
        "arm",
    ]
    assert "use own-group means" in cli(*options).stdout
    options += ["--standardize", "arm", "--random-covariates", "--measure", "ratio", "--reference", "drug"]
    assert "use standardized means" in cli(*options).stdout
    means = gm.marginal_means(count_fit, "arm", per=30, standardize="arm", random_covariates=True)
    expected = gm.contrast(means, "arm", reference="drug", measure="ratio").table
    assert_close(table_of(cli(*options, "--format", "csv"))[NUMBERS], expected[NUMBERS], rtol=0)
    printed = json.loads(cli(*options, "--format", "json").stdout)
    assert printed["contrasts"]["standardized"] and printed["model"]["size"] == count_fit.size
    assert [row["std_error"] for row in printed["means"] if row["estimand"] == "marginal"] == means.table[
        "std_error"
    ].tolist()


def test_a_richer_model(file):
    options = ["--family", "binomial", "--by", "arm"]
    assert "95% PI" in cli("means", file, "--formula", BINARY + " + (1 | site)", *options).stdout
    result = cli("means", file, "--formula", BINARY + " + (1 | visit)", *options)  # crossed
    assert "95% CI" in result.stdout and "95% PI" not in result.stdout and "--method 'paper'" in result.stdout


def test_fit(file, binary_fit):
    assert cli("fit", file, *MODEL, "--save", "fit.rds", "--r-code", "fit.R").stdout == binary_fit.summary() + "\n"
    assert_close(table_of(cli("fit", "fit.rds", "--format", "csv"))["estimate"], binary_fit.beta, rtol=0)
    assert (
        json.loads(
            cli("fit", file, *MODEL, "--nagq", 3, "--control", '{"optimizer": "bobyqa"}', "--format", "json").stdout
        )["nagq"]
        == 3
    )
    assert os.path.getsize("fit.R") > 100


def test_means_writes_an_html_report_under_any_name(file, tmp_path):
    cli("means", file, *MODEL, "--report", "report.out")
    assert "<html" in (tmp_path / "report.out").read_text(encoding="utf-8")


def test_doctor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("pylme4gm", "numpy"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('This is not the installed package.')")
    lines = {line.split()[0]: line.split()[1] for line in cli("doctor").stdout.splitlines()}
    assert {lines[name] for name in ("Python", "R", "lme4", "fit", "kernel")} == {"ok"} and lines["rpy2"] == "found"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["means", "absent.csv", *MODEL], "no file 'absent.csv'"),
        (["means", "trial.csv"], "--formula and --family"),
        (["means", "trial.csv", "--formula", BINARY], "Give --family"),
        (["means", "trial.csv", *MODEL, "--by", "amr"], "--by names 'amr'"),
        (["means", "trial.csv", *MODEL, "--level", "95"], "--level 95"),
        (["means", "trial.csv", *MODEL, "--nagq", "many"], "--nagq 'many'"),
        (["means", "trial.csv", *MODEL, "--size", "2"], "--size does not apply"),
        (["means", "trial.csv", *MODEL, "--control", "{"], "not JSON"),
        (["means", "trial.csv", *MODEL, "--format", "xml"], "'xml' is not one of"),
        (["means", "trial.csv", *MODEL, "--measure", "ratio"], "needs --contrast"),
        (["means", "trial.csv", *MODEL, "--plot", "plot.txt"], "'.png'"),
        (["means", "trial.csv", *MODEL, "--report", "absent/r.html"], "no folder"),
        (["means", "trial.csv", *MODEL, "--report", "trial.csv"], "already reads"),
        (
            ["means", "trial.csv", "--formula", "y ~ system('ls') + (1 | id)", "--family", "binomial"],
            "system()",
        ),
        (["validate", "--by", "arm"], "Give its file"),
        (["simulate", "logistic"], "is not one of"),
        (["simulate", "--replicates", "0"], "--replicates 0"),
        (["simulate", "--jobs", "2", "--scheduler", "tcp://127.0.0.1:1"], "Give one"),
    ],
)
def test_bad_input_exits_2_with_a_message(file, arguments, message):
    result = cli(*arguments, status=2)
    assert message in result.stderr and result.stdout == ""
    assert os.listdir() == [file]


def test_a_slow_fit_shows_its_stage_on_a_terminal(trial, monkeypatch):
    reader, writer = pty.openpty()
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    shown = bytearray()

    def watch():  # a terminal that nobody reads fills up, and blocks its writer
        with contextlib.suppress(OSError), open(reader, "rb", buffering=0) as screen:
            while chunk := screen.read(4096):
                shown.extend(chunk)

    watcher = threading.Thread(target=watch)
    watcher.start()
    with open(writer, "w") as terminal, contextlib.redirect_stderr(terminal):
        gm.glmer_nb(COUNT, trial, nagq=1, warm_start=False)
    watcher.join()
    assert b"Fitting with lme4" in shown
