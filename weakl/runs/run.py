"""Run a job from start to finish."""

import contextlib
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from weakl.errors import InputError, RunError
from weakl.job.file import JobFile
from weakl.limits import MOST_CONFIGS
from weakl.report.page import write_report
from weakl.runs.plan import Plan
from weakl.runs.progress import Observer, collected_warnings
from weakl.runs.session import Session
from weakl.runtime.connection import open_engine
from weakl.runtime.engine import Compute
from weakl.runtime.scheduler import Scheduler
from weakl.storage import run_folder
from weakl.storage.lease import Lease
from weakl.storage.location import Location, redact
from weakl.storage.run_folder import RunFolder, fingerprint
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
        from weakl.runs.load.plan import LoadPlan
        from weakl.runs.load.run import LoadRun

        return LoadPlan(job, given, most_configs), lambda plan, session: LoadRun(plan, session).results()
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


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
    with collected_warnings(observer) as warned:
        plan, runner = plan_job(file, given, most_configs)
        with _storage_errors(out), _opened(plan, out, observer, overwrite) as session:
            session.timings["reading"] = round(time.monotonic() - started, 3)
            with contextlib.ExitStack() as stack:
                with session.doing("starting workers"):
                    engine = stack.enter_context(open_engine(compute))
                    session.attach(scheduler := Scheduler(engine, compute.wait))
                    scheduler.wait_for_workers()
                hardware = engine.hardware
                observer.note(f"{engine.size} {engine.name} worker(s) on {hardware.device}, {hardware.backend} backend")
                sections = runner(plan, session)
            used = {"engine": engine.name, "device": hardware.device, "backend": hardware.backend}
            summary = {
                "format": run_folder.FORMAT,
                "title": plan.job.title,
                **sections,
                "data": plan.data,
                "warnings": warned,
            }
            summary |= {"compute": {**used, "retries": scheduler.retries, "workers": session.workers()}}
            summary |= {"seconds": session.timings, "versions": _versions()}
            with session.doing("report"):
                write_report(out, summary)
            session.before_write()
            (out / run_folder.SUMMARY).write_json(summary)
    return summary


@contextlib.contextmanager
def _opened(plan: Plan, out: Location, observer: Observer, overwrite: bool) -> Iterator[Session]:
    paths = {"data": {"path", "dataset", "join"}, "hierarchy": {"matrix"}}
    settings = plan.job.model_dump(mode="json", exclude_defaults=True, exclude=paths)
    shown_only = [settings.pop(name, None) for name in ("title", "evaluation")]
    joined = [
        source.model_dump(mode="json", exclude_defaults=True, exclude={"path"}) for source in plan.job.data.joined
    ]
    model_key = fingerprint(settings, joined, plan.facts, plan.data_checksum)
    with contextlib.ExitStack() as stack:
        lease = Lease(out, lambda: session.describe())
        try:
            stack.enter_context(lease.held())
            session = Session(RunFolder(out, plan.facts, overwrite), observer, model_key)
        except OSError as error:
            raise InputError(
                f"{out} cannot be used as the run folder ({error.strerror or error}). Choose another --out."
            ) from None
        session.before_write = lease.check
        stack.enter_context(lease.beating())
        job = _redacted(plan.job.model_dump(mode="json", exclude_unset=True))
        session.folder.begin(job, fingerprint(model_key, shown_only))
        yield session


@contextlib.contextmanager
def _storage_errors(out: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {error.filename or out} ({error.strerror or error}). The scores stored so far are kept: "
            "free some space or restore access, and run the same command again."
        ) from None


def _redacted(settings: Any) -> Any:
    if isinstance(settings, dict):
        return {key: _redacted(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return [_redacted(value) for value in settings]
    return redact(settings) if isinstance(settings, str) else settings


def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("numpy", "pandas", "numba", "torch", "ray")}
    return {"weakl-sweep": __version__, "python": platform.python_version(), **libraries}
