"""The arguments and flags that several commands take."""

import functools
import inspect
import json
from collections.abc import Callable
from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Exit, Option

from weakl.limits import STORAGE_WAIT_SECONDS

Engine = StrEnum("Engine", ["auto", "inline", "ray", "dask"])
Placement = StrEnum("Placement", ["auto", "slot", "box"])
Device = StrEnum("Device", ["auto", "cpu", "cuda"])
Backend = StrEnum("Backend", ["auto", "kernel", "torch"])

JobPath = Annotated[str, Argument(metavar="JOB", help="The job file (TOML).")]
RunPath = Annotated[str, Argument(metavar="DIR", help="The run folder, or its URI.")]
ModelPath = Annotated[str, Argument(metavar="MODEL", help="A run folder, or its model folder.")]
DataOverride = Annotated[
    list[str] | None, Option("--data", metavar="PATH", help="Read this instead of the job's data. May repeat.")
]
NewData = Annotated[
    list[str] | None, Option("--data", metavar="PATH", help="New rows, in the form of the job's data. May repeat.")
]
NewJoin = Annotated[
    list[str] | None, Option("--join", metavar="PATH", help="New rows of each source that the job joins.")
]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Set a dotted key of the job. May repeat.")
]
Workers = Annotated[int | None, Option(help="By default one per core, of which one drives each GPU.")]
DeviceChoice = Annotated[Device, Option(help="Where workers compute. auto gives GPUs only the work at which they win.")]
BackendChoice = Annotated[Backend, Option(help="The compiled kernels, or batched torch calls.")]
GpuShare = Annotated[float | None, Option(help="Give each worker this share of a GPU, such as 0.25.")]
Memory = Annotated[float | None, Option(metavar="GIB", help="Each worker's budget for cached blocks and batches.")]
Wait = Annotated[float, Option(metavar="SECONDS", help="How long to wait while no worker is ready.")]
PlacementChoice = Annotated[
    Placement, Option(help="A grid's tasks: one slot's share of a box, or a box over all slots.")
]
StorageWait = Annotated[float, Option(metavar="SECONDS", help="How long an object store may be out of reach.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Go on although the data or settings have changed.")]
MostConfigs = Annotated[int, Option(help="Refuse a larger grid.")]
Address = Annotated[str | None, Option(metavar="HOST:PORT", help="A Ray cluster, or tcp://HOST:PORT for Dask.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def _morning_flags(
    engine: Annotated[Engine | None, Option(help="By default inline, or as --address says.")] = None,
    address: Address = None,
    workers: Annotated[int | None, Option(help="How many serve a fleet. By default up to one per core.")] = None,
    device: Annotated[Device | None, Option(help="Where workers compute. By default, cpu.")] = None,
    backend: Annotated[Backend | None, Option(help="The compiled kernels, or batched torch calls.")] = None,
    gpus_per_worker: GpuShare = None,
    memory: Memory = None,
    wait: Wait = 120,
    storage_wait: StorageWait = STORAGE_WAIT_SECONDS,
) -> None:
    """Only its signature is used."""


def on_any_engine(command: Callable[..., None]) -> Callable[..., None]:
    """Give a stored model's command the flags that say where it computes. It gets those as the dict `compute`."""
    flags, own = inspect.signature(_morning_flags).parameters, inspect.signature(command).parameters

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        from weakl.compute.runtime.engine import morning_compute
        from weakl.storage.outage import waiting

        values = {name: given.pop(name) for name in flags}
        compute = {name: getattr(value, "value", value) for name, value in values.items() if value is not None}
        with waiting(morning_compute(compute).storage_wait):
            command(**given, compute=compute)

    listed = [*(own[name] for name in own if name != "compute"), *flags.values()]
    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in listed]
    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


def exit_if(needs_a_look: bool) -> None:
    """The status 3 says that all is done and stored, but that something needs a look."""
    if needs_a_look:
        raise Exit(3)


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))
