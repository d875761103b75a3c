"""A worker holds some slots' data, caches their blocks on its device, and runs tasks on them."""

import dataclasses
import time
import traceback
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

from weakl.errors import InputError, RunError, attempt, held_warnings
from weakl.linalg.blocks import Backend
from weakl.linalg.known_solve import TOLERANCE, known_solve_error
from weakl.optional import require

T = TypeVar("T")
SMALLEST_BATCH_BYTES = 2**16


@dataclass(frozen=True)
class Hardware:
    """`memory` is the worker's budget in bytes: two thirds for its cache, one for its batches.

    `gpu` numbers its GPU among those that its process can see.
    """

    device: Literal["cpu", "cuda"] = "cpu"
    backend: Literal["kernel", "torch"] = "kernel"
    memory: int | None = None
    gpu_share: float = 1.0
    gpu: int = 0

    def host_budget(self) -> int:
        return self.memory or 2**30

    def budget(self) -> int:
        if self.memory or self.device == "cpu":
            return self.host_budget()
        import torch

        return int(0.7 * self.gpu_share * torch.cuda.mem_get_info(self.gpu)[1])

    def start_backend(self) -> Backend:
        if self.backend == "kernel":
            from weakl.linalg.cpu import CpuBackend

            return CpuBackend(self.budget() // 3)
        require("torch", "this worker")
        import torch

        from weakl.linalg.batched import TorchBackend

        if self.device == "cuda" and not torch.cuda.is_available():
            raise InputError("this worker's torch sees no GPU. Install a CUDA build of torch, or pass --device cpu.")
        torch.set_num_threads(1)
        return TorchBackend(f"cuda:{self.gpu}" if self.device == "cuda" else "cpu", self.budget() // 3)


class SlotKey(NamedTuple):
    """Which data, and which slot of it."""

    pool: str
    number: int


@dataclass(frozen=True)
class AllSlots:
    """The data of every slot of a pool, for tasks that go through them all. Every worker gets the same."""

    pool: str
    data: tuple[Any, ...]


@dataclass(frozen=True)
class Call:
    """`data` comes with the first call for its slot only. A task depends on nothing else, so it is safe to repeat.

    With `is_last_try`, a failure would be final.
    """

    slot: SlotKey
    task: "Task"
    data: Any = None
    is_last_try: bool = False


@dataclass(frozen=True)
class Outcome:
    """`refusal` is an error that a retry would only repeat; `fault` describes any other.

    `operations` names what the task had the backend do. All else ran on the host.
    """

    value: Any = None
    seconds: float = 0.0
    refusal: Exception | None = None
    fault: str | None = None
    operations: tuple[str, ...] = ()
    warnings: Sequence[str] = ()


def describe_fault(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)).strip()


class Cache:
    """Sequences of things with `nbytes`, within a budget; the least recently used go first."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.nbytes = 0
        self._entries: OrderedDict[Hashable, tuple[list[Any], int]] = OrderedDict()

    def stream(self, key: Hashable, build: Callable[[], Iterable[T]]) -> Iterator[T]:
        """A sequence too large for the budget is built afresh each time, one item after the other."""
        if key in self._entries:
            self._entries.move_to_end(key)
            yield from self._entries[key][0]
            return
        items, size = [], 0
        for item in build():
            size += item.nbytes  # type: ignore[attr-defined]
            if size <= self.budget:
                items.append(item)
                while self.nbytes + size > self.budget:
                    self.nbytes -= self._entries.popitem(last=False)[1][1]
            else:
                items.clear()
            yield item
        if size <= self.budget:
            self._entries[key] = items, size
            self.nbytes += size

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def clear(self) -> None:
        self._entries.clear()
        self.nbytes = 0


@dataclass(frozen=True)
class Workspace:
    """What a task sees of its worker."""

    slot: SlotKey
    data: Any
    backend: Backend
    cache: Cache

    def stream(self, key: Hashable, build: Callable[[], Iterable[T]]) -> Iterator[T]:
        return self.cache.stream((self.slot, key), build)

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        (item,) = self.stream(key, lambda: [build()])
        return item

    def slots(self) -> Iterator["Workspace"]:
        """Where the data is `AllSlots`: each slot's workspace, in order."""
        for number, data in enumerate(self.data.data):
            yield dataclasses.replace(self, slot=SlotKey(self.data.pool, number), data=data)


Task = Callable[[Workspace], Any]


class Worker:
    def __init__(self, hardware: Hardware) -> None:
        self.hardware = hardware
        self.backend = hardware.start_backend()
        gap = known_solve_error(self.backend)
        if gap > TOLERANCE:
            raise RunError(f"its {hardware.device} device got a known solve wrong, by {gap:.1e} of the answer.")
        self.cache = Cache(hardware.budget() * 2 // 3)
        self.data: dict[SlotKey, Any] = {}

    def describe(self) -> dict[str, Any]:
        return {"device": self.hardware.device, "backend": self.hardware.backend}

    def run(self, calls: Sequence[Call]) -> list[Outcome]:
        return [self._run(call) for call in calls]

    def _run(self, call: Call) -> Outcome:
        started = time.perf_counter()
        if call.data is not None:
            self.data[call.slot] = call.data
        self.backend.operations.clear()
        while True:
            try:
                with attempt(call.is_last_try), held_warnings() as warned:
                    value = call.task(Workspace(call.slot, self.data[call.slot], self.backend, self.cache))
                seconds = time.perf_counter() - started
                return Outcome(value, seconds, operations=tuple(self.backend.operations), warnings=warned)
            except (InputError, RunError) as refusal:
                return Outcome(refusal=refusal)
            except Exception as error:
                if not (self.backend.out_of_memory(error) and self._use_less_memory()):
                    return Outcome(fault=describe_fault(error))

    def _use_less_memory(self) -> bool:
        """Halve the batches; once they are small, give up the cache too."""
        if self.backend.batch_bytes <= SMALLEST_BATCH_BYTES:
            return False
        self.backend.batch_bytes //= 2
        if self.backend.batch_bytes < self.cache.nbytes // 16:
            self.cache.budget = self.cache.nbytes // 2
            self.cache.clear()
        return True
