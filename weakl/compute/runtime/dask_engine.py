"""The Dask engine: one worker for each thread of the cluster, reached by tasks that are pinned to its process.

Dask's scheduler sees only bytes, so it needs none of our packages. A worker that lacks this one is sent a copy.
"""

import asyncio
import contextlib
import dataclasses
import itertools
import queue
import secrets
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle

from weakl.compute.runtime import dask_worker
from weakl.compute.runtime.engine import Compute, Event
from weakl.compute.runtime.package import source_digest, zipped_package
from weakl.compute.search.worker import AllSlots, Call, Hardware, SlotKey
from weakl.errors import RunError, describe_fault

CENSUS_SECONDS = 0.5
CLOSE_SECONDS = 3.0
GROWTH_SECONDS = 5.0
PLACEHOLDERS_A_THREAD = 10
"""By default, Dask takes an unknown task to last half a second, and starts a thread for every five seconds of work."""


class Seat(NamedTuple):
    """One thread of a Dask worker."""

    address: str
    thread: int
    has_gpu: bool


@dataclass(eq=False)
class _Life:
    """One life of a worker. Dask would run its messages in any order, so it is sent one at a time."""

    number: int
    name: str
    seat: Seat
    started: bool = False
    lost: bool = False
    future: Any = None
    waiting: deque[list[Call]] = field(default_factory=deque)


