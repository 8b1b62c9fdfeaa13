"""Living with an embedded R."""

import gc
import multiprocessing
import os
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from rpy2 import rinterface
from rpy2.rinterface_lib import callbacks
from support import COUNT, assert_close, binomial, make_trial, numbers, python, rscript, run

import pylme4gm as gm
from pylme4gm import rbridge
from pylme4gm.rbridge import host, installation


def test_importing_and_help_do_not_start_r(tmp_path):
    code = """import sys
from pylme4gm import *
from support import cli
assert "means" in cli("--help").stdout and "--formula" in cli("means", "--help").stdout
print([name for name in sys.modules if name.startswith("rpy2")])"""
    assert python(code, tmp_path).strip() == "[]"


def test_threads():
    trials = [make_trial(seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda trial: numbers(binomial(trial)), trials))
    assert_close(found, [numbers(binomial(trial)) for trial in trials], rtol=0)


def test_spawned_processes(binary_fit):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_close(numbers(pool.submit(binomial, make_trial()).result()), numbers(binary_fit), rtol=1e-12)


def test_a_pickle_gives_its_means_without_r(count_fit, tmp_path):
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(count_fit))
    code = """import pickle, sys, numpy
from support import numbers
fit = pickle.load(open("fit.pickle", "rb"))
numpy.save("means.npy", [numbers(fit), numbers(fit, method="paper")])
assert "Fixed effects" in fit.summary() and "rpy2" not in sys.modules"""
    python(code, tmp_path)
    assert_close(np.load(tmp_path / "means.npy"), [numbers(count_fit), numbers(count_fit, method="paper")], rtol=1e-10)


def test_ctrl_c_stops_r_and_the_next_fit_works(tmp_path):
    """The next fit queues behind the interrupted one, which is far too large to run to its end here."""
    code = """import os, signal, threading, time
import pylme4gm as gm
from pylme4gm.rbridge import session
from support import *
signal.signal(signal.SIGINT, signal.default_int_handler)
before = numbers(binomial(make_trial()))
def interrupt():
    while getattr(session._session._running, "name", "") != "fit_by_call":
        time.sleep(0.01)
    time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGINT)
threading.Thread(target=interrupt).start()
try:
    gm.glmer_nb("count ~ factor(days) * arm + (1 | id)", make_trial(subjects=4000), nagq=1, warm_start=False)
except KeyboardInterrupt:
    print("interrupted", (numbers(binomial(make_trial())) == before).all())"""
    assert python(code, tmp_path).split() == ["interrupted", "True"]


def test_the_host_and_its_profile_are_left_alone(tmp_path):
    (tmp_path / ".Rprofile").write_text(
        'options(contrasts = c("contr.sum", "contr.poly")); log <- sqrt; file.create("read")'
    )
    code = """import locale, os, signal
import pylme4gm as gm
from support import *
def handler(*_): pass
signal.signal(signal.SIGINT, handler)
before, environment = locale.setlocale(locale.LC_ALL), dict(os.environ)
trial = make_trial().rename(columns={"arm": "\\u00e9tude"}).replace("drug", "m\\u00e9dicament")
fit = gm.glmer_nb(COUNT.replace("arm", "`\\u00e9tude`"), trial)
fit.to_rds("fit.rds")
assert fit.beta.equals(gm.read_rds("fit.rds").beta)
assert signal.getsignal(signal.SIGINT) is handler and locale.setlocale(locale.LC_ALL) == before
assert environment.items() <= os.environ.items()
from rpy2 import rinterface
rinterface.evalr('options(contrasts = c("contr.sum", "contr.poly")); log <- sqrt')
assert fit.beta.equals(gm.glmer_nb(COUNT.replace("arm", "`\\u00e9tude`"), trial).beta)
assert rinterface.evalr('getOption("contrasts")')[0] == "contr.sum"
assert fit.beta.index[1] == "\\u00e9tudem\\u00e9dicament"
print(*fit.beta)"""
    printed = python(
        code,
        tmp_path,
        env={"LC_ALL": "C", "HOME": str(tmp_path), "R_PROFILE_USER": str(tmp_path / ".Rprofile")},
    )
    assert_close(printed.split(), gm.glmer_nb(COUNT, make_trial()).beta, rtol=1e-10)
    assert not (tmp_path / "read").exists()


def test_a_process_that_exits_while_r_starts(tmp_path):
    command = [
        sys.executable,
        "-P",
        "-m",
        "pylme4gm",
        "fit",
        "absent.csv",
        "--formula",
        "y ~ (1 | id)",
        "--family",
        "poisson",
    ]
    done = run(command, env={"TMPDIR": str(tmp_path)}, check=False)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_r_holds_nothing_between_fits(trial):
    binomial(trial)
    with pytest.raises(gm.DataError):
        binomial(trial.assign(y=3))
    assert rbridge.call("length", x=rbridge.call("get", x="held_frames"))[0] == 0


def test_missing_r_and_lme4_say_what_to_run(tmp_path):
    code = """import pylme4gm as gm
from support import *
try:
    binomial(make_trial())
except gm.SetupError as error:
    assert str(error) in cli("doctor", status=1).stdout
    print(error)"""
    assert "R was not found" in python(code, tmp_path, env={"PATH": str(tmp_path), "R_HOME": ""})
    assert "Run: unset R_HOME" in python(code, tmp_path, env={"R_HOME": str(tmp_path)})
    # A site profile that leaves R with its own library alone.
    (tmp_path / "site.R").write_text(".libPaths(character(), include.site = FALSE)\n")
    assert "lme4 cannot be loaded. Run: " in python(code, tmp_path, env={"R_PROFILE": str(tmp_path / "site.R")})


