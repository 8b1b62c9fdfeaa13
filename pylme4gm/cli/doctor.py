"""pylme4gm doctor."""

import platform
import subprocess
import sys
from importlib import metadata, util

import typer

from pylme4gm.cli.console import show
from pylme4gm.errors import Error, muted
from pylme4gm.rbridge import installation
from pylme4gm.rounding import fixed
from pylme4gm.version import __version__

_EXTRAS = {
    "files": ("python_calamine", "pyreadstat"),
    "plot": ("matplotlib",),
    "rtf": ("rtflite",),
    "dask": ("distributed",),
}


def _line(name: str, state: str, detail: str) -> None:
    show(f"{name:<10}{state:<9}{detail}\n")


def report_test_fit() -> None:
    """Report lme4 and a real fit. Run in a child process, because a broken R can kill its host."""
    name = "lme4"
    try:
        from pylme4gm import glmer, marginal_means, simulate_trial
        from pylme4gm.likelihood.quadrature import c_kernel
        from pylme4gm.model.versions import versions
        from pylme4gm.study.designs import FORMULA

        _line(name, "ok", versions()["lme4"])
        name = "fit"
        with muted():
            fit = glmer(FORMULA, simulate_trial("logistic_uniform_time", rng=1), family="binomial")
            table = marginal_means(fit, None).table
    except Error as error:
        _line("rpy2" if str(error).startswith("rpy2") else name, "FAILED", str(error))
        sys.exit(3)
    # An intercept makes the overall marginal mean track the observed one.
    sound = fit.converged and abs(table["estimate"][0] - table["observed"][0]) < table["std_error"][0]
    _line(
        name,
        "ok" if sound else "FAILED",
        f"{fit.formula}: {fit.n_obs} rows, nAGQ = {fit.nagq}, sigma {fixed(fit.sigma or 0, 3)}",
    )
    if c_kernel.library() is None:
        _line("kernel", "absent", "Optional. For quicker fits, install a C compiler, then install pylme4gm again.")
    else:
        _line("kernel", "ok", "compiled")
    sys.exit(0 if sound else 3)


def _r_works() -> bool:
    """Whether R, rpy2 and a real fit work. Prints a line for each."""
    version = installation.r_version()
    if version is None:
        _line("R", "MISSING", installation.missing_r())
        return False
    _line("R", "ok", f"{'.'.join(map(str, version))} ({installation.r_program()})")
    try:
        _line("rpy2", "found", metadata.version("rpy2"))
    except metadata.PackageNotFoundError:
        _line("rpy2", "MISSING", installation.broken_rpy2("it is not installed"))
        return False
    # With -c, Python would look in the current folder first, and might examine another copy of the package.
    code = "import sys; sys.path[:] = sys.argv[1:]; from pylme4gm.cli.doctor import report_test_fit; report_test_fit()"
    command = [sys.executable, "-c", code, *sys.path]
    child = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    show(child.stdout)
    if child.returncode not in (0, 3):
        reason = (child.stderr.strip().splitlines() or [f"exit status {child.returncode}"])[-1]
        _line("rpy2", "FAILED", installation.broken_rpy2(reason))
    return child.returncode == 0


def doctor() -> None:
    """Check Python, R, lme4 and rpy2, try a real fit, and say how to mend what is missing."""
    _line("pylme4gm", "ok", __version__)
    _line("Python", "ok", f"{platform.python_version()} ({sys.executable})")
    works = _r_works()
    for extra, modules in _EXTRAS.items():
        if all(map(util.find_spec, modules)):
            _line(extra, "ok", ", ".join(modules))
        else:
            _line(extra, "absent", f'Optional. In the pylme4gm source folder, run: pip install ".[{extra}]"')
    if not works:
        raise typer.Exit(1)
