"""Build-time metadata: the dependencies, with an rpy2 that can load the R on this machine."""

import os
import re
import shutil
import subprocess
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface

CORE = ["numpy>=1.26", "pandas>=2.1", "pyarrow>=15", "scipy>=1.11", "typer>=0.16", "rich>=13"]


def r_version() -> tuple[int, int] | None:
    """The version of the R that rpy2 would find: the one in R_HOME, or else on the PATH."""
    home = os.environ.get("R_HOME")
    program = shutil.which("R", path=os.path.join(home, "bin") if home else None)
    if program is None:
        return None
    done = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    found = re.search(r"R version (\d+)\.(\d+)", done.stdout + done.stderr)
    return (int(found[1]), int(found[2])) if found else None


def rpy2_requirements(version: tuple[int, int] | None) -> list[str]:
    """rpy2 3.6.7 and later install on any R but load only 4.5 and later; R 4.6 needs them."""
    if version is None:
        return ["rpy2>=3.6.6"]
    if version < (4, 5):
        return ["rpy2==3.6.6", "rpy2-rinterface==3.6.5", "rpy2-robjects==3.6.4"]
    return ["rpy2>=3.6.7"]


class Dependencies(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        metadata["dependencies"] = CORE + rpy2_requirements(r_version())