class DaskEngine:
    """Unless the number of workers is stated, it grows with the cluster. `crew` is for a cluster of this machine."""

    name = "dask"

    def __init__(self, client: Any, compute: Compute, devices: Sequence[Hardware] | None = None) -> None:
        self._client = client
        self._compute = compute
        self._devices = devices
        self._prefix = f"weakl-{secrets.token_hex(6)}"
        self._numbers = itertools.count()
        self._lives: dict[int, _Life] = {}
        self._answers: queue.SimpleQueue[tuple[_Life, Any]] = queue.SimpleQueue()
        self._shared: dict[SlotKey | str, Any] = {}
        self._seats: list[Seat] = []
        self._silence = 0.0
        self._checked = time.monotonic()
        self._closed = False
        with contextlib.suppress(OSError):
            client.sync(self._count_seats, callback_timeout=CLOSE_SECONDS)
        client.loop.add_callback(self._keep_counting)
        self._most = len(devices) if devices else compute.workers
        self.size = self._most or max(1, len(self._seats))
        self._unseated = deque(range(self.size))
        self.hardware = self._hardware(0, self._seats[0] if self._seats else Seat("", 0, False))
        self._counted: list[Seat] | None = None
        self._placeholders: list[Any] = []
        self._wanted, self._grown = 0, time.monotonic()
        if not devices:
            self._ask_for(self.size)

    def submit(self, worker: int, calls: list[Call]) -> None:
        life = self._lives[worker]
        life.waiting.append(calls)
        self._send_next(life)

    def events(self, timeout: float) -> list[Event]:
        self._check_contact()
        self._grow()
        found = self._follow_census()
        with contextlib.suppress(queue.Empty):
            while True:
                life, answer = self._answers.get(timeout=0 if found else min(timeout, CENSUS_SECONDS))
                if self._lives[life.number] is life and not life.lost and life.number not in self._unseated:
                    found.append(self._event(life, answer))
        return found

    def replace(self, worker: int) -> None:
        """The Dask worker's process is not ours to end. The new worker takes another seat, if one is free."""
        self._abandon(self._lives[worker])
        self._unseated.append(worker)
        self._counted = None

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        self._closed = True
        for life in self._lives.values():
            self._abandon(life)
        self._shared.clear()
        self._placeholders.clear()
        if self._client.status == "running":
            with contextlib.suppress(OSError, RuntimeError):
                stop = cloudpickle.dumps((dask_worker.stop, (self._prefix,)))
                self._client.run(_caller(), stop, on_error="ignore", callback_timeout=CLOSE_SECONDS)

    # Which threads the cluster has. This part runs in the client's event loop.

    async def _keep_counting(self) -> None:
        while not self._closed:
            await asyncio.sleep(max(CENSUS_SECONDS, len(self._seats) / 200))
            with contextlib.suppress(Exception):  # `_check_contact` reports a scheduler that stays away.
                await self._count_seats()

    async def _count_seats(self) -> None:
        threads = await self._client.scheduler.ncores()
        if set(threads) != {seat.address for seat in self._seats}:
            described = (await self._client.scheduler.identity(n_workers=-1))["workers"]
            seats = [seat for address, worker in described.items() for seat in self._seats_of(address, worker)]
            self._seats = sorted(seats, key=lambda seat: (not seat.has_gpu, seat.thread, seat.address))
        self._silence = 0.0

    def _seats_of(self, address: str, worker: dict[str, Any]) -> list[Seat]:
        compute = self._compute
        declared = bool(worker["resources"].get("GPU"))
        if self._devices or not compute.may_use_gpus or not (declared or compute.device == "cuda"):
            return [Seat(address, thread, False) for thread in range(worker["nthreads"])]
        on_gpu = min(worker["nthreads"], int(1 / (compute.gpus_per_worker or 1) + 1e-9))
        used = on_gpu if compute.device == "cuda" or compute.backend == "torch" else worker["nthreads"]
        return [Seat(address, thread, thread < on_gpu) for thread in range(used)]

    async def _await_answer(self, life: _Life, future: Any) -> None:
        try:
            answer = await self._client.gather(future, asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            answer = error
        self._answers.put((life, answer))

    # An adaptive cluster goes by the tasks that wait, and ours are sent only to threads that are there.

    def _ask_for(self, threads: int) -> None:
        """Tasks that no worker can run make it start so many threads, and keep them."""
        count = PLACEHOLDERS_A_THREAD * (threads - 1) + 1 - len(self._placeholders)
        keys = [f"{self._prefix}-placeholder-{next(self._numbers)}" for _ in range(count)]
        self._placeholders += self._client.map(bytes, [0] * count, key=keys, resources={"weakl-placeholder": 1})
        self._wanted = threads

    def _grow(self) -> None:
        """Unless their number is stated, it asks for twice the threads whenever all have come and are at work."""
        if self._most or not self._wanted or time.monotonic() - self._grown < GROWTH_SECONDS:
            return
        self._grown = time.monotonic()
        working = sum(life.started and life.future is not None for life in self._lives.values())
        if working >= max(self._wanted, len(self._seats)):
            self._ask_for(2 * working)

    # Seating workers.

    def _check_contact(self) -> None:
        now = time.monotonic()
        self._silence += min(now - self._checked, 2.0)  # A pause of this process is not the scheduler's silence.
        self._checked = now
        if self._client.status == "closed" or self._silence > max(self._compute.wait, 30):
            raise RunError(
                "the Dask scheduler has stopped answering. The finished scores are kept: "
                "start the cluster again, and run the same command."
            )

    def _follow_census(self) -> list[Event]:
        """A task that is pinned to a dead process waits for ever, so losses are found by who has left."""
        seats = self._seats
        if seats is self._counted:
            return []
        self._counted = seats
        present = set(seats)
        seated = [life for life in self._lives.values() if life.number not in self._unseated]
        gone = [life for life in seated if life.seat not in present and not life.lost]
        for life in gone:
            self._abandon(life)
        taken = {life.seat for life in seated}
        failed = {self._lives[number].seat for number in self._unseated if number in self._lives}
        for seat in sorted((seat for seat in seats if seat not in taken), key=failed.__contains__):
            # A worker that is down comes back under its own number, so its successor's seat waits for it.
            if not self._unseated and not self._most and self.size < len(seats):
                self._unseated.append(self.size)
                self.size += 1
            if self._unseated:
                self._start(self._unseated.popleft(), seat)
        return [
            Event(life.number, "lost", detail={"reason": f"the Dask worker {life.seat.address} died or left."})
            for life in gone
        ]

    def _hardware(self, number: int, seat: Seat) -> Hardware:
        if self._devices:
            return self._devices[number]
        return self._compute.on_gpu() if seat.has_gpu or self._compute.device == "cuda" else self._compute.on_cpu()

    def _start(self, number: int, seat: Seat) -> None:
        replaces = next((life.name for life in self._lives.values() if life.seat == seat), "")
        life = self._lives[number] = _Life(number, f"{self._prefix}-{next(self._numbers)}", seat)
        package = None if self._devices else self._share("package", zipped_package, seat)
        arguments = (life.name, self._hardware(number, seat), source_digest(), replaces)
        self._call(life, cloudpickle.dumps((dask_worker.start, arguments)), package=package)

    def _abandon(self, life: _Life) -> None:
        life.lost = True
        life.waiting.clear()
        if life.future is not None:
            life.future.release()
            life.future = None

    # Messages.

    def _send_next(self, life: _Life) -> None:
        if life.future is not None or life.lost or not life.waiting:
            return
        calls = life.waiting.popleft()
        first = calls[0]
        shared = []
        if isinstance(first.data, AllSlots):
            shared = [self._share(first.slot, lambda: cloudpickle.dumps(first.data), life.seat)]
            calls = [dataclasses.replace(first, data=None), *calls[1:]]
        self._call(life, cloudpickle.dumps((dask_worker.run, (life.name, calls))), *shared)

    def _share(self, key: SlotKey | str, content: Callable[[], bytes], seat: Seat) -> Any:
        """Sent once, for the workers to copy from each other. Unlike scattered data, it outlives its holders."""
        if key not in self._shared or self._shared[key].status in ("error", "cancelled"):
            self._shared[key] = self._submit(bytes, content(), workers=[seat.address], allow_other_workers=True)
        return self._shared[key]

    def _call(self, life: _Life, *arguments: Any, **named: Any) -> None:
        life.future = self._submit(_caller(), *arguments, **named, workers=[life.seat.address])
        self._client.loop.add_callback(self._await_answer, life, life.future)

    def _submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        self._check_contact()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, key=f"{self._prefix}-{next(self._numbers)}", **options)

    def _event(self, life: _Life, answer: Any) -> Event:
        life.future = None
        if isinstance(answer, BaseException):
            self._abandon(life)
            return Event(life.number, "lost", detail={"reason": describe_fault(answer)[:300]})
        self._send_next(life)
        result = cloudpickle.loads(answer)
        if life.started:
            return Event(life.number, "done", result)
        life.started = True
        return Event(life.number, "lost" if "reason" in result else "ready", detail=result)


def _caller() -> Callable[..., bytes]:
    """A nested function travels as its code, so it runs where this package is not installed."""

    def call(message: bytes, *shared: bytes, package: bytes | None = None) -> bytes:
        import importlib.util
        import io
        import sys
        import tempfile
        import zipfile

        import cloudpickle
        import distributed

        if package and not importlib.util.find_spec("weakl"):
            folder = tempfile.mkdtemp(dir=distributed.get_worker().local_directory)
            zipfile.ZipFile(io.BytesIO(package)).extractall(folder)
            sys.path.append(folder)
        function, arguments = cloudpickle.loads(message)
        return cloudpickle.dumps(function(*arguments, *shared))

    return call
