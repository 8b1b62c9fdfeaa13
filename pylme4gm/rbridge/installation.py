"""Finding R, and the command that mends each thing that can be missing. Nothing here starts R."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

OLD_R_RPY2 = "rpy2==3.6.6 rpy2-rinterface==3.6.5 rpy2-robjects==3.6.4"
NEW_R_RPY2 = '"rpy2>=3.6.7" rpy2-rinterface rpy2-robjects'
APT_PACKAGES = "r-base-core r-base-dev r-cran-lme4 libtirpc-dev"


def r_program() -> str | None:
    """The R that rpy2 will load: the one in R_HOME, or else on the PATH."""
    home = os.environ.get("R_HOME")
    return shutil.which("R", path=str(Path(home, "bin")) if home else None)


def r_version() -> tuple[int, ...] | None:
    """The (major, minor, patch) version of that R, or None if there is none."""
    program = r_program()
    if program is None:
        return None
    process = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    match = re.search(r"R version (\d+)\.(\d+)\.(\d+)", process.stdout + process.stderr)
    return tuple(int(part) for part in match.groups()) if match else None


def _apt(packages: str) -> str | None:
    """The command that installs these Debian packages; None on other systems."""
    if not Path("/etc/debian_version").exists():
        return None
    sudo = "" if os.geteuid() == 0 else "sudo "
    return f"{sudo}apt-get update && {sudo}apt-get install -y {packages}"


def missing_r() -> str:
    """The message for a machine with no R."""
    if home := os.environ.get("R_HOME"):
        return f"R_HOME is {home!r}, where there is no R. Run: unset R_HOME"
    install = "brew install r" if sys.platform == "darwin" else _apt(APT_PACKAGES)
    if install is None:
        return "R was not found. Install R 4.2 or later and put it on the PATH, then run: pylme4gm doctor"
    return f"R was not found. Run: {install}"


def missing_package(name: str) -> str:
    install = _apt(f"r-cran-{name.lower()}") or f"Rscript -e 'install.packages(\"{name}\")'"
    return f"The R package {name} cannot be loaded. Run: {install}"


def broken_rpy2(reason: object) -> str:
    """The message for an rpy2 that cannot load this R, with the versions that can."""
    version = r_version()
    wanted = OLD_R_RPY2 if version is not None and version < (4, 5) else NEW_R_RPY2
    # rpy2 is compiled against the R present at install time, so neither a cached build nor a wheel will do.
    python = subprocess.list2cmdline([sys.executable]) if sys.platform == "win32" else shlex.quote(sys.executable)
    pip = f"{python} -m pip install --force-reinstall --no-cache-dir --no-binary rpy2-rinterface"
    return f"rpy2 cannot load this R ({reason}). Run: {pip} {wanted}"
