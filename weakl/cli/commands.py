"""The commands. Each imports what it needs when it runs, so that --help is quick."""

from typing import Annotated, Any

import typer
from typer import Option

from weakl.cli import ledger, monitoring, mornings, preparing, results, running, submitting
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
    """Tune and run WeaKL load forecasters. Start with `weakl demo --sweep`, or with `weakl init` on your own data."""


_OPTIONS: dict[object, dict[str, Any]] = {
    submitting.submit: {"context_settings": submitting.WITH_OTHER_FLAGS},
    preparing.compile_kernels: {"name": "compile"},
}
for _command in (
    running.demo,
    preparing.init,
    preparing.check,
    running.run,
    submitting.submit,
    results.status,
    results.top,
    results.compare,
    results.job,
    results.report,
    results.mlflow,
    mornings.forecast,
    mornings.update,
    monitoring.monitor,
    ledger.history,
    ledger.undo,
    ledger.retune,
    preparing.fetch,
    preparing.compile_kernels,
):
    app.command(**_OPTIONS.get(_command, {}))(_command)
