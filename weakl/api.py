"""The functions that `weakl` exports."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import pandas as pd

from weakl.data import features as derived
from weakl.data.columns import as_names
from weakl.data.datasets import simulated_load
from weakl.data.features.feature import Feature
from weakl.data.frames import Frame, Zone, as_frame, is_frame, zone_name
from weakl.data.layout import Layout
from weakl.data.origins import record_origins
from weakl.data.plain import plain
from weakl.data.reading import table
from weakl.data.reading.rows import Request
from weakl.data.reading.source import MainSource
from weakl.errors import InputError, warn
from weakl.forecast.opening import RunModel, load_model
from weakl.job.file import JobFile
from weakl.limits import MOST_CONFIGS
from weakl.report.page import notebook_figures
from weakl.runs.progress import Observer
from weakl.runs.run import run_job
from weakl.runtime.engine import Compute
from weakl.runtime.stored_run import StoredRun
from weakl.settings import parse
from weakl.storage.location import Location, PathLike, as_paths

__all__ = ["Run", "add_features", "load_run", "read_table", "run", "simulated_load"]


class Run(StoredRun):
    """A run folder: its scores at any time, and its results once it has finished."""

    @property
    def model(self) -> RunModel:
        return cast(RunModel, load_model(self._result("model")))

    def figures(
        self, term: str | None = None, slot: str | None = None, axes: Sequence[str] | None = None
    ) -> dict[str, Any]:
        """The report's figures as Plotly figures, by name. The arguments stand for the page's controls."""
        return notebook_figures(self._folder, term, slot, axes)


def load_run(folder: PathLike) -> Run:
    return Run(folder)


def run(
    job: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    data: Frame | PathLike | Sequence[PathLike] | None = None,
    settings: Sequence[str] = (),
    overwrite: bool = False,
    max_configs: int = MOST_CONFIGS,
    **compute: Any,
) -> Run:
    """Run a job file, or the same tables as a dict, as `weakl run` does. Calling it again resumes.

    `settings` are as for --set. `compute` takes the other flags: engine, address, workers, device, backend,
    gpus_per_worker, memory, placement, wait and storage_wait; or a Dask `client`.
    """
    given = as_frame(data) if is_frame(data) else None
    paths = () if data is None or given is not None else as_paths(cast(PathLike, data))
    file = JobFile.open(job, as_names(settings), paths)
    summary = run_job(file, Location.of(out), parse(Compute, compute), Observer(), given, overwrite, max_configs)
    for message in summary["warnings"]:
        warn(message)
    return Run(out)


def read_table(
    path: PathLike | Sequence[PathLike],
    *,
    columns: Sequence[str] | None = None,
    target: str | None = None,
    sites: Sequence[str] = (),
    **reading: Any,
) -> pd.DataFrame:
    """Read files as a job does. `reading` takes the keys of [data] that say how, such as `time` and `timezone`.

    `target` sets the time step by its own values. `sites` name the columns that tell rows of one instant apart.
    """
    numeric, sites = as_names(target), as_names(sites)
    wanted = None if columns is None else list(dict.fromkeys([*sites, *numeric, *as_names(columns)]))
    found = table.read_table(
        parse(MainSource, {"path": as_paths(path), **plain(reading)}), Request(wanted, target, sites, numeric)
    )
    found.frame.attrs[table.READ_STEP] = found.step
    return found.frame


def add_features(
    frame: Frame,
    features: Mapping[str, Feature],
    *,
    target: str = "load",
    time: str = "time",
    sites: Sequence[str] = (),
    timezone: Zone | None = None,
    horizon: str | None = None,
    issue_time: str | None = None,
    observed: Sequence[str] = (),
    country: str | None = None,
    region: str | None = None,
) -> pd.DataFrame:
    """The frame with a column for each feature. A lag of the target or of `observed` must be known in time."""
    frame = as_frame(frame)
    if time in features:
        raise InputError(f"features.{time}: `time` names the times so. Choose another name.")
    layout = Layout(
        target=target,
        time=time,
        split_by=as_names(sites),
        timezone=zone_name(timezone),
        horizon=plain(horizon),
        issue_time=plain(issue_time),
        observed=as_names(observed),
        country=country,
        region=region,
    )
    if not features:
        return frame
    layout = layout.with_step_of(frame)
    frame = derived.derive(frame, features, layout)
    record_origins(frame, features, layout)
    return frame
