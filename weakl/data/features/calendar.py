"""Features of the local calendar, which are known for any date."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.data import clock, feasts, public_holidays
from weakl.data.features.feature import Feature, Series
from weakl.data.holiday_calendar import MISSED, NUMBERS, SHARES, WEEK
from weakl.data.layout import Layout
from weakl.data.public_holidays import WEEKEND_PLACES, Place
from weakl.errors import InputError, listing, suggest, warn

_MOST_DAYS_AROUND_A_FEAST = 150


@dataclass(frozen=True)
class Weekday(Feature):
    """A feature: the local weekday, from 0 for Monday to 6 for Sunday. It suits a `Categorical`.

    Parameters
    ----------
    groups
        A number for each weekday, from Monday on, so that some can share a level.
    official
        Follow the country's working week: 0 is its first day, and 5 and 6 are the weekend. A weekend day that is
        officially worked counts as a working day. A sixth working day is 5, or goes with 4 if `groups` joins 5 and 6.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-01-05", periods=4)})
    >>> weakl.add_features(rows, {"x": weakl.Weekday([0, 0, 0, 0, 0, 1, 2])})["x"].tolist()
    [0.0, 1.0, 2.0, 0.0]
    >>> weakl.add_features(rows, {"x": weakl.Weekday(official=True)}, country="EG")["x"].tolist()
    [5.0, 6.0, 0.0, 1.0]
    """

    kind = "weekday"

    groups: tuple[int, ...] = (0, 1, 2, 3, 4, 5, 6)
    official: bool = False

    def __post_init__(self) -> None:
        if len(self.groups) != 7:
            raise InputError("`groups` needs seven numbers, from Monday to Sunday.")

    def calendar_parts(self, layout: Layout) -> tuple[Place | None, tuple[str, ...]]:
        place = _place(None, None, layout) if self.official else None
        return place, (WEEK,) if place else ()

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place, _ = self.calendar_parts(series.layout)
        if place is None:
            return np.array(self.groups)[series.wall.day_of_week]
        sixth = self.groups[4 if self.groups[5] == self.groups[6] else 5]
        return np.array([*self.groups, sixth])[series.calendar.week_places(place, series.days)]


@dataclass(frozen=True)
class TimeOfYear(Feature):
    """A feature: the share of the year that has passed, from 0 to 1. It suits a `Fourier` with `period=1`.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-07-02", periods=2)})
    >>> weakl.add_features(rows, {"x": weakl.TimeOfYear()})["x"].round(2).tolist()
    [0.5, 0.5]
    """

    kind = "time_of_year"

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        wall = series.wall
        return (wall.day_of_year - 1 + clock.ticks(wall) / clock.TICKS_PER_DAY % 1) / (365 + wall.is_leap_year)


@dataclass(frozen=True)
class _PublicCalendar(Feature):
    country: str | None = None
    region: str | None = None

    def calendar_parts(self, layout: Layout) -> tuple[Place | None, tuple[str, ...]]:
        place = _place(self.country, self.region, layout)
        return place, self._parts if place else ()

    @property
    def _parts(self) -> tuple[str, ...]:
        return (NUMBERS,)

    def _place_or_warning(self, layout: Layout) -> Place | None:
        place = _place(self.country, self.region, layout)
        if place is None and not self.inputs:
            warn('No `country` is set, so no day counts as a public holiday. Set it, for example to "FR".')
        return place


@dataclass(frozen=True)
class Holiday(_PublicCalendar):
    """A feature: 1 on a public holiday, and otherwise 0.

    Parameters
    ----------
    country, region
        The calendar, such as "DE" and "BY". By default it is the one given to `add_features`.
    offset
        The day to look at, counted from the row's: 1 marks the eve, and -1 the day after.
    column
        A column with which the data flags holidays itself. Its days are added.
    share
        Without a region, give a day that only some regions keep their share of all regions.
    whole_step
        For weekly or monthly rows, sum over all the row's days.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-07-13", periods=3)})
    >>> weakl.add_features(rows, {"x": weakl.Holiday("FR")})["x"].tolist()
    [0.0, 1.0, 0.0]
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

    @property
    def needed_inputs(self) -> tuple[str, ...]:
        """A missing flag only marks no holiday."""
        return ()

    @property
    def _parts(self) -> tuple[str, ...]:
        return (SHARES,) if self.share else (NUMBERS, MISSED)

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place = self._place_or_warning(series.layout)
        days = series.days + self.offset
        flagged = np.isin(days, series.days[inputs[0] > 0]) if inputs else np.zeros(len(days))
        if place is None:
            return flagged.astype(float)
        if not self.share and (missed := series.calendar.missed_without_region(place)):
            warn(f"No `region` of {place.country} is set, so these holidays are missed: {listing(missed, 5)}. Set it.")
        kept = series.calendar.shares if self.share else series.calendar.flags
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
    """A feature: 0 on ordinary days, and a number of its own for each public holiday. It suits a `Categorical`.

    The number follows from the English name alone. A day that is observed in a holiday's place has another.

    Parameters
    ----------
    country, region
        The calendar, such as "DE" and "BY". By default it is the one given to `add_features`.
    offset
        The day to look at, counted from the row's: 1 marks the eve, and -1 the day after.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-12-20", "2025-01-05")})
    >>> weakl.add_features(rows, {"x": weakl.HolidayName("FR")})["x"].nunique()
    3
    """

    kind = "holiday_name"

    offset: int = 0

    def __post_init__(self) -> None:
        _check_offset(self.offset)

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place = self._place_or_warning(series.layout)
        return series.calendar.numbers(place, series.days + self.offset) if place else np.zeros(len(series.days))


