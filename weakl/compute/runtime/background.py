"""Writes that go on behind the scheduler's back, so that slow or absent storage does not idle the workers."""

import queue
import threading
from collections.abc import Callable

MOST_THREADS = 64
MOST_WAITING_BYTES = 2**27


class BackgroundWrites:
    """Its threads are daemons, so a write that waits for an absent store does not hold up Ctrl-C.

    The first error of any write is raised by every later call.
    """

    def __init__(self) -> None:
        self._inbox: queue.SimpleQueue[tuple[Callable[[], None], int] | None] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._unfinished = 0
        self._bytes = 0
        self._threads = 0
        self._error: Exception | None = None

    def add(self, write: Callable[[], None], size: int) -> None:
        """Blocks only while too much is waiting."""
        with self._changed:
            self._changed.wait_for(lambda: self._bytes < MOST_WAITING_BYTES or self._error)
            if self._error:
                raise self._error
            self._unfinished += 1
            self._bytes += size
            if self._threads < min(self._unfinished, MOST_THREADS):
                self._threads += 1
                threading.Thread(target=self._serve, daemon=True).start()
        self._inbox.put((write, size))

    def finish(self, timeout: float | None = None) -> None:
        """Wait for the writes, and end the threads."""
        with self._changed:
            self._changed.wait_for(lambda: not self._unfinished, timeout)
            for _ in range(self._threads):
                self._inbox.put(None)
            self._threads = 0
        if self._error:
            raise self._error

    def _serve(self) -> None:
        while job := self._inbox.get():
            write, size = job
            try:
                if not self._error:
                    write()
            except Exception as error:
                self._error = self._error or error
            with self._changed:
                self._unfinished -= 1
                self._bytes -= size
                self._changed.notify_all()
