"""The scheduler: it fans requests out over slots and workers, and survives the workers' faults."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from weakl.compute.runtime.backlog import Backlog, OpenRequest, QueuedTask
from weakl.compute.runtime.engine import Engine, Event, Placement
from weakl.compute.runtime.pool import SlotPool
from weakl.compute.runtime.roster import FAULTS_TO_RETIRE, Message, Pace, Roster, WorkerState
from weakl.compute.search.search import Crash, ScoreRequest
from weakl.compute.search.worker import Call, Outcome, SlotKey
from weakl.errors import warn

__all__ = ["Scheduler", "SlotPool"]

DEPTH = 2
"""Messages in flight per worker: one running and one waiting, so that it never idles for a round trip."""
ATTEMPTS = 3
MOST_REPEATS = 2
LATE = 10
"""A task is late once it has taken so many times what is usual for its size."""
UNTRIED_BLAME = 0.25
SHORTEST_BUNDLE_SECONDS = 0.05
LONGEST_BUNDLE_SECONDS = 1.0
BUNDLE_SHARE = 0.1
"""A bundle lasts this share of the time so far: a long search saves messages, and a short one still ends evenly."""
START_GRACE_SECONDS = 3.0
GPU_START_GRACE_SECONDS = 30.0
SECOND_OPINION_SECONDS = 30.0
"""So long into a run, no task is given up on the word of unproven workers while others have yet to try."""
LEAST_PATIENCE_SECONDS = 0.05
LISTEN_SECONDS = 5.0
LEAST_OVERDUE_SECONDS = 5.0
FROZEN_SECONDS = 120.0
LAST_RESORT_SECONDS = 3600.0
"""After so long, a worker is replaced although no other has shown that its task can be done."""
MUCH_SLOWER = 3.0


class Scheduler:
    """`advance` is told how many configurations each finished task stands for, and `account` its outcome."""

    def __init__(self, engine: Engine, wait: float, placement: Placement = "auto") -> None:
        self.engine = engine
        self.wait = wait
        self.placement = placement
        self.advance: Callable[[float], None] = lambda configs: None
        self.account: Callable[[Outcome], None] = lambda outcome: None
        self.roster = Roster(engine, wait)
        self.workers = self.roster.workers
        self.retries = 0
        self._pace = Pace()
        self._hungry: set[int] = set()
        self._overdue: set[WorkerState] = set()
        self._started = self._map_started = self._watched = engine.now()
        self._pool = SlotPool(self, "", [], [])
        self._backlog = Backlog(1, 1)
        self._finished: deque[OpenRequest] = deque()
        self._refusal: Exception | None = None

    def wait_for_workers(self) -> None:
        """Until all are ready, or a moment after the first is. The others join later."""
        first = math.inf
        while not self.roster.ready or (self.roster.first_starts() and self.engine.now() < first + self._start_grace()):
            self._listen(0.1)
            first = min(first, self.engine.now()) if self.roster.ready else math.inf

    def _start_grace(self) -> float:
        """A search is placed by the workers that are ready. Those on GPUs, the first by number, start slowly."""
        awaits_gpu = self.engine.hardware.device == "cuda" and not (
            self.roster.on_gpus() or self.workers[0].is_heard_of
        )
        return max(START_GRACE_SECONDS, GPU_START_GRACE_SECONDS * awaits_gpu)

    def map(self, pool: SlotPool, requests: Iterator[ScoreRequest]) -> Iterator[tuple[ScoreRequest, list[Any] | Crash]]:
        slots = len(pool.data)
        self._pool = pool
        self._backlog = Backlog(slots, len(self.workers))
        self._map_started = self.engine.now()
        numbers = itertools.count()
        unfinished: set[OpenRequest] = set()
        try:
            while True:
                finished = self._finished
                self._finished = deque()
                unfinished.difference_update(finished)
                most_open = math.ceil((DEPTH + 1) * len(self.workers) / slots) + 1
                if not self._backlog:  # Slow workers hold the oldest requests open, which must not idle the others.
                    most_open = max(most_open, min(len(unfinished) + 1, 3 * most_open))
                for request in itertools.islice(requests, max(0, most_open - len(unfinished))):
                    work = OpenRequest(request, _kind(pool, request), next(numbers))
                    unfinished.add(work)
                    self._backlog.add(work)
                # Workers get their next tasks before the caller takes its time over the results.
                self._dispatch()
                for work in finished:
                    results, work.results = work.results, {}
                    yield work.request, work.crash or [results[slot] for slot in range(slots)]
                if not unfinished:
                    return
                self._listen(LISTEN_SECONDS if self._all_busy() else LEAST_PATIENCE_SECONDS)
                if self._refusal:
                    raise self._refusal
                self._watch()
        finally:
            for work in unfinished:
                work.closed = True
            self._finished.clear()
            self._refusal = None
            for state in self.workers:
                state.idle_since = None

    def _all_busy(self) -> bool:
        """Then only an event can change anything soon, and the driver need not wake to look."""
        return self.roster.is_ready and all(self.workers[number].in_flight for number in self._hungry)

    # Handing out tasks.

    def _dispatch(self) -> None:
        self._send_retries()
        if not self._backlog:
            return
        hungry = [self.workers[number] for number in sorted(self._hungry)]
        if self._pool.on_gpus and (gpus := [state for state in self.roster.on_gpus() if not state.overdue]):
            hungry = [state for state in hungry if state in gpus]
        # Idle workers first, so that replicas share a slot's tasks before any of them queues one.
        for depth in range(DEPTH):
            for state in hungry:
                if len(state.in_flight) == depth and self._has_room(state) and (tasks := self._bundle(state)):
                    state.idle_since = None
                    self._send(state, tasks)
        idle = [state for state in hungry if not state.in_flight]
        if idle and self._backlog:
            groups = self._backlog.groups
            manned = {number % groups for number in self.roster.ready if not self.workers[number].overdue}
            for state in idle:
                self._take_over(state, manned)

    def _has_room(self, state: WorkerState) -> bool:
        """Nothing waits behind a long task of a fleet: another worker may be free first."""
        running = state.in_flight[0].tasks[0] if state.in_flight else None
        return not (running and running.work.request.cost) or self._expected(state, running) < LONGEST_BUNDLE_SECONDS

    def _bundle(self, state: WorkerState) -> list[QueuedTask]:
        """Quick tasks travel together."""
        waiting = self._backlog.oldest(state.number % self._backlog.groups)
        first = next(waiting, None)
        if first is None:
            return []
        seconds = BUNDLE_SHARE * (self.engine.now() - self._map_started)
        seconds = min(max(seconds, SHORTEST_BUNDLE_SECONDS), LONGEST_BUNDLE_SECONDS)
        room = int(seconds / max(self._expected(state, first), 1e-4))
        return [self._backlog.remove(task) for task in [first, *itertools.islice(waiting, max(0, room - 1))]]

    def _take_over(self, state: WorkerState, manned: set[int]) -> None:
        """Take another's task: at once if it is cached here or has no worker, and else after idling a while."""
        now = self.engine.now()
        idle_since = state.idle_since = now if state.idle_since is None else state.idle_since

        def worth_moving(group: int, task: QueuedTask) -> bool:
            patience = max(LEAST_PATIENCE_SECONDS, 2 * self._expected(state, task, LEAST_OVERDUE_SECONDS / 2))
            return group not in manned or now - idle_since >= patience

        task = self._backlog.among(state.holds.get(self._pool.key, ())) or self._backlog.furthest_behind(worth_moving)
        if task:
            self._send(state, [self._backlog.remove(task)])

    def _send_retries(self) -> None:
        """A task that has failed travels alone, so that the blame is its own, and to the most trusted worker."""
        while self._backlog.retries and self._hungry:
            task = self._backlog.retries[0]

            def distrust(state: WorkerState, task: QueuedTask = task) -> tuple[bool, ...]:
                return state.overdue, state.streak > 0, state.number in task.failed_on, state.untried

            least = min(distrust(self.workers[number]) for number in self.roster.ready)
            takers = [self.workers[number] for number in self._hungry if distrust(self.workers[number]) == least]
            if not takers:
                return
            self._send(min(takers, key=lambda state: len(state.in_flight)), [self._backlog.remove(task)])

    def _send(self, state: WorkerState, tasks: list[QueuedTask]) -> None:
        pool = self._pool
        held = state.holds.setdefault(pool.key, set())
        calls = []
        for task in tasks:
            data = None if task.slot in held else pool.data[task.slot]
            is_last_try = task.blame + self._weight_of_failure(task, state) >= ATTEMPTS if task.blame else False
            calls.append(Call(SlotKey(pool.key, task.slot), task.work.request.task, data, is_last_try))
            held.add(task.slot)
        if not state.in_flight:
            state.busy_since = self.engine.now()
        state.in_flight.append(Message(tasks))
        if len(state.in_flight) == DEPTH:
            self._hungry.discard(state.number)
        self.engine.submit(state.number, calls)

    def _expected(self, state: WorkerState, task: QueuedTask, otherwise: float = math.inf) -> float:
        """By this worker's measured speed, or else by that of all."""
        cost = task.work.request.cost or 1.0
        return cost * state.pace.of(task.work.kind, self._pace.of(task.work.kind, otherwise / cost))

    def _late_after(self, state: WorkerState, task: QueuedTask) -> float:
        """A size that has not been timed goes by the others. If nothing like it has been, it gets minutes."""
        request, seconds = task.work.request, self._expected(state, task)
        if seconds == math.inf and request.size:
            seconds = request.size * self._pace.of(task.work.kind[:-1])
        return LATE * seconds if seconds < math.inf else max(FROZEN_SECONDS, LATE * (request.cost or 0))

    # Watching for workers that are slow, frozen or cut off. The first result to arrive counts.

    def _watch(self) -> None:
        now = self.engine.now()
        if now - self._watched < LEAST_PATIENCE_SECONDS * max(1, len(self.workers) / 100):
            return
        self._watched = now
        idle = [self.workers[number] for number in self._hungry if not self.workers[number].in_flight]
        for state in self.workers:
            if not state.in_flight:
                continue
            if now - state.busy_since > LEAST_OVERDUE_SECONDS:
                self._check_silence(state, now - state.busy_since, bool(idle))
            if idle and state.in_flight and not self._backlog:
                self._relieve(state, idle)

    def _check_silence(self, state: WorkerState, silence: float, others_idle: bool) -> None:
        running = state.in_flight[0].tasks
        expected = len(running) * self._expected(state, running[0])
        # Only the tasks of a search are much alike. Any other may just be long, so it gets spare workers only.
        predictable = expected < math.inf and running[0].work.request.size > 0
        if silence > len(running) * self._late_after(state, running[0]) and (predictable or others_idle):
            state.overdue = True
            self._overdue.add(state)
            self._hungry.discard(state.number)
            for message in state.in_flight:
                for task in reversed(_to_repeat(message, has_started=message is state.in_flight[0])):
                    if task.work.request.cost:  # It has few repeats, and its whole host may be frozen.
                        task.failed_on |= self.roster.on_host_of(state)
                    self._backlog.put_back(task)
        # Each replacement doubles the limit, so a task that is merely long gets done.
        limit = max(FROZEN_SECONDS, 100 * expected if predictable else 0) * 2 ** running[0].freezes
        last_resort = max(LAST_RESORT_SECONDS, LATE * self._late_after(state, running[0])) * 2 ** running[0].freezes
        is_hopeless = running[0].work.request.cost and silence > last_resort
        if is_hopeless or (silence > limit and (predictable or state.stalled)):
            running[0].freezes += 1
            self._note_stall(state)
            self._dismiss(state)

    def _relieve(self, slow: WorkerState, idle: list[WorkerState]) -> None:
        """At the end, an idle worker that is much quicker repeats what a slow one has still to do."""
        finish = slow.busy_since - self.engine.now()
        for message in slow.in_flight:
            task = message.tasks[0]
            seconds = slow.pace.of(task.work.kind, 0.0)
            finish += seconds * len(message.tasks)
            if not idle or message.reissued or not task.work.request.size or task.work.closed:
                continue
            # Sampling the idle workers keeps this cheap in a large cluster.
            quick = min(idle[:32], key=lambda state: state.pace.of(task.work.kind))
            quick_seconds = quick.pace.of(task.work.kind)
            is_worth_it = (
                seconds > MUCH_SLOWER * quick_seconds and finish > 2 * quick_seconds * len(message.tasks) + 0.1
            )
            if is_worth_it and (needed := _to_repeat(message, has_started=True)):
                idle.remove(quick)
                self._send(quick, needed)

    def _note_stall(self, state: WorkerState) -> None:
        if not state.stalled:
            state.stalled = True
            state.note("stalls", f"it was silent for {self.engine.now() - state.busy_since:.0f} s")

    # Taking in events.

    def _listen(self, timeout: float) -> None:
        for event in self.engine.events(timeout):
            state = self.roster[event.worker]
            if self.roster.is_down(state):
                continue
            if event.kind == "ready":
                self.roster.admit(state, event.detail)
                self._hungry.add(state.number)
            elif event.kind == "done":
                self._on_done(state, event)
            elif state.ready:
                self._on_lost(state, event.detail["reason"])
            else:
                self.roster.fail_start(state, event.detail)
        self.roster.keep_manned()

    def _on_done(self, state: WorkerState, event: Event) -> None:
        message = state.in_flight.popleft()
        state.busy_since = self.engine.now()
        state.overdue = state.stalled = False
        self._overdue.discard(state)
        self._hungry.add(state.number)
        for task, outcome in zip(message.tasks, event.outcomes, strict=True):
            state.tasks += 1
            state.seconds += outcome.seconds
            if outcome.refusal and task.needed:
                self._refusal = self._refusal or outcome.refusal
            if outcome.fault:
                self._blame(task, state, outcome.fault)
                state.note("faults", outcome.fault)
                state.streak += 1
                state.faults_in_life += 1
            elif not outcome.refusal:
                self._record(task, state, outcome)
        if state.faults_in_life >= FAULTS_TO_RETIRE:
            state.troubles["retirements"] += 1
            self._dismiss(state)

    def _record(self, task: QueuedTask, state: WorkerState, outcome: Outcome) -> None:
        work = task.work
        state.successes += 1
        state.streak = state.faults_in_life = 0
        for pace in (state.pace, self._pace):
            pace.add(work.kind, outcome.seconds / (work.request.cost or 1.0))
        if work.request.size:
            self._pace.add(work.kind[:-1], outcome.seconds / work.request.size)
        if not task.needed:
            return
        if task.waiting:
            self._backlog.remove(task)
        for other in self._overdue:
            # A task that took as long here is merely long.
            if (
                task in other.in_flight[0].tasks
                and self.engine.now() - other.busy_since > MUCH_SLOWER * outcome.seconds
            ):
                self._note_stall(other)
        for message in outcome.warnings:
            warn(message)
        work.results[task.slot] = outcome.value
        if len(work.results) == self._backlog.slots:
            self._close(work)
        self.account(outcome)
        self.advance(work.request.size / self._backlog.slots)

    def _on_lost(self, state: WorkerState, reason: str) -> None:
        # Those queued behind the running message are innocent.
        for task in state.in_flight[0].tasks if state.in_flight else ():
            self._blame(task, state, reason)
        state.note("losses", reason)
        state.streak += 1
        self._dismiss(state)

    def _blame(self, task: QueuedTask, state: WorkerState, reason: str) -> None:
        if not task.needed:
            return
        self.retries += 1
        task.blame += self._weight_of_failure(task, state)
        task.failed_on |= {state.number}
        if task.blame < ATTEMPTS:
            self._backlog.put_back(task)
            return
        task.work.crash = Crash(self._pool.labels[task.slot], reason)
        self._backlog.drop(task.work)
        self._close(task.work)

    def _weight_of_failure(self, task: QueuedTask, state: WorkerState) -> float:
        """A failure says little about the task if its worker has never finished any."""
        if state.successes:
            return 1.0
        early = self.engine.now() - self._started < SECOND_OPINION_SECONDS
        if early and any(other is not state and not other.streak for other in self.workers):
            return 0.0
        return UNTRIED_BLAME if task.failed_on and state.untried else 1.0

    def _close(self, work: OpenRequest) -> None:
        work.closed = True
        self._finished.append(work)

    def _dismiss(self, state: WorkerState) -> None:
        for message in state.in_flight:
            self._put_back(message)
        self._hungry.discard(state.number)
        self._overdue.discard(state)
        self.roster.dismiss(state)

    def _put_back(self, message: Message) -> None:
        for task in reversed(message.tasks):
            self._backlog.put_back(task)


def _to_repeat(message: Message, has_started: bool) -> list[QueuedTask]:
    """Those of its tasks that another worker is to do as well. One that has only waited is not repeated by that."""
    if message.reissued:
        return []
    message.reissued = True
    tasks = [task for task in message.tasks if task.needed and (task.repeats < MOST_REPEATS or not has_started)]
    for task in tasks:
        task.repeats += has_started
    return tasks


def _kind(pool: SlotPool, request: ScoreRequest) -> tuple[str, str, int]:
    function = getattr(request.task, "func", request.task)
    return pool.key, getattr(function, "__qualname__", ""), request.size
