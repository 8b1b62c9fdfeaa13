"""The report of a command: the efficacy table and, in HTML, the model and the plots behind it."""

from dataclasses import replace
from importlib.util import find_spec

from pylme4gm.fit import opened
from pylme4gm.means.results import Contrasts, GroupMeans
from pylme4gm.model.summary import coefficient_cells, random_effect_cells
from pylme4gm.output import write_text
from pylme4gm.report.commands.command_output import CommandOutput
from pylme4gm.report.documents import html
from pylme4gm.report.documents.write_report import Context, is_rtf, report_text
from pylme4gm.report.efficacy.result_labels import Result
from pylme4gm.report.plots.plot import image
from pylme4gm.report.text import contrast_wording, wording
from pylme4gm.report.text.plain_tables import Grid


def _picture(result: Result) -> list[str]:
    title = result.title
    if isinstance(result, GroupMeans | Contrasts):
        if isinstance(result, GroupMeans):
            # The plot's axis is from 0 to 1.
            means, name = result, wording.mean_name(result).replace("percentage", "probability", 1)
        else:
            means, name = result.means, contrast_wording.measure_name(result)
        scenario = f", {wording.assumption(means)}" if wording.details(means).trial else ""
        title = f"{name}{scenario} ({wording.interval_name(result)})"
    return [html.picture(image([result], "png", title), title)] if find_spec("matplotlib") else []


def _appendix(findings: CommandOutput, results: list[Result]) -> list[str]:
    fitted, about = opened(findings.fit), findings.description()
    data = {"Source": findings.source, "Rows": about.pop("Data")}
    del about["Method"]
    fixed, random = coefficient_cells(fitted), random_effect_cells(fitted)
    parts = [html.heading("Data"), html.definitions(data), html.heading("Model"), html.definitions(about)]
    parts += [html.table(Grid(cells[0], cells[1:], left)) for cells, left in ((fixed, 1), (random, 2)) if cells[1:]]
    parts += [
        html.heading("Warnings"),
        html.warning_list(findings.warnings) if findings.warnings else html.paragraph("None."),
    ]
    first = next(each for each in results if isinstance(each, GroupMeans))
    shown = [
        each
        for each in results
        if not isinstance(each, GroupMeans | Contrasts) or first in (each, getattr(each, "means", None))
    ]
    pictures = [picture for each in shown for picture in _picture(each)]
    return [*parts, *([html.heading("Figures"), *pictures] if pictures else [])]


def save_report(findings: CommandOutput, context: Context, path: str) -> None:
    context = replace(context, steps=findings.steps, warnings=findings.warnings, reword=findings.reword)
    results, rtf = findings.asked_for, is_rtf(path)
    write_text(path, report_text(results, context, rtf, () if rtf else _appendix(findings, results)))
