import dataclasses
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import ROOT, assert_close, cli

import pylme4gm as gm
from pylme4gm.study.designs import FORMULA, PAPER_DESIGNS, resolve
from pylme4gm.study.executors import local_processes
from pylme4gm.study.replicate import replicate_rng

NAMES = ["logistic_uniform_time", "negbin_bernoulli_gender"]
SETTINGS = {"replicates": 60, "seed": 5}


@pytest.fixture(scope="module")
def serial():
    return gm.run_study(NAMES, **SETTINGS)


def test_a_printed_study_rounds_halves_away_from_zero(serial):
    study = dataclasses.replace(serial, table=serial.table.assign(coverage_inverse=29 / 32, bias=-1 / 32, sd=np.nan))
    for text in (repr(study), study._repr_html_()):
        assert "0.9063" in text and "-0.0313" in text and "NaN" in text


def stored(folder):
    try:
        with closing(sqlite3.connect(f"file:{folder}/replicates.sqlite?mode=ro", uri=True)) as connection:
            return connection.execute("SELECT COUNT(*) FROM replicates").fetchone()[0]
    except sqlite3.OperationalError:
        return 0


def wait_for_replicates(folder, more_than=0):
    deadline = time.monotonic() + 300
    while stored(folder) <= more_than:
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_papers_designs():
    assert len(resolve("paper")) == 8
    timed, gender = (
        gm.simulate_trial(f"negbin_uniform_{layout}", rng=np.random.default_rng(0)) for layout in ("time", "gender")
    )
    for trial, subjects in ((timed, 400), (gender, 740)):
        assert trial.groupby(["treat", "t"]).size().tolist() == [200, 160, 200, 180]
        assert trial["id"].nunique() == subjects
        assert (trial.groupby("id")[["x", "treat", "effect"]].nunique() == 1).all().all()


def test_a_large_trial_gives_back_its_parameters():
    design = gm.Design("large", "negative_binomial", (0.3, -0.2, 0.3, 0.4), sigma=0.6, size=3, group_sizes=(6000,) * 4)
    fit = gm.glmer_nb(FORMULA, gm.simulate_trial(design, rng=1))
    assert (abs(fit.beta - np.array(design.coefficients)) < 4 * fit.coefficients["std_error"]).all()
    assert (fit.sigma, fit.size) == pytest.approx((0.6, 3), rel=0.12)


def test_a_replicate_is_scored_against_its_own_truth(serial):
    design = PAPER_DESIGNS[NAMES[0]]
    trial = gm.simulate_trial(design, rng=replicate_rng(5, design, 7))
    cell = trial.query("treat == 0 and t == 1")
    eta = (-0.3 - 3 * cell["x"] + 0.2).to_numpy()
    marginal = integrate.quad(lambda b: special.expit(eta + b).mean() * stats.norm.pdf(b, scale=0.5), -5, 5)[0]
    rows = serial.replicates.query("design == @NAMES[0] and replicate == 7 and treat == 0 and t == 1")
    assert_close(rows["truth"], [marginal, special.expit(eta + cell["effect"]).mean()])
    means = gm.group_means(gm.glmer(FORMULA, trial, family="binomial"), ["treat", "t"]).query("treat == 0 and t == 1")
    assert_close([rows["observed"].iloc[0], *rows["estimate"], *rows["at_mean"]], means["estimate"], rtol=1e-10)


def test_the_table_summarises_the_replicates(serial):
    row = serial.table.query("design == @NAMES[1] and estimand == 'marginal'").iloc[0]
    rows = serial.replicates.query("design == @NAMES[1] and estimand == 'marginal' and treat == 1 and t == 0")
    error = rows["estimate"] - rows["truth"]
    covered = (error.abs() < stats.norm.ppf(0.975) * rows["std_error"]).mean()
    expected = [
        error.mean(),
        error.std(),
        error.sem(),
        covered,
        np.sqrt(covered * (1 - covered) / 60),
        rows["singular"].sum(),
    ]
    assert_close(row[["bias", "sd", "bias_mcse", "coverage_direct", "coverage_direct_mcse", "singular"]], expected)
    assert row[["published_truth", "published_sd", "published_coverage_lognormal"]].tolist() == [
        1.665,
        0.083,
        0.945,
    ]
    assert row["singular"] > 0 and row["replicates"] == 60


def test_results_do_not_depend_on_workers_order_or_pauses(serial, tmp_path):
    gm.run_study(NAMES[::-1], replicates=13, seed=5, out=tmp_path)
    with local_processes(2) as pool:
        resumed = gm.run_study(NAMES, **SETTINGS, executor=pool, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.replicates, serial.replicates, check_exact=True)


