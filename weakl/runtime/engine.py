"""What the scheduler needs of an engine, and how the user asks for one."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from weakl.errors import InputError
from weakl.search.worker import Call, Hardware, Outcome

TORCH_CPU_SLOWNESS = 8.0


@dataclass(frozen=True)
class Event:
    """A worker is "ready" (again, with empty caches), is "done" with its oldest calls, or is "lost" with all."""

    worker: int
    kind: Literal["ready", "done", "lost"]
    outcomes: Sequence[Outcome] = ()
    detail: dict[str, Any] = field(default_factory=dict)


class Engine(Protocol):
    name: str
    size: int
    hardware: Hardware

    def submit(self, worker: int, calls: list[Call]) -> None: ...

    def events(self, timeout: float) -> list[Event]:
        """What has happened, waiting up to `timeout` seconds for the first thing."""

    def now(self) -> float: ...


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where a run computes. None of it changes a score beyond rounding. `memory` is in GiB per worker."""

    engine: Literal["auto", "inline", "ray"] = "auto"
    address: str | None = None
    workers: int | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    backend: Literal["auto", "kernel", "torch"] = "auto"
    gpus_per_worker: float | None = None
    memory: float | None = None
    wait: float = 120.0

    def __post_init__(self) -> None:
        for name in ("workers", "gpus_per_worker", "memory", "wait"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < float("inf"):
                raise InputError(f"--{name.replace('_', '-')} must be positive.")
        if self.gpus_per_worker and self.gpus_per_worker > 1:
            raise InputError("--gpus-per-worker cannot exceed 1: a worker computes on one GPU.")
        if self.engine == "inline" and (self.address or self.gpus_per_worker):
            raise InputError("--address and --gpus-per-worker need Ray. Leave out --engine inline.")
        if self.device == "cuda" and self.backend == "kernel":
            raise InputError("the kernel runs on CPUs only. Leave out --backend, or pass --device cpu.")

    def uses_ray(self) -> bool:
        if self.engine != "auto":
            return self.engine == "ray"
        return bool(
            self.address or self.gpus_per_worker or inside_ray_job() or (self._may_use_gpus and local_gpus() > 1)
        )

    def hardware(self, gpus: float) -> Hardware:
        """For workers that could have so many GPUs between them."""
        on_gpu = self.device == "cuda" or (self._may_use_gpus and bool(gpus or self.gpus_per_worker))
        memory = round(self.memory * 2**30) if self.memory else None
        backend: Literal["kernel", "torch"] = "torch" if on_gpu or self.backend == "torch" else "kernel"
        return Hardware("cuda" if on_gpu else "cpu", backend, memory, self.gpus_per_worker or 1.0)

    @property
    def _may_use_gpus(self) -> bool:
        return self.device != "cpu" and self.backend != "kernel"


def slowness(hardware: Hardware) -> float:
    return TORCH_CPU_SLOWNESS if (hardware.device, hardware.backend) == ("cpu", "torch") else 1.0


def inside_ray_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_gpus() -> int:
    """Importing torch takes seconds, so it is asked only where a driver is installed."""
    if not os.path.exists("/dev/nvidiactl") and not shutil.which("nvidia-smi"):
        return 0
    import torch

    return torch.cuda.device_count()
