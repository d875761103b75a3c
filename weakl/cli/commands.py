"""The commands. Each imports what it needs when it runs, so that --help is quick."""

from typing import Annotated

import typer
from typer import Option

from weakl.cli import ledger, monitoring, mornings, preparing, results, running
from weakl.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"weakl-sweep {__version__}")
        raise typer.Exit


@app.callback()
def _weakl(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Tune and run WeaKL load forecasters. Start with `weakl demo`, or with `weakl init` on your own data."""


for _command in (
    running.demo,
    preparing.init,
    preparing.check,
    running.run,
    running.submit,
    results.status,
    results.report,
    mornings.forecast,
    mornings.update,
    monitoring.monitor,
    ledger.history,
    ledger.undo,
    ledger.retune,
    preparing.fetch,
):
    app.command()(_command)
