"""The inline engine for work that holds Python's lock: each worker is a process of this machine.

They start from a module of their own, so a script needs no `__main__` guard, and a notebook works too.
"""

import contextlib
import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

from weakl.compute.runtime.engine import Compute, Event, local_gpus
from weakl.compute.runtime.inline import drained
from weakl.compute.search.worker import Call, Hardware
from weakl.machine import local_workers

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_HUGE_PAGES = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
"""It spares a worker most page faults, and is read only as a process starts. The user's own setting comes first."""
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); from weakl.compute.runtime.child import serve; serve()"
)

Events = queue.SimpleQueue[tuple["_Child", str, Any]]


class _Child:
    """A thread writes to it and another reads, so that a frozen process cannot hold up the driver."""

    def __init__(self, number: int, hardware: Hardware, events: Events) -> None:
        self.number = number
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, json.dumps([os.path.abspath(path) for path in sys.path])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_HUGE_PAGES | dict(os.environ) | _ONE_THREAD,
        )
        self.send(hardware)
        threading.Thread(target=self._write, daemon=True).start()
        threading.Thread(target=self._read, args=(events,), daemon=True).start()

    def send(self, message: object) -> None:
        content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._outbox.put(len(content).to_bytes(8, "little") + content)

    def end(self) -> None:
        self._outbox.put(b"")
        self._process.kill()
        self._process.wait()

    def _write(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError), self._process.stdin as pipe:
            while content := self._outbox.get():
                pipe.write(content)
                pipe.flush()

    def _read(self, events: Events) -> None:
        assert self._process.stdout
        with contextlib.suppress(EOFError, pickle.UnpicklingError), self._process.stdout as pipe:
            while True:
                kind, content = pickle.load(pipe)
                events.put((self, kind, content))
        status = self._process.wait()
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        events.put((self, "lost", {"reason": f"its process ended ({cause})."}))


class ProcessEngine:
    name = "inline"

    def __init__(self, devices: Sequence[Hardware]) -> None:
        self.hardware = devices[0]
        self.size = len(devices)
        self._devices = devices
        self._events: Events = queue.SimpleQueue()
        self._children = [_Child(number, hardware, self._events) for number, hardware in enumerate(devices)]

    def submit(self, worker: int, calls: list[Call]) -> None:
        self._children[worker].send(calls)

    def events(self, timeout: float) -> list[Event]:
        found = drained(self._events, timeout)
        return [_event(child.number, kind, what) for child, kind, what in found if child in self._children]

    def replace(self, worker: int) -> None:
        self._children[worker].end()
        self._children[worker] = _Child(worker, self._devices[worker], self._events)

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        for child in self._children:
            child.end()


def _event(worker: int, kind: Any, content: Any) -> Event:
    return Event(worker, kind, content) if kind == "done" else Event(worker, kind, detail=content)


@contextlib.contextmanager
def process_engine(compute: Compute, most_workers: int | None = None) -> Iterator[ProcessEngine]:
    devices = compute.devices(local_workers(), local_gpus() if compute.may_use_gpus else 0)
    with contextlib.closing(ProcessEngine(devices[:most_workers])) as engine:
        yield engine
