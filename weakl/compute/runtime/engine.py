"""What the scheduler needs of an engine, and how the user asks for one."""

import dataclasses
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from weakl.compute.search.worker import Call, Hardware, Outcome
from weakl.errors import InputError, describe_fault
from weakl.limits import STORAGE_WAIT_SECONDS
from weakl.optional import is_installed, require
from weakl.settings import parse

TORCH_CPU_SLOWNESS = 8.0
DASK_SCHEMES = ("tcp://", "tls://")

Placement = Literal["auto", "slot", "box"]


@dataclass(frozen=True)
class Event:
    """A worker is "ready" (with empty caches), is "done" with its oldest calls, or is "lost" with all.

    The `detail` of "ready" has the worker's `device`, and that of "lost" a `reason`. A start that fails is "lost" too.
    """

    worker: int
    kind: Literal["ready", "done", "lost"]
    outcomes: Sequence[Outcome] = ()
    detail: dict[str, Any] = field(default_factory=dict)


class Engine(Protocol):
    """It starts `size` workers, numbered from 0, and may add more. It retries and restarts nothing by itself.

    `hardware` is the first worker's.
    """

    name: str
    size: int
    hardware: Hardware

    def submit(self, worker: int, calls: list[Call]) -> None:
        """A worker answers its messages in order."""

    def events(self, timeout: float) -> list[Event]:
        """What has happened, waiting up to `timeout` seconds for the first thing."""

    def replace(self, worker: int) -> None:
        """Start a new worker under this number. The old one is ended if it lives, and is not heard of again."""

    def now(self) -> float: ...


def failed_start(error: BaseException) -> dict[str, Any]:
    """The detail of a "lost" event for a worker that could not start."""
    refused = isinstance(error, InputError)
    return {"reason": str(error) if refused else describe_fault(error), "refused": refused}


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where a run computes. None of it changes a score beyond rounding.

    `memory` is in GiB per worker, and `client` is a Dask client.
    """

    engine: Literal["auto", "inline", "ray", "dask"] = "auto"
    address: str | None = None
    client: Any = None
    workers: int | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    backend: Literal["auto", "kernel", "torch"] = "auto"
    gpus_per_worker: float | None = None
    memory: float | None = None
    placement: Placement = "auto"
    wait: float = 120.0
    storage_wait: float = STORAGE_WAIT_SECONDS

    def __post_init__(self) -> None:
        for name in ("workers", "gpus_per_worker", "memory", "wait", "storage_wait"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < float("inf"):
                raise InputError(f"--{name.replace('_', '-')} must be positive.")
        if self.gpus_per_worker and self.gpus_per_worker > 1:
            raise InputError("--gpus-per-worker cannot exceed 1: a worker computes on one GPU.")
        if self.engine == "inline" and (self.address or self.gpus_per_worker):
            raise InputError("--address and --gpus-per-worker need Ray or Dask. Leave out --engine inline.")
        if self.client is not None and (self.address or self.engine not in ("auto", "dask")):
            raise InputError("`client` names a Dask cluster. Leave out `address` and `engine`.")

    def for_work(self, suits_gpus: bool) -> "Compute":
        """Where the choice is left to us, work at which no GPU would win does not start one."""
        is_open = self.device == "auto" and self.backend != "torch" and not self.gpus_per_worker
        return dataclasses.replace(self, device="cpu") if is_open and not suits_gpus else self

    def require_libraries(self) -> None:
        """Refuse what this install cannot do, before any work. A cluster's workers have libraries of their own."""
        engine = self.chosen_engine()
        if engine == "ray":
            require("ray", "a run on Ray")
        if engine == "dask":
            require("distributed", "a run on Dask")
        is_here = engine == "inline" or not (self.address or self.client or inside_ray_job())
        if is_here and (self.backend == "torch" or self.device == "cuda" or self.gpus_per_worker):
            require("torch", "--backend torch" if self.backend == "torch" else "a run on GPUs")

    def chosen_engine(self) -> str:
        if self.engine != "auto":
            return self.engine
        if self.client is not None or (self.address or "").startswith(DASK_SCHEMES):
            return "dask"
        if self.address or self.gpus_per_worker or inside_ray_job():
            return "ray"
        return "ray" if self.may_use_gpus and local_gpus() > 1 and is_installed("ray") else "inline"

    def devices(self, cores: float, gpus: float) -> list[Hardware]:
        """Each worker's hardware, given what there is to share. Those on GPUs come first."""
        share = self.gpus_per_worker or 1.0
        places = int(gpus / share + 1e-9)
        if not self.may_use_gpus:
            return [self.on_cpu()] * (self.workers or max(1, places if self.gpus_per_worker else int(cores)))
        if not (places or self.gpus_per_worker or self.device == "cuda"):
            return [self.on_cpu()] * (self.workers or max(1, int(cores)))
        # A cluster that has scaled to zero shows no GPUs, and grows when a worker asks for one.
        if self.device == "cuda" or self.backend == "torch" or not places:
            total = on_gpus = self.workers or max(1, places)
        else:
            total = self.workers or max(places, int(cores))  # A core drives each worker on a GPU.
            on_gpus = min(places, total)
        devices = [dataclasses.replace(self.on_gpu(), gpu=number % max(1, int(gpus))) for number in range(on_gpus)]
        return devices + [self.on_cpu()] * (total - on_gpus)

    def on_cpu(self) -> Hardware:
        return Hardware("cpu", "torch" if self.backend == "torch" else "kernel", self._memory_bytes)

    def on_gpu(self) -> Hardware:
        spares_gpu = self.device == "auto" and self.backend != "torch"
        return dataclasses.replace(
            self.on_cpu(), device="cuda", gpu_share=self.gpus_per_worker or 1.0, spares_gpu=spares_gpu
        )

    def local_gpus(self) -> int:
        """Those of this machine that a private cluster should offer."""
        gpus = local_gpus() if self.may_use_gpus or self.gpus_per_worker else 0
        if not gpus and (self.device == "cuda" or self.gpus_per_worker):
            raise InputError(
                "this machine has no GPU that torch can use. Leave out --device cuda and --gpus-per-worker."
            )
        return gpus

    @property
    def may_use_gpus(self) -> bool:
        return self.device == "cuda" or (self.device == "auto" and self.backend != "kernel")

    @property
    def _memory_bytes(self) -> int | None:
        return round(self.memory * 2**30) if self.memory else None


def morning_compute(given: Mapping[str, Any]) -> Compute:
    """Where a stored fleet's commands compute. They stay on this machine's cores unless they are told otherwise."""
    given = {name: value for name, value in given.items() if value is not None}
    is_elsewhere = any(given.get(name) for name in ("address", "client", "gpus_per_worker"))
    if given.get("engine", "auto") == "auto" and not is_elsewhere:
        given["engine"] = "inline"
    return parse(Compute, {"device": "auto" if given.get("gpus_per_worker") else "cpu", **given}).for_work(False)


ON_THIS_MACHINE = Compute(engine="inline", device="cpu")


def slowness(hardware: Hardware) -> float:
    return TORCH_CPU_SLOWNESS if (hardware.device, hardware.backend) == ("cpu", "torch") else 1.0


def inside_ray_job() -> bool:
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def local_gpus() -> int:
    """Importing torch takes seconds, so it is asked only where a driver is installed."""
    if not os.path.exists("/dev/nvidiactl") and not shutil.which("nvidia-smi"):
        return 0
    if not is_installed("torch"):
        return 0
    import torch

    return torch.cuda.device_count()
