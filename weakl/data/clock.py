"""Durations, and arithmetic on instants that follows the local clock.

Times are a `DatetimeIndex` in the data's zone, or without a zone when the data has a wall clock only.
"""

import re
import zoneinfo

import numpy as np
import pandas as pd

from weakl.errors import InputError, suggest

DAY = pd.Timedelta(days=1)
_UNIT_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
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


TICKS_PER_DAY = 86_400_000_000
FOREVER = np.iinfo(np.int64).max


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return times.tz_localize(None)


def from_wall_clock(wall: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """The instants of local times. A repeated one is its first occurrence; a skipped one moves an hour back."""
    if zone is None:
        return wall
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent=pd.Timedelta(hours=-1))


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
    wall = pd.date_range(last.tz_localize(None) + span, until.tz_localize(None), freq=span, unit="us")
    return from_wall_clock(wall, last.tz)
