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
from pylme4gm.report.efficacy.result_labels import Result, means_of
from pylme4gm.report.plots.plot import image
from pylme4gm.report.plots.subgroup_forest import Forest
from pylme4gm.report.text import contrast_wording, wording
from pylme4gm.report.text.plain_tables import Grid
from pylme4gm.trial.tipping_point import TippingPoint


def _picture(result: Result) -> str:
    """The result's plot, titled in the table's words."""
    title = result.title
    if not isinstance(result, TippingPoint):
        means = means_of(result)
        if isinstance(result, Contrasts):
            name = contrast_wording.measure_name(result)
        else:
            name = wording.mean_name(result).replace("percentage", "probability", 1)  # its axis is from 0 to 1
        scenario = f", {wording.assumption(means)}" if wording.details(means).trial else ""
        title = f"{name}{scenario} ({wording.interval_name(result)})"
    return html.picture(image([result], "png", title), title)


def _appendix(output: CommandOutput, results: list[Result]) -> list[str]:
    """The HTML after the table: the data, model, warnings, and plots of the primary analysis and tipping points."""
    fitted, model = opened(output.fit), output.description()
    data = {"Source": output.source, "Rows": model.pop("Data")}
    del model["Method"]
    fixed, random = coefficient_cells(fitted), random_effect_cells(fitted)
    parts = [html.heading("Data"), html.definitions(data), html.heading("Model"), html.definitions(model)]
    parts += [html.table(Grid(cells[0], cells[1:], left)) for cells, left in ((fixed, 1), (random, 2)) if cells[1:]]
    parts += [
        html.heading("Warnings"),
        html.warning_list(output.warnings) if output.warnings else html.paragraph("None."),
    ]
    primary = next(result for result in results if isinstance(result, GroupMeans))
    plotted = [result for result in results if isinstance(result, TippingPoint) or means_of(result) is primary]
    if not find_spec("matplotlib"):
        return parts
    pictures = list(map(_picture, plotted))
    if any(trial.subgroups for means in output.results.means if (trial := wording.details(means).trial)):
        forest = Forest(tuple(output.results.forest))
        pictures.append(html.picture(image([forest], "png"), forest.title))
    return [*parts, html.heading("Figures"), *pictures]


def save_report(output: CommandOutput, context: Context, path: str) -> None:
    context = replace(context, steps=output.steps, warnings=output.warnings, reword=output.reword)
    results, rtf = output.asked_for, is_rtf(path)
    write_text(path, report_text(results, context, rtf, () if rtf else _appendix(output, results)))
