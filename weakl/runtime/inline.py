"""The inline engine: the same workers, on threads of this process."""

import contextlib
import queue
import threading
import time
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

from weakl.runtime.engine import Compute, Event, local_cores, local_gpus
from weakl.search.worker import Call, Hardware, Worker


class InlineEngine:
    name = "inline"

    def __init__(self, hardware: Hardware, size: int) -> None:
        self.hardware, self.size = hardware, size
        self.workers = [Worker(hardware) for _ in range(size)]
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._inboxes: list[queue.SimpleQueue[list[Call]]] = [queue.SimpleQueue() for _ in range(size)]
        self._closed = False
        self._threads = [threading.Thread(target=self._serve, args=(number,), daemon=True) for number in range(size)]
        for number, thread in enumerate(self._threads):
            self._events.put(Event(number, "ready", detail={"device": hardware.device}))
            thread.start()

    def submit(self, worker: int, calls: list[Call]) -> None:
        self._inboxes[worker].put(calls)

    def events(self, timeout: float) -> list[Event]:
        found = []
        with contextlib.suppress(queue.Empty):
            found.append(self._events.get(timeout=timeout))
            while True:
                found.append(self._events.get_nowait())
        return found

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        self._closed = True
        for inbox in self._inboxes:
            inbox.put([])
        deadline = time.monotonic() + 5
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _serve(self, number: int) -> None:
        while (calls := self._inboxes[number].get()) and not self._closed:
            self._events.put(Event(number, "done", self.workers[number].run(calls)))


@contextlib.contextmanager
def inline_engine(compute: Compute) -> Iterator[InlineEngine]:
    hardware = compute.hardware(local_gpus() if compute.device != "cpu" else 0)
    size = compute.workers or (1 if hardware.device == "cuda" else local_cores())
    # The limit must follow the workers' imports, which load the BLAS libraries.
    with contextlib.closing(InlineEngine(hardware, size)) as engine, threadpool_limits(1):
        yield engine
