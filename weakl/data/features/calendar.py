"""Features of the local calendar, which are known for any date."""

import datetime
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.features.feature import Feature, Series
from weakl.data.layout import Layout
from weakl.errors import InputError, suggest, warn

_EPOCH = datetime.date(1970, 1, 1)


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

    def _is_holiday(self, series: Series, days: np.ndarray) -> np.ndarray:
        country, region = self._place(series.layout)
        if country is None:
            if not self.inputs:
                warn('No `country` is set, so no day counts as a public holiday. Set it, for example to "FR".')
            return np.zeros(len(days), bool)
        years = (_year(days.min()), _year(days.max()))
        return np.isin(days, _holiday_days(country, region, *years))

    def _place(self, layout: Layout) -> tuple[str | None, str | None]:
        country, region = (
            (self.country, self.region) if self.country else (layout.country, self.region or layout.region)
        )
        if country and "-" in country and not region:
            country, _, region = country.partition("-")
        return country, region


@dataclass(frozen=True)
class Holiday(_PublicCalendar):
    """1 where the day `offset` days on is a public holiday: 1 marks the eve of one, -1 the day after.

    `column` adds the days that the data flags itself. `country` and `region` default to the data's.
    """

    kind = "holiday"

    offset: int = 0
    column: str | None = None

    def __post_init__(self) -> None:
        if abs(self.offset) > 366:
            raise InputError("`offset` must lie within 366 days.")
        if self.column and self.offset > 0:
            raise InputError(
                "a flag `column` is not known for days after the forecast's, so `offset` cannot be positive."
            )

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        days = series.days + self.offset
        flagged = np.isin(days, series.days[inputs[0] > 0]) if inputs else False
        return self._is_holiday(series, days) | flagged

    def reach(self, layout: Layout) -> pd.Timedelta:
        return (1 + abs(self.offset)) * clock.DAY


@dataclass(frozen=True)
class Bridge(_PublicCalendar):
    """1 on a lone working day between a public holiday and a weekend or another holiday."""

    kind = "bridge"

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        country, region = self._place(series.layout)
        weekend = list(_calendar(country, region, []).weekend) if country else [5, 6]
        before, today, after = (
            self._is_holiday(series, days) | np.isin((days + _EPOCH.weekday()) % 7, weekend)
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
        wall, first = series.wall, _leap_year_day(self.first)
        position = (wall.day_of_year + (~wall.is_leap_year & (wall.month > 2)) - first) % 366
        return np.where(position <= (_leap_year_day(self.last) - first) % 366, position + 1, 0)


def _leap_year_day(text: str) -> int:
    try:
        return datetime.date.fromisoformat(f"2000-{text}").timetuple().tm_yday
    except ValueError:
        raise InputError(f'{text!r} is not a day of the year. Write month and day: "12-24".') from None


def _year(day: int) -> int:
    return (_EPOCH + datetime.timedelta(int(day))).year


@functools.cache
def _holiday_days(country: str, region: str | None, first_year: int, last_year: int) -> list[int]:
    return [(date - _EPOCH).days for date in _calendar(country, region, list(range(first_year, last_year + 1)))]


def _calendar(country: str, region: str | None, years: list[int]) -> Any:
    import holidays

    try:
        return holidays.country_holidays(country.upper() if len(country) <= 3 else country, region, years)
    except NotImplementedError:
        known = holidays.list_supported_countries(include_aliases=False)
        if country.upper() in known:
            raise InputError(
                f"unknown `region` {region!r} of {country}. {suggest(region, known[country.upper()])}"
            ) from None
        raise InputError(f'unknown `country` {country!r}. Give its two-letter ISO code, such as "FR".') from None
