"""Put tables on one time step: resampling, and the join of a second source."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from weakl.data import clock


def resampled(frame: pd.DataFrame, time: str, sites: list[str], step: str, strict: Mapping[str, str]) -> pd.DataFrame:
    """One row per step of the local clock: means of numbers, and the first of labels.

    `strict` gives some columns their own aggregate; these are left empty where part of the step is missing.
    """
    times, span = pd.DatetimeIndex(frame[time]), clock.duration(step)
    wall = clock.wall_clock(times)
    starts = (
        clock.from_wall_clock(wall.floor(span), times.tz) if span >= clock.DAY else times - (wall - wall.floor(span))
    )
    groups = frame.assign(**{time: starts}).groupby([*sites, time], sort=True)
    values = [name for name in frame if name != time and name not in sites]
    coarse = groups.agg({name: strict.get(name, "mean" if frame[name].dtype == float else "first") for name in values})
    starts = pd.DatetimeIndex(coarse.index.get_level_values(time))
    lengths = clock.from_wall_clock(clock.wall_clock(starts) + span, starts.tz) - starts if span >= clock.DAY else span
    for name in strict.keys() & set(values):
        density = groups[name].count() / np.asarray(lengths / span)
        # The publisher's own step may change over the years, so a step is judged by its neighbours.
        usual = density.where(density > 0).rolling(9, center=True, min_periods=1).quantile(0.5, interpolation="higher")
        coarse[name] = coarse[name].where(density >= usual * (1 - 1e-9))
    return coarse.reset_index()


def values_at(joined: pd.DataFrame, time: str, column: str, wanted: pd.DatetimeIndex, interpolate: bool) -> pd.Series:
    """A column at other instants. Each value stands for one of its own steps, so no gap is ever bridged."""
    known = joined[joined[column].notna()]
    if known.empty:
        return pd.Series(np.nan, range(len(wanted)), dtype=joined[column].dtype)
    times = pd.DatetimeIndex(known[time])
    step = clock.usual_step(times) if len(known) > 1 else pd.Timedelta(1, "us")
    ends = clock.from_wall_clock(clock.wall_clock(times) + step, times.tz) if step >= clock.DAY else times + step
    starts, ends, wanted = clock.ticks(times), clock.ticks(ends), clock.ticks(wanted)
    before = np.searchsorted(starts, wanted, side="right") - 1
    values = known[column].iloc[before].reset_index(drop=True)
    if interpolate and values.dtype == float:
        after = np.minimum(before + 1, len(starts) - 1)
        values = values.mask(starts[after] <= ends[before], np.interp(wanted, starts, known[column]))
    return values.where((before >= 0) & (wanted < ends[before]))
