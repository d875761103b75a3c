"""The scheduler: it fans requests out over slots and workers, and survives the workers' faults."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from weakl.errors import InputError, RunError
from weakl.runtime.engine import Engine, Event
from weakl.search.search import Crash, Request
from weakl.search.worker import Call, Outcome, SlotKey

DEPTH = 2
"""Messages in flight per worker: one running and one waiting, so that it never idles for a round trip."""
ATTEMPTS = 3
SHORTEST_BUNDLE_SECONDS, LONGEST_BUNDLE_SECONDS = 0.05, 1.0
BUNDLE_SHARE = 0.1
"""A bundle lasts this share of the time so far: a long search saves messages, and a short one still ends evenly."""
START_GRACE_SECONDS = 3.0
LEAST_PATIENCE_SECONDS = 0.05
LEAST_OVERDUE_SECONDS = 5.0


@dataclass(eq=False)
class _Open:
    """A request in progress. `waiting` holds its unsent slots by the group of workers whose home they are."""

    request: Request
    pool: SlotPool
    waiting: dict[int, deque[int]]
    results: dict[int, Any] = field(default_factory=dict)
    failures: Counter[int] = field(default_factory=Counter)
    crash: Crash | None = None

    @property
    def finished(self) -> bool:
        return self.crash is not None or len(self.results) == len(self.pool.data)

    @property
    def kind(self) -> Hashable:
        task = getattr(self.request.task, "func", self.request.task)
        return self.pool.key, getattr(task, "__qualname__", ""), self.request.size


@dataclass(eq=False)
class _Message:
    work: _Open
    slots: list[int]
    reissued: bool = False


@dataclass(eq=False)
class WorkerState:
    ready: bool = False
    holds: set[SlotKey] = field(default_factory=set)
    in_flight: deque[_Message] = field(default_factory=deque)
    busy_since: float = 0.0
    idle_since: float | None = None
    tasks: int = 0
    seconds: float = 0.0
    losses: int = 0
    detail: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class SlotPool:
    """The scheduler, bound to the data of some slots. `key` names that data on the workers."""

    scheduler: Scheduler
    key: str
    labels: Sequence[str]
    data: Sequence[Any]

    def map(self, requests: Iterable[Request]) -> Iterator[tuple[Request, list[Any] | Crash]]:
        return self.scheduler.map(self, iter(requests))

    @property
    def groups(self) -> int:
        """Slot s is at home on the workers w with w ≡ s modulo this: several slots to a worker, one, or replicas."""
        return min(len(self.data), len(self.scheduler.workers))


class Scheduler:
    """`advance` is told how many configurations each finished task stands for."""

    def __init__(self, engine: Engine, wait: float, advance: Callable[[float], None] = lambda configs: None) -> None:
        self.engine, self.wait, self.advance = engine, wait, advance
        self.workers = [WorkerState() for _ in range(engine.size)]
        self.retries = 0
        self._open: list[_Open] = []
        self._hungry: set[int] = set()
        self._ready: set[int] = set()
        self._seconds: dict[Hashable, float] = {}
        self._unmanned_since = self._map_started = engine.now()
        self._last_loss = ""

    def wait_for_workers(self) -> None:
        """Until all are ready, or a moment after the first is. The others join later."""
        first = math.inf
        while len(self._ready) < len(self.workers) and self.engine.now() < first + START_GRACE_SECONDS:
            self._listen(0.1)
            first = min(first, self.engine.now()) if self._ready else math.inf

    def map(self, pool: SlotPool, requests: Iterator[Request]) -> Iterator[tuple[Request, list[Any] | Crash]]:
        most_open = math.ceil((DEPTH + 1) * len(self.workers) / len(pool.data)) + 1
        self._map_started = self.engine.now()
        try:
            while True:
                finished = [work for work in self._open if work.finished]
                self._open = [work for work in self._open if not work.finished]
                while len(self._open) < most_open and (request := next(requests, None)):
                    homes = {group: deque(range(group, len(pool.data), pool.groups)) for group in range(pool.groups)}
                    self._open.append(_Open(request, pool, homes))
                # Workers get their next tasks before the caller takes its time over the results.
                self._dispatch()
                for work in finished:
                    yield work.request, work.crash or [work.results[slot] for slot in range(len(pool.data))]
                if not self._open:
                    return
                self._listen(LEAST_PATIENCE_SECONDS)
        finally:
            self._open = []
            for state in self.workers:
                state.idle_since = None

    def _dispatch(self) -> None:
        if not self._open:
            return
        now, groups = self.engine.now(), self._open[0].pool.groups
        idle, exhausted = [], set()
        # Idle workers first, so that replicas share a slot's tasks before any of them queues one.
        for depth in range(DEPTH):
            for number in sorted(self._hungry):
                state, group = self.workers[number], number % groups
                if len(state.in_flight) == depth and group not in exhausted:
                    work = next((work for work in self._open if group in work.waiting), None)
                    if work:
                        state.idle_since = None
                        self._send(number, work, self._bundle(work, group))
                    else:
                        exhausted.add(group)
                if depth == DEPTH - 1 and not state.in_flight:
                    idle.append(number)
        manned = {number % groups for number in self._ready} if idle else set()
        for number in idle:
            self._take_over(number, manned, now)
        if any(not self.workers[number].in_flight for number in idle):
            self._reissue_overdue(now)

    def _bundle(self, work: _Open, group: int) -> list[int]:
        """Quick tasks travel together. One that has failed before travels alone, so that the blame is its own."""
        seconds = BUNDLE_SHARE * (self.engine.now() - self._map_started)
        seconds = min(max(seconds, SHORTEST_BUNDLE_SECONDS), LONGEST_BUNDLE_SECONDS)
        room = int(seconds / max(self._seconds.get(work.kind, math.inf), 1e-4))
        slots = [self._claim(work, group, work.waiting[group][0])]
        while len(slots) < room and group in work.waiting and not work.failures:
            slots.append(self._claim(work, group, work.waiting[group][0]))
        return slots

    def _claim(self, work: _Open, group: int, slot: int) -> int:
        work.waiting[group].remove(slot)
        if not work.waiting[group]:
            del work.waiting[group]
        return slot

    def _take_over(self, number: int, manned: set[int], now: float) -> None:
        """Take another's task: at once if it is cached here or has no worker, and else after idling a while."""
        state = self.workers[number]
        state.idle_since = now if state.idle_since is None else state.idle_since
        for work in self._open:
            patience = max(LEAST_PATIENCE_SECONDS, 2 * self._seconds.get(work.kind, LEAST_OVERDUE_SECONDS / 2))
            others = sorted(work.waiting.items(), key=lambda item: (item[0] in manned, -len(item[1])))
            cached = (
                (group, slot)
                for group, slots in others
                for slot in reversed(slots)
                if (work.pool.key, slot) in state.holds
            )
            fresh = (
                (group, slots[-1])
                for group, slots in others
                if group not in manned or now - state.idle_since >= patience
            )
            if choice := next(cached, None) or next(fresh, None):
                self._send(number, work, [self._claim(work, *choice)])
                return

    def _reissue_overdue(self, now: float) -> None:
        """A frozen worker, or one cut off, must not hold up the run. The first result to arrive counts."""
        for state in self.workers:
            expected = (
                self._seconds.get(state.in_flight[0].work.kind, LEAST_OVERDUE_SECONDS) if state.in_flight else math.inf
            )
            if now - state.busy_since > max(LEAST_OVERDUE_SECONDS, 10 * expected):
                for message in (message for message in state.in_flight if not message.reissued):
                    self._requeue(message.work, message.slots)
                    message.reissued = True

    def _send(self, number: int, work: _Open, slots: list[int]) -> None:
        state, calls = self.workers[number], []
        for slot in slots:
            key = SlotKey(work.pool.key, slot)
            calls.append(Call(key, work.request.task, None if key in state.holds else work.pool.data[slot]))
            state.holds.add(key)
        if not state.in_flight:
            state.busy_since = self.engine.now()
        state.in_flight.append(_Message(work, slots))
        if len(state.in_flight) == DEPTH:
            self._hungry.discard(number)
        self.engine.submit(number, calls)

    def _requeue(self, work: _Open, slots: Iterable[int]) -> None:
        for slot in slots:
            if slot not in work.results and slot not in work.waiting.get(slot % work.pool.groups, ()):
                work.waiting.setdefault(slot % work.pool.groups, deque()).appendleft(slot)

    def _listen(self, timeout: float) -> None:
        for event in self.engine.events(timeout):
            {"ready": self._on_ready, "done": self._on_done, "lost": self._on_lost}[event.kind](event)
        if self._ready:
            self._unmanned_since = self.engine.now()
        elif self.engine.now() - self._unmanned_since > self.wait:
            if self._last_loss:
                raise RunError(f"every worker was lost, and none came back within {self.wait:g} s: {self._last_loss}")
            needs = "a GPU" if self.engine.hardware.device == "cuda" else "a free CPU, and any --gpus-per-worker"
            raise InputError(
                f"no worker could start within {self.wait:g} s. Each needs {needs}. Check the cluster's resources, "
                "--device and --gpus-per-worker, or raise --wait if it is still scaling up."
            )

    def _on_ready(self, event: Event) -> None:
        self.workers[event.worker].ready, self.workers[event.worker].detail = True, event.detail
        self._ready.add(event.worker)
        self._hungry.add(event.worker)

    def _on_done(self, event: Event) -> None:
        state = self.workers[event.worker]
        message, state.busy_since = state.in_flight.popleft(), self.engine.now()
        self._hungry.add(event.worker)
        for slot, outcome in zip(message.slots, event.outcomes, strict=True):
            state.tasks, state.seconds = state.tasks + 1, state.seconds + outcome.seconds
            if slot not in message.work.results and message.work in self._open:
                self._record(message.work, slot, outcome)

    def _record(self, work: _Open, slot: int, outcome: Outcome) -> None:
        if outcome.refusal:
            raise outcome.refusal
        if outcome.fault:
            self._blame(work, slot, outcome.fault)
            return
        work.results[slot] = outcome.value
        if slot in work.waiting.get(slot % work.pool.groups, ()):
            self._claim(work, slot % work.pool.groups, slot)
        if len(self._seconds) > 1000:
            self._seconds.clear()
        self._seconds[work.kind] = 0.7 * self._seconds.get(work.kind, outcome.seconds) + 0.3 * outcome.seconds
        self.advance(work.request.size / len(work.pool.data))

    def _on_lost(self, event: Event) -> None:
        state, self._last_loss = self.workers[event.worker], event.detail["reason"]
        for position, message in enumerate(state.in_flight):
            self._requeue(message.work, message.slots)
            # Those queued behind the running message are innocent.
            for slot in message.slots if position == 0 else ():
                self._blame(message.work, slot, self._last_loss)
        state.ready, state.idle_since, state.losses = False, None, state.losses + 1
        state.holds.clear()
        state.in_flight.clear()
        self._ready.discard(event.worker)
        self._hungry.discard(event.worker)

    def _blame(self, work: _Open, slot: int, reason: str) -> None:
        self.retries += 1
        work.failures[slot] += 1
        if work.failures[slot] >= ATTEMPTS and slot not in work.results:
            work.crash = Crash(work.pool.labels[slot], reason)
        else:
            self._requeue(work, [slot])
