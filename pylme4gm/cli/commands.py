"""The commands. Each imports the numerical code only when it runs, so --help is quick."""

from typing import Annotated

import typer

from pylme4gm.cli import doctor, fit_command, means_command, simulate, trial_command, validate
from pylme4gm.cli.console import reporting
from pylme4gm.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    trial_command.trial,
    means_command.means,
    fit_command.fit,
    simulate.simulate,
    validate.validate,
    doctor.doctor,
):
    app.command()(reporting(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pylme4gm {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Treatment-group means with intervals for generalized linear mixed models, fitted by lme4."""
