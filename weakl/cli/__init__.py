"""The command line: argument parsing and printing."""

import io
import signal
import sys
from typing import NoReturn

from weakl.cli.secrets import hide_secrets_of
from weakl.errors import InputError, RunError
from weakl.memory import tune_own_process


def main() -> None:
    """Exits with 0 when done, 2 on bad input, 3 if it is done but needs a look, and 1 on anything else."""
    tune_own_process()
    from weakl.cli.commands import app

    if isinstance(sys.stdout, io.TextIOWrapper):  # A cron job's locale may not know ± or a column's accents.
        sys.stdout.reconfigure(errors="backslashreplace")
    hide_secrets_of(sys.argv)
    # A cluster stops a job with SIGTERM, which deserves the same clean end as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="weakl")
    except InputError as error:
        _fail(error, 2)
    except RunError as error:
        _fail(error, 1)
    except OSError as error:
        _fail(
            f"{error.filename}: {error.strerror}. Check its folder, your access and the free space."
            if error.filename
            else error,
            1,
        )


def _fail(error: object, status: int) -> NoReturn:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(status)
