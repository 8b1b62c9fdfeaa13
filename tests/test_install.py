"""The package as pip installs it, run away from the checkout."""

import runpy
import shutil
import sys
import tarfile
import zipfile
from email import message_from_bytes

import pytest
from support import EPIL, ROOT, python, run

from pylme4gm.rbridge import installation


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    for name in ("pylme4gm", "r"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    for command in ("init -q", "add .", "-c user.name=test -c user.email=test@example.invalid commit -qm test"):
        run(["git", *command.split()], cwd=folder)
    return folder


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_installed_package_runs_the_main_job(source, tmp_path, monkeypatch, way):
    monkeypatch.setenv("CC", "cc" if way == "wheel" else "no-such-compiler")
    wanted = f"git+{source.as_uri()}"
    if way == "wheel":
        run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source])
        wanted = next(tmp_path.glob("*.whl"))
    site = tmp_path / "site"
    run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-build-isolation",
            "--no-index",
            "--target",
            site,
            wanted,
        ]
    )
    code = f"""import pylme4gm as gm
from pylme4gm import rbridge
from pylme4gm.validation import stack_checks
print(rbridge.r_folder())
print(len(gm.group_means(gm.glmer_nb({EPIL!r}, gm.read_data("MASS::epil")), "trt")))
file = "logistic_uniform_time.csv"
fit = stack_checks.reference_fit(file, True)
found = [*stack_checks.authors_figures(file), *stack_checks.second_program(fit, "t", file)]
print(all(check.passed for check in found))
print(gm.run_study("logistic_uniform_time", replicates=1, seed=1).table["published_truth"][0])
from pylme4gm.likelihood.quadrature import c_kernel
print(c_kernel.library() is not None)"""
    assert python(code, tmp_path, env={"PYTHONPATH": str(site)}).split() == [
        str(site / "pylme4gm/r"),
        "10",
        "True",
        "0.541",
        str(way == "wheel" and shutil.which("cc") is not None),
    ]
    assert (site / "pylme4gm/py.typed").exists() and (site / "bin/pylme4gm").exists()
    hook = runpy.run_path(ROOT / "hatch_build.py")
    metadata = next(site.glob("*.dist-info/METADATA")).read_text(encoding="utf-8")
    for requirement in hook["rpy2_requirements"](installation.r_version()[:2]):
        assert f"Requires-Dist: {requirement}\n" in metadata


def test_a_wheel_from_the_sdist_asks_the_r_at_hand(source, tmp_path):
    """The packager's R is a program that only states a version from the other side of rpy2's divide."""
    hook = runpy.run_path(ROOT / "hatch_build.py")
    here = installation.r_version()[:2]
    packagers = (4, 6) if here < (4, 5) else (4, 2)
    program = tmp_path / "packager/bin/R"
    program.parent.mkdir(parents=True)
    program.write_text("#!/bin/sh\necho 'R version {}.{}.0'\n".format(*packagers))
    program.chmod(0o755)
    as_packager = {"R_HOME": str(tmp_path / "packager")}

    def build(target, folder, env):
        command = [sys.executable, "-m", "hatchling", "build", "--target", target, "--directory", tmp_path / target]
        run(command, cwd=folder, env={"CC": "no-such-compiler", **env})
        return next((tmp_path / target).iterdir())

    with tarfile.open(build("sdist", source, as_packager)) as sdist:
        sdist.extractall(tmp_path / "unpacked", **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
    unpacked = next((tmp_path / "unpacked").iterdir())
    stated = message_from_bytes((unpacked / "PKG-INFO").read_bytes())
    assert "Requires-Dist" in stated.get_all("Dynamic") and "Requires-Dist" not in stated
    for version, env in ((here, {}), (packagers, as_packager)):
        with zipfile.ZipFile(build("wheel", unpacked, env)) as wheel:
            metadata = message_from_bytes(wheel.read(next(n for n in wheel.namelist() if n.endswith("/METADATA"))))
        required = {requirement for requirement in metadata.get_all("Requires-Dist") if "extra" not in requirement}
        assert required == {*hook["CORE"], *hook["rpy2_requirements"](version)}
        assert {"files", "all"} < set(metadata.get_all("Provides-Extra")) and "Dynamic" not in metadata


def test_the_lowest_versions_are_the_declared_bounds():
    script = runpy.run_path(ROOT / "scripts/lowest_versions.py")
    assert script["lowest_pins"](["a>=1.2,<3", "b", "c[x]==2.0", "d~=4.1"]) == ["a==1.2", "c==2.0", "d==4.1"]
    pinned = {pin.split("==")[0] for pin in script["lowest_pins"](script["declared_requirements"]())}
    assert {"hatchling", "numpy", "rpy2", "pyreadstat", "matplotlib", "rtflite", "distributed"} < pinned


def test_each_r_gets_an_rpy2_that_loads_it():
    choose = runpy.run_path(ROOT / "hatch_build.py")["rpy2_requirements"]
    assert choose((4, 2)) == choose((4, 4)) == installation.OLD_R_RPY2.split()
    assert choose((4, 5)) == choose((4, 6)) == ["rpy2>=3.6.7"]
