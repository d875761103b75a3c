"""The Ray engine: one actor per worker, each on a GPU, a share of one, or a core."""

import os
import socket
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import Any

import ray
from filelock import BaseFileLock, FileLock, Timeout
from threadpoolctl import threadpool_limits

from weakl.errors import InputError, RunError
from weakl.runtime.engine import Compute, Event
from weakl.search.worker import Call, Hardware, Outcome, Worker

MOST_FAILED_STARTS = 5


class WeaklWorker:
    def start(self, hardware: Hardware) -> dict[str, Any] | InputError:
        try:
            self.worker = Worker(hardware)
        except InputError as refusal:
            return refusal
        threadpool_limits(1)
        core, self._core_lock = _pin_core() if hardware.device == "cpu" else (None, None)
        gpus = [str(gpu) for gpu in ray.get_gpu_ids()]
        visible = os.environ.get("CUDA_VISIBLE_DEVICES") if gpus else None
        place = {"host": socket.gethostname(), "node": ray.get_runtime_context().get_node_id()[:8], "pid": os.getpid()}
        return {**place, "device": hardware.device, "core": core, "gpus": gpus, "cuda_visible_devices": visible}

    def run(self, calls: list[Call]) -> list[Outcome]:
        return self.worker.run(calls)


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
    """Ray restarts and retries nothing here: a lost actor is replaced, and the scheduler decides what to repeat."""

    name = "ray"

    def __init__(self, compute: Compute) -> None:
        resources = ray.cluster_resources()
        self.hardware = compute.hardware(resources.get("GPU", 0))
        gpus = compute.gpus_per_worker or (1 if self.hardware.device == "cuda" else 0)
        # A cluster that has scaled to zero shows nothing, and grows when an actor asks.
        self.size = compute.workers or max(
            1, int(resources.get("GPU", 0) / gpus + 1e-9 if gpus else resources.get("CPU", 0))
        )
        self._actor_class = ray.remote(num_cpus=0 if gpus else 1, num_gpus=gpus, max_restarts=0)(WeaklWorker)
        self._actors: dict[int, Any] = {}
        self._pending: dict[int, deque[Any]] = {}
        self._starting: set[int] = set()
        self._failed_starts = 0
        for worker in range(self.size):
            self._launch(worker)

    def submit(self, worker: int, calls: list[Call]) -> None:
        self._pending[worker].append(self._actors[worker].run.remote(calls))

    def events(self, timeout: float) -> list[Event]:
        oldest = {pending[0]: worker for worker, pending in self._pending.items() if pending}
        if not oldest:
            time.sleep(timeout)
        ready, rest = ray.wait(list(oldest), timeout=timeout)
        if ready and rest:
            ready += ray.wait(rest, num_returns=len(rest), timeout=0)[0]
        return [self._event(oldest[reference]) for reference in ready]

    def now(self) -> float:
        return time.monotonic()

    def close(self) -> None:
        for actor in self._actors.values():
            ray.kill(actor)

    def _launch(self, worker: int) -> None:
        self._actors[worker] = self._actor_class.remote()
        self._pending[worker] = deque([self._actors[worker].start.remote(self.hardware)])
        self._starting.add(worker)

    def _event(self, worker: int) -> Event:
        try:
            result = ray.get(self._pending[worker].popleft())
        except ray.exceptions.RayError as error:
            lines = [line.strip() for line in str(error).splitlines() if line.strip()]
            reason = (lines[-1] if isinstance(error, ray.exceptions.RayTaskError) else lines[0])[:300]
            self._failed_starts += worker in self._starting
            if self._failed_starts > MOST_FAILED_STARTS + self.size:
                raise RunError(f"workers fail to start: {lines[-1][:300]} Check the packages on the cluster.") from None
            ray.kill(self._actors[worker])
            self._launch(worker)
            return Event(worker, "lost", detail={"reason": reason})
        if worker not in self._starting:
            return Event(worker, "done", result)
        if isinstance(result, InputError):
            raise result
        self._starting.remove(worker)
        self._failed_starts = 0
        return Event(worker, "ready", detail=result)
