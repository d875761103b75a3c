"""Put tables on one time step: resampling, and the values of a second source."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock


@dataclass(frozen=True)
class Grid:
    """The instants of a table's steps, through `anchor`. Across a clock change they keep the local time, or UTC's."""

    anchor: pd.Timestamp
    step: str
    is_local: bool

    @staticmethod
    def of(times: pd.DatetimeIndex, step: str) -> "Grid":
        span = clock.duration(step)
        wall = clock.wall_clock(times)
        is_local = span > pd.Timedelta(hours=1) and bool(((wall - wall[0]) % span == pd.Timedelta(0)).all())
        return Grid(times[0], step, is_local or span >= clock.DAY)

    def between(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """Those from `first` to `last`, both included."""
        span = clock.duration(self.step)
        edges = pd.DatetimeIndex([self.anchor, first, last])
        anchor, start, end = clock.wall_clock(edges) if self.is_local else edges
        instants = pd.date_range(anchor - (anchor - start) // span * span, end, freq=span, unit="us")
        return clock.from_wall_clock(instants, edges.tz) if self.is_local else instants


def resampled(
    frame: pd.DataFrame,
    time: str,
    sites: list[str],
    step: str,
    strict: Mapping[str, str],
    length: pd.Timedelta | None = None,
    longer: np.ndarray | None = None,
) -> pd.DataFrame:
    """One row per step of the local clock: means of numbers, and the first of labels.

    `strict` gives some columns their own aggregate; these are left empty where part of the step is missing. Given the
    `length` of a row, so is every column of a step that the frame starts or ends within. `longer` says for how many
    such rows each one stands.
    """
    times, span = pd.DatetimeIndex(frame[time]), clock.duration(step)
    wall = clock.wall_clock(times)
    # A step of over an hour holds the whole of a clock change, and is shorter or longer that day.
    is_local = span > pd.Timedelta(hours=1)
    row_starts = clock.from_wall_clock(wall.floor(span), times.tz) if is_local else times - (wall - wall.floor(span))
    groups = frame.assign(**{time: row_starts}).groupby([*sites, time], sort=True)
    values = [name for name in frame if name != time and name not in sites]
    coarse = groups.agg({name: strict.get(name, "mean" if frame[name].dtype == float else "first") for name in values})
    starts = pd.DatetimeIndex(coarse.index.get_level_values(time))
    ends = starts + span
    if is_local:
        # A step whose start the clocks skipped begins an hour off it.
        ends = clock.from_wall_clock((clock.wall_clock(starts) + span / 2).floor(span) + span, starts.tz)
    for name in strict.keys() & set(values):
        counts = groups[name].count()
        if longer is not None:
            counts = pd.Series(np.bincount(groups.ngroup(), np.where(frame[name].notna(), longer, 0)), counts.index)
        density = counts / np.asarray((ends - starts) / span)
        # The publisher's own step may change over the years, so a step is judged by its neighbours.
        nearby = density.where(density > 0).rolling(9, center=True, min_periods=1).quantile(0.5, interpolation="higher")
        coarse[name] = coarse[name].where(density >= (span // length if length else nearby) * (1 - 1e-9))
    if length and longer is None and (times != row_starts).any():
        coarse.loc[(starts + length <= times.min()) | (ends > times.max() + length)] = None
    return coarse.reset_index()


def values_at(
    joined: pd.Series, length: pd.Timedelta, wanted: pd.DatetimeIndex, interpolate: bool, ended_by: pd.Timedelta | None
) -> pd.Series:
    """A column, indexed by time, at other instants. Each value stands for one of its own steps: no gap is bridged.

    With `ended_by`, an instant gets the newest value whose own step has ended that long after it.
    """
    known = joined.dropna()
    if known.empty:
        return pd.Series(np.nan, range(len(wanted)), dtype=joined.dtype)
    times = pd.DatetimeIndex(known.index)
    # A column may be coarser than its file.
    step = clock.usual_step(times) if len(known) > 2 else length
    if ended_by is not None and step > ended_by:
        times, wanted = step_ends(times, step), step_ends(wanted, ended_by)
    starts, ends, instants = clock.ticks(times), clock.ticks(step_ends(times, step)), clock.ticks(wanted)
    before = np.searchsorted(starts, instants, side="right") - 1
    values = known.iloc[before].reset_index(drop=True)
    if interpolate and ended_by is None and values.dtype == float:
        after = np.minimum(before + 1, len(starts) - 1)
        values = values.mask(starts[after] <= ends[before], np.interp(instants, starts, known))
    return values.where((before >= 0) & (instants < ends[before]))


def step_ends(starts: pd.DatetimeIndex, span: pd.Timedelta) -> pd.DatetimeIndex:
    return clock.from_wall_clock(clock.wall_clock(starts) + span, starts.tz) if span >= clock.DAY else starts + span
