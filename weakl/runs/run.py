"""Run a job from start to finish."""

import contextlib
import dataclasses
import errno
import importlib.metadata
import platform
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from weakl.compute.runtime.connection import open_engine
from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.scheduler import Scheduler
from weakl.errors import InputError, RunError
from weakl.job.file import JobFile
from weakl.job.service_tables import SERVICE_TABLES
from weakl.limits import MOST_CONFIGS
from weakl.migrate.run_folders import current_manifest
from weakl.report.page import write_report
from weakl.runs.handover import refuse_another_kind
from weakl.runs.plan import Plan
from weakl.runs.progress import Observer, collected_warnings
from weakl.runs.session import Session
from weakl.storage import run_folder
from weakl.storage.lease import Lease
from weakl.storage.location import Location
from weakl.storage.outage import waiting
from weakl.storage.run_folder import RunFolder, fingerprint
from weakl.storage.uploads import original_path, with_original_paths
from weakl.storage.uri import redact
from weakl.version import __version__

Runner = Callable[[Any, Session], dict[str, Any]]


def plan_job(file: JobFile, given: pd.DataFrame | None = None, most_configs: int = MOST_CONFIGS) -> tuple[Plan, Runner]:
    """Each kind of job imports only its own code."""
    try:
        job = file.parse()
        if job.hierarchy:
            from weakl.runs.hierarchy.plan import HierarchyPlan
            from weakl.runs.hierarchy.run import run_hierarchy

            return HierarchyPlan(job, given, most_configs), run_hierarchy
        if job.general:
            from weakl.runs.general.plan import GeneralPlan
            from weakl.runs.general.run import run_general

            return GeneralPlan(job, given, most_configs), run_general
        if job.fleet:
            from weakl.runs.fleet.plan import FleetPlan
            from weakl.runs.fleet.run import FleetRun

            return FleetPlan(job, given, most_configs), lambda plan, session: FleetRun(plan, session).results()
        from weakl.runs.series.plan import SeriesPlan
        from weakl.runs.series.run import run_series

        return SeriesPlan(job, given, most_configs), run_series
    except InputError as error:
        raise InputError(with_original_paths(f"{file.name}: {error}")) from None


def run_job(
    file: JobFile,
    out: Location,
    compute: Compute,
    observer: Observer,
    given: pd.DataFrame | None = None,
    overwrite: bool = False,
    most_configs: int = MOST_CONFIGS,
) -> dict[str, Any]:
    """Returns the summary. Running the same job on the same folder again resumes."""
    started = time.monotonic()
    compute.require_libraries()
    with collected_warnings(observer) as warned, waiting(compute.storage_wait):
        plan, runner = plan_job(file, given, most_configs)
        compute = compute.for_work(any(search.suits_gpus for search in plan.searches.values()))
        with _system_errors(), _opened(plan, out, observer, overwrite, compute.storage_wait) as session:
            session.timings["reading"] = round(time.monotonic() - started, 3)
            with _workers(compute, session, in_processes=plan.job.fleet is not None) as scheduler:
                sections = runner(plan, session)
            scheduler.roster.warn_of_troubles()
            summary = {
                "format": run_folder.FORMAT,
                "title": plan.job.title,
                **sections,
                "data": plan.data,
                "warnings": warned,
                "compute": _computed(scheduler, session),
                "seconds": session.timings,
                "versions": _versions(scheduler.engine.name),
            }
            with session.doing("report"):
                write_report(session.folder.location, summary)
            (session.folder.location / run_folder.SUMMARY).write_json(summary)
    plan.judge(summary, out)
    return summary


