"""The functions that `weakl` exports."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, cast

import pandas as pd

from weakl.api.loading import RunModel, load_model
from weakl.compute.runtime.engine import Compute
from weakl.compute.runtime.stored_run import StoredRun
from weakl.data import features as derived
from weakl.data.columns import as_names
from weakl.data.datasets import simulated_load
from weakl.data.features.feature import Feature
from weakl.data.frames import Frame, Zone, as_frame, is_frame, zone_name
from weakl.data.layout import Layout
from weakl.data.origins import record_origins
from weakl.data.plain import plain
from weakl.errors import InputError, listing, warn
from weakl.job.file import JobFile
from weakl.limits import MOST_CONFIGS
from weakl.reading import table
from weakl.reading.request import Request
from weakl.reading.rows import ConflictError
from weakl.reading.source import MainSource
from weakl.report.page import notebook_figures
from weakl.runs.comparison import compare_runs
from weakl.runs.progress import Observer
from weakl.runs.run import run_job
from weakl.runs.tracking import log_run
from weakl.settings import parse
from weakl.storage.location import Location, PathLike, as_paths
from weakl.storage.outage import waiting

__all__ = ["Run", "add_features", "compare", "load_run", "read_table", "run", "simulated_load"]


class Run(StoredRun):
    """A run folder: its scores at any time, and its results once it has finished. `run` and `load_run` return one.

    A `stage` names one of its searches, such as "additive", "online" or a hierarchy's method. The default is the first.

    Parameters
    ----------
    folder
        A path or a URI.

    Examples
    --------
    >>> import weakl
    >>> job = {
    ...     "data": {"time": "time", "target": "load"},
    ...     "periods": {
    ...         "train": ["2021-01-01", "2021-05-01"],
    ...         "validation": ["2021-05-01", "2021-06-01"],
    ...         "test": ["2021-06-01", "2021-07-01"],
    ...     },
    ...     "terms": {"temperature": {"kind": "fourier", "penalty": [1e-6, 1e-3, "off"]}},
    ... }
    >>> run = weakl.run(job, "runs/first", data=weakl.simulated_load(days=181, step="1d"))
    >>> run.stages, list(run.top())
    (['additive'], ['temperature.penalty', 'score'])
    >>> type(run.model).__name__
    'Forecaster'
    """

    @property
    def model(self) -> RunModel:
        """The stored model: a `Forecaster` or, for those kinds of job, a `GeneralModel` or `HierarchicalModel`."""
        return cast(RunModel, load_model(self._result("model")))

    def fixed_job(
        self, rank: int = 1, stage: str | None = None, *, row: Mapping[str, float] | None = None
    ) -> dict[str, Any]:
        """The job with one configuration: that of this `rank` in `top(stage)`, or that of a `row` of the results.

        A `row` may come from `scores`, `top` or `slot_best`. The other stages get their winners. Running the job refits
        the model, online if the job says so, without any search.
        """
        from weakl.fitting.fixed_job import ChosenConfig, fixed  # It imports every kind of model.

        if row is not None and stage is None:
            axes = {key for key in row.keys() if key != "score"}  # noqa: SIM118
            fitting = [name for name, own in self._searches().items() if set(own.grid.varying) == axes]
            if len(fitting) > 1:
                raise InputError(f"the row could be one of {listing(fitting)}. Name its `stage`.")
            stage = next(iter(fitting), None)
        search = self._search(stage)
        if not self.is_finished:
            warn(f"The run in {self._folder} has not finished, so its ranks and winners are only those so far.")
        config = search.config_of_rank(rank) if row is None else search.config_of_row(row)
        choices = {
            name: ChosenConfig(own.grid, best) for name, own in self._searches().items() if (best := own.winner())
        }
        try:
            return fixed(self.job, choices | {search.name: ChosenConfig(search.grid, config)}, search.name)
        except InputError as error:
            raise InputError(f"{self._folder}: {error}") from None

    def log_to_mlflow(self, tracking_uri: str | None = None, experiment: str = "weakl") -> str:
        """Log its job, winners, errors and report, and return MLflow's id. The same result is logged only once.

        By default the store is MLflow's own choice, such as MLFLOW_TRACKING_URI. It needs the extra `mlflow`.
        """
        return log_run(self._folder, tracking_uri, experiment)

    def figures(
        self, term: str | None = None, slot: str | None = None, axes: Sequence[str] | None = None
    ) -> dict[str, Any]:
        """The report's figures as Plotly figures, by name. The arguments stand for the page's controls."""
        return notebook_figures(self._folder, term, slot, axes)


def load_run(folder: PathLike) -> Run:
    """Open a run folder, whether its run has finished, is going on or has died.

    Parameters
    ----------
    folder
        A path or a URI: the `out` of a run.

    Examples
    --------
    >>> import weakl
    >>> job = {
    ...     "data": {"time": "time", "target": "load"},
    ...     "periods": {
    ...         "train": ["2021-01-01", "2021-05-01"],
    ...         "validation": ["2021-05-01", "2021-06-01"],
    ...         "test": ["2021-06-01", "2021-07-01"],
    ...     },
    ...     "terms": {"temperature": {"kind": "fourier", "penalty": [1e-6, 1e-3, "off"]}},
    ... }
    >>> _ = weakl.run(job, "runs/first", data=weakl.simulated_load(days=181, step="1d"))
    >>> weakl.load_run("runs/first").status()["state"]
    'done'
    """
    return Run(folder)


def compare(runs: Sequence[Run | PathLike], *, metric: str = "rmse") -> pd.DataFrame:
    """Finished runs side by side: each one's errors, and its gain over the first on the test rows that both have.

    The test rows say whether a choice held up. Make the choice itself by `validation_rmse`.

    Parameters
    ----------
    runs
        Runs, or their folders. The first is the reference.
    metric
        The error on which `skill` is measured: "rmse", "mae" or "mape".

    Returns
    -------
    A row for each run. `validation_rmse`, `test_rmse`, `test_mae`, `test_mape` and `test_rows` are its own. On its
    `common_rows`, `skill` is 1 - its error / the first run's, with a 95 % interval from `skill_low` to `skill_high`,
    and the one-sided `p_value` of no gain. `changes` lists the keys in which its job differs. A run that was validated
    on other rows than the first has no `validation_rmse`.

    Examples
    --------
    >>> import weakl
    >>> job = {
    ...     "data": {"time": "time", "target": "load"},
    ...     "periods": {
    ...         "train": ["2021-01-01", "2021-05-01"],
    ...         "validation": ["2021-05-01", "2021-06-01"],
    ...         "test": ["2021-06-01", "2021-07-01"],
    ...     },
    ...     "terms": {"temperature": {"kind": "fourier", "penalty": [1e-3, "off"]}},
    ... }
    >>> data = weakl.simulated_load(days=181, step="1d")
    >>> best = weakl.run(job, "runs/best", data=data)
    >>> second = weakl.run(best.fixed_job(rank=2), "runs/second", data=data)
    >>> table = weakl.compare([second, best])
    >>> bool(table.loc["runs/best", "skill"] > 0), table.loc["runs/best", "changes"]
    (True, 'terms.temperature.penalty')
    """
    given: Any = [runs] if isinstance(runs, Run | str | os.PathLike) else runs
    return compare_runs([own if isinstance(own, Run) else Run(own) for own in given], metric)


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
    """Search, refit the winner, test it and store all, as `weakl run` does. Calling it again resumes.

    Parameters
    ----------
    job
        A job file, or the same tables as a dict.
    out
        The run folder, as a path or a URI.
    data
        A table or files to read in place of the job's.
    settings
        Changes to the job, as for --set: ["search.metric=mae"].
    overwrite
        Search again in a folder whose scores came from other data or settings.
    max_configs
        Refuse a larger grid.
    **compute
        The other flags: engine, address, workers, device, backend, gpus_per_worker, memory, placement, wait and
        storage_wait; or a Dask `client`.

    Returns
    -------
    The finished `Run`.

    Examples
    --------
    >>> import weakl
    >>> job = {
    ...     "data": {"time": "time", "target": "load"},
    ...     "periods": {
    ...         "train": ["2021-01-01", "2021-05-01"],
    ...         "validation": ["2021-05-01", "2021-06-01"],
    ...         "test": ["2021-06-01", "2021-07-01"],
    ...     },
    ...     "terms": {"temperature": {"kind": "fourier", "penalty": [1e-6, 1e-3, "off"]}},
    ... }
    >>> run = weakl.run(job, "runs/first", data=weakl.simulated_load(days=181, step="1d"))
    >>> run.summary["additive"]["configs"], len(run.forecasts)
    (3, 30)
    """
    given = as_frame(data) if is_frame(data) else None
    paths = () if data is None or given is not None else as_paths(cast(PathLike, data))
    file = JobFile.open(job, as_names(settings), paths)
    where = parse(Compute, compute)
    summary = run_job(file, Location.of(out), where, Observer(), given, overwrite, max_configs)
    for message in summary["warnings"]:
        warn(message)
    with waiting(where.storage_wait):
        return Run(out)


def read_table(
    path: PathLike | Sequence[PathLike],
    *,
    columns: Sequence[str] | None = None,
    target: str | None = None,
    sites: Sequence[str] = (),
    **reading: Any,
) -> pd.DataFrame:
    """Read files as a job does, into one frame in time order.

    Parameters
    ----------
    path
        A file, a pattern or a URI, or a list of those.
    columns
        The columns to read; by default all.
    target
        The column whose own values set the time step.
    sites
        The columns that tell rows of one instant apart.
    **reading
        The keys of a job's [data] that say how to read, such as `time`, `timezone`, `stamps` and `join`.

    Examples
    --------
    >>> import pathlib, weakl
    >>> _ = pathlib.Path("load.csv").write_text("Date;Load\\n30/01/2024;1,5\\n31/01/2024;2,5\\n")
    >>> weakl.read_table("load.csv", time="Date")
            Date  Load
    0 2024-01-30   1.5
    1 2024-01-31   2.5
    """
    numeric = as_names(target)
    sites = as_names(sites)
    wanted = None if columns is None else list(dict.fromkeys([*sites, *numeric, *as_names(columns)]))
    source = parse(MainSource, {"path": as_paths(path), **plain(reading)})
    try:
        found = table.read_table(source, Request(wanted, target, sites, numeric))
    except ConflictError as error:
        advice = "If rows are sites, name their column in `sites`."
        raise InputError(str(error).replace(error.FILES_OF_A_JOB, "").replace(error.SITES_OF_A_JOB, advice)) from None
    found.frame.attrs |= {table.READ_STEP: found.step, table.READ_KEYS: table.applied_keys(source, found)}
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
    """A pandas copy of the table, with a column for each feature.

    A lag that would not be known in time is refused. The result remembers in its `attrs` how each column was made, so
    an estimator refuses one that holds what its forecasts cannot yet know.

    Parameters
    ----------
    frame
        A table from pandas, polars or pyarrow.
    features
        Features such as `Lag` or `Holiday`, by the name of their column. Each may read those before it.
    target
        The column to be forecast.
    time
        The column of times. A `DatetimeIndex` serves where there is none.
    sites
        The columns that tell rows of one instant apart. Each site has its own past.
    timezone
        The local clock, as a name or a zone object. By default it is that of the times.
    horizon
        How long before its time a row is forecast; "1d" by default.
    issue_time
        In place of `horizon`: the clock time, such as "08:00", at which all of the next day is forecast.
    observed
        Columns that, like the target, are known only after the fact.
    country, region
        The calendar of public holidays, such as "DE" and "BY".

    Examples
    --------
    >>> import weakl
    >>> features = {"daily": weakl.Rolling("load", "24h"), "known": weakl.Lag("daily", "newest")}
    >>> list(weakl.add_features(weakl.simulated_load(days=7), features, issue_time="08:00"))
    ['time', 'load', 'temperature', 'daily', 'known']
    """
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