def test_the_command_resumes_after_ctrl_c_and_a_killed_worker(serial, tmp_path):
    import psutil

    arguments = ["simulate", *NAMES, "--replicates", "60", "--seed", "5", "--out", str(tmp_path)]
    for stop, status in (("interrupt", 130), ("kill", 1)):
        before = stored(tmp_path)
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "pylme4gm", *arguments, "--jobs", "1"],
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            wait_for_replicates(tmp_path, before)
            if stop == "interrupt":
                os.killpg(process.pid, signal.SIGINT)
            else:
                next(
                    child
                    for child in psutil.Process(process.pid).children()
                    if "spawn_main" in " ".join(child.cmdline())
                ).kill()
            message = process.communicate(timeout=120)[1]
        assert process.returncode == status and "resume" in message and "Traceback" not in message
        assert before < stored(tmp_path) < 120
    cli(*arguments)
    assert stored(tmp_path) == 120 and (tmp_path / "coverage.png").stat().st_size > 10_000
    assert_close(pd.read_csv(tmp_path / "summary.csv")["bias"], serial.table["bias"], rtol=1e-12)


def test_a_dask_cluster_that_loses_a_worker(serial, tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client, ThreadPoolExecutor(1) as side:
        victim = next(iter(client.run(os.getpid).values()))

        def kill_midway():
            wait_for_replicates(tmp_path)
            os.kill(victim, signal.SIGKILL)
            return stored(tmp_path)

        killed_at = side.submit(kill_midway)
        cli(
            "simulate",
            *NAMES,
            "--replicates",
            60,
            "--seed",
            5,
            "--out",
            tmp_path,
            "--scheduler",
            cluster.scheduler_address,
        )
        assert 0 < killed_at.result() < 120
    pd.testing.assert_frame_equal(
        gm.run_study(NAMES, **SETTINGS, out=tmp_path).replicates, serial.replicates, check_exact=True
    )


def test_failed_fits_are_counted_and_shown(tmp_path):
    (tmp_path / "rare.toml").write_text(
        'family = "binomial"\ncoefficients = [-4, 0, 0, 0]\nsigma = 0\ngroup_sizes = [9, 9, 9, 9]'
    )
    with pytest.warns(gm.FitWarning, match="failed"):
        study = gm.run_study(tmp_path / "rare.toml", replicates=8, seed=1)
    assert 0 < study.fits["failed"][0] == len(study.failures) < 8
    assert (study.table["failed"] + study.table["replicates"] == 8).all()
    assert "is constant" in cli("simulate", tmp_path / "rare.toml", "--replicates", 8).stdout


def test_the_authors_method_implies_their_fit():
    design = PAPER_DESIGNS[NAMES[0]]
    plain = gm.glmer(
        FORMULA,
        gm.simulate_trial(design, rng=replicate_rng(1, design, 0)),
        family="binomial",
        nagq=1,
        warm_start=False,
    )
    assert set(gm.run_study(design, replicates=1, seed=1, methods=["authors", "paper"]).replicates["sigma"]) == {
        plain.sigma
    }


def test_format_1_still_opens_and_other_settings_are_refused(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/study-format-1", tmp_path / "study")
    settings = {"designs": NAMES[0], "replicates": 3, "seed": 1, "out": folder}
    assert_close(gm.run_study(**settings).table["bias"], pd.read_csv(folder / "summary.csv")["bias"], rtol=1e-12)
    assert gm.run_study(**{**settings, "replicates": 4}).fits["replicates"][0] == stored(folder) == 4
    for change in ({"seed": 2}, {"designs": NAMES}, {"methods": "paper"}, {"fit": "authors"}):
        with pytest.raises(gm.DataError, match="other settings"):
            gm.run_study(**{**settings, **change})
    with pytest.raises(gm.DataError, match="not a study folder"):
        gm.run_study(**{**settings, "out": tmp_path})
    (folder / "study.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(gm.DataError, match="upgrade"):
        gm.run_study(**settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sigma = ", "not a TOML file"),
        ("sigmaa = 1", "Did you mean 'sigma'"),
        ("", "lacks 'sigma'"),
        ("sigma = -1", "sigma = -1 must"),
        ("sigma = 1\nsize = 3", "size = 3: give"),
        ("sigma = 1\ngroup_sizes = [10, 20, 10, 10]", "second visit"),
        ("sigma = 1\ngroup_sizes = 10", "four numbers"),
    ],
)
def test_bad_design_files(tmp_path, text, message):
    (tmp_path / "design.toml").write_text(f'family = "binomial"\ncoefficients = [0, 0, 0, 0]\n{text}')
    with pytest.raises(gm.DataError, match=message):
        gm.run_study(tmp_path / "design.toml", replicates=1, seed=1)
