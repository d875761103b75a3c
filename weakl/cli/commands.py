"""The commands. Each imports what it needs when it runs, so that --help is quick."""

import json
import shlex
import sys
import tempfile
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from weakl.errors import InputError
from weakl.limits import MOST_CONFIGS
from weakl.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

Engine = StrEnum("Engine", ["auto", "inline", "ray"])
Device = StrEnum("Device", ["auto", "cpu", "cuda"])
Backend = StrEnum("Backend", ["auto", "kernel", "torch"])

JobPath = Annotated[str, Argument(metavar="JOB", help="The job file (TOML).")]
RunPath = Annotated[str, Argument(metavar="DIR", help="The run folder, or its URI.")]
ModelPath = Annotated[str, Argument(metavar="MODEL", help="A run folder, or its model folder.")]
DataOverride = Annotated[
    list[str] | None, Option("--data", metavar="PATH", help="Read this instead of the job's data. May repeat.")
]
NewData = Annotated[
    list[str], Option("--data", metavar="PATH", help="New rows, in the form of the job's data. May repeat.")
]
NewJoin = Annotated[
    list[str] | None, Option("--join", metavar="PATH", help="New rows of each source that the job joins.")
]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Set a dotted key of the job. May repeat.")
]
Workers = Annotated[int | None, Option(help="By default one per GPU or, without any, per core.")]
DeviceChoice = Annotated[Device, Option(help="Where workers compute.")]
BackendChoice = Annotated[Backend, Option(help="The compiled CPU kernel, or batched torch calls.")]
GpuShare = Annotated[float | None, Option(help="Give each worker this share of a GPU, such as 0.25.")]
Memory = Annotated[float | None, Option(metavar="GIB", help="Each worker's budget for cached blocks and batches.")]
Wait = Annotated[float, Option(metavar="SECONDS", help="How long to wait while no worker is ready.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Go on although the data or settings have changed.")]
MostConfigs = Annotated[int, Option(help="Refuse a larger grid.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"weakl-sweep {__version__}")
        raise typer.Exit


@app.callback()
def _weakl(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Tune and run WeaKL load forecasters. Start with `weakl demo`, or with `weakl init` on your own data."""


@app.command()
def demo(out: Annotated[str, Option(metavar="DIR", help="The run folder.")] = "runs/demo") -> None:
    """Run the whole pipeline on simulated load, on a local Ray."""
    from weakl.data.datasets import simulated_load
    from weakl.pipeline.demo import demo_job
    from weakl.pipeline.job import JobFile

    _run(JobFile.open(demo_job()), out, {"engine": "ray"}, given=simulated_load())


@app.command()
def init(
    data: Annotated[list[str], Argument(metavar="DATA...", help="The load file, several, or a glob.")],
    out: Annotated[str, Option(metavar="FILE", help="The job file to write.")] = "job.toml",
    time: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The time column. Repeat for a date and a clock.")
    ] = None,
    target: Annotated[str | None, Option(metavar="COLUMN", help="The column to forecast.")] = None,
    temperature: Annotated[str | None, Option(metavar="COLUMN", help="The temperature column.")] = None,
    timezone: Annotated[str | None, Option(metavar="ZONE", help="The local zone, such as Europe/Paris.")] = None,
    country: Annotated[str | None, Option(metavar="CODE", help="For public holidays, such as FR.")] = None,
    region: Annotated[str | None, Option(metavar="CODE", help="A state or region, such as VIC.")] = None,
    join: Annotated[str | None, Option(metavar="PATH", help="A weather file to join on time.")] = None,
    join_timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of that file's stamps, if another.")
    ] = None,
    settings: Settings = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing job file.")] = False,
) -> None:
    """Write a commented job file with a default load model."""
    from weakl.cli.display import Terminal
    from weakl.pipeline.starter import write_starter_job

    known = {
        "time": time[0] if time and len(time) == 1 else time,
        "target": target,
        "timezone": timezone,
        "country": country,
        "region": region,
    }
    joined = {key: value for key, value in {"path": join, "file_timezone": join_timezone}.items() if value}
    keys = {key: value for key, value in {**known, "join": joined}.items() if value}
    with Terminal().watching():
        choices = write_starter_job(data, Path(out), keys, temperature, settings or [], overwrite)
    print(f"Wrote {out}", *(f"  {name}: {value}" for name, value in choices.items()), sep="\n")
    print(f"Next: weakl check {shlex.quote(out)}, then weakl run {shlex.quote(out)} --out runs/first")


@app.command()
def check(
    job: JobPath,
    data: DataOverride = None,
    settings: Settings = None,
    max_configs: MostConfigs = MOST_CONFIGS,
    as_json: AsJson = False,
) -> None:
    """Show how the data is read and what a run would take, without searching."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_check
    from weakl.pipeline.check import describe_plan
    from weakl.pipeline.job import JobFile
    from weakl.pipeline.run import plan_job

    with Terminal().watching():
        described = describe_plan(plan_job(JobFile.open(job, settings or [], data or []), None, max_configs)[0])
    _print_json(described) if as_json else print_check(described)


@app.command()
def run(
    job: JobPath,
    out: Annotated[str, Option(metavar="DIR", help="The run folder, or its URI. The same command again resumes.")],
    data: DataOverride = None,
    settings: Settings = None,
    engine: Annotated[
        Engine, Option(help="auto is Ray given an address, in a Ray job or with several GPUs.")
    ] = Engine.auto,
    address: Annotated[str | None, Option(metavar="HOST:PORT", help="A running Ray cluster.")] = None,
    workers: Workers = None,
    device: DeviceChoice = Device.auto,
    backend: BackendChoice = Backend.auto,
    gpus_per_worker: GpuShare = None,
    memory: Memory = None,
    wait: Wait = 120,
    overwrite: Overwrite = False,
    max_configs: MostConfigs = MOST_CONFIGS,
) -> None:
    """Search, refit the winner, score it on the test period, and write the run folder."""
    from weakl.pipeline.job import JobFile

    compute = {
        "engine": engine.value,
        "address": address,
        "workers": workers,
        "device": device.value,
        "backend": backend.value,
    }
    compute |= {"gpus_per_worker": gpus_per_worker, "memory": memory, "wait": wait}  # type: ignore[dict-item]
    _run(JobFile.open(job, settings or [], data or []), out, compute, overwrite=overwrite, most_configs=max_configs)


def _run(file: Any, out: str, compute: dict[str, Any], **options: Any) -> None:
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_summary
    from weakl.data.location import Location
    from weakl.pipeline.run import run_job
    from weakl.runtime.engine import Compute

    folder = Location.of(out)
    try:
        with Terminal() as terminal:
            summary = run_job(file, folder, Compute(**compute), terminal, **options)
    except KeyboardInterrupt:
        print(
            f"Stopped. The finished scores are kept in {folder}; run the same command again to resume.", file=sys.stderr
        )
        raise typer.Exit(1) from None
    print_summary(summary, str(folder))


@app.command()
def submit(
    address: Annotated[str, Option(metavar="URL", help="The cluster's Jobs API, such as http://HOST:8265.")],
    out: Annotated[
        str, Option(metavar="URI", help="A URI, or an absolute path on the cluster. Submitting again resumes.")
    ],
    job: Annotated[str | None, Argument(metavar="JOB", help="The job file (TOML). Not needed with --stop.")] = None,
    data: DataOverride = None,
    settings: Settings = None,
    detach: Annotated[bool, Option("--detach", help="Return at once instead of following the log.")] = False,
    stop: Annotated[bool, Option("--stop", help="Stop the job that is running on --out.")] = False,
    no_upload: Annotated[bool, Option("--no-upload", help="The cluster has the data at the same paths.")] = False,
    workers: Workers = None,
    device: DeviceChoice = Device.auto,
    backend: BackendChoice = Backend.auto,
    gpus_per_worker: GpuShare = None,
    memory: Memory = None,
    wait: Wait = 600,
    overwrite: Overwrite = False,
    max_configs: MostConfigs = MOST_CONFIGS,
) -> None:
    """Run a job on a cluster through Ray's Jobs API, or stop it."""
    from weakl.pipeline import submit as shipping
    from weakl.pipeline.job import JobFile
    from weakl.runtime.submission import Cluster

    shipping.checked_out(out)
    if stop:
        stopped = Cluster(address, out).stop()
        print(
            f"Stopped {', '.join(stopped)}. Submit again to resume." if stopped else "No job is running on this folder."
        )
        return
    if job is None:
        raise InputError("name the job file to submit, or pass --stop.")
    flags = {
        "out": out,
        "workers": workers,
        "device": device.value,
        "backend": backend.value,
        "memory": memory,
        "wait": wait,
    }
    flags |= {"gpus-per-worker": gpus_per_worker, "max-configs": max_configs, "engine": "ray"}
    arguments = [f"--{flag}={value}" for flag, value in flags.items() if value is not None] + [
        "--overwrite"
    ] * overwrite
    with tempfile.TemporaryDirectory() as folder:
        shipping.stage(JobFile.open(job, settings or [], data or []), Path(folder), upload=not no_upload)
        cluster = Cluster(address, out)
        submitted = cluster.submit(Path(folder), ["run", shipping.JOB_NAME, *arguments])
    print(f"Submitted {submitted}", flush=True)
    advice = "The job goes on. Watch it with `weakl status`; to stop it, repeat this command with --stop."
    try:
        status = 0 if detach else cluster.follow(submitted, lambda text: print(text, end="", flush=True))
    except KeyboardInterrupt:
        status, detach = 1, True
    if detach:
        print(advice, file=sys.stderr)
    raise typer.Exit(status)


@app.command()
def status(folder: RunPath, as_json: AsJson = False) -> None:
    """Show a live or dead run's progress, rate, best so far and failures."""
    from weakl.cli.display import Terminal
    from weakl.cli.printing import print_status
    from weakl.runtime.stored_run import StoredRun

    with Terminal().watching():
        found = StoredRun(folder).status()
    _print_json(found) if as_json else print_status(found)


@app.command()
def report(folder: RunPath) -> None:
    """Rebuild report.html, for an unfinished run too."""
    from weakl.cli.display import Terminal
    from weakl.data.location import Location
    from weakl.report.page import write_report

    with Terminal().watching():
        print(write_report(Location.of(folder)))


@app.command()
def forecast(
    model: ModelPath,
    data: NewData,
    out: Annotated[str, Option(metavar="FILE", help="A .csv, .tsv or .parquet file.")],
    join: NewJoin = None,
    contributions: Annotated[bool, Option("--contributions", help="Add each term's part of the forecast.")] = False,
) -> None:
    """Forecast the rows whose target is still empty."""
    from weakl.cli.display import Terminal
    from weakl.data.location import Location
    from weakl.pipeline import daily

    file = Location.of(out)
    daily.table_format(file)
    if file.path in (Location.of(path).path for path in [*data, *(join or [])]):
        raise InputError(f"--out {file} would replace the data. Choose another name.")
    with Terminal().watching():
        table = daily.load_forecaster(model).forecast(data, join=join or [], contributions=contributions)
    daily.write_table(table, file)
    print(f"Wrote {len(table):,} forecasts, {table['time'].min()} to {table['time'].max()}, to {file}")


@app.command()
def update(model: ModelPath, data: NewData, join: NewJoin = None) -> None:
    """Take new, late or revised actuals into a model."""
    from weakl.cli.display import Terminal
    from weakl.pipeline.daily import update_model

    with Terminal().watching():
        changed, last = update_model(model, data, join or [])
    print(f"{changed:,} rows were new or changed. The model has actuals up to {last}.")


@app.command()
def fetch(name: Annotated[str, Argument(metavar="NAME", help="france: the paper's French table.")]) -> None:
    """Download a data set into the cache, and print its path."""
    from weakl.data import datasets

    print(datasets.fetch(name))


def _print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))
