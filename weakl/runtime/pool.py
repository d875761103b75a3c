"""The scheduler, bound to the data of some slots."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from weakl.search.search import Crash, Request
from weakl.search.worker import AllSlots, SlotKey, Task, Workspace, describe_fault

if TYPE_CHECKING:
    from weakl.runtime.scheduler import Scheduler

BOXES_PER_WORKER = 8
"""With fewer, workers would idle for too long at the end, while the last ones finish their whole boxes."""
MOST_WORKERS_FED_BY_SLOT = 16
"""The driver can add up the slots' scores for about so many."""


@dataclass(frozen=True)
class SlotPool:
    """`key` names the data on the workers."""

    scheduler: Scheduler
    key: str
    labels: Sequence[str]
    data: Sequence[Any]

    @property
    def workers(self) -> int:
        return len(self.scheduler.workers)

    def map(self, requests: Iterable[Request]) -> Iterator[tuple[Request, list[Any] | Crash]]:
        return self.scheduler.map(self, iter(requests))

    def each(self, task: Task, costs: Sequence[float] | None = None) -> Iterator[tuple[int, Any]]:
        """Run a task once on every slot, on whichever worker is free. Yields (slot, value or `Crash`) as they finish.

        A slot's data travels with its task and is not kept, so there can be very many. One's crash spares the others.
        `costs` are rough seconds, by which a task that is late is told from one that is large.
        """
        requests = (
            Request(on_slot(task, SlotKey(self.key, slot), data), about=slot, cost=costs[slot] if costs else 1.0)
            for slot, data in enumerate(self.data)
        )
        for request, results in SlotPool(self.scheduler, f"{self.key}, one by one", [""], [()]).map(requests):
            slot = request.about
            yield slot, Crash(self.labels[slot], results.reason) if isinstance(results, Crash) else results[0]

    def merged(self, boxes: int, block_bytes: int) -> SlotPool | None:
        """A pool whose one slot holds all of these, if that suits so many boxes with such blocks for each slot."""
        placement = self.scheduler.placement
        if placement == "slot" or (placement == "auto" and not self._suits_merging(boxes, block_bytes)):
            return None
        return SlotPool(self.scheduler, f"{self.key}, merged", ["all"], [AllSlots(self.key, tuple(self.data))])

    def _suits_merging(self, boxes: int, block_bytes: int) -> bool:
        if boxes < BOXES_PER_WORKER * min(self.workers, MOST_WORKERS_FED_BY_SLOT):
            return False
        room = self.scheduler.engine.hardware.host_budget() // 3
        return len(self.data) == 1 or len(self.data) * (block_bytes + _size(self.data[0])) <= room


def on_slot(task: Task, slot: SlotKey, data: Any) -> Task:
    """The task with its own data."""
    return functools.partial(_on_slot, task, slot, data)


def _on_slot(task: Task, slot: SlotKey, data: Any, workspace: Workspace) -> Any:
    try:
        return task(dataclasses.replace(workspace, slot=slot, data=data))
    except MemoryError as error:  # Smaller batches, which a worker would try next, do not help here.
        raise RuntimeError(f"the worker ran out of memory ({describe_fault(error)}).") from None


def _size(data: Any) -> int:
    """The bytes that it would take to send, without copying its arrays."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(data, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)
