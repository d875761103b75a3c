"""The tasks of one `map` that no worker has yet, by the group of workers whose home they are."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

from weakl.compute.search.search import Crash, ScoreRequest


@dataclass(eq=False)
class OpenRequest:
    """`kind` is shared by requests whose tasks take about as long for their cost.

    It is `closed` once nobody awaits its results.
    """

    request: ScoreRequest
    kind: tuple[Hashable, ...]
    number: int
    results: dict[int, Any] = field(default_factory=dict)
    crash: Crash | None = None
    closed: bool = False


@dataclass(eq=False)
class QueuedTask:
    """One request on one slot. `blame` adds up its failures, and `freezes` the workers replaced while running it.

    `repeats` counts the copies that were started because it was late.
    """

    work: OpenRequest
    slot: int
    waiting: bool = True
    blame: float = 0.0
    failed_on: frozenset[int] = frozenset()
    freezes: int = 0
    repeats: int = 0

    @property
    def needed(self) -> bool:
        return not self.work.closed and self.slot not in self.work.results


class Backlog:
    """Slot s is at home on the workers w with w ≡ s modulo `groups`: several slots to a worker, one, or replicas."""

    def __init__(self, slots: int, workers: int) -> None:
        self.slots = slots
        self.groups = min(slots, workers)
        self.retries: deque[QueuedTask] = deque()
        self._queues: dict[int, deque[QueuedTask]] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def add(self, work: OpenRequest) -> None:
        for slot in range(self.slots):
            self._queues.setdefault(slot % self.groups, deque()).append(QueuedTask(work, slot))

    def put_back(self, task: QueuedTask) -> None:
        if task.waiting or not task.needed:
            return
        task.waiting = True
        if task.failed_on:
            self.retries.append(task)
        else:
            self._queues.setdefault(task.slot % self.groups, deque()).appendleft(task)

    def remove(self, task: QueuedTask) -> QueuedTask:
        task.waiting = False
        if task in self.retries:
            self.retries.remove(task)
            return task
        group = task.slot % self.groups
        self._queues[group].remove(task)
        if not self._queues[group]:
            del self._queues[group]
        return task

    def drop(self, work: OpenRequest) -> None:
        for task in [task for task in itertools.chain(self.retries, *self._queues.values()) if task.work is work]:
            self.remove(task)

    def oldest(self, group: int) -> Iterator[QueuedTask]:
        """The group's tasks of its oldest request."""
        queue = self._queues.get(group) or deque()
        return itertools.takewhile(lambda task: task.work is queue[0].work, queue)

    def among(self, slots: Collection[int]) -> QueuedTask | None:
        """The oldest task on any of these slots."""
        queues = (self._queues.get(group, ()) for group in {slot % self.groups for slot in slots})
        firsts = (next((task for task in queue if task.slot in slots), None) for queue in queues)
        return min(filter(None, firsts), key=lambda task: task.work.number, default=None)

    def furthest_behind(self, allowed: Callable[[int, QueuedTask], bool]) -> QueuedTask | None:
        """From the group with the oldest and then the most tasks, the one of that request which it would do last."""
        queues = {group: queue for group, queue in self._queues.items() if allowed(group, queue[0])}
        if not queues:
            return None
        group = min(queues, key=lambda group: (queues[group][0].work.number, -len(queues[group])))
        return list(self.oldest(group))[-1]
