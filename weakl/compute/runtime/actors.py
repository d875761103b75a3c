"""The Ray engine: one actor per worker, each on a GPU, a share of one, or a core."""

import contextlib
import dataclasses
import os
import pickle
import socket
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray
from filelock import BaseFileLock, FileLock, Timeout
from threadpoolctl import threadpool_limits

from weakl.compute.runtime.engine import Compute, Event, failed_start
from weakl.compute.search.worker import AllSlots, Call, Hardware, SlotKey, Worker
from weakl.errors import RunError
from weakl.memory import tune_own_process

HEAD_CHECK_SECONDS = 15.0
HEAD_SILENCE_SECONDS = 28.0
"""After 60 s without its head, Ray ends the driver's process, with no word to the user."""


class WeaklWorker:
    def start(self, hardware: Hardware) -> dict[str, Any]:
        """What to report of this worker. It has a `reason` if it could not start."""
        place = {"host": socket.gethostname(), "node": ray.get_runtime_context().get_node_id()[:8], "pid": os.getpid()}
        try:
            self.worker = Worker(hardware)
        except Exception as error:
            return place | failed_start(error)
        threadpool_limits(1)
        tune_own_process()
        core, self._core_lock = _pin_core() if hardware.device == "cpu" else (None, None)
        gpus = [str(gpu) for gpu in ray.get_gpu_ids()]
        visible = os.environ.get("CUDA_VISIBLE_DEVICES") if gpus else None
        return place | self.worker.describe() | {"core": core, "gpus": gpus, "cuda_visible_devices": visible}

    def run(self, calls: list[Call], shared: AllSlots | None = None) -> bytes:
        """Arrays would stay in the driver's object store, and Ray ends a process that frees one after its node died."""
        if shared:
            self.worker.data[calls[0].slot] = shared
        return ray.cloudpickle.dumps(self.worker.run(calls))


def _pin_core() -> tuple[int | None, BaseFileLock | None]:
    """Take a core that no other worker on this machine has.

    A node with fewer CPUs than it can see shares the machine, perhaps with other containers, so it pins nothing.
    """
    if not hasattr(os, "sched_setaffinity"):
        return None, None
    cores, here = sorted(os.sched_getaffinity(0)), ray.get_runtime_context().get_node_id()
    if sum(node["Resources"].get("CPU", 0) for node in ray.nodes() if node["NodeID"] == here) != len(cores):
        return None, None
    for core in cores:
        lock = FileLock(Path(tempfile.gettempdir()) / f"weakl-{os.getuid()}-core-{core}.lock", thread_local=False)
        try:
            lock.acquire(blocking=False)
        except (Timeout, OSError):
            continue
        os.sched_setaffinity(0, {core})
        return core, lock
    return None, None


