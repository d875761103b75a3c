"""From a file's stamps to instants: clock changes, settlement periods and interval ends."""

import re

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.reading.cells import Cells
from weakl.data.reading.interval import row_length
from weakl.data.reading.source import AmbiguityError, Habits, Source
from weakl.data.reading.stamps import Stamps
from weakl.errors import InputError, warn


def to_instants(
    cells: Cells,
    stamps: Stamps,
    values: pd.DataFrame,
    sites: list[str],
    source: Source,
    zone: str | None,
    habits: Habits,
) -> pd.DatetimeIndex:
    """The instant at which each row starts, in `zone`. It is NaT for a row to drop."""
    written_in = _written_in(source, source.time_columns, zone)
    times = stamps.times
    if stamps.elapsed is not None:
        times = _periods(cells, times, stamps.elapsed, written_in)
    else:
        shift = pd.Timedelta(0)
        if source.stamps == "end" and not stamps.are_starts:
            filled = values.drop(columns=sites).notna().any(axis=1).to_numpy()
            shift = row_length(times[filled] if filled.sum() > 1 else times, habits)
            if shift is None:
                raise AmbiguityError(f"{cells.origin} has one stamp, which gives no interval. Give more rows.")
        local = times.tz is None and written_in
        times = _localised(cells, times, shift, values, sites, source, written_in) if local else times - shift
    if stamps.only_offsets and zone is None:
        warn(f"{cells.origin} has UTC offsets but no `timezone` is set, so slots and weekdays follow UTC.")
    return (times.tz_convert(zone) if zone and times.tz is not None else times).as_unit("us")


def issue_instants(cells: Cells, stamps: Stamps, source: Source, zone: str | None) -> pd.DatetimeIndex:
    """When each row was issued. In doubt at a clock change it is the later instant, so that nothing is read early."""
    times = stamps.times
    written_in = _written_in(source, (*source.time_columns, *source.issue_columns), zone)
    if times.tz is None and written_in:
        return times.tz_localize(written_in, ambiguous=np.zeros(len(times), bool), nonexistent="shift_forward")
    return times


def _written_in(source: Source, headers: tuple[str, ...], zone: str | None) -> str | None:
    headed_utc = any(re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]|\s*[-+]\s*\d)", name) for name in headers)
    return source.file_timezone or ("UTC" if headed_utc else zone)


def _periods(cells: Cells, days: pd.DatetimeIndex, elapsed: pd.TimedeltaIndex, zone: str | None) -> pd.DatetimeIndex:
    """Settlement periods count elapsed time from local midnight."""
    times = clock.from_wall_clock(days, zone) + elapsed
    beyond = np.asarray(times >= clock.from_wall_clock(days + clock.DAY, zone))
    if beyond.any():
        remedy = (
            "Check `timezone`" if zone else 'If the clocks change that day, set `timezone`, such as "Europe/London"'
        )
        day = days[beyond.argmax()].date()
        raise InputError(f"{cells.place(cells.frame.index[beyond.argmax()])}: {day} has too many periods. {remedy}.")
    return times


def _localised(
    cells: Cells,
    wall: pd.DatetimeIndex,
    shift: pd.Timedelta,
    values: pd.DataFrame,
    sites: list[str],
    source: Source,
    zone: str | None,
) -> pd.DatetimeIndex:
    keys = [values[name].to_numpy() for name in sites]
    steps = np.sign(np.diff(clock.ticks(wall)))
    backwards = steps.sum() < -len(steps) / 2
    first = ~pd.MultiIndex.from_arrays([wall, *keys]).duplicated(keep="last" if backwards else "first")

    def localise(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return times.tz_localize(zone, ambiguous=first, nonexistent="NaT")

    def faults(times: pd.DatetimeIndex) -> int:
        return int((times.isna() | pd.MultiIndex.from_arrays([times, *keys]).duplicated()).sum())

    # At a clock change, some publishers stamp an interval's end by the clock at its start and some by the new one.
    times = min(localise(wall - shift), localise(wall) - shift, key=faults) if shift else localise(wall)
    measured = values.drop(columns=sites)
    skipped = times.isna() & measured.notna().any(axis=1).to_numpy()
    if skipped.any():
        problem = f"{cells.place(values.index[skipped.argmax()])}: {wall[skipped.argmax()]} does not exist in {zone}"
        remedy = 'If the stamps are in another zone, set `file_timezone`, such as "UTC".'
        if source.skipped_times == "error":
            raise InputError(f'{problem}. {remedy} If every day is padded to one length, set skipped_times = "drop".')
        warn(f"{problem}; {skipped.sum():,} such rows were dropped. {remedy}")
    repeated = ~first & ~pd.MultiIndex.from_arrays([times, *keys]).duplicated(keep=False) & times.notna()
    if repeated.any() and not sites and abs(steps.sum()) < len(steps) / 2:
        warn(
            f"{cells.place(values.index[repeated.argmax()])}: the rows are unsorted, so the two "
            f"{wall[repeated.argmax()]} of the clock change were taken in file order. Sort the file to be sure."
        )
    return times