@contextlib.contextmanager
def _workers(compute: Compute, session: Session, in_processes: bool) -> Iterator[Scheduler]:
    with contextlib.ExitStack() as stack:
        with session.doing("starting workers"):
            engine = stack.enter_context(open_engine(compute, in_processes))
            scheduler = Scheduler(engine, compute.wait, compute.placement)
            session.attach(scheduler)
            scheduler.wait_for_workers()
        ready = Counter((state.detail["device"], state.detail["backend"]) for state in scheduler.workers if state.ready)
        devices = [
            f"{count} {engine.name} worker(s) on {device}, {backend} backend"
            for (device, backend), count in ready.items()
        ]
        awaited = len(scheduler.workers) - ready.total()
        session.observer.note("; ".join([*devices, f"{awaited} not ready yet"] if awaited else devices))
        yield scheduler


def _computed(scheduler: Scheduler, session: Session) -> dict[str, Any]:
    """`device` and `backend` name those of the workers that did any task, such as "cpu+cuda"."""
    workers = session.workers()
    active = [worker for worker in workers if worker["tasks"]] or [worker for worker in workers if "device" in worker]
    return {
        "engine": scheduler.engine.name,
        "device": "+".join(sorted({worker["device"] for worker in active})),
        "backend": "+".join(sorted({worker["backend"] for worker in active})),
        "retries": scheduler.retries,
        "steps": session.steps.by_step,
        "workers": workers,
    }


@contextlib.contextmanager
def _opened(plan: Plan, out: Location, observer: Observer, overwrite: bool, patience: float) -> Iterator[Session]:
    """A store that is out of reach at the start is an error at once: its address may be wrong."""
    paths: dict[str, Any] = {"data": {"path", "dataset", "join"}, "hierarchy": {"matrix"}, "fleet": True}
    settings = plan.job.model_dump(mode="json", exclude_defaults=True, exclude=paths)
    shown_only = [settings.pop(name, None) for name in ("title", "evaluation")]
    shown_only += filter(None, [settings.pop("ratings", None)])
    settings = {name: table for name, table in settings.items() if name not in SERVICE_TABLES}
    if plan.job.fleet:  # Each site's results have a key of their own, which covers these.
        shown_only = []
    joined = [
        source.model_dump(mode="json", exclude_defaults=True, exclude={"path"}) for source in plan.job.data.joined
    ]
    model_key = fingerprint(settings, joined, plan.dependencies, plan.data_checksum)
    with contextlib.ExitStack() as stack:
        lease = Lease(out, lambda: session.describe())
        try:
            stack.enter_context(lease.held())
            guarded = dataclasses.replace(
                out.with_mode_of(out / run_folder.MANIFEST), patience=patience, guard=lease.check
            )
            if not overwrite:
                refuse_another_kind(guarded, plan.job)
            session = Session(RunFolder(guarded, plan.dependencies, overwrite, current_manifest), observer, model_key)
        except OSError as error:
            raise InputError(
                f"{out} cannot be used as the run folder ({error.strerror or error}). Choose another --out."
            ) from None
        stack.enter_context(lease.beating())
        job = _redacted(plan.job.model_dump(mode="json", exclude_unset=True))
        session.folder.begin(job, fingerprint(model_key, shown_only))
        yield session


@contextlib.contextmanager
def _system_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            problem = f"cannot write {error.filename or 'a file'} ({reason})"
            remedy = "free some space"
        elif error.filename:
            problem = f"cannot use {error.filename} ({reason})"
            remedy = "restore access to it"
        else:
            problem = f"the system reported {type(error).__name__}: {reason}"
            remedy = "mend that"
        raise RunError(
            f"{problem}. The scores stored so far are kept: {remedy}, and run the same command again."
        ) from error


def _redacted(settings: Any) -> Any:
    """A job as it is stored: without a URI's secrets, and with the user's own files in place of uploaded copies."""
    if isinstance(settings, dict):
        return {key: _redacted(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return [_redacted(value) for value in settings]
    return redact(original_path(settings)) if isinstance(settings, str) else settings


def _versions(engine: str) -> dict[str, str]:
    names = ["numpy", "pandas", "numba", "torch", "ray", *(["distributed"] if engine == "dask" else [])]
    versions = {"weakl-sweep": __version__, "python": platform.python_version()}
    for name in names:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
