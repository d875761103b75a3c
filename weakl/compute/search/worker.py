"""A worker holds some slots' data, caches their blocks on its device, and runs tasks on them."""

import dataclasses
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

from weakl.errors import InputError, RunError, attempt, describe_fault, held_warnings
from weakl.machine import worker_budget
from weakl.numerics.linalg.blocks import Backend
from weakl.numerics.linalg.known_solve import refuse_wrong, wrong_operation
from weakl.optional import require

T = TypeVar("T")
SMALLEST_BATCH_BYTES = 2**16


@dataclass(frozen=True)
class Hardware:
    """`memory` is the worker's budget in bytes: two thirds for its cache, one for its batches.

    `gpu` numbers its GPU among those that its process can see. A worker that `spares_gpu` gives it only the larger
    boxes of a search and coupled solves, and does all else on its core, where that is quicker.
    """

    device: Literal["cpu", "cuda"] = "cpu"
    backend: Literal["kernel", "torch"] = "kernel"
    memory: int | None = None
    gpu_share: float = 1.0
    gpu: int = 0
    spares_gpu: bool = False

    def host_budget(self) -> int:
        return self.memory or worker_budget()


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

    `operations` names what the task had its `device` do. All else ran on the host.
    """

    value: Any = None
    seconds: float = 0.0
    refusal: Exception | None = None
    fault: str | None = None
    operations: tuple[str, ...] = ()
    warnings: Sequence[str] = ()
    device: str = "cpu"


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
class Device:
    """A core or a GPU: its backend, and the cache of what is placed there."""

    backend: Any
    cache: Cache

    def use_less_memory(self) -> bool:
        """Halve the batches; once they are small, give up the cache too. False if nothing is left to give up."""
        if self.backend.batch_bytes <= SMALLEST_BATCH_BYTES:
            return False
        self.backend.batch_bytes //= 2
        if self.backend.batch_bytes < self.cache.nbytes // 16:
            self.cache.budget = self.cache.nbytes // 2
            self.cache.clear()
        return True


@dataclass(frozen=True)
class Workspace:
    """What a task sees of its worker. It uses the `backend`, unless its work is of a kind at which a `gpu` wins."""

    slot: SlotKey
    data: Any
    backend: Backend
    cache: Cache
    gpu: Device | None = None

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        (item,) = self.cache.stream((self.slot, key), lambda: [build()])
        return item

    def slots(self) -> Iterator["Workspace"]:
        """Where the data is `AllSlots`: each slot's workspace, in order."""
        for number, data in enumerate(self.data.data):
            yield dataclasses.replace(self, slot=SlotKey(self.data.pool, number), data=data)


Task = Callable[[Workspace], Any]


class Worker:
    """It checks each of its devices against known solves before it takes a task, unless it `trusts_its_core`."""

    def __init__(self, hardware: Hardware, trusts_its_core: bool = False) -> None:
        self._description: dict[str, Any] = {"device": hardware.device, "backend": hardware.backend}
        self.gpu = self._start_gpu(hardware) if hardware.device == "cuda" else None
        usual = self.gpu if self.gpu and not hardware.spares_gpu else _start_core(hardware, trusts_its_core)
        self.backend, self.cache, self._devices = usual.backend, usual.cache, (usual, self.gpu or usual)
        self.data: dict[SlotKey, Any] = {}

    def _start_gpu(self, hardware: Hardware) -> Device | None:
        """Nothing if it is to be spared, and is no quicker than a core."""
        torch = _torch()
        from weakl.numerics.linalg.gpu import start

        if not torch.cuda.is_available():
            raise InputError("this worker's torch sees no GPU. Install a CUDA build of torch, or pass --device cpu.")
        name = f"cuda:{hardware.gpu}"
        budget = hardware.memory or int(0.7 * hardware.gpu_share * torch.cuda.mem_get_info(hardware.gpu)[1])
        backend, problem = start.checked_backend(name, budget // 3, tries_kernels=hardware.backend == "kernel")
        if problem:
            self._description |= {"backend": "torch", "notice": f"its GPU's kernels {problem}, so it uses torch"}
        refuse_wrong(start.wrong_selection(backend), "cuda")
        if hardware.spares_gpu:
            speed = start.speed_in_cores(backend)
            if speed <= 1:
                self._description |= {"device": "cpu", "backend": "kernel"}
                return None
            self._description["speed_in_cores"] = round(speed, 1)
        self._description["gpu_budget"] = budget
        return Device(backend, Cache(budget * 2 // 3))

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def run(self, calls: Sequence[Call]) -> list[Outcome]:
        return [self._run(call) for call in calls]

    def _run(self, call: Call) -> Outcome:
        started = time.perf_counter()
        if call.data is not None:
            self.data[call.slot] = call.data
        for device in self._devices:
            device.backend.operations.clear()
        while True:
            try:
                with attempt(call.is_last_try), held_warnings() as warned:
                    value = call.task(Workspace(call.slot, self.data[call.slot], self.backend, self.cache, self.gpu))
            except (InputError, RunError) as refusal:
                return Outcome(refusal=refusal)
            except Exception as error:
                full = next((own for own in self._devices if own.backend.out_of_memory(error)), None)
                if not (full and full.use_less_memory()):
                    return Outcome(fault=describe_fault(error))
            else:
                on_gpu = self.gpu.backend.operations if self.gpu else ()
                operations, name = tuple(on_gpu or self.backend.operations), "cuda" if on_gpu else "cpu"
                return Outcome(
                    value, time.perf_counter() - started, operations=operations, warnings=warned, device=name
                )


def _start_core(hardware: Hardware, is_trusted: bool) -> Device:
    budget = hardware.host_budget()
    backend: Backend
    if hardware.backend == "kernel":
        from weakl.numerics.linalg.cpu import CpuBackend

        backend = CpuBackend(budget // 3)
    else:
        _torch()
        from weakl.numerics.linalg.batched import TorchBackend

        backend = TorchBackend("cpu", budget // 3)
    if not is_trusted:
        refuse_wrong(wrong_operation(backend), "cpu")
    return Device(backend, Cache(budget * 2 // 3))


def _torch() -> Any:
    require("torch", "this worker")
    import torch

    torch.set_num_threads(1)
    return torch