def test_calls_to_r_do_not_wear_down_none():
    """rpy2's memoryview() drops a reference to None, which aborts Python 3.11 after a few thousand fits."""
    matrix = np.arange(6.0).reshape(2, 3)
    assert_close(rbridge.call("t", x=matrix), matrix.T, rtol=0)
    gc.collect()
    before = sys.getrefcount(None)
    for _ in range(500):
        rbridge.call("identity", x=[matrix, np.int32([1]), True, b"raw", "text"])
    gc.collect()
    assert sys.getrefcount(None) > before - 100


@pytest.mark.parametrize("first", ["from rpy2 import robjects", "binomial(make_trial())"])
def test_sharing_r_with_robjects(tmp_path, first):
    code = f"""import pylme4gm as gm
from support import *
{first}
from rpy2 import robjects
model = robjects.r("lme4::glmer(y ~ trt + (1 | subject), MASS::epil, poisson)")
fit = gm.from_r(model)
assert list(robjects.r("lme4::fixef")(model)) == list(robjects.r("lme4::fixef")(fit.to_r())) == list(fit.beta)
print(len(gm.group_means(fit, "trt")))"""
    assert python(code, tmp_path).strip() == "10"


def test_it_refuses_a_process_that_r_has_marked_as_its_own(monkeypatch):
    monkeypatch.setenv("R_SESSION_INITIALIZED", f'PID={os.getpid()}:NAME="reticulate"')
    with pytest.raises(gm.SetupError, match="saveRDS"):
        gm.read_data("MASS::epil")


def test_inside_r_it_refuses_and_r_lives_on(tmp_path):
    if not rscript('cat(system.file(package = "reticulate"))', tmp_path):
        pytest.skip("reticulate is not installed; Debian testing does not have it")
    code = f"""Sys.setenv(RETICULATE_PYTHON = "{sys.executable}")
    gm <- reticulate::import("pylme4gm")
    cat(tryCatch(gm$read_data("MASS::epil"), error = conditionMessage), "alive")"""
    printed = rscript(code, tmp_path)
    assert "SetupError" in printed and "saveRDS" in printed and printed.endswith("alive")


def test_the_hosts_double_bar_option_does_not_change_a_fit(tmp_path):
    code = """from rpy2 import rinterface
from support import *
rinterface.initr()
rinterface.evalr('options(lme4.doublevert.default = "diag_special")')
fit = gm.glmer("count ~ (x || id)", make_trial(), family="poisson")
print(len(fit.variance_components), fit.loglik, rinterface.evalr('getOption("lme4.doublevert.default")')[0])"""
    count, loglik, option = python(code, tmp_path).split()
    assert (count, option) == ("2", "diag_special")
    assert float(loglik) == pytest.approx(gm.glmer("count ~ (x || id)", make_trial(), family="poisson").loglik)


def test_what_windows_and_macos_need(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".RData").touch()
    with host.in_empty_folder():
        assert os.listdir() == []
    assert os.listdir() == [".RData"]
    advice = installation.broken_rpy2("any")
    assert "--no-binary rpy2-rinterface" in advice and "'rpy2" not in advice  # cmd.exe has no single quotes


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_r_keeps_nothing_of_a_finished_fit(trial, family):
    def cells_after(fits):
        for _ in range(fits):
            gm.glmer("y ~ arm + x + (1 | id)", trial, family=family).to_r()
        rbridge.call("versions")
        return [rinterface.evalr("gc()[2, 1]")[0] for _ in range(3)][-1]

    before = cells_after(3)
    assert cells_after(5) - before < 5 * len(trial)  # less than one column a fit


def test_r_calls_the_hosts_event_handler_only_outside_a_fit(trial, monkeypatch):
    calls = []
    binomial(trial)
    monkeypatch.setattr(callbacks, "processevents", lambda: calls.append(1))
    binomial(trial)
    assert not calls
    rinterface.evalr("Sys.sleep(0.01); for (k in 1:1e5) identity(k)")
    assert calls


def test_r_prints_nothing_as_it_starts_or_at_exit(tmp_path):
    """No handler hears a finalizer's warning, so R would keep it for "There were 13 warnings" at exit."""
    code = """from support import *
def leave_13_finalizers(more):
    code = f'for (k in 1:13) reg.finalizer(new.env(), function(e) warning("stray")); {more}; NULL'
    rbridge.call("eval", expr=rbridge.call("str2expression", text=code))
from pylme4gm.notices import collected
with collected() as notices:
    rbridge.call_with_warnings("warning", text="heard")
leave_13_finalizers("gc()")
print(notices.warnings, binomial(make_trial()).converged, os.environ["LANG"], os.environ["LC_ALL"])
leave_13_finalizers("NULL")"""
    (tmp_path / "script.py").write_text(code)
    env = {"PYTHONPATH": os.pathsep.join(sys.path), "LANG": "xx_XX.UTF-8", "LC_ALL": ""}
    done = run([sys.executable, "script.py"], cwd=tmp_path, env=env)
    assert (done.stdout.strip(), done.stderr) == ("['R: heard'] True xx_XX.UTF-8", "")


def test_a_large_request_grows_the_heap_at_once():
    values = np.arange(8e6)
    assert rbridge.call("sum", x=values)[0] == values.sum()
    room = rbridge.call("gc", full=False)[1, 2]  # in doubles, before the next collection
    assert room > 3 * len(values)
