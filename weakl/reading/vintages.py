"""Sources that hold many forecasts of one time. A vintage is the rows of one issue time and site."""

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.vintages import AVAILABLE
from weakl.errors import InputError, warn
from weakl.limits import MOST_FORECASTS
from weakl.reading.align import Grid, resampled, step_ends
from weakl.reading.files import exceeds_memory
from weakl.reading.holding import interpolated_columns
from weakl.reading.rows import ISSUED, Rows
from weakl.reading.source import JoinedSource, delay

_BYTES_A_VALUE = 120


def vintages_on_grid(rows: Rows, source: JoinedSource, grid: Grid, time: str, sites: list[str]) -> pd.DataFrame:
    """Each vintage on the main data's steps, sorted by time and then by availability."""
    keys = [*(name for name in sites if name in rows.frame), ISSUED]
    frame = rows.frame.sort_values([*keys, time], kind="stable")
    span = clock.duration(grid.step)
    length = _usual_gap(frame, time, keys) or span
    _warn_of_late_issues(rows, time, max(length, span))
    if length < 0.9 * span:
        frame = _whole_steps(frame, time, keys, grid.step, length)
        length = span
    frame = _spread(frame, time, keys, grid, length, interpolated_columns(source, rows, time, grid.step))
    frame.insert(1, AVAILABLE, frame.pop(ISSUED) + delay(source.available_after))
    return frame.sort_values([time, AVAILABLE], kind="stable").reset_index(drop=True)


def _usual_gap(frame: pd.DataFrame, time: str, keys: list[str]) -> pd.Timedelta | None:
    """The step within a vintage. Where each holds one row, it is the step between them."""
    gaps = frame.groupby(keys, sort=False)[time].diff().dropna()
    if len(gaps):
        return gaps.mode()[0]
    return clock.usual_step(pd.DatetimeIndex(frame[time])) if frame[time].nunique() > 2 else None


def _warn_of_late_issues(rows: Rows, time: str, length: pd.Timedelta) -> None:
    late = rows.frame[ISSUED] > rows.frame[time] + length
    if late.any():
        row = late.idxmax()
        warn(
            f"{rows.place(row)}: the forecast of {rows.frame[time][row]} was issued after that time, at "
            f"{rows.frame[ISSUED][row]} ({late.sum():,} such rows). They count only from their issue. "
            "If they are true forecasts, check `issued` and `time`."
        )


def _whole_steps(frame: pd.DataFrame, time: str, keys: list[str], step: str, length: pd.Timedelta) -> pd.DataFrame:
    """The mean over each step, less those that a vintage starts or ends within: an evening is no day's forecast."""
    coarse = resampled(frame, time, keys, step, {})
    reach = coarse[keys].join(frame.groupby(keys)[time].agg(["min", "max"]), on=keys)
    last_gap = frame.assign(**{time: frame.groupby(keys)[time].diff()}).groupby(keys)[time].last().fillna(length)
    reach["max"] += coarse[keys].join(last_gap, on=keys)[time]
    ends = step_ends(pd.DatetimeIndex(coarse[time]), clock.duration(step))
    return coarse[(coarse[time] + length > reach["min"]) & (reach["max"] >= ends)]


def _spread(
    frame: pd.DataFrame, time: str, keys: list[str], grid: Grid, length: pd.Timedelta, interpolated: set[str]
) -> pd.DataFrame:
    """The values at the grid's instants, for all vintages at once. `frame` is sorted by vintage and time."""
    frame = frame.reset_index(drop=True)
    names = [name for name in frame if name != time and name not in keys]
    if frame.empty or not names:
        return frame[[time, *keys, *names]].iloc[:0]
    instants = grid.between(frame[time].min(), frame[time].max() + 7 * max(length, clock.DAY))
    vintage = frame.groupby(keys, sort=False).ngroup().to_numpy()
    columns = {
        name: _column_on_grid(
            frame[name], pd.DatetimeIndex(frame[time]), vintage, instants, length, name in interpolated
        )
        for name in names
    }
    values = pd.DataFrame(columns)
    numbers, positions = np.divmod(values.index.to_numpy(dtype=np.int64), len(instants))
    labels = frame[keys].iloc[np.searchsorted(vintage, numbers)].reset_index(drop=True)
    labels.insert(0, time, instants[positions])
    return pd.concat([labels, values.reset_index(drop=True)], axis=1)


def _column_on_grid(
    column: pd.Series,
    times: pd.DatetimeIndex,
    vintage: np.ndarray,
    instants: pd.DatetimeIndex,
    length: pd.Timedelta,
    interpolate: bool,
) -> pd.Series:
    """The result's index is vintage × the number of instants + the instant's position."""
    known = column.notna().to_numpy()
    column, times, vintage = column[known], times[known], vintage[known]
    starts = clock.ticks(times)
    same_vintage = np.diff(vintage, append=-1) == 0
    gaps = np.where(same_vintage, np.roll(starts, -1) - starts, 0)
    ends = clock.ticks(step_ends(times, length))
    # Forecasts grow coarser with the lead, so a run of equal gaps is a step and not a hole.
    regular = (gaps == np.roll(gaps, 1)) | (gaps == np.roll(gaps, -1))
    bridged = same_vintage & (regular | (starts + gaps <= ends))
    ends = np.where(bridged, starts + gaps, ends)

    ticks = clock.ticks(instants)
    first = np.searchsorted(ticks, starts)
    counts = np.searchsorted(ticks, ends) - first
    if counts.sum() > MOST_FORECASTS or exceeds_memory(_BYTES_A_VALUE * int(counts.sum())):
        raise InputError(
            f"data.join: at the data's step, the forecasts of `{column.name}` are {counts.sum():,} values, which is "
            "too many. Give fewer issues or shorter leads, or set a longer `step`."
        )
    rows = np.repeat(np.arange(len(starts)), counts)
    positions = first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    values = column.iloc[rows].set_axis(vintage[rows] * len(ticks) + positions)
    if interpolate and column.dtype == float:
        slopes = np.where(bridged, np.diff(column, append=0.0) / np.maximum(gaps, 1), 0.0)
        values += slopes[rows] * (ticks[positions] - starts[rows])
    return values
