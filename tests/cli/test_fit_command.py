"""The flags of `fit` that follow the fit give what the Python calls give, in each format."""

import io
import json

import pandas as pd
import pytest
from support import COUNT, assert_close, cli, make_trial

import pylme4gm as gm

MODEL = ["trial.csv", "--formula", COUNT, "--family", "poisson"]
EVERYTHING = ["--confint", "profile", "--exponentiate", "--tests", "--check", "--predict", "new.csv", "--seed", 3]
NEW = pd.DataFrame({"id": [1, 999, 2], "arm": "drug", "x": [0.5, 1, None], "days": 30, "estimate": ["a", "b", "c"]})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_trial().to_csv("trial.csv", index=False)
    NEW.to_csv("new.csv", index=False)


@pytest.fixture(scope="module")
def fit():
    return gm.glmer(COUNT, make_trial(), family="poisson")


@pytest.fixture(scope="module")
def expected(fit):
    return {
        "confint": fit.confint(method="profile", exponentiate=True),
        "tests": gm.anova(fit),
        "checks": gm.check_fit(fit, rng=3).table.drop(columns="advice"),
        "predictions": fit.predict(NEW),
    }


def csv_of(*arguments):
    return pd.read_csv(io.StringIO(cli("fit", *arguments, "--format", "csv").stdout))


def test_json_and_csv_hold_the_python_results(expected):
    printed, stacked = (
        json.loads(cli("fit", *MODEL, *EVERYTHING, "--format", "json").stdout),
        csv_of(*MODEL, *EVERYTHING),
    )
    assert list(stacked["table"].unique()) == list(expected) and "coefficients" in printed
    for name, table in expected.items():
        for ours in (pd.DataFrame(printed[name]["table"]), stacked[stacked["table"] == name]):
            assert_close(ours[table.columns], table)
            assert table.index.name is None or list(ours[table.index.name]) == list(table.index)
    assert (printed["confint"]["method"], printed["confint"]["exponentiate"]) == ("profile", True)
    assert [row["data_estimate"] for row in printed["predictions"]["table"]] == ["a", "b", "c"]


def test_the_text_adds_each_table_to_the_summary(fit, expected):
    text = cli("fit", *MODEL, *EVERYTHING).stdout
    assert text.startswith(fit.summary())
    assert "95% profile likelihood intervals, with the fixed effects exponentiated:" in text
    assert f"{expected['confint'].loc['armdrug', 'conf_high']:.4g}" in text
    assert f"{expected['tests'].loc['arm', 'statistic']:.3f}" in text
    assert "dispersion: " in text
    assert text.split("\n")[-2] == "1 of 2 rows have a level of id that the fit does not know."
    assert text.split("\n")[-3].split() == ["2", "drug", "-", "30", "-", "-", "-", "-"]


def test_one_table_is_the_whole_csv_and_takes_its_options(fit):
    bootstrap = csv_of(*MODEL, "--confint", "bootstrap", "--replicates", 50, "--seed", 1, "--level", 0.8)
    assert_close(bootstrap.set_index("parameter"), fit.confint(method="bootstrap", replicates=50, rng=1, level=0.8))
    assert_close(csv_of(*MODEL, "--exponentiate").set_index("parameter"), fit.confint(exponentiate=True))
    robust = csv_of(*MODEL, "--exponentiate", "--covariance", "sandwich").set_index("parameter")
    assert_close(robust, fit.confint(exponentiate=True, covariance="sandwich"))


def test_a_saved_model_predicts_a_file_read_with_the_reading_options(fit):
    fit.to_rds("fit.rds")
    NEW.rename(columns={"x": "X"}).to_csv("new.txt", index=False, sep=";", na_rep="unknown")
    arguments = ["fit.rds", "--predict", "new.txt", "--na-values", "unknown", "--effects", "marginal"]
    assert_close(csv_of(*arguments).iloc[:, -4:], fit.predict(NEW, effects="marginal"))
    assert "no effect" not in cli("fit", *arguments).stderr


def test_an_option_with_no_effect_says_so():
    warnings = cli("fit", *MODEL, "--seed", 1, "--level", 0.9, "--tests", "--covariance", "sandwich").stderr
    for text in ("--seed has no effect without --check", "--level has no effect", "Wald intervals alone"):
        assert text in warnings
    assert "--covariance has no" in cli("fit", *MODEL, "--tests", "--covariance", "sandwich", "--format", "csv").stderr
    assert "no effect" not in cli("fit", *MODEL, "--confint", "wald", "--check", "--seed", 1, "--level", 0.9).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--confint", "profle"], "Did you mean 'profile'"),
        (["--check", "--seed", -1], "--seed -1 must be"),
        (["--check", "--replicates", 10], "--replicates 10 must be"),
        (["--predict", "absent.csv"], "absent.csv"),
        (["--predict", "lacking.csv"], "'days'"),
        (["--predict", "new.csv", "--r-code", "new.csv"], "already reads"),
    ],
)
def test_bad_input_is_named_and_nothing_is_saved(arguments, message, tmp_path):
    NEW.drop(columns="days").to_csv("lacking.csv", index=False)
    assert message in cli("fit", *MODEL, *arguments, "--save", "fit.rds", status=2).stderr
    assert not (tmp_path / "fit.rds").exists()
