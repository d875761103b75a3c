"""The scheduler, bound to the data of some slots."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from weakl.compute.search.search import Crash, ScoreRequest
from weakl.compute.search.stage import LEAST_GPU_SECONDS
from weakl.compute.search.worker import AllSlots, SlotKey, Task, Workspace
from weakl.errors import describe_fault

if TYPE_CHECKING:
    from weakl.compute.runtime.scheduler import Scheduler

BOXES_PER_WORKER = 8
"""With fewer, workers would idle for too long at the end, while the last ones finish their whole boxes."""
MOST_WORKERS_FED_BY_SLOT = 16
"""The driver can add up the slots' scores for about so many."""
LONGEST_GPU_SECONDS_ALONE = 60.0
"""Cores stay out of a search that GPUs finish in this time: their boxes would be the last to arrive."""


@dataclass(frozen=True)
class SlotPool:
    """`key` names the data on the workers. A pool that is `on_gpus` uses the cores only while no GPU is ready."""

    scheduler: Scheduler
    key: str
    labels: Sequence[str]
    data: Sequence[Any]
    on_gpus: bool = False

    @property
    def workers(self) -> int:
        return len(self.scheduler.roster.on_gpus() if self.on_gpus else self.scheduler.workers)

    def map(self, requests: Iterable[ScoreRequest]) -> Iterator[tuple[ScoreRequest, list[Any] | Crash]]:
        return self.scheduler.map(self, iter(requests))

    def each(self, task: Task, costs: Sequence[float] | None = None) -> Iterator[tuple[int, Any]]:
        """Run a task once on every slot, on whichever worker is free. Yields (slot, value or `Crash`) as they finish.

        A slot's data travels with its task and is not kept, so there can be very many. One's crash spares the others.
        `costs` are rough seconds, by which a task that is late is told from one that is large.
        """
        requests = (
            ScoreRequest(on_slot(task, SlotKey(self.key, slot), data), about=slot, cost=costs[slot] if costs else 1.0)
            for slot, data in enumerate(self.data)
        )
        for request, results in SlotPool(self.scheduler, f"{self.key}, one by one", [""], [()]).map(requests):
            slot = request.about
            yield slot, Crash(self.labels[slot], results.reason) if isinstance(results, Crash) else results[0]

    def merged(self, boxes: int, block_bytes: int, core_seconds: float) -> SlotPool | None:
        """A pool whose one slot holds all of these, if that suits so many boxes with such blocks for each slot."""
        placement, on_gpus = self.scheduler.placement, self._gpus_win(core_seconds)
        are_many = boxes >= BOXES_PER_WORKER * min(self.workers, MOST_WORKERS_FED_BY_SLOT)
        if placement == "slot" or (
            placement == "auto" and not ((are_many or on_gpus) and self._fits(block_bytes, on_gpus))
        ):
            return None
        return SlotPool(self.scheduler, f"{self.key}, merged", ["all"], [AllSlots(self.key, tuple(self.data))], on_gpus)

    def _gpus_win(self, core_seconds: float) -> bool:
        """Whether a grid of so much work is done soonest by the GPUs alone."""
        gpus = self.scheduler.roster.on_gpus()
        speed = sum(state.detail.get("speed_in_cores", 0) for state in gpus)
        if not speed:  # The user has asked for GPUs, or there are none.
            return bool(gpus)
        return speed > self.workers and LEAST_GPU_SECONDS < core_seconds < speed * LONGEST_GPU_SECONDS_ALONE

    def _fits(self, block_bytes: int, on_gpus: bool) -> bool:
        """Whether a worker can hold all slots. One on a GPU keeps their blocks there."""
        slots, room = len(self.data), self.scheduler.engine.hardware.host_budget() // 3
        if (
            on_gpus
            and slots * block_bytes <= min(own.detail["gpu_budget"] for own in self.scheduler.roster.on_gpus()) // 3
        ):
            block_bytes = 0
        return slots == 1 or slots * (block_bytes + _size(self.data[0])) <= room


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
