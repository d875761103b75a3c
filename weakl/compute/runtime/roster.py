"""What the scheduler knows of each worker: what it holds, how quick it is, and whether to trust it."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from weakl.compute.runtime.backlog import QueuedTask
from weakl.compute.runtime.engine import Engine
from weakl.errors import InputError, RunError, listing, warn

FAULTS_TO_RETIRE = 2
MOST_FAILED_STARTS = 3
LONGEST_REST_SECONDS = 60.0
_MOST_KINDS = 200

_TROUBLES = {
    "failed_starts": "failed to start",
    "retirements": "was retired for failing its tasks",
    "stalls": "froze or was cut off",
    "losses": "was lost",
}


@dataclass(eq=False)
class Message:
    tasks: list[QueuedTask]
    reissued: bool = False


class Pace:
    """Running means of the seconds that each kind of task takes."""

    def __init__(self) -> None:
        self._seconds: dict[Hashable, float] = {}

    def add(self, kind: Hashable, seconds: float) -> None:
        if len(self._seconds) > _MOST_KINDS:
            self._seconds.clear()
        self._seconds[kind] = 0.7 * self._seconds.get(kind, seconds) + 0.3 * seconds

    def of(self, kind: Hashable, otherwise: float = math.inf) -> float:
        return self._seconds.get(kind, otherwise)


@dataclass(eq=False)
class WorkerState:
    """A worker's number outlives its processes, and so does its record.

    `streak` counts its failures since its last success, and `faults_in_life` those of them in its present process.
    """

    number: int
    ready: bool = False
    holds: dict[str, set[int]] = field(default_factory=dict)
    in_flight: deque[Message] = field(default_factory=deque)
    pace: Pace = field(default_factory=Pace)
    busy_since: float = 0.0
    idle_since: float | None = None
    overdue: bool = False
    stalled: bool = False
    streak: int = 0
    faults_in_life: int = 0
    failed_starts_in_a_row: int = 0
    successes: int = 0
    tasks: int = 0
    seconds: float = 0.0
    troubles: Counter[str] = field(default_factory=Counter)
    problem: str | None = None
    detail: dict[str, Any] = field(default_factory=dict)

    @property
    def untried(self) -> bool:
        return not self.successes and not self.streak

    @property
    def is_heard_of(self) -> bool:
        return self.ready or self.problem is not None

    def note(self, trouble: str, problem: str) -> None:
        self.troubles[trouble] += 1
        self.problem = problem

    def describe(self) -> dict[str, Any]:
        """The heartbeat calls this from its own thread."""
        return {
            **self.detail,
            "ready": self.ready,
            "tasks": self.tasks,
            "busy_seconds": round(self.seconds, 3),
            "slots": len(set().union(*list(self.holds.values()))),
            **{trouble: self.troubles[trouble] for trouble in ("faults", *_TROUBLES)},
            "problem": self.problem,
        }


class Roster:
    """It replaces the workers that are down, and gives up when none has been ready for `wait` seconds."""

    def __init__(self, engine: Engine, wait: float) -> None:
        self._engine = engine
        self._wait = wait
        self.workers = [WorkerState(number) for number in range(engine.size)]
        self.ready: set[int] = set()
        self._down_since: dict[int, float] = {}
        self._unmanned_since = engine.now()
        self._last_problem: str | None = None

    def __getitem__(self, number: int) -> WorkerState:
        """An engine may add workers as it goes."""
        while number >= len(self.workers):
            self.workers.append(WorkerState(len(self.workers)))
        return self.workers[number]

    @property
    def is_ready(self) -> bool:
        """Some worker is ready, and none is waiting to be replaced."""
        return bool(self.ready) and not self._down_since

    def is_down(self, state: WorkerState) -> bool:
        return state.number in self._down_since

    def on_host_of(self, state: WorkerState) -> set[int]:
        return {other.number for other in self.workers if other.detail.get("host") == state.detail.get("host")}

    def on_gpus(self) -> list[WorkerState]:
        """The ready workers that have a GPU."""
        return [state for state in self.workers if state.ready and state.detail.get("device") == "cuda"]

    def first_starts(self) -> int:
        """How many workers have not been heard of yet."""
        return sum(not state.is_heard_of for state in self.workers)

    def admit(self, state: WorkerState, detail: dict[str, Any]) -> None:
        if "notice" in detail:
            warn(f"Worker {state.number}: {detail['notice']}.", is_about_machines=True)
        state.ready = True
        state.detail = detail
        state.failed_starts_in_a_row = 0
        self.ready.add(state.number)

    def dismiss(self, state: WorkerState) -> None:
        state.ready = state.overdue = state.stalled = False
        state.idle_since = None
        state.faults_in_life = 0
        state.holds = {}
        state.in_flight.clear()
        self.ready.discard(state.number)
        self._down_since[state.number] = self._engine.now()
        self._last_problem = state.problem

    def fail_start(self, state: WorkerState, detail: dict[str, Any]) -> None:
        """One worker that cannot start is its own problem. If none can, it is the run's."""
        state.note("failed_starts", detail["reason"])
        state.detail |= {key: detail[key] for key in ("host", "node") if key in detail}
        state.streak += 1
        state.failed_starts_in_a_row += 1
        self.dismiss(state)
        fewest = min(other.failed_starts_in_a_row for other in self.workers)
        if fewest and detail.get("refused"):
            raise InputError(detail["reason"])
        if fewest >= MOST_FAILED_STARTS:
            raise RunError(f"no worker can start: {detail['reason']} Check the packages and devices of the workers.")

    def keep_manned(self) -> None:
        now = self._engine.now()
        for number, since in list(self._down_since.items()):
            if now - since >= self._rest(self.workers[number]):
                del self._down_since[number]
                self._engine.replace(number)
        if self.ready:
            self._unmanned_since = now
        elif now - self._unmanned_since > self._wait:
            raise self._unmanned()

    def troubles(self) -> str | None:
        """A sentence on the workers that gave trouble, if any did."""
        sentences = []
        for state in self.workers:
            events = [text for trouble, text in _TROUBLES.items() if state.troubles[trouble]]
            if events:
                host = f" on {state.detail['host']}" if "host" in state.detail else ""
                sentences.append(f"worker {state.number}{host} {' and '.join(events)} ({state.problem})")
        return f"The work went on although {listing(sentences, 4)}." if sentences else None

    def warn_of_troubles(self) -> None:
        if troubles := self.troubles():
            warn(troubles)

    def _rest(self, state: WorkerState) -> float:
        """A worker that keeps failing is replaced less and less often, while others can do the work."""
        if state.streak <= FAULTS_TO_RETIRE:
            return 0.0
        return min(2.0 ** min(state.streak - FAULTS_TO_RETIRE, 10), LONGEST_REST_SECONDS) if self.ready else 0.0

    def _unmanned(self) -> Exception:
        if self._last_problem:
            return RunError(
                f"no worker has been ready for {self._wait:g} s. The last one's problem: {self._last_problem} "
                "The finished scores are kept. Mend the cluster, or raise --wait, and run the same command again."
            )
        needs = "a GPU" if self._engine.hardware.device == "cuda" else "a free CPU, and any --gpus-per-worker"
        return InputError(
            f"no worker could start within {self._wait:g} s. Each needs {needs}. Check the cluster's resources, "
            "--device and --gpus-per-worker, or raise --wait if it is still scaling up."
        )
