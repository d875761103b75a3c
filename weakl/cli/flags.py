"""The arguments and flags that several commands take."""

import json
from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Option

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
DeviceChoice = Annotated[Device, Option(help="Where workers compute. auto uses GPUs and cores together.")]
BackendChoice = Annotated[Backend, Option(help="The compiled CPU kernel, or batched torch calls.")]
GpuShare = Annotated[float | None, Option(help="Give each worker this share of a GPU, such as 0.25.")]
Memory = Annotated[float | None, Option(metavar="GIB", help="Each worker's budget for cached blocks and batches.")]
Wait = Annotated[float, Option(metavar="SECONDS", help="How long to wait while no worker is ready.")]
PlacementChoice = Annotated[
    Placement, Option(help="A grid's tasks: one slot's share of a box, or a box over all slots.")
]
StorageWait = Annotated[float, Option(metavar="SECONDS", help="How long an object store may be out of reach.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Go on although the data or settings have changed.")]
MostConfigs = Annotated[int, Option(help="Refuse a larger grid.")]
Processes = Annotated[int | None, Option(help="How many processes serve a fleet. By default up to one per core.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))
