"""The record of a validation run, as JSON or HTML, and its summary."""

import datetime
import os
import platform
from dataclasses import asdict
from pathlib import Path

from pylme4gm.errors import check_choice
from pylme4gm.model.versions import versions
from pylme4gm.output import check_writable, write_text
from pylme4gm.report.documents import html
from pylme4gm.report.text.plain_tables import Grid, json_text
from pylme4gm.validation.check_result import Check

FORMAT = 1


def _verdict(passed: bool) -> str:
    return "pass" if passed else "FAIL"


def _check_grid(checks: list[Check]) -> Grid:
    """A table with a row for each check."""
    rows = [
        [
            check.suite,
            check.case,
            check.quantity,
            f"{check.expected:.10g}",
            f"{check.result:.10g}",
            f"{check.tolerance:.2g} {'rel.' if check.relative else 'abs.'}",
            _verdict(check.passed),
        ]
        for check in checks
    ]
    return Grid(["against", "case", "quantity", "expected", "result", "tolerance", "verdict"], rows, 3)


def _suite_grid(checks: list[Check]) -> Grid:
    """A table with a row for each suite: how many checks it has, and how many missed."""
    rows = []
    for suite in dict.fromkeys(check.suite for check in checks):
        passes = [check.passed for check in checks if check.suite == suite]
        rows.append([suite, str(len(passes)), str(passes.count(False)), _verdict(all(passes))])
    return Grid(["against", "checks", "missed", "verdict"], rows, 1)


def summary_text(checks: list[Check]) -> str:
    """The table of suites, then the first 20 checks that missed."""
    missed = [check for check in checks if not check.passed]
    return "\n\n".join([_suite_grid(checks).text(), *([_check_grid(missed[:20]).text()] if missed else [])]) + "\n"


def check_record_file(path: str | os.PathLike[str]) -> None:
    """Raise unless the record can be written to `path`, so that a long run does not end in that error."""
    check_choice("The record's file type", check_writable(path).suffix.lower(), (".json", ".html"))


def write_record(checks: list[Check], subject: str, not_run: list[str], path: str | os.PathLike[str]) -> None:
    """Write the record, as HTML or JSON by the suffix of `path`. `subject` says what was validated."""
    header = {
        "subject": subject,
        "verdict": _verdict(all(check.passed for check in checks)),
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "platform": platform.platform(),
    }
    if Path(path).suffix.lower() == ".html":
        sections = [
            html.definitions({**header, **versions()}),
            html.table(_suite_grid(checks)),
            *map(html.paragraph, not_run),
            html.table(_check_grid(checks)),
        ]
        write_text(path, html.page("pylme4gm validation record", sections))
    else:
        rows = [{**asdict(check), "verdict": _verdict(check.passed)} for check in checks]
        write_text(
            path, json_text({"format": FORMAT, **header, "versions": versions(), "not_run": not_run, "checks": rows})
        )
