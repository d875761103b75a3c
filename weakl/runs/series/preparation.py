"""Settle how a job's rows become inputs: which columns are screened, and how its stations are weighted."""

import dataclasses
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from weakl.chain.timeline import Preparation, Timeline, measured_columns
from weakl.data import clock, kept_rows, vintages
from weakl.data.features import upstream
from weakl.data.quality.screening import stray_readings, stray_stamps
from weakl.errors import InputError
from weakl.job.schema import Job
from weakl.runs.inputs import Inputs
from weakl.terms.fourier import harmonics

YEAR_DAYS = 365.25


@dataclasses.dataclass(frozen=True)
class Prepared:
    """`rows` are the table's rows on the timeline. `strays` are those left out for their stamps, as suspects."""

    rows: pd.DataFrame
    timeline: Timeline
    strays: pd.DataFrame


def prepare(job: Job, read: Inputs, model_inputs: Iterable[str], cyclic: Collection[str]) -> Prepared:
    layout, time = read.layout, str(read.layout.time)
    rows = kept_rows.plain(read.table.frame, time, list(read.table.frame))
    is_stray = stray_stamps(clock.ticks(layout.times(rows))) & (job.screening is not None)
    strays = stray_readings(rows[is_stray], time, read.request.sites, layout.target)
    if job.screening and read.table.strays is not None:  # The reader has left out the farthest already.
        strays = pd.concat([strays, stray_readings(read.table.strays, time, read.request.sites, layout.target)])
    rows = rows[~is_stray].reset_index(drop=True)

    forecasts = job.data.forecasts
    needed = upstream(read.features, [*model_inputs, *forecasts.values()])
    others = {time, layout.target, layout.weight, *read.request.sites}
    early = rows[clock.ticks(layout.times(rows)) < read.ticks(job.periods.test)[0]]
    measured = measured_columns(early, [name for name in rows if name in needed - others])
    screening = job.screening
    if screening and screening.columns is None:
        screening = screening.model_copy(update={"columns": tuple(name for name in measured if name not in cyclic)})
    preparation = Preparation(
        layout=layout,
        sites=tuple(read.request.sites),
        features=read.features,
        measured=measured,
        screening=screening,
        forecasts=forecasts,
        log=job.data.transform == "log",
    )
    timeline = Timeline(rows, preparation, _vintages(read))
    if len(timeline.series) > 1 and (timeline.forecast_columns or layout.availability.has_leads):
        raise InputError("data.split_by: days ahead and weather forecasts need one series. For several, use [fleet].")
    if any(not stations.weights for stations in preparation.pooled.values()):
        # On one thread the weights have the same bits wherever the job runs, and these small products are quicker.
        with threadpool_limits(1):
            timeline = _with_station_weights(timeline, read.ticks(job.periods.train))
    return Prepared(rows, timeline, strays)


def _vintages(read: Inputs) -> pd.DataFrame | None:
    tables = [table for table in read.table.vintages if table.shape[1] > 2]
    for table in tables:
        for name in table.columns[2:]:
            if table[name].dtype != float or name in read.request.sites:
                raise InputError(
                    f"data.join: a source with `issued` may hold numbers of one series only. Leave out `{name}`."
                )
    return vintages.combined(tables)


def _with_station_weights(timeline: Timeline, train: tuple[int, int]) -> Timeline:
    """Each mean of stations is fitted beside the calendar and the means before it."""
    preparation = timeline.preparation
    open_weights = {name: stations for name, stations in preparation.pooled.items() if not stations.weights}
    known_until = timeline.known_until[timeline.ticks >= train[1]].min(initial=train[1] - 1)
    rows = (timeline.ticks >= train[0]) & (timeline.ticks <= known_until) & (timeline.weights > 0)
    days = timeline.wall[rows] / clock.TICKS_PER_DAY
    weekdays = np.eye(7)[days.astype(int) % 7, 1:]
    sites = (
        np.eye(len(timeline.series))[timeline.series_numbers[rows], 1:] if len(timeline.series) < 50 else days[:, None]
    )
    trend = (days - days[:1]) / YEAR_DAYS
    controls = np.column_stack([weekdays, sites, trend, harmonics(2 * np.pi * days / YEAR_DAYS, 2)])
    features = dict(preparation.features)
    for name, stations in open_weights.items():
        readings = np.column_stack([timeline.sound[column][rows] for column in stations.inputs])
        learnt = stations.learnt(readings, timeline.target[rows], controls, timeline.wall[rows] % clock.TICKS_PER_DAY)
        features[name] = learnt
        mean = pd.Series(learnt.values(None, *readings.T))
        scaled = ((mean - mean.mean()) / (mean.std() or 1)).fillna(0).to_numpy()
        controls = np.column_stack([controls, scaled, scaled**2])
    return timeline.repooled(dataclasses.replace(preparation, features=features))
