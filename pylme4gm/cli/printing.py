"""What `means` and `trial` do with their results: print them, and save the plot and the report."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pylme4gm.cli.console import heard, in_flags, note, show
from pylme4gm.cli.options import check_format, check_outputs
from pylme4gm.errors import DataError, require

if TYPE_CHECKING:
    from pylme4gm.report.commands.command_results import CommandResults


@dataclass(frozen=True, kw_only=True)
class Outputs:
    format: str
    command: str
    plot: str | None
    report: str | None
    title: str | None
    population: str | None
    tipping_plot: str | None = None
    other_inputs: tuple[str, ...] = ()
    """Files that the report must name, and that its results do not know of."""

    def check(self, inputs: list[str | None]) -> None:
        """Before any work is done."""
        check_format(self.format)
        check_outputs(inputs, self.plot, self.report, self.tipping_plot)
        if self.report is None and (self.title or self.population):
            raise DataError(f"{'--title' if self.title else '--population-name'} is for the report. Give --report too.")
        if self.report and self.report.lower().endswith(".rtf"):
            require("rtflite", "rtf", "An RTF report")
        for path in filter(None, [self.plot, self.tipping_plot]):
            from pylme4gm.report.plots.plot import check_plot_file

            check_plot_file(path)

    def deliver(self, source: str, results: "CommandResults", steps: list[str]) -> None:
        from pylme4gm.report.commands.command_output import CommandOutput
        from pylme4gm.report.commands.command_results import by_scenario
        from pylme4gm.report.text.plain_tables import csv_text, json_text

        table = by_scenario(results.contrasts) if results.contrasts and self.format == "csv" else None
        if self.format != "table" and table is None:
            table = results.table  # which may warn
        warnings = list(dict.fromkeys([*map(in_flags, results.fit.messages), *heard.get().messages]))
        findings = CommandOutput(source=source, results=results, warnings=warnings, steps=steps, reword=in_flags)
        if self.plot or self.tipping_plot:
            from pylme4gm.report.plots.plot import save_plot

            if self.plot:
                save_plot([results.asked_for[0], *results.contrasts[:1]], self.plot)
            if self.tipping_plot:
                save_plot(results.tipping, self.tipping_plot)
        if self.report:
            from pylme4gm.files.source.loading import described
            from pylme4gm.report.commands.command_report import save_report
            from pylme4gm.report.documents.write_report import Context

            inputs = list(map(described, self.other_inputs))
            save_report(
                findings,
                Context(title=self.title, population=self.population, command=self.command, inputs=inputs),
                self.report,
            )
        if self.format == "csv":
            for line in [
                *steps,
                *(f"{name}: {value}" for name, value in findings.description().items()),
                *findings.notes,
            ]:
                note(line)
        heard.get().in_results = self.format == "table"
        show(
            findings.text()
            if table is None
            else csv_text(table)
            if self.format == "csv"
            else json_text(findings.facts())
        )
