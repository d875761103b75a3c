"""The mark of a run that has been submitted, until its driver holds the folder."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from weakl.errors import InputError, RunError
from weakl.storage.lease import briefly, read_status
from weakl.storage.location import Location

PENDING = "pending.json"
LONGEST_START_SECONDS = 1800
"""Ray gives a job up after half as long."""


@contextlib.contextmanager
def pending(out: str) -> Iterator[None]:
    """Around a submission: mark its folder, as far as this machine can. It may be one that only the cluster sees."""

    def mark(folder: Location) -> None:
        is_here = not folder.is_local or any(parent.is_dir() for parent in Path(folder.path).parents[:-1])
        if is_here and read_status(folder)["state"] != "running":
            (folder / PENDING).write_json({"updated": time.time()})

    _try_on(out, mark)
    try:
        yield
    except BaseException:
        clear_pending(out)
        raise


def clear_pending(out: str) -> None:
    _try_on(out, lambda folder: (folder / PENDING).delete())


def _try_on(out: str, change: Callable[[Location], None]) -> None:
    def attempt() -> None:
        with contextlib.suppress(InputError):
            change(Location.of(out))

    briefly(attempt)


def pending_status(folder: Location) -> dict[str, Any] | None:
    """The state of a run that has the mark: "pending", or "failed" with its `error`."""
    try:
        mark = (folder / PENDING).at_first().read_json()
    except (OSError, InputError):
        return None
    error = mark.get("error")
    if not error and time.time() - mark["updated"] > LONGEST_START_SECONDS:
        error = "it was submitted, but has not started here. See the cluster's list of jobs, and submit it again."
    return {"state": "failed" if error else "pending", "error": error, "updated": mark["updated"]}


@contextlib.contextmanager
def noting_failed_start(folder: Location) -> Iterator[None]:
    """An error that comes while the mark is still there is written into it, since nobody may be reading the log."""
    try:
        yield
    except (InputError, RunError) as error:
        failure = {"updated": time.time(), "error": str(error)}
        briefly(lambda: (folder / PENDING).write_json(failure) if (folder / PENDING).is_file() else None)
        raise
