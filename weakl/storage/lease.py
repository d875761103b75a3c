"""One driver to a run folder, and the heartbeat that tells others how it is doing.

It needs no locks of the file system, which may be absent or hold on one node only. A driver writes a claim, and is
admitted if it then finds no other: of two that try together, at least one sees the other's. A newcomer removes a claim
whose heartbeat has stopped, and a driver whose claim is gone writes nothing more.
"""

import contextlib
import dataclasses
import math
import os
import random
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

from weakl.errors import InputError, RunError, StoreError
from weakl.storage.location import Location, not_shared

STATUS = "status.json"
CLAIMS = ".claims"
BEAT_SECONDS = 1.0
STORE_SLOWNESS = 3
"""An object store, where each request is paid for, gets heartbeats and progress so much less often."""
SILENCE_SECONDS = 8.0
TRUST_SECONDS = 2.0
"""A driver writes for so long after it last saw its claim. Whoever removes that claim waits as long."""
FAREWELL_SECONDS = 5.0

Driver = dict[str, Any]


def read_status(folder: Location) -> dict[str, Any]:
    """The last heartbeat. A driver that has stopped without saying so is reported as "dead"."""
    status = _last_beat(folder)
    if status["state"] == "running":
        alive = _is_alive(status["driver"])
        if not (time.time() - status["updated"] < 2 * SILENCE_SECONDS if alive is None else alive):
            status["state"] = "dead"
    return status


class Claim:
    """A driver's claim to a folder. Calling it before a write raises if the claim is gone, on a worker too.

    It raises OSError if the folder is out of reach.
    """

    def __init__(self, folder: Location, driver: str, is_workers: bool = False) -> None:
        self.file = folder / CLAIMS / driver
        self.seen = -math.inf
        self.is_lost = False
        self._folder, self._is_workers = folder, is_workers

    def __reduce__(self) -> tuple[Any, ...]:
        return Claim, (self._folder, self.file.name, True)

    def __call__(self) -> None:
        if time.monotonic() - self.seen >= TRUST_SECONDS:
            self.look()
        if not self.is_lost:
            return
        if self._is_workers and self._folder.is_local and not (self._folder / STATUS).is_file():
            raise not_shared(self._folder)
        raise StoreError(
            f"another driver took over {self._folder}, or the folder was removed. "
            "See `weakl status` or `weakl history` for what that one has done."
        )

    def look(self) -> None:
        asked = time.monotonic()
        if self.file.is_file():
            self.seen = asked
        else:
            self.is_lost = True


class Lease:
    """Its own requests are never patient: a heartbeat that is missed is simply followed by the next."""

    def __init__(self, folder: Location, describe: Callable[[], dict[str, Any]]) -> None:
        self._folder = folder = dataclasses.replace(folder, patience=0.0)
        self._describe = describe
        self._driver = {
            "id": secrets.token_hex(8),
            **_machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        self._claims = folder / CLAIMS
        self.check = Claim(folder, self._driver["id"])
        self._claim = self.check.file

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        while not self._admitted():
            time.sleep(random.uniform(0, BEAT_SECONDS))
        try:
            yield
        finally:
            _briefly(self._claim.delete)

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        self._beat("running")
        ended = threading.Event()
        ending: dict[str, Any] = {"state": "done"}

        def keep_beating() -> None:
            # An error here must not hide the run's own: its next write will meet the same.
            while not ended.wait(BEAT_SECONDS * (1 if self._folder.is_local else STORE_SLOWNESS)):
                with contextlib.suppress(OSError, RunError):
                    self._beat("running")
            with contextlib.suppress(OSError, RunError):
                self._beat(**ending)

        thread = threading.Thread(target=keep_beating, daemon=True)
        thread.start()
        try:
            yield
        except BaseException as stop:
            ending |= {"state": "failed", "error": str(stop)} if isinstance(stop, Exception) else {"state": "stopped"}
            raise
        finally:
            ended.set()
            thread.join(None if self._folder.is_local else FAREWELL_SECONDS)

    def _admitted(self) -> bool:
        self._outwait_rivals()
        self._claim.write_json(self._driver)
        asked = time.monotonic()
        if self._claims.names() == [self._claim.name]:
            self.check.seen = asked
            return True
        self._claim.delete()
        return False

    def _outwait_rivals(self) -> None:
        """Raises if one is alive. No clocks are compared: a heartbeat counts if it changes while it is watched."""
        first = _last_beat(self._folder)
        rivals = {name: self._claimant(name) for name in self._claims.names()}
        started = time.monotonic()
        while rivals := self._remaining(rivals, first, watched=time.monotonic() - started):
            if time.monotonic() - started > SILENCE_SECONDS:
                for name in rivals:
                    (self._claims / name).delete()
                time.sleep(TRUST_SECONDS)
                return
            time.sleep(BEAT_SECONDS / 4)

    def _remaining(self, rivals: dict[str, Driver], first: dict[str, Any], watched: float) -> dict[str, Driver]:
        """The rivals whose fate is still unknown."""
        if not rivals:
            return {}
        claims = self._claims.names()
        latest = _last_beat(self._folder)
        beater = latest.get("driver", {})
        beating = beater.get("id") if latest["state"] == "running" else None
        # A driver on this machine keeps its folder even while it is suspended.
        suspended = watched > BEAT_SECONDS and beating and beater["pid"] != os.getpid() and _is_alive(beater)
        if suspended or (beating and latest["updated"] != first.get("updated")):
            raise InputError(
                f"another driver (process {beater['pid']} on {beater['host']}) is using {self._folder}. "
                "Wait for it, stop it, or choose another --out."
            )
        remaining = {}
        for name, driver in rivals.items():
            if _is_alive(driver) is False or (name == beater.get("id") and not beating):
                (self._claims / name).delete()
            elif name in claims or name == beating:
                remaining[name] = driver
        return remaining

    def _claimant(self, name: str) -> Driver:
        try:
            driver = (self._claims / name).read_json()
        except (FileNotFoundError, InputError):
            return {}
        return driver if isinstance(driver, dict) else {}

    def _beat(self, state: str, error: str | None = None) -> None:
        self.check.look()
        if not self.check.is_lost:
            status = {"state": state, "error": error, "updated": time.time(), "driver": self._driver}
            (self._folder / STATUS).write_json(status | self._describe(), compact=True)


def _briefly(action: Callable[[], None]) -> None:
    """A claim that cannot be removed lapses, so an absent store need not delay the end."""

    def attempt() -> None:
        with contextlib.suppress(OSError, StoreError):
            action()

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(FAREWELL_SECONDS)


def _last_beat(folder: Location) -> dict[str, Any]:
    try:
        status = (folder / STATUS).read_json()
    except (FileNotFoundError, InputError):
        return {"state": "unknown"}
    return (
        status if isinstance(status, dict) and {"state", "driver", "updated"} <= set(status) else {"state": "unknown"}
    )


def _machine() -> dict[str, str]:
    """Process ids mean the same only within one boot of one host, and one container. Hosts may share a name."""
    namespace = Path("/proc/self/ns/pid")
    boot = Path("/proc/sys/kernel/random/boot_id")
    return {
        "host": socket.gethostname(),
        "pids": os.readlink(namespace) if namespace.exists() else "",
        "boot": boot.read_text().strip() if boot.exists() else "",
    }


def _is_alive(driver: Driver) -> bool | None:
    """Nothing if the driver is on another machine."""
    if any(driver.get(key) != value for key, value in _machine().items()):
        return None
    try:
        process = psutil.Process(driver["pid"])
        return abs(process.create_time() - driver["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
