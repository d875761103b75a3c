"""The inline engine: the same workers, on threads of this process."""

import contextlib
import queue
import threading
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from threadpoolctl import threadpool_limits

from weakl.compute.runtime.engine import Compute, Event, failed_start, local_gpus
from weakl.compute.search.worker import Call, Hardware, Worker
from weakl.machine import local_workers

T = TypeVar("T")
Inbox = queue.SimpleQueue[list[Call]]


def drained(waiting: queue.SimpleQueue[T], timeout: float) -> list[T]:
    """All that it holds, after up to `timeout` seconds for the first."""
    found = []
    with contextlib.suppress(queue.Empty):
        found.append(waiting.get(timeout=timeout))
        while True:
            found.append(waiting.get_nowait())
    return found


class InlineEngine:
    name = "inline"

    def __init__(self, devices: Sequence[Hardware]) -> None:
        self.hardware = devices[0]
        self.size = len(devices)
        self._devices = devices
        self._events: queue.SimpleQueue[tuple[Inbox, Event]] = queue.SimpleQueue()
        self._inboxes: dict[int, Inbox] = {}
        self._threads: dict[int, threading.Thread] = {}
        for number in range(self.size):
            self.replace(number)

    def submit(self, worker: int, calls: list[Call]) -> None:
        self._inboxes[worker].put(calls)

    def events(self, timeout: float) -> list[Event]:
        found = drained(self._events, timeout)
        return [event for inbox, event in found if inbox is self._inboxes[event.worker]]

    def replace(self, worker: int) -> None:
        """A thread cannot be killed: the old one ends after its present message."""
        self._end(worker)
        inbox = self._inboxes[worker] = Inbox()
        try:
            started = Worker(self._devices[worker])
        except Exception as error:
            self._events.put((inbox, Event(worker, "lost", detail=failed_start(error))))
            return
        self._events.put((inbox, Event(worker, "ready", detail=started.describe())))
        self._threads[worker] = threading.Thread(target=self._serve, args=(worker, started, inbox), daemon=True)
        self._threads[worker].start()

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        for number in range(self.size):
            self._end(number)
        deadline = time.monotonic() + 5
        for thread in self._threads.values():
            thread.join(max(0, deadline - time.monotonic()))

    def _end(self, worker: int) -> None:
        if inbox := self._inboxes.pop(worker, None):
            inbox.put([])

    def _serve(self, number: int, worker: Worker, inbox: Inbox) -> None:
        while (calls := inbox.get()) and inbox is self._inboxes.get(number):
            try:
                event = Event(number, "done", worker.run(calls))
            except BaseException as error:  # Such as SystemExit, which would end the thread without a word.
                event = Event(number, "lost", detail={"reason": f"its thread ended with {error!r}."})
            self._events.put((inbox, event))


@contextlib.contextmanager
def inline_engine(compute: Compute) -> Iterator[InlineEngine]:
    devices = compute.devices(local_workers(), local_gpus() if compute.may_use_gpus else 0)
    # The limit must follow the workers' imports, which load the BLAS libraries.
    with contextlib.closing(InlineEngine(devices)) as engine, threadpool_limits(1):
        yield engine
