"""Durations, and arithmetic on instants that follows the local clock.

Times are a `DatetimeIndex` in the data's zone, or without a zone when the data has a wall clock only.
"""

import functools
import re
import zoneinfo

import numpy as np
import pandas as pd

from weakl.errors import InputError, suggest

DAY = pd.Timedelta(days=1)
_UNIT_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
_MONTH_DAYS = 365.25 / 12
_LONGEST_SECONDS = 200 * 365 * 86_400


def duration(text: str) -> pd.Timedelta:
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(s|min|h|d|w)\s*", str(text))
    seconds = round(float(match[1]) * _UNIT_SECONDS[match[2]]) if match else 0
    if not 0 < seconds <= _LONGEST_SECONDS:
        raise InputError(f'{text!r} is not a duration. Write a positive number and a unit: "30min", "6h", "7d", "2w".')
    return pd.Timedelta(seconds=seconds)


def duration_days(text: str) -> float:
    return duration(text) / DAY


def checked_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"unknown time zone {name!r}. {suggest(name, zoneinfo.available_timezones())}") from None
    return name


def ticks(times: pd.DatetimeIndex) -> np.ndarray:
    """Microseconds since 1970, for exact comparisons."""
    return times.as_unit("us").asi8


def local_days(times: pd.DatetimeIndex) -> np.ndarray:
    """The number of each time's day on its own clock, counted from 1970."""
    return ticks(wall_clock(times)) // TICKS_PER_DAY


TICKS_PER_DAY = 86_400_000_000
FOREVER = np.iinfo(np.int64).max
BEGINNING = -(2**62)
"""A tick before all others, from which a duration can still be taken."""


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Local times without their zone. Among dates, a day that has no midnight is a date like the others."""
    wall = times.tz_localize(None)
    if times.tz is None or len(wall) < 2:
        return wall
    phases = ticks(wall[:3]) % TICKS_PER_DAY
    if not ((phases == 0) | (phases == TICKS_PER_DAY // 24)).all():
        return wall
    days = wall.normalize()
    late = wall != days
    return (
        days if late.any() and not late.all() and (from_wall_clock(days[late], times.tz) == times[late]).all() else wall
    )


def daily_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The local times of rows of a day or more, however few: the first instant of a day counts as its midnight."""
    wall = times.tz_localize(None)
    return wall.where(from_wall_clock(wall.normalize(), times.tz) != times, wall.normalize())


def from_wall_clock(wall: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """The instants of local times. A repeated one is its first occurrence.

    A skipped one moves an hour back, or forward where it would leave its day: some zones skip midnight.
    """
    if zone is None:
        return wall
    first = np.ones(len(wall), bool)
    times = wall.tz_localize(zone, ambiguous=first, nonexistent="NaT")
    if not times.hasnans:
        return times
    back, forward = (
        wall.tz_localize(zone, ambiguous=first, nonexistent=pd.Timedelta(hours=hours)) for hours in (-1, 1)
    )
    return back.where(wall.hour > 0, forward)


def start_of_day(times: pd.DatetimeIndex, days_on: int = 0) -> pd.DatetimeIndex:
    """The local midnight that starts each time's day, or a later day."""
    return from_wall_clock(wall_clock(times).normalize() + days_on * DAY, times.tz)


def changes(zone: str, first: pd.Timestamp, last: pd.Timestamp) -> list[tuple[pd.Timestamp, pd.Timedelta]]:
    """Each change of the zone's clocks between two local times: what they showed, and how far they went forward."""
    years = range(max(first.year, 1970), min(last.year, 2100) + 1)
    return [change for year in years for change in _changes_in(zone, year) if first <= change[0] <= last]


@functools.cache
def _changes_in(zone: str, year: int) -> list[tuple[pd.Timestamp, pd.Timedelta]]:
    utc = pd.date_range(f"{year}-01-01", f"{year + 1}-01-01", freq="30min", unit="us")
    offsets = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None) - utc
    return [(utc[at + 1] + offsets[at], offsets[at + 1] - offsets[at]) for at in np.flatnonzero(np.diff(offsets.asi8))]


