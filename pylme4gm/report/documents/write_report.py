"""write_report: the efficacy table with its footnotes and provenance, as HTML or RTF."""

import datetime
import os
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pylme4gm.errors import DataError, check_choice, require
from pylme4gm.files.source.loading import sha256_of
from pylme4gm.means.results import GroupMeans
from pylme4gm.output import check_writable, write_text
from pylme4gm.report.documents import html
from pylme4gm.report.documents.rtf import rtf_text
from pylme4gm.report.efficacy.efficacy_table import EfficacyTable, efficacy_table
from pylme4gm.report.efficacy.result_labels import Result, means_of
from pylme4gm.report.text import wording
from pylme4gm.trial.tipping_point import TippingPoint
from pylme4gm.version import __version__


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a report says beyond its results."""

    title: str | None = None
    population: str | None = None
    command: str | None = None
    steps: Sequence[str] = ()
    warnings: Sequence[str] = ()
    inputs: Sequence[Mapping[str, Any]] = ()
    """Files that were read, beyond those that the results know of."""
    reword: Callable[[str], str] = str
    """Turns Python's argument names in a message into the command's flags."""


def is_rtf(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() == ".rtf"


def check_report_file(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, an unknown file type, or RTF without its extra."""
    check_choice("The report's file type", check_writable(path).suffix.lower(), (".html", ".htm", ".rtf"))
    if is_rtf(path):
        require("rtflite", "rtf", "An RTF report")


def _input_line(source: Mapping[str, Any], table: str) -> str:
    """The file or R data set that a table came from. A table with neither is named, so that the list is whole."""
    if "package" in source:
        return f"Input: the R data set {source['package']}::{source['data_set']}"
    if "format" not in source:
        return f"Input: {table}, whose file is not known (it was not read by pylme4gm, or was merged or rebuilt since)"
    return f"Input: {source.get('path', 'a stream')}, SHA-256 {sha256_of(source) or 'not known'}"


def _input_lines(means: Sequence[GroupMeans], other_inputs: Sequence[Mapping[str, Any]]) -> list[str]:
    """A line for each fitted table, population and other file."""
    lines = []
    for details in map(wording.details, means):
        lines.append(_input_line(details.source, "the fitted table"))
        if details.trial and details.trial.population_given:
            lines += [_input_line(source, "the population table") for source in details.trial.sources or [{}]]
    return list(dict.fromkeys([*lines, *(_input_line(source, "another input") for source in other_inputs)]))


def _audit_trail(means: Sequence[GroupMeans], context: Context) -> list[str]:
    """The report's last lines: the command, the inputs, the software and the time."""
    called = "write_report() in " + (shlex.join(sys.argv) if sys.argv and sys.argv[0] not in ("", "-c") else "Python")
    versions_by_fit = [wording.details(result).versions for result in means]
    software = [", ".join(f"{name} {version}" for name, version in versions.items()) for versions in versions_by_fit]
    fitted_by_other_version = any(versions["pylme4gm"] != __version__ for versions in versions_by_fit)
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    return [
        f"Command: {context.command or called}",
        *_input_lines(means, context.inputs),
        *(f"Fitted with: {text}" for text in dict.fromkeys(software)),
        f"Written: {now}" + f", by pylme4gm {__version__}" * fitted_by_other_version,
    ]


def _footnotes(table: EfficacyTable, context: Context) -> list[str]:
    """The methods, the selection of rows, the lesser remarks and the warnings."""
    warnings = [(topic, context.reword(text)) for topic, text in table.warnings]
    of_results = {text for _, text in warnings}
    warnings += [("Warning", text) for text in map(context.reword, context.warnings) if text not in of_results]
    warned = {text for _, text in warnings}
    remarks = [(topic, context.reword(text)) for topic, text in table.remarks if context.reword(text) not in warned]
    return [
        *(f"{topic}: {text}" for topic, text in table.notes),
        *([f"Selection. {'; '.join(context.steps)}."] if context.steps else []),
        *(f"{topic}: {text}" for topic, text in dict.fromkeys([*remarks, *warnings])),
    ]


def report_text(results: Sequence[Result], context: Context, rtf: bool, appendix: Sequence[str] = ()) -> str:
    """The whole document, as RTF or HTML. `appendix` is HTML for after the table."""
    table = efficacy_table(results, context.population)
    means = [means_of(result) for result in results if not isinstance(result, TippingPoint)]
    outcome = f"Outcome{'s' * (len(table.outcomes) > 1)}: {'; '.join(table.outcomes)}"
    titles = list(filter(None, [context.title or outcome, context.title and outcome, context.population]))
    notes, foot = _footnotes(table, context), _audit_trail(means, context)
    if rtf:
        return rtf_text(titles, table, [*notes, *foot])
    parts = [*map(html.paragraph, titles[1:]), html.efficacy(table), html.small_print(notes), *appendix]
    return html.page(titles[0], [*parts, "<hr>", html.small_print(foot)])


def write_report(
    path: str | os.PathLike[str], *results: Result, title: str | None = None, population: str | None = None
) -> None:
    """Write an efficacy table with its footnotes, as `.html` or `.rtf`.

    Args:
        path: The file. RTF needs the `rtf` extra.
        results: Means, contrasts (which bring their means) and tipping points. The first means are the primary
            analysis, and later ones stand below as sensitivity analyses. Each appears once, labelled by what
            tells it from the others.
        title: The table's title. By default it names the outcome.
        population: The population's name, such as "Full analysis set".

    >>> import pylme4gm as gm
    >>> data = gm.read_data("MASS::bacteria")
    >>> fit = gm.glmer("y ~ ap + week + (1 | ID)", data, family="binomial", event="y")
    >>> means = gm.trial_means(fit, "ap", visit="week")
    >>> gm.write_report("table.html", gm.contrast(means, "ap", reference="p"), title="Children with H. influenzae")
    """
    for argument, value in (("title", title), ("population", population)):
        if value is not None and not isinstance(value, str):
            raise DataError(f"{argument}= is a {type(value).__name__}. Give text, such as 'Full analysis set'.")
    check_report_file(path)
    write_text(path, report_text(results, Context(title=title, population=population), is_rtf(path)))
