"""The manual's examples run, and print what it shows."""

import contextlib
import doctest
import inspect
import io
import re
import shlex
import shutil
import sys

import pytest
import typer
from matplotlib import pyplot
from support import ROOT, cli, public_data, rscript, run

import pylme4gm as gm
from pylme4gm import limits
from pylme4gm.cli.commands import app
from pylme4gm.data.formula import FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Compared to about the last digit printed, which another platform may round the other way.
NUMBER = re.compile(r"-?\d+\.?\d*")
BLOCK = re.compile(r"```(python|sh|r|toml)\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def page_text(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def run_commands(code):
    """Only pylme4gm's own: the scripts and Docker would install software. A study is cut to one replicate."""
    printed = ""
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(re.sub(r"--replicates \d+", "--replicates 1", line), comments=True)
        if words[:1] == ["pylme4gm"] and "--scheduler" not in words:
            printed += cli(*words[1:]).stdout
    return printed


def run_block(language, code, namespace, folder):
    if language == "sh":
        return run_commands(code)
    if language == "r":
        return rscript(code, folder)
    if language == "toml":
        return (folder / code.split()[1]).write_text(code)  # its first line is a comment with its name
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    pyplot.close("all")
    return printed.getvalue()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch):
    for name in ("r", "docs/study"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    same_epil = gm.read_data("MASS::epil").equals(public_data("MASS::epil"))
    namespace = {}
    for language, code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        printed = run_block(language, code, namespace, tmp_path)
        if shown:
            assert re.findall("[A-Za-z]+", printed) == re.findall("[A-Za-z]+", shown)
        if shown and (same_epil or "epil" not in code):  # a later MASS has other data
            ours, theirs = (list(map(float, NUMBER.findall(text))) for text in (printed, shown))
            assert ours == pytest.approx(theirs, rel=2e-3, abs=2e-4)


@pytest.mark.parametrize("name", [name for name in gm.__all__ if inspect.isfunction(getattr(gm, name))])
def test_the_help_of_each_function_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(gm, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted and not failed


def test_the_readmes_example_passes_mypy(tmp_path):
    example = "".join(code for language, code, _ in BLOCK.findall(PAGES[0].read_text("utf-8")) if language == "python")
    assert "gm.plot" in example
    (tmp_path / "example.py").write_text(example, encoding="utf-8")
    assert "Success" in run([sys.executable, "-m", "mypy", tmp_path / "example.py"], cwd=ROOT).stdout


def test_links_and_source_files_exist():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                assert anchor in [
                    title.lower().replace(" ", "-") for title in re.findall("^#+ (.*)", target.read_text("utf-8"), re.M)
                ]
    for function, path in re.findall(
        r"`(?:\w+\.)?(\w+)`\s+in\s+`([\w/]+\.py)`", page_text("methods.md") + page_text("trials.md")
    ):
        assert re.search(rf"(def |class |^){function}\b", (ROOT / "pylme4gm" / path).read_text(encoding="utf-8"), re.M)


def test_the_reference_pages_are_complete():
    api = " ".join(page_text("api.md").split())
    for name in set(gm.__all__) - {"__version__"}:
        member = getattr(gm, name)
        if inspect.isfunction(member):
            bare = [each.replace(annotation=each.empty) for each in inspect.signature(member).parameters.values()]
            assert f"{name}{inspect.Signature(bare)}" in api
        else:
            assert f"`{name}`" in api
    assert all(f"`{name}" in api for name in [*dir(gm.Fit), *gm.Fit.__annotations__] if not name.startswith("_"))
    for command in typer.main.get_command(app).commands.values():
        for parameter in command.params:
            flags = [*parameter.opts, *parameter.secondary_opts]
            assert not flags[0].startswith("--") or any(f"`{flag}`" in page_text("cli.md") for flag in flags)
    assert all(f"`{name}`" in page_text("input.md") for name in FUNCTIONS)
    for name in ("FORMULA_CHARACTERS", "FORMULA_TERMS", "COLUMNS", "GROUPS", "CONTRASTS"):
        assert f"{getattr(limits, name):,}" in page_text("input.md")
