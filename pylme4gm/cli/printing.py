"""What `means` and `trial` do with their results: print them, and save the plot and the report."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pylme4gm.cli.console import heard, in_flags, note, show
from pylme4gm.cli.options import check_format, check_outputs
from pylme4gm.errors import DataError, require

if TYPE_CHECKING:
    from pylme4gm.report.commands.command_output import CommandOutput
    from pylme4gm.report.commands.command_results import CommandResults


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """The format that a command prints in, and the files that it saves."""

    format: str
    command: str
    plot: str | None
    report: str | None
    title: str | None
    population: str | None
    tipping_plot: str | None = None
    forest: str | None = None
    other_inputs: tuple[str, ...] = ()
    """Files that the report must name, and that its results do not know of."""

    def check(self, inputs: list[str | None]) -> None:
        """Refuse what could not be delivered, before any work is done."""
        check_format(self.format)
        check_outputs(inputs, self.plot, self.report, self.tipping_plot, self.forest)
        if self.report is None and (self.title or self.population):
            raise DataError(f"{'--title' if self.title else '--population-name'} is for the report. Give --report too.")
        if self.report and self.report.lower().endswith(".rtf"):
            require("rtflite", "rtf", "An RTF report")
        for path in filter(None, [self.plot, self.tipping_plot, self.forest]):
            from pylme4gm.report.plots.plot import check_plot_file

            check_plot_file(path)

    def _save_plots(self, results: "CommandResults") -> None:
        if self.plot or self.tipping_plot or self.forest:
            from pylme4gm.report.plots.plot import save_plot
            from pylme4gm.report.plots.subgroup_forest import Forest

            if self.plot:
                save_plot([results.asked_for[0], *results.contrasts[:1]], self.plot)
            if self.tipping_plot:
                save_plot(results.tipping, self.tipping_plot)
            if self.forest:
                save_plot([Forest(tuple(results.forest))], self.forest)

    def _save_report(self, output: "CommandOutput", path: str) -> None:
        from pylme4gm.files.source.loading import described
        from pylme4gm.report.commands.command_report import save_report
        from pylme4gm.report.documents.write_report import Context

        inputs = list(map(described, self.other_inputs))
        save_report(
            output, Context(title=self.title, population=self.population, command=self.command, inputs=inputs), path
        )

    def deliver(self, source: str, results: "CommandResults", steps: list[str]) -> None:
        """Save the plots and the report, and then print the results."""
        from pylme4gm.report.commands.command_output import CommandOutput
        from pylme4gm.report.commands.command_results import stacked_tables
        from pylme4gm.report.text.plain_tables import csv_text, json_text

        table = None
        if self.format != "table":  # building the table may warn, so it comes before the warnings are listed
            table = stacked_tables(results.contrasts) if results.contrasts and self.format == "csv" else results.table
        warnings = list(dict.fromkeys([*map(in_flags, results.fit.messages), *heard.get().messages]))
        output = CommandOutput(source=source, results=results, warnings=warnings, steps=steps, reword=in_flags)
        self._save_plots(results)
        if self.report:
            self._save_report(output, self.report)
        heard.get().in_results = table is None
        if table is None:
            show(output.text())
        elif self.format == "json":
            show(json_text(output.json_content()))
        else:
            for line in [*steps, *(f"{name}: {value}" for name, value in output.description().items()), *output.notes]:
                note(line)
            show(csv_text(table))
