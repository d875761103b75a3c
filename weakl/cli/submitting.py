"""The command that sends a run or a morning to a Ray cluster."""

import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from weakl.cli.flags import (
    Backend,
    BackendChoice,
    DataOverride,
    Device,
    DeviceChoice,
    GpuShare,
    Memory,
    MostConfigs,
    Overwrite,
    Placement,
    PlacementChoice,
    Settings,
    StorageWait,
    Wait,
    Workers,
)
from weakl.errors import InputError
from weakl.limits import MOST_CONFIGS, STORAGE_WAIT_SECONDS
from weakl.storage.uri import redact

MORNINGS = ("update", "forecast", "retune")
WITH_OTHER_FLAGS = {"allow_extra_args": True, "ignore_unknown_options": True}
"""Those of a morning, which its own command checks."""
_LASTING = ("model", "out", "days", "totals", "total_days")

Staging = Callable[[Path], list[str]]
"""Fills the folder that is uploaded, and gives the command to run in it."""


def submit(
    context: typer.Context,
    address: Annotated[str, Option(metavar="URL", help="The cluster's Jobs API, such as http://HOST:8265.")],
    job: Annotated[
        str | None, Argument(metavar="JOB", help="The job file (TOML), which --stop does not need. Or a morning.")
    ] = None,
    out: Annotated[
        str | None, Option(metavar="URI", help="A URI, or an absolute path on the cluster. Submitting again resumes.")
    ] = None,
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
    placement: PlacementChoice = Placement.auto,
    storage_wait: StorageWait = STORAGE_WAIT_SECONDS,
) -> None:
    """Run a job on a cluster through Ray's Jobs API, or stop it.

    For a morning, write its command in place of JOB: weakl submit update MODEL --data FILE --address URL.
    The same goes for forecast and retune.
    """
    from weakl.compute.runtime.engine import Compute
    from weakl.optional import require
    from weakl.runs.submit import checked_out

    require("ray", "`weakl submit`")
    compute: dict[str, Any] = {
        "engine": "ray",
        "workers": workers,
        "device": device.value,
        "backend": backend.value,
        "gpus_per_worker": gpus_per_worker,
        "memory": memory,
        "wait": wait,
        "storage_wait": storage_wait,
    }
    Compute(**compute)  # What the cluster would refuse is refused before the upload.
    if job in MORNINGS and context.args:
        if settings or overwrite:
            raise InputError(f"--set and --overwrite are for a job, not for `{job}`. Leave them out.")
        compute["device"] = None if device == Device.auto else device.value
        given = [*context.args, *_flags({"data": data, "out": out, **compute})]
        # Stopping needs only the model.
        name, staging = _morning(context, job, [*given, *["--out=/-"] * (stop and job == "forecast")], not no_upload)
    elif job in context.find_root().command.commands and context.args:  # type: ignore[attr-defined]
        raise InputError(f"`{job}` cannot be submitted: only a job file, {', '.join(MORNINGS)}. Run it by itself.")
    elif unknown := [job] if job and job.startswith("--") else context.args:
        raise InputError(f"`submit` does not take {redact(unknown[0].partition('=')[0])}. See its --help.")
    elif out is None or (job is None and not stop):
        raise InputError("name the job file to submit and its --out or, to stop a job, pass --stop and its --out.")
    else:
        flags = {"out": out, "max_configs": max_configs, "placement": placement.value, "overwrite": overwrite}
        name, staging = checked_out(out), _job(str(job), settings or [], data or [], flags | compute, not no_upload)
    if stop:
        _stop(address, name)
    else:
        _send(address, name, staging, detach, is_run=not context.args)


def _flags(values: Mapping[str, Any]) -> list[str]:
    flags = []
    for name, value in values.items():
        flag = f"--{name.replace('_', '-')}"
        for own in value if isinstance(value, list | tuple) else [value]:
            flags += [] if own is None or own is False else [flag if own is True else f"{flag}={own}"]
    return flags


def _job(path: str, settings: Sequence[str], data: Sequence[str], flags: Mapping[str, Any], upload: bool) -> Staging:
    from weakl.job.file import JobFile
    from weakl.runs.submit import JOB_NAME, stage

    def staging(folder: Path) -> list[str]:
        stage(JobFile.open(path, settings, data), folder, upload)
        return ["run", JOB_NAME, *_flags(flags)]

    return staging


def _morning(context: typer.Context, command: str, given: Sequence[str], upload: bool) -> tuple[str, Staging]:
    """With the name by which its job is known: a forecast may be made while an update runs."""
    from weakl.runs.submit import checked_out, stage_morning

    root: Any = context.find_root()
    values = dict(root.command.commands[command].make_context(command, list(given), parent=root).params)
    for name in (name for name in _LASTING if values.get(name)):
        checked_out(values[name], "MODEL" if name == "model" else f"--{name.replace('_', '-')}")
    model, values["json"] = values.pop("model"), values.pop("as_json")

    def staging(folder: Path) -> list[str]:
        data, join = (list(values.get(name) or ()) for name in ("data", "join"))
        table = [values["table"]] if values.get("table") else []
        paths = iter(stage_morning([*data, *join, *table], folder, upload))
        inputs = {name: [next(paths) for _ in own] for name, own in (("data", data), ("join", join), ("table", table))}
        return [command, model, *_flags(values | inputs)]

    return f"{command} {model}", staging


def _stop(address: str, name: str) -> None:
    from weakl.compute.runtime.submission import Cluster

    stopped = Cluster(address, name).stop()
    print(f"Stopped {', '.join(stopped)}. Submit again to resume." if stopped else "No job is running on this folder.")


def _send(address: str, name: str, staging: Staging, detach: bool, is_run: bool) -> None:
    """The `name` of a run is its folder. Other flags change none of its results, but may change a morning's."""
    from weakl.compute.runtime.pending import forget_submission, note_submission
    from weakl.compute.runtime.submission import Cluster
    from weakl.runs.submit import staged_digest
    from weakl.storage.run_folder import fingerprint

    with tempfile.TemporaryDirectory() as folder:
        arguments = staging(Path(folder))
        cluster, work = Cluster(address, name), fingerprint(staged_digest(Path(folder)), is_run or arguments)
        if job := cluster.already_running(work):
            print(f"This job is already running, as {job}, with the flags that it was given then.", flush=True)
        else:
            job = cluster.submit(Path(folder), arguments, work)
            if is_run:
                note_submission(name, address, job)
            print(f"Submitted {job}", flush=True)
    status = 0
    try:
        if not detach:
            status = cluster.follow(job, lambda text: print(text, end="", flush=True))
    except KeyboardInterrupt:
        status, detach = 1, True
    if detach:
        watch = f"Watch it with `weakl status --watch {redact(name)}`. " * is_run
        print(f"The job goes on. {watch}To stop it, repeat this command with --stop.", file=sys.stderr)
    elif is_run:  # Its log has said how it ended.
        forget_submission(name)
    raise typer.Exit(status)