def is_monthly(step: str) -> bool:
    return 28 <= duration_days(step) <= 31


def rows_earlier(times: pd.DatetimeIndex, step: str, count: int) -> pd.DatetimeIndex:
    """The stamps `count` steps earlier. Monthly rows go by the calendar, at the start or the end of their month."""
    wall = wall_clock(times)
    if is_monthly(step) and wall.is_month_end.all():
        return from_wall_clock(wall - pd.offsets.MonthEnd(count), times.tz)
    if is_monthly(step) and _are_months(wall):
        return from_wall_clock(wall - pd.DateOffset(months=count), times.tz)
    return from_wall_clock(wall - count * duration(step), times.tz)


def earlier_row(times: pd.DatetimeIndex, by: str, step: str) -> pd.DatetimeIndex:
    """As `earlier`, but for monthly rows "30d" is a month and "365d" a year."""
    months = duration_days(by) / _MONTH_DAYS
    if is_monthly(step) and _are_months(wall_clock(times)) and round(months) and abs(months - round(months)) < 0.2:
        return rows_earlier(times, step, round(months))
    return earlier(times, by)


def _are_months(wall: pd.DatetimeIndex) -> bool:
    return bool(wall.is_month_end.all() or wall.day.nunique() == 1)


def long_rows_earlier(times: pd.DatetimeIndex, step: str, known_until: np.ndarray) -> np.ndarray:
    """For rows longer than a day, the ticks of the latest earlier row that is known."""
    wanted = ticks(rows_earlier(times, step, 1))
    count = 1
    while (early := wanted > known_until).any():
        count += 1
        wanted = np.where(early, ticks(rows_earlier(times, step, count)), wanted)
    return wanted


def earlier(times: pd.DatetimeIndex, by: str) -> pd.DatetimeIndex:
    """Whole days and weeks keep the clock time across a clock change; other durations are elapsed time."""
    span = duration(by)
    if by.strip()[-1] in "dw" and span % DAY == pd.Timedelta(0):
        return from_wall_clock(wall_clock(times) - span, times.tz)
    return times - span


def usual_step(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The commonest gap between successive instants."""
    # NumPy's `unique` hashes, which on millions of distinct instants is far slower than sorting.
    every = np.diff(np.sort(ticks(times)))
    gaps, counts = np.unique(every[every > 0], return_counts=True)
    if not len(gaps):
        raise InputError("the data has fewer than two instants, so it has no time step. Give more rows.")
    return pd.Timedelta(int(gaps[counts.argmax()]), unit="us")


def duration_text(span: pd.Timedelta) -> str:
    """The duration in the largest unit, up to days, that measures it exactly."""
    seconds = max(1, round(span.total_seconds()))
    unit = next(unit for unit in ("d", "h", "min", "s") if seconds % _UNIT_SECONDS[unit] == 0)
    return f"{seconds // _UNIT_SECONDS[unit]}{unit}"


def from_ticks(values: np.ndarray, zone: object) -> pd.DatetimeIndex:
    times = pd.DatetimeIndex(values.astype("datetime64[us]"))
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def steps_after(last: pd.Timestamp, step: str, until: pd.Timestamp) -> pd.DatetimeIndex:
    """The instants that follow `last`, up to and including `until`."""
    span = duration(step)
    if span < DAY:
        return pd.date_range(last + span, until, freq=span, unit="us")
    start = daily_clock(pd.DatetimeIndex([last]))[0]
    gap = pd.DateOffset(months=1) if is_monthly(step) and start.day == 1 and span != 28 * DAY else span
    wall = pd.date_range(start + gap, until.tz_localize(None), freq=gap, unit="us")
    return from_wall_clock(wall, last.tz)
