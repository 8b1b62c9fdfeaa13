"""What depends on the machine that builds the package: an rpy2 that can load its R, and the compiled kernel."""

import os
import re
import shlex
import shutil
import subprocess
import zlib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

CORE = ["numpy>=1.26", "pandas>=2.1", "pyarrow>=17", "scipy>=1.11.4", "typer>=0.16", "rich>=13"]
KERNEL = "pylme4gm/likelihood/quadrature/kernel.c"
# For any processor of this architecture, and with no flag that would change what NaN and infinity mean.
C_FLAGS = ["-std=c99", "-O3", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC"]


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


class Build(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if self.target_name == "sdist":
            self._leave_dependencies_open()
        else:
            self._compile_kernel(build_data)

    def _leave_dependencies_open(self) -> None:
        """Hatchling and installers take an sdist's listed dependencies as final, and would not ask the R at hand."""
        self.metadata.core.dependencies.clear()
        self.metadata.core.optional_dependencies.clear()  # beside these, hatchling would take the others to be none
        self.metadata.core.dynamic.extend(["dependencies", "optional-dependencies"])

    def _compile_kernel(self, build_data: dict[str, Any]) -> None:
        """The package gives the same results without the kernel, so a missing compiler does not stop the build."""
        source = Path(self.root, KERNEL)
        for stale in source.parent.glob("kernel-*.so"):
            stale.unlink()
        library = source.with_name(f"kernel-{zlib.crc32(source.read_bytes()):08x}.so")
        try:
            subprocess.run(
                [*shlex.split(os.environ.get("CC") or "cc"), *C_FLAGS, "-o", library, source, "-lm"], check=True
            )
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The kernel was not compiled, so fits will be slower: {error}")
            return
        build_data["artifacts"].append(library.relative_to(self.root).as_posix())
        build_data.update(pure_python=False, infer_tag=True)
