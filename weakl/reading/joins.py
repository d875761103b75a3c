"""Bring joined sources onto the main data's clock and step."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.errors import InputError
from weakl.reading.align import Grid, resampled, values_at
from weakl.reading.holding import interpolated_columns
from weakl.reading.interval import RECENT_ROWS, row_length
from weakl.reading.request import Request
from weakl.reading.rows import ISSUED, Rows
from weakl.reading.source import FOR_MODEL, JoinedSource
from weakl.reading.vintages import vintages_on_grid


def main_grid(frame: pd.DataFrame, time: str, step: str, rows: Rows) -> Grid:
    """The steps of the main data, which the joined source's detected format keeps for a morning without it."""
    zone = frame[time].dt.tz
    if "anchor" in rows.detected_format and FOR_MODEL in rows.detected_format:
        anchor = clock.from_ticks(np.array([int(rows.detected_format["anchor"])]), zone)[0]
        return Grid(anchor, step, rows.detected_format["steps_follow"] == "local time")
    times = pd.DatetimeIndex(frame[time]) if len(frame) else _on_clock_of(frame, time, rows)[:1].normalize()
    rows.detected_format["anchor"] = str(clock.ticks(times[:1])[0])
    grid = Grid.of(times, step)
    rows.detected_format["steps_follow"] = "local time" if grid.is_local else "UTC"
    return grid


def frame_of_joined_times(
    joined: list[tuple[JoinedSource, Rows]], time: str, step: str, request: Request
) -> pd.DataFrame:
    """In place of the main data: the first step of the plain joined sources, for each site that they name."""
    first = next((rows for source, rows in joined if not source.issued), None)
    template = (first or joined[0][1]).frame
    sites = [name for name in request.sites if name in template]
    frame = template[[time, *sites]].iloc[:0].reset_index(drop=True)
    if first is None or len(sites) < len(request.sites):
        return frame
    start = template[time].min()
    steps = main_grid(frame, time, step, first).between(start, start + clock.duration(step))
    frame = pd.DataFrame({time: steps[:1]})
    return frame.merge(template[sites].drop_duplicates(), how="cross") if sites else frame


def joined_vintages(
    frame: pd.DataFrame, time: str, sites: list[str], step: str, source: JoinedSource, rows: Rows
) -> pd.DataFrame:
    rows.frame[time] = _on_clock_of(frame, time, rows)
    if frame[time].dt.tz is not None:
        rows.frame[ISSUED] = rows.frame[ISSUED].dt.tz_convert(frame[time].dt.tz)
    return vintages_on_grid(rows, source, main_grid(frame, time, step, rows), time, sites)


def extended(frame: pd.DataFrame, time: str, sites: list[str], step: str, joined: list[Rows]) -> pd.DataFrame:
    """Tomorrow's rows exist only in the weather file."""
    ends = []
    for rows in joined:
        times = _on_clock_of(frame, time, rows)
        ends.append(times.max() + _length(times, rows))
    future = pd.DataFrame({time: clock.steps_after(frame[time].max(), step, min(ends) - pd.Timedelta(1, "us"))})
    if future.empty:
        return frame
    return pd.concat([frame, future.merge(frame[sites].drop_duplicates(), how="cross") if sites else future])


def _length(times: pd.DatetimeIndex, rows: Rows) -> pd.Timedelta:
    return row_length(times.unique()[-RECENT_ROWS:], rows.detected_format) or pd.Timedelta(1, "s")


def _on_clock_of(frame: pd.DataFrame, time: str, rows: Rows) -> pd.DatetimeIndex:
    zone, times = frame[time].dt.tz, pd.DatetimeIndex(rows.frame[time])
    if (zone is None) != (times.tz is None):
        raise InputError(
            f"{rows.files[0].origin} cannot be joined: only one of the two sources has a time zone. "
            "Set `timezone` under [data], and `file_timezone` for a file that is stamped in another."
        )
    return times if zone is None else times.tz_convert(zone)


def with_joined(
    frame: pd.DataFrame,
    time: str,
    sites: list[str],
    step: str,
    source: JoinedSource,
    rows: Rows,
    observed: Collection[str],
) -> pd.DataFrame:
    frame = frame.reset_index(drop=True)
    other = rows.frame.assign(**{time: _on_clock_of(frame, time, rows)})
    shared_sites = [name for name in sites if name in other]
    interpolated = interpolated_columns(source, rows, time, step)
    length, span = _length(pd.DatetimeIndex(other[time]), rows), clock.duration(step)
    if length < 0.9 * span:
        other = resampled(other, time, shared_sites, step, {}, length if FOR_MODEL in rows.detected_format else None)
        length = span
    pairs = [(frame, other)]
    if shared_sites:
        by_site = dict(list(other.groupby(shared_sites)))
        pairs = [(ours, by_site.get(site, other.iloc[:0])) for site, ours in frame.groupby(shared_sites)]
    for name in [name for name in other if name not in frame]:
        how = name in interpolated, span if name in observed else None
        frame[name] = pd.concat(
            values_at(theirs.set_index(time)[name], length, pd.DatetimeIndex(ours[time]), *how).set_axis(ours.index)
            for ours, theirs in pairs
        )
        if frame[name].isna().all() and other[name].notna().any():
            raise InputError(
                f"{rows.files[0].origin} ({other[time].min()} to {other[time].max()}) shares no time"
                f"{' and site' if shared_sites else ''} with the main data. Give a file that covers the same period."
            )
    return frame
