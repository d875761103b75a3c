"""Settle how a job's rows become inputs: which are kept, which columns are screened, and how stations are weighted."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from weakl.chain.preparation import Preparation, measured_columns
from weakl.chain.timeline import Timeline
from weakl.data import clock, kept_rows, vintages
from weakl.data.cohort_rows import CohortRows
from weakl.data.features.stations import Stations
from weakl.data.layout import Layout, instants
from weakl.data.quality.screening import stray_readings
from weakl.data.quality.stamps import stray_stamps
from weakl.errors import InputError
from weakl.fitting.job_model import JobModel
from weakl.job.weather import recognise
from weakl.numerics.terms.fourier import harmonics
from weakl.reading.table import Table

YEAR_DAYS = 365.25
WEIGHT_STEPS = 4
"""Sites share a mean of stations if their weights round to the same quarters."""

StationWeights = Mapping[str, Sequence[float]]
"""By the name of each mean of stations."""


def table_rows(model: JobModel, table: Table, loads: np.ndarray) -> tuple[CohortRows, list[pd.DataFrame]]:
    """A table's rows with each site's `loads`, and for each site those left out for their stamps, as suspects."""
    layout, series = model.layout, list(model.wanted.request.sites)
    time, target = str(layout.time), layout.target
    frame = kept_rows.plain(table.frame, time, [name for name in table.frame if name != target])
    rows = CohortRows.of(frame, loads, _vintages(table, series), table.register)
    if model.job.screening is None:
        return rows, []
    is_stray = stray_stamps(rows.ticks)
    if not is_stray.any() and table.strays is None:
        return rows, []
    # The reader has left out the farthest already.
    farthest = [] if table.strays is None else [stray_readings(table.strays, time, series, target)]
    strays = [
        pd.concat([stray_readings(frame[is_stray].assign(**{target: load[is_stray]}), time, series, target), *farthest])
        for load in loads
    ]
    return rows[~is_stray], strays


def _vintages(table: Table, series: Sequence[str]) -> pd.DataFrame | None:
    tables = [issued for issued in table.vintages if issued.shape[1] > 2]
    for issued in tables:
        for name in issued.columns[2:]:
            if issued[name].dtype != float or name in series:
                raise InputError(
                    f"data.join: a source with `issued` may hold numbers of one series only. Leave out `{name}`."
                )
    return vintages.combined(tables)


def preparation_of(model: JobModel, layout: Layout, rows: CohortRows) -> Preparation:
    """The preparation of a fitted model, as yet without the weights of its stations."""
    job, series = model.job, tuple(model.wanted.request.sites)
    early = rows.frame[rows.times < instants(job.periods.test, rows.times.tz)[0]]
    read = model.read_by_chain - {layout.time, layout.weight, *series}
    measured = measured_columns(early, [name for name in early if name in read])
    screening = job.screening
    if screening and screening.columns is None:
        screening = screening.model_copy(
            update={"columns": tuple(name for name in measured if name not in model.cyclic)}
        )
    if screening and screening.temperatures is None:
        screening = screening.model_copy(update={"temperatures": recognise(screening.columns or ()).temperature})
    if screening and screening.temperatures:
        twins = [twin for name, twin in job.data.forecasts.items() if name in screening.temperatures]
        screening = screening.model_copy(update={"temperatures": (*screening.temperatures, *twins)})
    return Preparation(
        layout=layout,
        sites=series,
        features=model.features,
        measured=measured,
        screening=screening,
        guarded=() if screening else guarded_columns(layout.target, measured),
        forecasts=job.data.forecasts,
        log=job.data.transform == "log",
    )


def guarded_columns(target: str, measured: Sequence[str]) -> tuple[str, ...]:
    """Those of which a gross reading can be told. An input such as a price may really do anything."""
    return (target, *recognise(measured).temperature)


def has_open_weights(preparation: Preparation) -> bool:
    return any(not stations.weights for stations in preparation.pooled.values())


def with_station_weights(timeline: Timeline, train: tuple[int, int], given: StationWeights | None) -> Timeline:
    """The timeline with the `given` weights or, without any, with those that suit its one site."""
    preparation, rows = timeline.preparation, _train_rows(timeline, train)
    if not has_open_weights(preparation):
        return timeline
    if given is None:
        learnt = _learnt(timeline, rows, 0)
    else:
        learnt = {
            name: stations.weighted(np.array(given[name]), _readings(timeline, stations, rows))
            for name, stations in preparation.pooled.items()
            if not stations.weights
        }
    return timeline.repooled(dataclasses.replace(preparation, features={**preparation.features, **learnt}))


def rounded_weights(timeline: Timeline, train: tuple[int, int], site: int) -> dict[str, list[float]]:
    """A site's own weights, rounded so that many sites have the same."""
    rounded = {}
    for name, stations in _learnt(timeline, _train_rows(timeline, train), site).items():
        exact = WEIGHT_STEPS * np.array(stations.weights) / sum(stations.weights)
        steps = np.floor(exact)
        steps[np.argsort(steps - exact, kind="stable")[: WEIGHT_STEPS - int(steps.sum())]] += 1
        rounded[name] = (steps / WEIGHT_STEPS).tolist()
    return rounded


def _train_rows(timeline: Timeline, train: tuple[int, int]) -> np.ndarray:
    known_until = timeline.known_until[timeline.ticks >= train[1]].min(initial=train[1] - 1)
    return (timeline.ticks >= train[0]) & (timeline.ticks <= known_until) & (timeline.weights > 0)


def _readings(timeline: Timeline, stations: Stations, rows: np.ndarray) -> np.ndarray:
    return np.column_stack([timeline.screened[column][rows] for column in stations.inputs])


def _learnt(timeline: Timeline, rows: np.ndarray, site: int) -> dict[str, Stations]:
    """Each mean of stations is fitted beside the calendar and the means before it."""
    days, count = timeline.wall[rows] / clock.TICKS_PER_DAY, len(timeline.series)
    weekdays = np.eye(7)[days.astype(int) % 7, 1:]
    series = np.eye(count)[timeline.series_numbers[rows], 1:] if count < 50 else days[:, None]
    trend = (days - days[:1]) / YEAR_DAYS
    controls = np.column_stack([weekdays, series, trend, harmonics(2 * np.pi * days / YEAR_DAYS, 2)])
    learnt, phases = {}, timeline.wall[rows] % clock.TICKS_PER_DAY
    # On one thread the weights have the same bits wherever the job runs, and these small products are quicker.
    with threadpool_limits(1):
        for name, stations in timeline.preparation.pooled.items():
            if not stations.weights:
                readings = _readings(timeline, stations, rows)
                learnt[name] = stations.learnt(readings, timeline.target[site, rows], controls, phases)
                mean = pd.Series(learnt[name].values(None, *readings.T))
                scaled = ((mean - mean.mean()) / (mean.std() or 1)).fillna(0).to_numpy()
                controls = np.column_stack([controls, scaled, scaled**2])
    return learnt
