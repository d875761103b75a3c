"""An engine of simulated workers on a simulated clock, for the real scheduler to drive."""

import heapq
import itertools

from weakl.runtime.engine import Event
from weakl.search.worker import Hardware, Outcome


class SimulatedEngine:
    """A task is a number, which its result repeats beside its slot. `seconds(worker)` is how long one takes."""

    name, hardware = "simulated", Hardware()

    def __init__(
        self,
        size,
        seconds=lambda worker: 1.0,
        ready_at=lambda worker: 0.0,
        kills=lambda worker, call: False,
        latency=0.001,
    ):
        self.size, self.seconds, self.kills, self.latency = size, seconds, kills, latency
        self.clock, self.busy, self.most_in_flight = 0.0, 0.0, 0
        self.received, self.ran = [[] for _ in range(size)], []
        self._free_at, self._in_flight, self._down = [0.0] * size, [0] * size, set()
        self._order, self._events = itertools.count(), []
        for worker in range(size):
            self._at(ready_at(worker), Event(worker, "ready"))

    def _at(self, time, event):
        heapq.heappush(self._events, (time, next(self._order), event))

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
            self._at(start + 2, Event(worker, "ready"))
            return
        outcomes = [Outcome((call.task, call.slot.number), self.seconds(worker)) for call in calls]
        self.ran += [(worker, *outcome.value) for outcome in outcomes]
        self.busy += sum(outcome.seconds for outcome in outcomes)
        self._free_at[worker] = start + sum(outcome.seconds for outcome in outcomes)
        self._at(self._free_at[worker] + self.latency, Event(worker, "done", outcomes))

    def events(self, timeout):
        self.clock = max(self.clock, min(self.clock + timeout, self._events[0][0] if self._events else float("inf")))
        found = []
        while self._events and self._events[0][0] <= self.clock:
            found.append(event := heapq.heappop(self._events)[2])
            self._in_flight[event.worker] = self._in_flight[event.worker] - 1 if event.kind == "done" else 0
            if event.kind == "ready":
                self._down.discard(event.worker)
        return found

    def now(self):
        return self.clock
