"""From a table to the default model, and from its forecasts to a figure."""

import contextlib
import copy
import dataclasses
import os
import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from weakl.api.backtested import Backtested, KeptResults
from weakl.api.fleet import Fleet
from weakl.api.forecaster import Forecaster
from weakl.api.functions import run
from weakl.compute.runtime.engine import Compute
from weakl.data.columns import as_names, label
from weakl.data.frames import Frame, Zone, as_frame, as_sources, is_frame
from weakl.data.plain import plain
from weakl.errors import InputError, held_warnings, warn
from weakl.job.file import JobFile
from weakl.job.guessing.columns import joined_tables
from weakl.job.guessing.hints import Hints
from weakl.job.guessing.joins import with_settings
from weakl.job.schema import Data
from weakl.job.starter import starter_job
from weakl.job.weather import Weather
from weakl.model.new_rows import Joined, NewData, as_files
from weakl.reading.fleet.settings import FleetSection
from weakl.report.plot import forecast_plot
from weakl.settings import parse, refuse_unknown_keys
from weakl.storage.location import PathLike, as_paths

Names = str | Sequence[str]
_COMPUTE = [field.name for field in dataclasses.fields(Compute)]


def fit(
    data: NewData,
    *,
    time: Names | None = None,
    target: str | None = None,
    site: Names | None = None,
    timezone: Zone | None = None,
    country: str | None = None,
    region: str | None = None,
    ahead: str | None = None,
    temperature: Names = (),
    irradiance: Names = (),
    cloud: Names = (),
    wind: Names = (),
    humidity: Names = (),
    input: Names = (),
    no_weather: bool = False,
    join: Joined = (),
    join_timezone: Zone | None = None,
    settings: Sequence[str] = (),
    job: Mapping[str, Any] | PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    **keys: Any,
) -> Forecaster | Fleet:
    """Tune and backtest the default model, as `weakl init` and `weakl run` do, and with the same numbers.

    What is not named is guessed. Print the model, or show it in a notebook, to see the guesses and the test errors.

    Parameters
    ----------
    data
        A table from pandas, polars or pyarrow, or files. It may have the columns `unique_id`, `ds` and `y`.
    time, target, site
        The columns of the time, of the load, and of the sites' names.
    timezone, country, region
        The local clock, and the calendar of public holidays: "Europe/Berlin", "DE", "BY".
    ahead
        How far each forecast reaches, such as "7d". Without it, each row is forecast a day before its time.
    temperature, irradiance, cloud, wind, humidity
        The columns of each kind of weather: one for each station.
    input
        Other columns that are known ahead, such as a price.
    no_weather
        Take no weather but the columns that are named.
    join, join_timezone
        A table or file to join on time, or a list of them, and the zone of their stamps if it is another.
    settings
        Changes to the job, as for --set: ["intervals.quantiles=[0.1, 0.5, 0.9]"].
    job
        A job to use in place of the guessed one, such as another model's `job` after you have edited it.
    out, overwrite
        As for `run`: a run folder, which keeps the model, its backtest and its report. Without it, no file stays.
    **keys
        Any other key of [data] or [fleet], such as `issue_time` or `sites` (which may be a table), and the flags of
        `run`, such as `workers`.

    Returns
    -------
    A `Forecaster` or, for several sites, a `Fleet`.

    Examples
    --------
    >>> import weakl
    >>> data = weakl.simulated_load(days=62, step="6h")
    >>> model = weakl.fit(data[:-8], country="FR", ahead="2d")
    >>> len(model.forecast(data[-8:].drop(columns="load")))
    8
    >>> model.save("model")
    """
    keys |= {"time": time, "target": target, "site": site, "timezone": timezone}
    keys |= {"country": country, "region": region, "ahead": ahead}
    refuse_unknown_keys(keys, [*Data.model_fields, *FleetSection.model_fields, *_COMPUTE, *fit.__annotations__], "fit")
    compute = {name: keys.pop(name) for name in _COMPUTE if name in keys}
    parse(Compute, compute).require_libraries()
    weather = Weather(*map(as_names, (temperature, irradiance, cloud, wind, humidity)))
    hints = Hints(weather=weather, inputs=as_names(input), guess_weather=not no_weather, in_python=True)
    if job is not None and hints != Hints(inputs=(), in_python=True):
        raise InputError("a `job` has its terms already. Edit those, or leave `job` out to name weather and inputs.")
    given = _as_table(data)
    has_site_frame = is_frame(keys.get("sites"))
    with as_files(join) as joined, as_files(keys.pop("sites", None) if has_site_frame else (), "sites") as sites:
        content = JobFile.open(job or {}).content
        _add_keys(content, keys | ({"sites": sites[0]} if sites else {}), joined, plain(join_timezone))
        paths = as_paths(as_sources(data)) if given is None else ()
        content = with_settings(content, as_names(settings), paths)
        choices: dict[str, str] = {}
        warned: list[str] = []
        if job is None:
            with held_warnings() as warned:
                content, choices = _default_job(content, hints, given, as_names(settings))
        model, run_warned = _fitted(content, given, out, overwrite, compute)
    for message in (message for message in warned if message not in run_warned):
        warn(message)
    if "unused" in choices:
        warn(f"These columns are not used: {choices['unused']}.")
    if has_site_frame and isinstance(model, Fleet):
        model._service.change_index(table_place=None)  # The table had no file of its own, so no update looks for it.
    passing = [path for path, source in zip(joined, as_sources(join), strict=True) if is_frame(source)]
    model._choices, model.job = choices, _without_passing_paths(content, given, passing, has_site_frame)
    return model


