"""A session for one site, inside the worker that has it: its tasks run one by one, and its scores stay in memory."""

from __future__ import annotations

import dataclasses
import posixpath
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from pyarrow import fs

from weakl.runs.progress import Observer
from weakl.runs.session import PlannedSearch, Session, Winners
from weakl.runtime.engine import Event
from weakl.runtime.scheduler import Scheduler, SlotPool
from weakl.search.box import Config
from weakl.search.strategies import SearchSettings
from weakl.search.worker import Cache, Call, Hardware, Outcome, SlotKey, Workspace
from weakl.storage.location import Location
from weakl.storage.run_folder import RunFolder


def solo_session(workspace: Workspace) -> Session:
    session = _SoloSession(cast(RunFolder, _NoFolder()), Observer(), "")
    scheduler = Scheduler(_AtOnce(workspace), wait=1.0, placement="slot")
    session.attach(scheduler)
    scheduler.wait_for_workers()
    return session


class _SoloSession(Session):
    def search(
        self,
        planned: PlannedSearch,
        pool: SlotPool,
        settings: SearchSettings,
        standard_error: Callable[[Config], float] | None = None,
    ) -> Winners:
        """One configuration wins whatever it scores, and nobody will read a site's scores."""
        if planned.grid.size > 1 or settings.winner == "per_slot":
            return super().search(planned, pool, settings, standard_error)
        return Winners({None: planned.grid.config(0)}, {"strategy": planned.strategy, "configs": 1, "scored": 0})


class _AtOnce:
    """An engine that runs each task as it is submitted, on the backend of the worker around it."""

    name = "solo"
    size = 1

    def __init__(self, workspace: Workspace) -> None:
        self.hardware = Hardware()
        self._backend = workspace.backend
        self._cache = Cache(workspace.cache.budget // 2)  # The site's rows and results need room too.
        self._data: dict[SlotKey, Any] = {}
        self._events = [Event(0, "ready")]

    def submit(self, worker: int, calls: list[Call]) -> None:
        self._data |= {call.slot: call.data for call in calls if call.data is not None}
        values = [call.task(Workspace(call.slot, self._data[call.slot], self._backend, self._cache)) for call in calls]
        self._events.append(Event(0, "done", [Outcome(value) for value in values]))

    def events(self, timeout: float) -> list[Event]:
        events = self._events
        self._events = []
        return events

    def replace(self, worker: int) -> None:
        self._data.clear()
        self._events = [Event(0, "ready")]

    def now(self) -> float:
        return time.monotonic()


class _NoFolder:
    def __init__(self) -> None:
        self.location = _InMemory(fs.LocalFileSystem(), "", "memory")

    def register(self, name: str, search: Mapping[str, Any]) -> Location:
        return self.location / name


@dataclass(frozen=True)
class _InMemory(Location):
    files: dict[str, bytes] = dataclasses.field(default_factory=dict)

    def names(self) -> list[str]:
        return sorted(posixpath.basename(path) for path in list(self.files) if posixpath.dirname(path) == self.path)

    def read(self) -> bytes:
        return self.files[self.path]

    def write(self, content: bytes) -> None:
        self.files[self.path] = content

    def delete(self) -> None:
        self.files.pop(self.path, None)
