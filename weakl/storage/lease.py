"""One driver to a run folder, and the heartbeat that tells others how it is doing.

A local folder has a lock that the system releases when its holder dies. An object store has none, so there the
heartbeat is the lease: a newcomer watches it, and takes over once it has stopped.
"""

import contextlib
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock, Timeout

from weakl.errors import InputError, RunError
from weakl.storage.location import Location

STATUS = "status.json"
BEAT_SECONDS = 1.0
SILENCE_SECONDS = 8.0


def read_status(folder: Location) -> dict[str, Any]:
    """The last heartbeat. A driver that has stopped without saying so is reported as "dead"."""
    try:
        status = (folder / STATUS).read_json()
    except (FileNotFoundError, InputError):
        return {"state": "unknown"}
    if status["state"] == "running":
        alive = _is_alive(status["driver"])
        if not (time.time() - status["updated"] < 2 * SILENCE_SECONDS if alive is None else alive):
            status["state"] = "dead"
    return status


class Lease:
    def __init__(self, folder: Location, describe: Callable[[], dict[str, Any]]) -> None:
        self._folder, self._describe = folder, describe
        self._driver = {
            "id": secrets.token_hex(8),
            **_machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        self._stop, self._lost = threading.Event(), False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self._folder.is_local:
                stack.enter_context(self._locked())
            else:
                self._outwait_other_driver()
            yield

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        self._beat("running")
        if not self._folder.is_local:  # Of two drivers that start together, the later write wins.
            time.sleep(BEAT_SECONDS / 2)
            if self._owner() != self._driver["id"]:
                raise self._refusal()
        thread = threading.Thread(target=self._keep_beating, daemon=True)
        thread.start()
        state, error = "done", None
        try:
            yield
        except BaseException as stop:
            state, error = ("failed", str(stop)) if isinstance(stop, Exception) else ("stopped", None)
            raise
        finally:
            self._stop.set()
            thread.join()
            with contextlib.suppress(OSError):  # A full disk must not hide the error that it caused.
                self._beat(state, error)

    def check(self) -> None:
        if self._lost:
            raise RunError(f"another driver took over {self._folder} while this one was silent. Leave the run to it.")

    def _locked(self) -> contextlib.AbstractContextManager[Any]:
        Path(self._folder.path).mkdir(parents=True, exist_ok=True)
        try:
            return FileLock(Path(self._folder.path) / ".lock").acquire(timeout=1)
        except Timeout:
            raise self._refusal() from None

    def _outwait_other_driver(self) -> None:
        first, deadline = read_status(self._folder), time.monotonic() + SILENCE_SECONDS
        while first["state"] == "running" and time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 2)
            latest = read_status(self._folder)
            if latest["state"] != "running":
                return
            if latest["updated"] != first["updated"]:
                raise self._refusal()

    def _refusal(self) -> InputError:
        driver = read_status(self._folder).get("driver")
        who = f" (process {driver['pid']} on {driver['host']})" if driver else ""
        return InputError(
            f"another driver{who} is using {self._folder}. Wait for it, stop it, or choose another --out."
        )

    def _owner(self) -> str | None:
        return read_status(self._folder).get("driver", {}).get("id")

    def _keep_beating(self) -> None:
        while not self._stop.wait(BEAT_SECONDS):
            with contextlib.suppress(OSError):  # The next write of a part will report it.
                self._lost = self._lost or (
                    not self._folder.is_local and self._owner() not in (None, self._driver["id"])
                )
                self._beat("running")

    def _beat(self, state: str, error: str | None = None) -> None:
        if not self._lost:
            status = {"state": state, "error": error, "updated": time.time(), "driver": self._driver}
            (self._folder / STATUS).write_json(status | self._describe())


def _machine() -> dict[str, str]:
    """Process ids mean the same only within one host and one container."""
    namespace = Path("/proc/self/ns/pid")
    return {"host": socket.gethostname(), "pids": os.readlink(namespace) if namespace.exists() else ""}


def _is_alive(driver: dict[str, Any]) -> bool | None:
    """Nothing if the driver is on another machine."""
    if any(driver[key] != value for key, value in _machine().items()):
        return None
    try:
        process = psutil.Process(driver["pid"])
        return abs(process.create_time() - driver["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
