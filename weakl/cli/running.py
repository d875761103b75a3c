"""The commands that start a run."""

import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from weakl.cli.flags import (
    Address,
    Backend,
    BackendChoice,
    DataOverride,
    Device,
    DeviceChoice,
    Engine,
    GpuShare,
    JobPath,
    Memory,
    MostConfigs,
    Overwrite,
    Placement,
    PlacementChoice,
    Settings,
    StorageWait,
    Wait,
    Workers,
    exit_if,
)
from weakl.limits import MOST_CONFIGS, STORAGE_WAIT_SECONDS


def demo(
    sweep: Annotated[
        bool, Option("--sweep", help="Search a grid over 48 half-hour models, and refit it online.")
    ] = False,
    out: Annotated[str | None, Option(metavar="DIR", help="By default runs/demo, or runs/demo-sweep.")] = None,
) -> None:
    """Forecast a small simulated fleet, faulty meters and all; or run a sweep. It uses Ray if that is installed."""
    from weakl.job.demo import SITES, demo_job, sweep_job
    from weakl.machine import local_workers
    from weakl.optional import is_installed

    compute = {"engine": "ray" if is_installed("ray") else "inline", "workers": min(len(SITES), local_workers())}
    if sweep:
        out = out or "runs/demo-sweep"
        _run(sweep_job(out), out, compute)
        return
    with tempfile.TemporaryDirectory() as folder:
        _run(demo_job(Path(folder)), out or "runs/demo", compute)


def run(
    job: JobPath,
    out: Annotated[str, Option(metavar="DIR", help="The run folder, or its URI. The same command again resumes.")],
    data: DataOverride = None,
    settings: Settings = None,
    engine: Annotated[
        Engine, Option(help="auto follows --address, and is Ray in a Ray job or with several GPUs.")
    ] = Engine.auto,
    address: Address = None,
    workers: Workers = None,
    device: DeviceChoice = Device.auto,
    backend: BackendChoice = Backend.auto,
    gpus_per_worker: GpuShare = None,
    memory: Memory = None,
    wait: Wait = 120,
    overwrite: Overwrite = False,
    max_configs: MostConfigs = MOST_CONFIGS,
    placement: PlacementChoice = Placement.auto,
    storage_wait: StorageWait = STORAGE_WAIT_SECONDS,
    penalties: Annotated[bool, Option("--penalties", help="Also print each search's winner.")] = False,
) -> None:
    """Search, refit the winner, score it on the test period, and write the run folder."""
    from weakl.job.file import JobFile

    compute = {
        "engine": engine.value,
        "address": address,
        "workers": workers,
        "device": device.value,
        "backend": backend.value,
        "gpus_per_worker": gpus_per_worker,
        "memory": memory,
        "placement": placement.value,
        "wait": wait,
        "storage_wait": storage_wait,
    }
    summary = _run(
        JobFile.open(job, settings or [], data or []),
        out,
        compute,
        penalties,
        overwrite=overwrite,
        most_configs=max_configs,
    )
    exit_if("fleet" in summary and bool(summary["fleet"]["statuses"].get("failed")))


def _run(file: Any, out: str, compute: dict[str, Any], with_winners: bool = False, **options: Any) -> dict[str, Any]:
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_summary
    from weakl.compute.runtime.engine import Compute
    from weakl.runs.run import run_job
    from weakl.storage.location import Location

    folder = Location.of(out)
    try:
        with Terminal() as terminal:
            summary = run_job(file, folder, Compute(**compute), terminal, **options)
    except KeyboardInterrupt:
        print(
            f"Stopped. The finished scores are kept in {folder}; run the same command again to resume.", file=sys.stderr
        )
        raise typer.Exit(1) from None
    if "fleet" in summary:
        from weakl.cli.fleets import print_fleet_summary

        print_fleet_summary(summary, str(folder))
    else:
        print_summary(summary, str(folder), with_winners)
    return summary