def _as_table(data: object) -> pd.DataFrame | None:
    """None for files."""
    if isinstance(data, pd.Series):
        return as_frame(data.to_frame("load" if data.name is None else data.name))
    sources = data if isinstance(data, list | tuple) and data else [data]
    return None if all(isinstance(own, str | os.PathLike) for own in sources) else as_frame(data)


def _add_keys(content: dict[str, Any], keys: Mapping[str, Any], joined: Sequence[str], zone: str | None) -> None:
    data = content.setdefault("data", {})
    if keys.get("columns") is not None and not isinstance(keys["columns"], str):  # A frame's labels may be numbers.
        keys = {**keys, "columns": [str(name) for name in keys["columns"]]}
    for name, value in keys.items():
        if value is not None:
            table = data if name in Data.model_fields else content.setdefault("fleet", {})
            table[name] = plain(os.fspath(value) if isinstance(value, os.PathLike) else value)
    if joined:
        tables = joined_tables(data) or [{} for _ in joined]
        if len(tables) != len(joined):
            raise InputError(
                f"the job joins {len(tables)} source(s), but {len(joined)} were given. Give each, in order."
            )
        for table, path in zip(tables, joined, strict=True):
            table |= {"path": path} | ({"file_timezone": zone} if zone else {})
        data["join"] = tables[0] if len(tables) == 1 else tables
    if any("path" not in table for table in joined_tables(data)):
        raise InputError("the job joins a source that it has no path for. Give its table or its file as `join`.")


def _default_job(
    content: dict[str, Any], hints: Hints, given: pd.DataFrame | None, settings: Sequence[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The job that `weakl init` would write, changed by those `settings` that init does not take, and its choices."""
    starter = starter_job({name: content[name] for name in ("data", "fleet") if name in content}, hints, given)
    later = [setting for setting in settings if not setting.lstrip().startswith(("data.", "fleet."))]
    return JobFile.open(tomllib.loads(starter.text()), later).content, starter.choices


def _fitted(
    content: dict[str, Any], given: pd.DataFrame | None, out: PathLike | None, overwrite: bool, compute: dict[str, Any]
) -> tuple[Forecaster | Fleet, list[str]]:
    """The model, and the warnings that its run has given."""
    if content.get("hierarchy") or content.get("general"):
        raise InputError("`fit` makes load forecasters. Give this kind of job to `weakl.run`.")
    if out is None and "fleet" in content and (compute.get("address") or compute.get("client")):
        raise InputError("a cluster's workers store a fleet's results themselves. Give `out`: a URI or a shared path.")
    with contextlib.ExitStack() as stack:
        scratch = None if out else tempfile.TemporaryDirectory(prefix="weakl-")
        folder = stack.enter_context(scratch) if scratch else out
        assert folder
        found = run(content, folder, data=given, overwrite=overwrite, **compute)
        model: Any = found.model
        summary = found.summary
        if scratch and isinstance(model, Fleet):
            model._keep_while_alive(scratch)
            stack.pop_all()
        elif scratch:
            model._service.folder, model._run_folder = None, None
            model._results = KeptResults(summary, found.forecasts)
    return model, summary["warnings"]


def _without_passing_paths(
    content: dict[str, Any], given: pd.DataFrame | None, passing: Sequence[str], has_site_frame: bool
) -> dict[str, Any]:
    """The job without the files that stood for tables."""
    content = copy.deepcopy(content)
    if given is not None:
        content["data"].pop("path", None)
    for table in joined_tables(content["data"]):
        if set(as_names(table["path"])) & set(passing):
            del table["path"]
    if has_site_frame:
        del content["fleet"]["sites"]
    return content


def plot(forecasts: Frame | Forecaster | Fleet, *, sites: Names = ()) -> Any:
    """Draw forecasts with their interval, and with their actuals if the table has those.

    Parameters
    ----------
    forecasts
        Forecasts, a backtest or a fleet's totals. A model stands for its backtest.
    sites
        The sites or totals to draw, each in a panel. By default, the first six.

    Returns
    -------
    A Plotly figure.

    Examples
    --------
    >>> import weakl
    >>> model = weakl.fit(weakl.simulated_load(days=60, step="6h"))
    >>> [trace.name for trace in weakl.plot(model.backtest).data][1:4]
    ['90 % interval', 'forecast', 'actual']
    """
    table = forecasts.backtest if isinstance(forecasts, Backtested) else as_frame(forecasts)
    return forecast_plot(table, [label(site) for site in ([sites] if isinstance(sites, str | int) else sites)])
