"""Print a pip constraint for each lower bound that the package declares, holding the dependency at that bound."""

import runpy
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parent.parent
_TOOL_EXTRAS = ("lint", "benchmark")  # the tests do not use them


def declared_requirements() -> list[str]:
    """The requirements of the build, of the package on this R, and of its extras."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    hook = runpy.run_path(str(ROOT / "hatch_build.py"))
    extras = project["project"]["optional-dependencies"]
    return [
        *project["build-system"]["requires"],
        *hook["CORE"],
        *hook["rpy2_requirements"](hook["r_version"]()),
        *(requirement for extra in extras if extra not in _TOOL_EXTRAS for requirement in extras[extra]),
    ]


def lowest_pins(requirements: list[str]) -> list[str]:
    """`name==version` for each requirement that has a lower bound."""
    return [
        f"{requirement.name}=={bound.version}"
        for requirement in map(Requirement, requirements)
        for bound in requirement.specifier
        if bound.operator in (">=", "==", "~=")
    ]


if __name__ == "__main__":
    print(*lowest_pins(declared_requirements()), sep="\n")
