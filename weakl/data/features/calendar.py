"""Features of the local calendar, which are known for any date."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock, feasts, public_holidays
from weakl.data.features.feature import Feature, Series
from weakl.data.layout import Layout
from weakl.data.public_holidays import EPOCH, Place
from weakl.errors import InputError, suggest, warn

_MOST_DAYS_AROUND_A_FEAST = 150


@dataclass(frozen=True)
class Weekday(Feature):
    """0 for Monday to 6 for Sunday. `groups` gives each weekday another number, to let some share a level."""

    kind = "weekday"

    groups: tuple[int, ...] = (0, 1, 2, 3, 4, 5, 6)

    def __post_init__(self) -> None:
        if len(self.groups) != 7:
            raise InputError("`groups` needs seven numbers, from Monday to Sunday.")

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        return np.array(self.groups)[series.wall.day_of_week]


@dataclass(frozen=True)
class TimeOfYear(Feature):
    """The share of the year that has passed, from 0 to 1."""

    kind = "time_of_year"

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        wall = series.wall
        return (wall.day_of_year - 1 + clock.ticks(wall) / clock.TICKS_PER_DAY % 1) / (365 + wall.is_leap_year)


@dataclass(frozen=True)
class _PublicCalendar(Feature):
    country: str | None = None
    region: str | None = None

    def _place_or_warning(self, layout: Layout) -> Place | None:
        place = _place(self.country, self.region, layout)
        if place is None and not self.inputs:
            warn('No `country` is set, so no day counts as a public holiday. Set it, for example to "FR".')
        return place


@dataclass(frozen=True)
class Holiday(_PublicCalendar):
    """1 where the day `offset` days on is a public holiday: 1 marks the eve of one, -1 the day after.

    `column` adds the days that the data flags itself. `country` and `region` default to the data's. With `share` and
    no region, a day that only some regions keep is their share of all regions. With `whole_step`, a weekly or monthly
    row is the sum over its days.
    """

    kind = "holiday"

    offset: int = 0
    column: str | None = None
    share: bool = False
    whole_step: bool = False

    def __post_init__(self) -> None:
        _check_offset(self.offset)
        if self.column and self.offset > 0:
            raise InputError(
                "a flag `column` is not known for days after the forecast's, so `offset` cannot be positive."
            )

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place = self._place_or_warning(series.layout)
        days = series.days + self.offset
        flagged = np.isin(days, series.days[inputs[0] > 0]) if inputs else np.zeros(len(days))
        if place is None:
            return flagged.astype(float)
        kept = public_holidays.shares if self.share else public_holidays.flags
        values = kept(place, days)
        lengths = _days_in_row(series)
        if self.whole_step:
            for later in range(1, lengths.max(initial=1)):
                values = values + kept(place, days + later) * (later < lengths)
        elif lengths.max(initial=1) > 1:
            warn("Rows span several days, and a holiday counts only on a row's first. Set `whole_step` to count all.")
        return np.maximum(values, flagged)

    def reach(self, layout: Layout) -> pd.Timedelta:
        return (1 + abs(self.offset)) * clock.DAY


@dataclass(frozen=True)
class HolidayName(_PublicCalendar):
    """0 on ordinary days, else a number for the public holiday that lies `offset` days on. It suits a `Categorical`.

    The number follows from the English name alone. A day that is observed in a holiday's place has another.
    """

    kind = "holiday_name"

    offset: int = 0

    def __post_init__(self) -> None:
        _check_offset(self.offset)

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place = self._place_or_warning(series.layout)
        return public_holidays.numbers(place, series.days + self.offset) if place else np.zeros(len(series.days))


@dataclass(frozen=True)
class Feast(Feature):
    """1, 2, 3… from `before` days ahead of a moving feast to `after` days past it, and 0 outside.

    The feast's own day is `before` + 1. Where countries keep it on different days, the country's calendar decides.
    """

    kind = "feast"

    feast: str
    before: int = 0
    after: int = 0
    country: str | None = None
    region: str | None = None

    def __post_init__(self) -> None:
        if self.feast not in feasts.FEASTS:
            raise InputError(f"unknown `feast` {self.feast!r}. {suggest(self.feast, feasts.FEASTS)}")
        if not all(0 <= days <= _MOST_DAYS_AROUND_A_FEAST for days in (self.before, self.after)):
            raise InputError(f"`before` and `after` must be from 0 to {_MOST_DAYS_AROUND_A_FEAST} days.")

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place = _place(self.country, self.region, series.layout)
        values = np.zeros(len(series.days))
        for year in public_holidays.years_of(np.concatenate([series.days - self.after, series.days + self.before])):
            for day in feasts.feast_days(self.feast, place, year):
                position = series.days - (day - self.before)
                around = (position >= 0) & (position <= self.before + self.after)
                values[around] = position[around] + 1
        return values


@dataclass(frozen=True)
class SpecialDays(Feature):
    """1 where the day `offset` days on is one of `days`.

    Each entry is a date ("2024-07-26"), a day of every year ("12-24"), or a [first, last] pair of either.
    """

    kind = "special_days"

    days: tuple[Any, ...]
    offset: int = 0

    def __post_init__(self) -> None:
        _check_offset(self.offset)
        if isinstance(self.days, str | datetime.date):
            raise InputError(f'`days` must be a list, such as ["{self.days}"].')
        object.__setattr__(self, "days", tuple(map(_checked_special_day, self.days)))

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        days, rows = np.unique(series.days + self.offset, return_inverse=True)
        dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
        special = np.zeros(len(days), bool)
        for entry in self.days:
            first, last = (entry, entry) if isinstance(entry, str) else entry
            if _is_yearly(first):
                special |= _position_in_span(dates, first, last) > 0
            else:
                special |= (dates >= first) & (dates <= last)
        return special[rows].astype(float)


@dataclass(frozen=True)
class Bridge(_PublicCalendar):
    """1 on a lone working day between a public holiday and a weekend or another holiday."""

    kind = "bridge"

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place = self._place_or_warning(series.layout)
        if place is None:
            return np.zeros(len(series.days))
        before, today, after = (
            (public_holidays.flags(place, days) > 0)
            | np.isin((days + EPOCH.weekday()) % 7, public_holidays.weekend(place))
            for days in (series.days - 1, series.days, series.days + 1)
        )
        return before & ~today & after


@dataclass(frozen=True)
class YearlySpan(Feature):
    """1, 2, 3… on the days from `first` to `last` ("MM-DD") of every year, and 0 outside. It may cross New Year."""

    kind = "yearly_span"

    first: str
    last: str

    def __post_init__(self) -> None:
        _leap_year_day(self.first), _leap_year_day(self.last)

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        return _position_in_span(series.wall, self.first, self.last)


def _position_in_span(wall: pd.DatetimeIndex, first: str, last: str) -> np.ndarray:
    start = _leap_year_day(first)
    position = (wall.day_of_year + (~wall.is_leap_year & (wall.month > 2)) - start) % 366
    return np.where(position <= (_leap_year_day(last) - start) % 366, position + 1, 0)


def _leap_year_day(text: str) -> int:
    try:
        return datetime.date.fromisoformat(f"2000-{text}").timetuple().tm_yday
    except ValueError:
        raise InputError(f'{text!r} is not a day of the year. Write month and day: "12-24".') from None


def _check_offset(offset: int) -> None:
    if abs(offset) > 366:
        raise InputError("`offset` must lie within 366 days.")


def _days_in_row(series: Series) -> np.ndarray:
    days = round(clock.duration_days(series.layout.step or "1d"))
    if 28 <= days <= 31 and (series.wall.day == 1).all():
        return series.wall.days_in_month.to_numpy()
    return np.full(len(series.days), max(days, 1))


def _is_yearly(day: str) -> bool:
    return len(day) == len("MM-DD")


def _checked_special_day(entry: Any) -> str | tuple[str, str]:
    """The entry as text, which a model file can hold."""
    if not isinstance(entry, list | tuple):
        return _checked_day(entry)
    if len(entry) != 2:
        raise InputError(f"{list(entry)} in `days` is no span. Write its first and its last day.")
    first, last = map(_checked_day, entry)
    if _is_yearly(first) != _is_yearly(last) or (not _is_yearly(first) and first > last):
        raise InputError(f"{first} to {last} in `days` is no span. Give both a year or neither, and the first first.")
    return first, last


def _checked_day(day: Any) -> str:
    text = f"{day:%Y-%m-%d}" if isinstance(day, datetime.date) else str(day)
    try:
        date = datetime.date.fromisoformat(f"2000-{text}" if _is_yearly(text) else text)
    except ValueError:
        raise InputError(f'{text!r} in `days` is not a day. Write "2024-07-26", or "12-24" for every year.') from None
    return f"{date:%m-%d}" if _is_yearly(text) else date.isoformat()


def _place(country: str | None, region: str | None, layout: Layout) -> Place | None:
    """A feature's own country and region, or else the data's."""
    if country:
        return Place.of(country, region)
    return Place.of(layout.country, region or layout.region) if layout.country else None
