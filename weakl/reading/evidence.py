"""What the rows themselves show of the clock that stamped them. `wall` is the stamps as written, without a zone."""

import numpy as np
import pandas as pd

from weakl.data import clock

HOUR = pd.Timedelta(hours=1)
_AROUND_A_CHANGE = 2 * HOUR
_SHAPE_DAYS = 14
"""Whole weeks on each side of a clock change, so that both have the same weekdays."""
_FEWEST_SHAPE_DAYS = 7
_MOST_SHAPE_CHANGES = 6
_TELLING_ROWS = 2000
_TICK = pd.Timedelta(1, "us")


def first_of_interval_ends(written: pd.DatetimeIndex, local: pd.DatetimeIndex) -> pd.Timestamp | None:
    """The first stamp, if the stamps run from one step past a midnight to another, as the ends of whole days do."""
    local = local.dropna()
    if local.empty:
        return None
    edges = [(times.min(), times.max()) for times in (written, local)]
    # Whole days on one clock run from past midnight to midnight on a clock that is a step ahead.
    if any(_is_midnight(first) and not _is_midnight(last) for first, last in edges):
        return None
    for first, last in edges:
        step = pd.Timedelta(hours=first.hour, minutes=first.minute)
        if _is_midnight(last) and pd.Timedelta(0) < step <= 6 * HOUR and clock.usual_step(written) == step:
            return first
    return None


def shows_clock_changes(wall: pd.DatetimeIndex, zone: str) -> bool | None:
    """Whether the nights on which the zone's clocks change are an hour short or long. `None` if no night tells."""
    changes = clock.changes(zone, wall.min() + _AROUND_A_CHANGE, wall.max() - _AROUND_A_CHANGE)
    ticks = np.sort(clock.ticks(wall)) if changes else np.zeros(0)
    verdicts = []
    for moment, shift in changes:
        rows = _night(ticks, moment)
        usual = max((_night(ticks, moment + days * clock.DAY) for days in (-1, 1)), key=len)
        hours = 2 * _AROUND_A_CHANGE / HOUR
        is_hourly = len(np.unique(usual)) >= hours
        if is_hourly and len(rows) * hours in (len(usual) * hours, len(usual) * (hours - shift / HOUR)):
            verdicts.append(len(rows) != len(usual))
    return any(verdicts) if verdicts else None


def shape_moves(wall: pd.DatetimeIndex, load: np.ndarray, zone: str) -> bool | None:
    """Whether the load's daily shape moves by an hour when the zone's clocks change. `None` if that is unclear.

    People follow the local clock, so under stamps that ignore it they seem to rise an hour early all summer.
    """
    moved = stayed = compared = 0.0
    first, last = wall.min(), wall.max()
    hours = clock.ticks(wall) // (clock.TICKS_PER_DAY // 24)
    for moment, shift in clock.changes(zone, first, last)[-_MOST_SHAPE_CHANGES:]:
        midnight = (moment + 2 * HOUR).normalize()
        days = min(_SHAPE_DAYS, (midnight - first).days // 7 * 7, ((last - midnight).days - 1) // 7 * 7)
        if days < _FEWEST_SHAPE_DAYS:
            continue
        day = (midnight - pd.Timestamp(0)).days
        before = _ramps(hours, load, day - days, days)
        after = _ramps(hours, load, day + 1, days)
        if before is not None and after is not None:
            compared += 1
            stayed += np.sum((after - before) ** 2)
            moved += np.sum((after - np.roll(before, -round(shift / HOUR))) ** 2)
    # Two shapes of mere noise lie about 2 apart however they are moved, and now and then closer by chance.
    return True if moved < min(0.6 * stayed, 0.7 * compared) else False if stayed < 0.6 * moved else None


def is_lowest_by_day(wall: pd.DatetimeIndex, load: np.ndarray, zone: str) -> bool:
    """Whether the load is lowest by day as it is stamped, but in the zone's small hours if the stamps are UTC."""
    known = ~np.isnan(load)
    written, load = wall[known], load[known]
    local = written.tz_localize("UTC").tz_convert(zone)
    means = [pd.Series(load).groupby(times.hour.to_numpy()).mean() for times in (written, local)]
    if len(means[0]) < 24 or np.ptp(means[0]) < np.std(load):
        return False
    return bool(8 <= means[0].idxmin() <= 21 and 2 <= means[1].idxmin() <= 5)


def shifts_by_an_hour(wall: pd.DatetimeIndex) -> bool:
    """Whether steps of two hours or more start an hour earlier for a season, as local ones do in UTC."""
    step = _long_step(wall)
    if step is None:
        return False
    phases = np.sort(clock.ticks(wall)) % step
    moves = np.diff(phases) % step
    hour = HOUR // _TICK
    is_seasonal = 0 < np.count_nonzero(moves) <= 1 + (wall.max() - wall.min()).days / 100
    return bool(is_seasonal and len(np.unique(phases)) == 2 and np.isin(moves, [0, hour, step - hour]).all())


def are_local_steps_in_utc(wall: pd.DatetimeIndex, zone: str) -> bool:
    """Whether long steps start with the zone's days if their stamps are UTC, and do not as they are written."""
    step = _long_step(wall)
    if step is None or not (clock.ticks(wall) % step).any():
        return False
    return not (clock.ticks(clock.daily_clock(wall.tz_localize("UTC").tz_convert(zone))) % step).any()


def are_evenings(times: pd.DatetimeIndex) -> bool:
    """Whether daily rows are stamped after noon, so that as local midnights they would be of the next day."""
    return _long_step(times) == clock.TICKS_PER_DAY and bool((times.hour > 12).all())


def _long_step(times: pd.DatetimeIndex) -> int | None:
    """The step in ticks, if it is from two hours to a day. The first rows tell, which spares finer data a sort."""
    head = times[:_TELLING_ROWS]
    step = clock.usual_step(head) if head.nunique() > 2 else None
    return step // _TICK if step is not None and step >= 2 * HOUR and not clock.DAY % step else None


def are_repeated_hours(wall: pd.DatetimeIndex) -> bool:
    """Whether stamps that appear twice look like the hour that clocks repeat: at night, and once a year."""
    at_night = (wall.hour <= 4) | (wall.hour == 23)
    in_season = wall.month.isin([2, 3, 4, 9, 10, 11]) & wall.day_of_week.isin([3, 4, 5, 6])
    spans = pd.Series(wall).groupby(wall.year).agg(np.ptp)
    return bool(at_night.all() and in_season.all() and (spans <= HOUR).all())


def _is_midnight(stamp: pd.Timestamp) -> bool:
    return stamp.hour == stamp.minute == 0


def _night(ticks: np.ndarray, moment: pd.Timestamp) -> np.ndarray:
    edges = pd.DatetimeIndex([moment - _AROUND_A_CHANGE, moment + _AROUND_A_CHANGE])
    first, last = np.searchsorted(ticks, clock.ticks(edges))
    return ticks[first:last]


def _ramps(elapsed_hours: np.ndarray, load: np.ndarray, first_day: int, days: int) -> np.ndarray | None:
    """The mean change from each hour of the day to the next, at unit length."""
    rows = np.flatnonzero((elapsed_hours >= 24 * first_day) & (elapsed_hours < 24 * (first_day + days)))
    rows = rows[~np.isnan(load[rows])]
    hours = elapsed_hours[rows] % 24
    counts = np.bincount(hours, minlength=24)
    if counts.min() < days / 2:
        return None
    means = np.bincount(hours, load[rows], minlength=24) / counts
    ramps = means - np.roll(means, 1)
    return ramps / np.linalg.norm(ramps) if ramps.any() else None
