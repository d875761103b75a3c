"""The state of a run between its submission and the moment when its driver takes the folder.

`submit` leaves a note in the user's cache, by which `status` can ask the cluster. The run folder is no place for it:
this machine may not see that, or may create it for the wrong user, and others could make it name an address of theirs.
"""

import contextlib
import hashlib
import os
import time
from pathlib import Path
from typing import Any

from weakl.cache import cache_root
from weakl.errors import InputError
from weakl.storage import run_folder
from weakl.storage.lease import read_status
from weakl.storage.location import Location
from weakl.storage.uri import is_uri, redact

LONGEST_START_SECONDS = 900
"""Ray gives a job up after so long. Until then, one counts as pending although its cluster cannot be asked."""


def note_submission(out: str, address: str, job: str) -> None:
    with contextlib.suppress(OSError):  # The cache may be read-only.
        _note_of(out).write_json({"address": address, "job": job, "time": time.time()})


def forget_submission(out: str) -> None:
    with contextlib.suppress(OSError):
        _note_of(out).delete()


def is_submitted(folder: Location) -> bool:
    return _note_of(_name(folder)).is_file()


def submitted_state(folder: Location) -> dict[str, Any] | None:
    """The `state` and `error` of the job that was last submitted from here, unless the folder itself has later news."""
    try:
        note = _note_of(_name(folder)).read_json()
    except (OSError, InputError):
        return None
    from weakl.compute.runtime.submission import job_state

    # The cluster is asked first, so that a job that starts and ends meanwhile is not taken for one that never started.
    state, message = job_state(note["address"], note["job"])
    beat, has_run = read_status(folder), (folder / run_folder.MANIFEST).is_file()
    if has_run and beat.get("began", 0) > note["time"]:
        forget_submission(_name(folder))
        return None
    if beat["state"] == "running" and has_run:
        return None
    if state in ("PENDING", "RUNNING") or (not state and time.time() - note["time"] < LONGEST_START_SECONDS):
        return {"state": "pending", "error": None}
    if state == "FAILED":
        return {"state": "failed", "error": f"the job that was submitted last ended with: {message}"}
    if state == "SUCCEEDED" and not has_run:
        raise InputError(
            f"the job has finished, but this machine does not see its folder {folder}. Look on the cluster."
        )
    return None if has_run else {"state": "stopped" if state else "dead", "error": None}


def _name(folder: Location) -> str:
    return folder.path if folder.is_local else str(folder)


def _note_of(out: str) -> Location:
    out = Location.of(out).path if out.startswith("file://") else out
    name = redact(out).rstrip("/") if is_uri(out) else os.path.realpath(out)
    return Location.of(Path(cache_root(), "submitted", f"{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}.json"))
