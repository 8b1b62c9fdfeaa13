"""Trials and programs that several test files use. Nothing here calls the code under test to get an answer."""

import contextlib
import dataclasses
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from typer.testing import CliRunner

import pylme4gm as gm
from pylme4gm import rbridge
from pylme4gm.cli.commands import app
from pylme4gm.likelihood.quadrature import marginal_likelihood

ROOT = Path(__file__).parents[1]
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]
BINARY = "y ~ arm + x + visit + (1 | id)"
COUNT = "count ~ arm + x + offset(log(days)) + (1 | id)"
EPIL = "y ~ trt + lbase + lage + V4 + (1 | subject)"
TOENAIL = "outcome ~ treatment * time + (1 | patientID)"


def make_trial(seed=0, subjects=60, visits=4, sigma=1.0):
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), visits)
    n = len(subject)
    effect = sigma * rng.normal(size=subjects)[subject]
    trial = pd.DataFrame({"id": subject + 1, "arm": np.where(subject % 2, "drug", "control")})
    trial["site"] = np.char.add("site ", (subject // 2 % 6).astype(str)).astype(object)
    trial["visit"] = np.tile(np.arange(visits), subjects) + 1
    trial["x"] = rng.normal(size=n).round(2)
    trial["days"] = rng.integers(10, 50, n)
    eta = -0.4 + 0.7 * (subject % 2) + 0.5 * trial["x"]
    trial["y"] = rng.binomial(1, special.expit(eta + effect))
    trial["count"] = rng.poisson(trial["days"] / 10 * np.exp(eta + effect / 2) * rng.gamma(4, 1 / 4, n))
    trial["trials"] = rng.integers(1, 7, n)
    trial["events"] = rng.binomial(trial["trials"], special.expit(eta + effect))
    return trial


def public_data(name):
    """As it was when the reference figures were made. Later versions of MASS have 23 for one count in epil."""
    data = gm.read_data(name)
    if name == "MASS::epil":
        assert data.loc[30, "y"] in (21, 23)
        data.loc[30, "y"] = 21
    return data


def binomial(data, formula=BINARY, **options):
    return gm.glmer(formula, data, family="binomial", **options)


def numbers(fit, by="arm", **options):
    return gm.group_means(fit, by, **options)[NUMBERS].to_numpy()


def assert_close(result, expected, rtol=1e-6, atol=0):
    np.testing.assert_allclose(np.asarray(result, dtype=float), np.asarray(expected, dtype=float), rtol=rtol, atol=atol)


def run(command, cwd=None, env=None, stdin=None, check=True):
    done = subprocess.run(
        command, cwd=cwd, env={**os.environ, **(env or {})}, input=stdin, capture_output=True, timeout=600
    )
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode(errors="replace")
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def rscript(code, folder):
    """Run R code in a session of its own, and return what it printed."""
    Path(folder, "script.R").write_text(code, encoding="utf-8")
    return run(["Rscript", "--vanilla", "script.R"], cwd=folder, env={"LC_ALL": "C.UTF-8"}).stdout


def python(code, folder, **options):
    """Run Python code in a process of its own, with this module importable."""
    Path(folder, "script.py").write_text(code, encoding="utf-8")
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    options["env"] = {"PYTHONPATH": path, **options.get("env", {})}
    return run([sys.executable, "script.py"], cwd=folder, **options).stdout


def cli(*arguments, status=0):
    """Run the command line in this process. An uncaught exception, which would be a traceback, fails the test."""
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def lme4_version():
    return tuple(map(int, re.split("[.-]", rbridge.call("versions")["lme4"][0])))


def spoil_the_rule(monkeypatch):
    """Make the numpy likelihood wrong by a constant."""

    def spoilt(*counts, rule=marginal_likelihood.product_rule):
        return dataclasses.replace(rule(*counts), inner_weights=rule(*counts).inner_weights + 1)

    monkeypatch.setattr(marginal_likelihood, "product_rule", spoilt)


def assert_matches(table, expected, rtol):
    """Against [estimate, standard error] pairs: each estimate within 0.02 of its standard error."""
    expected = np.atleast_2d(expected)
    assert (np.abs(table["estimate"].to_numpy() - expected[:, 0]) <= 0.02 * expected[:, 1]).all()
    assert_close(table["std_error"], expected[:, 1], rtol=rtol)


def message_topics(fit):
    return [message.partition(":")[0] for message in fit.messages]


@contextlib.contextmanager
def no_warning(pattern):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert not [str(each.message) for each in caught if re.search(pattern, str(each.message))]