class RayEngine:
    name = "ray"

    def __init__(self, compute: Compute) -> None:
        self._head = ray.get_runtime_context().gcs_address
        self._head_seen = self._head_checked = time.monotonic()
        with self._ray_errors():
            resources = ray.cluster_resources()
        # An actor sees its own GPU alone.
        devices = compute.devices(resources.get("CPU", 0), resources.get("GPU", 0))
        self._devices = [dataclasses.replace(hardware, gpu=0) for hardware in devices]
        self._reserved_gpus = 0 if compute.may_use_gpus else compute.gpus_per_worker or 0
        self.hardware = self._devices[0]
        self.size = len(devices)
        self._actor_class = ray.remote(max_restarts=0)(WeaklWorker)
        self._actors: dict[int, Any] = {}
        self._pending: dict[int, deque[Any]] = {}
        self._starting: set[int] = set()
        self._shared: dict[SlotKey, Any] = {}
        for worker in range(self.size):
            self._launch(worker, "DEFAULT")

    def submit(self, worker: int, calls: list[Call]) -> None:
        run, first = self._actors[worker].run, calls[0]
        with self._ray_errors():
            if not isinstance(first.data, AllSlots):
                self._pending[worker].append(run.remote(calls))
                return
            # Through the object store it crosses the network once for each node, and not for each worker.
            if first.slot not in self._shared:
                self._shared[first.slot] = ray.put(first.data)
            calls = [dataclasses.replace(first, data=None), *calls[1:]]
            self._pending[worker].append(run.remote(calls, self._shared[first.slot]))

    def events(self, timeout: float) -> list[Event]:
        oldest = {pending[0]: worker for worker, pending in self._pending.items() if pending}
        if not oldest:
            time.sleep(timeout)
        with self._ray_errors():
            ready, rest = ray.wait(list(oldest), timeout=timeout)
            if ready and rest:
                ready += ray.wait(rest, num_returns=len(rest), timeout=0)[0]
            events = [self._event(oldest[reference]) for reference in ready]
        self._watch_head()
        return events

    def replace(self, worker: int) -> None:
        # Spread, so that a replacement does not keep returning to a sick node while others have room.
        with self._ray_errors():
            self._kill(worker)
            self._launch(worker, "SPREAD")

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        if self._head_answers():
            for worker in self._actors:
                self._kill(worker)

    def _kill(self, worker: int) -> None:
        with contextlib.suppress(ray.exceptions.RayError, ValueError):  # Ray may have forgotten a dead one.
            ray.kill(self._actors[worker])

    def _launch(self, worker: int, strategy: str) -> None:
        hardware = self._devices[worker]
        gpus = hardware.gpu_share if hardware.device == "cuda" else self._reserved_gpus
        options = self._actor_class.options(num_cpus=0 if gpus else 1, num_gpus=gpus, scheduling_strategy=strategy)
        self._actors[worker] = options.remote()
        self._pending[worker] = deque([self._actors[worker].start.remote(hardware)])
        self._starting.add(worker)

    def _event(self, worker: int) -> Event:
        try:
            result = ray.get(self._pending[worker].popleft())
        except ray.exceptions.RayError as error:
            self._pending[worker].clear()
            if not self._head_answers():
                raise self._lost_head() from None
            return Event(worker, "lost", detail={"reason": _reason(error)})
        if worker not in self._starting:
            return Event(worker, "done", pickle.loads(result))
        self._starting.remove(worker)
        return Event(worker, "lost" if "reason" in result else "ready", detail=result)

    def _watch_head(self) -> None:
        """Workers go on for a while without their head, so it is asked directly."""
        now = time.monotonic()
        if now - self._head_checked < HEAD_CHECK_SECONDS:
            return
        self._head_checked = now
        if self._head_answers():
            self._head_seen = now
        elif now - self._head_seen > HEAD_SILENCE_SECONDS:
            raise self._lost_head()

    def _head_answers(self) -> bool:
        host, _, port = self._head.rpartition(":")
        try:
            socket.create_connection((host.strip("[]"), int(port)), timeout=2).close()
        except OSError:
            return False
        return True

    def _lost_head(self) -> RunError:
        return RunError(
            f"the Ray cluster's head at {self._head} has stopped answering. The finished scores are kept: "
            "start the cluster again, and run the same command."
        )

    @contextlib.contextmanager
    def _ray_errors(self) -> Iterator[None]:
        try:
            yield
        except (ray.exceptions.RayError, OSError) as error:
            time.sleep(1)  # A head that is going down takes its processes one by one.
            if not self._head_answers():
                raise self._lost_head() from None
            raise RunError(
                f"Ray failed on this machine ({_reason(error)}). The finished scores are kept: "
                "check this machine's Ray node, and run the same command again."
            ) from None


def _reason(error: Exception) -> str:
    """Where Ray gives a worker's traceback, its last line says the most. Otherwise the first does."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    traced = isinstance(error, ray.exceptions.RayTaskError) or any(line.startswith('File "') for line in lines)
    return lines[-1 if traced else 0][:300]
