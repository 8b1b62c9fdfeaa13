"""Designs with visits, dropout and clusters."""

import dataclasses
import hashlib
import json
import shutil
from concurrent.futures import CancelledError, Executor, Future

import numpy as np
import pandas as pd
import pytest
from distributed import KilledWorker
from scipy import special
from support import ROOT, assert_close, cli

import pylme4gm as gm
from pylme4gm.study.simulate_trial import population_means

TRIAL = gm.Design(
    "trial", "binomial", (-0.5, 0.8, 0.9, 0.2), 1.2, baseline="normal", visits=2, subjects=60, dropout=(-1, 0.5, -1)
)


def test_old_designs_give_the_same_draws():
    text = "".join(
        gm.simulate_trial(name, rng=5).round(9).to_csv()
        for name in ("logistic_uniform_time", "negbin_bernoulli_gender")
    )
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "090a26546264909a"


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"effects": "gamma"},
        {"family": "negative_binomial", "size": 2, "effects": "gamma", "baseline": "bernoulli"},
        {
            "family": "poisson",
            "sigma": 0.5,
            "correlation": 0.5,
            "clusters": 20_000,
            "cluster_sigma": 0.4,
            "baseline": "uniform",
        },
    ],
)
def test_the_truth_is_the_mean_of_a_huge_trial(changes):
    design = dataclasses.replace(TRIAL, subjects=100_000, dropout=None, **changes)
    cells = gm.simulate_trial(design, rng=0).groupby(["treat", "t"])["y"]
    assert (abs(cells.mean() - population_means(design).ravel()) < 4 * cells.sem()).all()


def test_dropout_and_the_jump_to_reference():
    design = dataclasses.replace(TRIAL, subjects=200_000, after_dropout="jump_to_reference")
    trial = gm.simulate_trial(design, rng=0)
    first, second = (trial[trial["t"] == t].reset_index() for t in (0, 1))
    leaving = gm.glmer("left ~ x + y", first.assign(left=second["y"].isna())[:40_000], family="binomial").coefficients
    assert (abs(leaving["estimate"] - list(design.dropout)) < 4 * leaving["std_error"]).all()
    completed = second["y"].fillna(special.expit(-0.5 + 0.2 + 0.8 * second["x"] + second["effect"]))
    assert_close(completed.groupby(second["treat"]).mean(), population_means(design)[:, 1], atol=0.005)


def test_a_power_curve(tmp_path):
    (tmp_path / "mine.toml").write_text(
        'family = "poisson"\ncoefficients = [0.5, 0.3, 0.7, 0]\nsigma = 0\nvisits = 1\ndropout = [-1, 0, 0]\n'
    )
    result = cli("simulate", tmp_path / "mine.toml", "--sizes", "60,300", "--replicates", 4, "--out", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/trial.csv")
    difference = table[table["quantity"] == "difference"]
    assert difference["subjects"].tolist() == [60, 300] and difference["rejection"].iloc[1] == 1
    assert_close(difference["truth"], np.exp(0.5) * np.expm1(0.7) * np.expm1(0.3) / 0.3)
    assert "rejection" in result.stdout and (tmp_path / "out/power.png").stat().st_size > 1000
    study = gm.run_study(tmp_path / "mine.toml", sizes=[60, 300], replicates=4, seed=1, out=tmp_path / "out")
    assert_close(gm.plot(study).lines[0].get_ydata(), difference["rejection"])


def test_format_2_still_opens_and_resumes(tmp_path):
    shutil.copytree(ROOT / "tests/stored/study-format-2", tmp_path / "study")
    assert json.loads((tmp_path / "study/study.json").read_text())["format"] == 2
    opened = gm.run_study(TRIAL, replicates=2, seed=1, out=tmp_path / "study").trial
    assert_close(
        opened[["bias", "sd", "coverage"]], pd.read_csv(tmp_path / "study/trial.csv")[["bias", "sd", "coverage"]]
    )
    longer = gm.run_study(TRIAL, replicates=3, seed=1, out=tmp_path / "study").trial
    assert_close(longer["bias"], gm.run_study(TRIAL, replicates=3, seed=1).trial["bias"], atol=1e-5)


@pytest.mark.parametrize(
    "error", [KilledWorker("task", None, 3), CancelledError()], ids=lambda error: type(error).__name__
)
def test_lost_work_says_how_to_resume(error):
    class Losing(Executor):
        def submit(self, *arguments):
            future = Future()
            future.set_exception(error)
            return future

    with pytest.raises(gm.FitError, match="the same call resumes"):
        gm.run_study(TRIAL, replicates=1, seed=1, executor=Losing())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"visits": None}, "Give visits too"),
        ({"dropout": (1, 2)}, "three numbers"),
        ({"cluster_sigma": 1}, "needs clusters"),
        ({"layout": "gender"}, "replaces layout"),
        ({"effects": "gamma", "correlation": 0.5}, "needs normal effects"),
    ],
)
def test_bad_designs(changes, message):
    with pytest.raises(gm.DataError, match=message):
        dataclasses.replace(TRIAL, **changes)
