"""Counters that start again from zero, such as today's energy: when they do so, and how their readings show it."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.errors import InputError

_MINUTES_A_DAY = 24 * 60
_TICKS_A_MINUTE = clock.TICKS_PER_DAY // _MINUTES_A_DAY
DEEP_FALL = 0.8
"""A restart leaves less than this share of the reading before it."""
SURE_RISES = 5
"""No load rises so many times between its falls, day after day, and starts from about one such rise."""
_MOST = 0.75
"""Glitches fall too, so this share of the falls must agree."""


@dataclass(frozen=True)
class Restarts:
    """A counter starts again at a `minute` of the day, on the local clock or on UTC's.

    A "daily" one does so every day. Of any other `period`, a fall at that minute tells the day.
    """

    period: str
    minute: int = 0
    is_utc: bool = False

    @staticmethod
    def parse(text: str) -> Restarts:
        match = re.fullmatch(r"(daily|weekly|monthly|yearly)(?: ([01]?\d|2[0-3]):([0-5]\d))?( UTC)?", text)
        if not match:
            raise InputError(
                f'{text!r} does not say when a counter starts again. Write "daily", "weekly", "monthly" or "yearly", '
                'with the time unless it is local midnight: "daily 06:00", "monthly 00:00 UTC".'
            )
        return Restarts(match[1], 60 * int(match[2] or 0) + int(match[3] or 0), bool(match[4]))

    def __str__(self) -> str:
        time = f" {self.minute // 60:02}:{self.minute % 60:02}" if self.minute or self.is_utc else ""
        return f"{self.period}{time}{' UTC' if self.is_utc else ''}"

    @property
    def is_daily(self) -> bool:
        return self.period == "daily"

    def may_start(self, times: pd.DatetimeIndex) -> np.ndarray:
        """Which steps start at its time of day."""
        return _minutes(times, self.is_utc) == self.minute


@dataclass(frozen=True)
class Counter:
    """What some readings show of a counter.

    `rises_a_fall` counts the rises between two restarts. It is 0 unless the readings all but never fall otherwise.
    If it `is_a_step_early`, the stamps are those of the steps' starts, and were taken for their ends.
    """

    restarts: Restarts
    rises_a_fall: float
    is_a_step_early: bool


def counter_in(times: pd.DatetimeIndex, readings: np.ndarray) -> Counter | None:
    """The counter whose restarts explain the falls, if one does. Each reading ends the step that starts at its time."""
    times, readings = times[~np.isnan(readings)], readings[~np.isnan(readings)]
    if len(times) < 3 or not times.is_unique:
        return None
    step = clock.usual_step(times)
    # A long step may be an hour longer at a clock change.
    follows = np.append(False, np.diff(clock.ticks(times)) <= 1.5 * (step // pd.Timedelta(1, "us")))
    before = np.where(follows, np.roll(readings, 1), np.nan)
    changes = readings - before
    rises, falls = changes[changes > 0], np.flatnonzero((readings < DEEP_FALL * before) & (readings >= 0))
    if step > clock.DAY or not len(rises) or not len(falls):
        return None
    restarts = _usual_time(times[falls])
    is_on_time = restarts.may_start(times)
    own = falls[is_on_time[falls]]
    following = readings[np.minimum(own + 1, len(readings) - 1)]
    is_glitch = (following >= before[own]).all()
    if len(own) < _MOST * len(falls) or is_glitch or np.median(readings[own]) > 3 * np.quantile(rises, 0.99):
        return None
    is_daily = step < clock.DAY and len(own) >= max(2, 0.6 * (is_on_time & (before > 0)).sum())
    period = "daily" if is_daily else _longer_period(times[own], step, before[own])
    if period is None:
        return None
    is_clean = (changes < 0).sum() <= 1.02 * len(own) + 0.002 * len(rises) and len(np.unique(rises.round(9))) > 5
    rises_a_fall = is_clean * len(rises) / len(own)
    first, neighbours = np.median(readings[own]), min(np.median(changes[own - 1]), np.median(following - readings[own]))
    if first < 0.05 * neighbours:  # It was read just after its restart, so the step before that is lost.
        at_end = _usual_time(times[np.minimum(own + 1, len(times) - 1)])
        return Counter(Restarts(period, at_end.minute, at_end.is_utc), rises_a_fall, False)
    is_early = first > 0 and _are_a_step_early(times[own], step, period)
    return Counter(Restarts(period, restarts.minute, restarts.is_utc), rises_a_fall, bool(is_early))


def refuse_counter(target: str, times: pd.DatetimeIndex, values: np.ndarray) -> None:
    """For a job that does not say whether its target is `cumulative`."""
    changes = np.diff(values)
    counter = counter_in(times, values) if (SURE_RISES - 1) * (changes < 0).sum() < (changes > 0).sum() else None
    if counter and counter.rises_a_fall >= SURE_RISES:
        raise InputError(
            f"`{target}` only ever rises, and starts again from zero {counter.restarts.period}. If it is a counter, "
            "set cumulative = true under [data]. If it is the load, set cumulative = false."
        )


def _minutes(times: pd.DatetimeIndex, is_utc: bool) -> np.ndarray:
    return clock.ticks(times if is_utc else clock.daily_clock(times)) // _TICKS_A_MINUTE % _MINUTES_A_DAY


def _usual_time(times: pd.DatetimeIndex) -> Restarts:
    """The commonest time of day. Between two clock changes both clocks fit: then that on which it is midnight."""
    choices = []
    for is_utc in (False, True):
        counts = np.bincount(_minutes(times, is_utc))
        choices.append(
            (counts.max(), counts.argmax() == 0, not is_utc, Restarts("daily", int(counts.argmax()), is_utc))
        )
    return max(choices, key=lambda choice: choice[:3])[3]


def _longer_period(starts: pd.DatetimeIndex, step: pd.Timedelta, before: np.ndarray) -> str | None:
    """None if the falls keep to no calendar, or may be a register's rollovers."""
    if len(starts) < 4 and (before >= 0.9 * 10 ** np.ceil(np.log10(before))).all():
        return None
    wall = clock.wall_clock(starts)
    later = wall + 2 * step
    if ((wall.day == 1) | (later.month != wall.month)).all():
        return "yearly" if (later.month == 1).all() else "monthly"
    if len(wall) > 2 and wall.day_of_week.nunique() == 1:
        return "weekly"
    # The days of billing may vary. Their time of day then tells, if the rows have one.
    return "monthly" if len(wall) > 2 and (wall.day.nunique() == 1 or step <= clock.DAY / 12) else None


def _are_a_step_early(starts: pd.DatetimeIndex, step: pd.Timedelta, period: str) -> bool:
    """Whether the first step of each period seems to be the last of the period before."""
    ends = clock.wall_clock(starts) + step
    if step < clock.DAY:
        return bool((ends == ends.normalize()).mean() >= _MOST)
    return bool((ends.day_of_week == 0).all() if period == "weekly" else (ends.day == 1).all())
