"""Merge new rows into a forecaster's past, and say what they changed."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.history import Past
from weakl.chain.spec import ModelSpec
from weakl.chain.timeline import Preparation, Timeline
from weakl.data import clock, kept_rows, vintages
from weakl.data.quality.screening import describe_suspects, stray_readings, stray_stamps
from weakl.errors import warn


@dataclass(frozen=True)
class Arrival:
    """All rows and vintages. `positions` says where the new rows went, and `changed` which of them changed a value.

    `first_change` is the earliest tick whose forecasts may differ, and `count` counts changed rows and vintages.
    """

    rows: pd.DataFrame
    vintages: pd.DataFrame | None
    positions: np.ndarray
    changed: np.ndarray
    first_change: int
    count: int


def taken_in(past: Past, new: pd.DataFrame, issued: list[pd.DataFrame], preparation: Preparation) -> Arrival:
    layout = preparation.layout
    keys = [str(layout.time), *preparation.sites]
    rows, positions, changed = past.rows, np.empty(0, int), np.empty(0, int)
    if len(new):
        # Only the rows from the first new one on can move or change.
        first = (
            past.rows[layout.time].searchsorted(new[layout.time].min()) if _same_clock(past.rows, new, keys[0]) else 0
        )
        recent, old, positions = kept_rows.merged(past.rows[first:], new, keys)
        before = past.rows[first:].set_axis(old).reindex(recent.index)
        changed = first + np.flatnonzero(((recent != before) & recent.notna()).drop(columns=keys).any(axis=1))
        rows, positions = pd.concat([past.rows[:first], recent], ignore_index=True), first + positions
    ticks = [clock.ticks(layout.times(rows.iloc[changed]))]
    merged = past.vintages
    if past.vintages is not None and issued:
        known = past.vintages.columns
        merged = vintages.combined([past.vintages, *(table[known.intersection(table.columns)] for table in issued)])
        assert merged is not None
        before = past.vintages.set_index(list(known[:2])).reindex(pd.MultiIndex.from_frame(merged[known[:2]]))
        differs = (merged[known[2:]].notna() & (merged[known[2:]] != before.to_numpy())).any(axis=1)
        # A forecast that is issued after its own time may still stand in for a missing observation there.
        ticks.append(np.minimum(*(clock.ticks(pd.DatetimeIndex(merged[key][differs])) for key in known[:2])))
    every = np.concatenate(ticks)
    return Arrival(rows, merged, positions, changed, int(every.min(initial=clock.FOREVER)), len(every))


def without_strays(new: pd.DataFrame, known: pd.DataFrame, preparation: Preparation) -> pd.DataFrame:
    """With screening, rows stamped far from all others are left out. A model that is taken up again is not."""
    layout = preparation.layout
    if preparation.screening is None or not len(new):
        return new
    old, ticks = clock.ticks(layout.times(known)), clock.ticks(layout.times(new))
    is_stray = stray_stamps(np.concatenate([old, ticks]))[len(old) :]
    if is_stray.all():
        is_stray = (ticks < old[0]) | (ticks > clock.ticks(pd.DatetimeIndex([pd.Timestamp.now() + 62 * clock.DAY])))
    for sentence in describe_suspects(
        stray_readings(new[is_stray], str(layout.time), preparation.sites, layout.target)
    ):
        warn(sentence)
    return new[~is_stray].reset_index(drop=True)


def trusting(spec: ModelSpec, arrival: Arrival) -> tuple[ModelSpec, Arrival]:
    """With the times of the new actuals among the trusted ones. Those that were suspect count as changed."""
    preparation = spec.preparation
    layout, screening = preparation.layout, preparation.screening
    if screening is None:
        return spec, arrival
    timeline = Timeline(arrival.rows, preparation, arrival.vintages)
    given = np.sort(arrival.positions[arrival.rows[layout.target].iloc[arrival.positions].notna()])
    restored = given[timeline.verdicts[layout.target][timeline.given[given]] > 0]
    wall = np.unique(timeline.wall[timeline.given[given]])
    runs = np.split(wall, np.flatnonzero(np.diff(wall) > timeline.step) + 1) if len(wall) else []
    edges = (
        clock.from_ticks(np.array([run[0], run[-1] + timeline.step]), None).strftime("%Y-%m-%d %H:%M:%S")
        for run in runs
    )
    screening = screening.model_copy(update={"trust": tuple(dict.fromkeys([*screening.trust, *map(tuple, edges)]))})
    changed = np.union1d(arrival.changed, restored)
    arrival = dataclasses.replace(
        arrival,
        changed=changed,
        first_change=int(timeline.ticks[timeline.given[restored]].min(initial=arrival.first_change)),
        count=arrival.count + len(changed) - len(arrival.changed),
    )
    return dataclasses.replace(spec, preparation=dataclasses.replace(preparation, screening=screening)), arrival


def _same_clock(old: pd.DataFrame, new: pd.DataFrame, time: str) -> bool:
    return (old[time].dt.tz is None) == (new[time].dt.tz is None)