@dataclass(frozen=True)
class Feast(Feature):
    """A feature: 1, 2, 3… on the days around a moving feast, and 0 outside. It suits a `Categorical`.

    Parameters
    ----------
    feast
        Its name, such as "easter". An unknown one is refused, with the choices.
    before, after
        How many days to count on each side. The feast's own day is `before` + 1.
    country, region
        Whose calendar decides, where the day differs. By default it is the one given to `add_features`.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-03-29", periods=5)})
    >>> weakl.add_features(rows, {"x": weakl.Feast("easter", before=1, after=1)})["x"].tolist()
    [0.0, 1.0, 2.0, 3.0, 0.0]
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

    def calendar_parts(self, layout: Layout) -> tuple[Place | None, tuple[str, ...]]:
        """Easter is computed, so it needs none."""
        return _place(self.country, self.region, layout), (self.feast,) if self.feast in feasts.FOUND_BY_NAME else ()

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place = _place(self.country, self.region, series.layout)
        values = np.zeros(len(series.days))
        for year in public_holidays.years_of(np.concatenate([series.days - self.after, series.days + self.before])):
            for day in series.calendar.feast_days(self.feast, place, year):
                position = series.days - (day - self.before)
                around = (position >= 0) & (position <= self.before + self.after)
                values[around] = position[around] + 1
        return values


@dataclass(frozen=True)
class SpecialDays(Feature):
    """A feature: 1 on the days that you list, and otherwise 0.

    Parameters
    ----------
    days
        Each is a date ("2024-07-26"), a day of every year ("12-24"), or a [first, last] pair of either.
    offset
        The day to look at, counted from the row's: 1 marks the eve, and -1 the day after.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-12-23", periods=3)})
    >>> weakl.add_features(rows, {"x": weakl.SpecialDays(["12-24"])})["x"].tolist()
    [0.0, 1.0, 0.0]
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
    """A feature: 1 on a lone working day between a public holiday and a weekend or another holiday.

    Parameters
    ----------
    country, region
        The calendar, such as "DE" and "BY". By default it is the one given to `add_features`.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-08-15", periods=3)})
    >>> weakl.add_features(rows, {"x": weakl.Bridge("FR")})["x"].tolist()
    [0.0, 1.0, 0.0]
    """

    kind = "bridge"

    @property
    def _parts(self) -> tuple[str, ...]:
        return NUMBERS, WEEK

    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray:
        place = self._place_or_warning(series.layout)
        if place is None:
            return np.zeros(len(series.days))
        before, today, after = (
            (series.calendar.flags(place, days) > 0) | np.isin(series.calendar.week_places(place, days), WEEKEND_PLACES)
            for days in (series.days - 1, series.days, series.days + 1)
        )
        return before & ~today & after


@dataclass(frozen=True)
class YearlySpan(Feature):
    """A feature: 1, 2, 3… on some days of every year, and 0 outside. It suits a `Categorical`.

    Parameters
    ----------
    first, last
        Month and day, such as "12-24". The span may cross New Year.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> rows = pd.DataFrame({"time": pd.date_range("2024-12-30", periods=4)})
    >>> weakl.add_features(rows, {"x": weakl.YearlySpan("12-31", "01-01")})["x"].tolist()
    [0.0, 1.0, 2.0, 0.0]
    """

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
