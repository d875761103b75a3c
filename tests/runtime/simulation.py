"""An engine of simulated workers on a simulated clock, for the real scheduler to drive."""

import heapq
import itertools
from collections import Counter

from weakl.compute.runtime.engine import Event
from weakl.compute.search.worker import Hardware, Outcome

RESTART_SECONDS = 2.0


class SimulatedEngine:
    """A task is a number, which its result repeats beside its slot. `seconds(worker)` is how long one takes.

    `kills(worker, call)` and `fails(worker, call)` say which calls end their worker, and which raise.
    """

    name = "simulated"
    hardware = Hardware()

    def __init__(
        self,
        size,
        seconds=lambda worker: 1.0,
        ready_at=lambda worker: 0.0,
        kills=lambda worker, call: False,
        fails=lambda worker, call: False,
        starts=lambda worker: True,
        latency=0.001,
    ):
        self.size = size
        self.seconds = seconds
        self.kills = kills
        self.fails = fails
        self.starts = starts
        self.latency = latency
        self.clock = self.busy = 0.0
        self.most_in_flight = 0
        self.received = [[] for _ in range(size)]
        self.ran = []
        self.lives = Counter()
        self._free_at = [0.0] * size
        self._in_flight = [0] * size
        self._down = set()
        self._order = itertools.count()
        self._events = []
        for worker in range(size):
            self._start(worker, ready_at(worker))

    def _at(self, time, event):
        heapq.heappush(self._events, (time, next(self._order), self.lives[event.worker], event))

    def _start(self, worker, time):
        ready = Event(worker, "ready", detail={"device": "cpu"})
        self._at(time, ready if self.starts(worker) else Event(worker, "lost", detail={"reason": "no libblas."}))

    def answered(self, finish):
        """When the answer to a message that is finished at this time reaches the driver."""
        return finish + self.latency

    def outcome(self, worker, call):
        if self.fails(worker, call):
            return Outcome(fault="broken")
        self.ran.append((worker, call.task, call.slot.number))
        return Outcome((call.task, call.slot.number), self.seconds(worker))

    def submit(self, worker, calls):
        if worker in self._down:
            return
        self.received[worker] += [call.slot.number for call in calls if call.data is not None]
        self._in_flight[worker] += 1
        self.most_in_flight = max(self.most_in_flight, self._in_flight[worker])
        start = max(self.clock + self.latency, self._free_at[worker])
        if any(self.kills(worker, call) for call in calls):
            self._down.add(worker)
            self._at(start + 0.1, Event(worker, "lost", detail={"reason": "killed"}))
            return
        outcomes = [self.outcome(worker, call) for call in calls]
        self.busy += sum(outcome.seconds for outcome in outcomes)
        self._free_at[worker] = start + sum(outcome.seconds for outcome in outcomes)
        self._at(self.answered(self._free_at[worker]), Event(worker, "done", outcomes))

    def events(self, timeout):
        self.clock = max(self.clock, min(self.clock + timeout, self._events[0][0] if self._events else float("inf")))
        found = []
        while self._events and self._events[0][0] <= self.clock:
            _, _, life, event = heapq.heappop(self._events)
            if life == self.lives[event.worker]:
                found.append(event)
                self._in_flight[event.worker] -= event.kind == "done"
        return found

    def replace(self, worker):
        self.lives[worker] += 1
        self._down.discard(worker)
        self._in_flight[worker] = 0
        self._free_at[worker] = self.clock
        self._start(worker, self.clock + RESTART_SECONDS)

    def now(self):
        return self.clock
