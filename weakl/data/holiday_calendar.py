"""The holidays that a model holds, so that another release of the `holidays` package does not change it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from weakl.data import clock, feasts, public_holidays
from weakl.data.public_holidays import Place, years_of

NUMBERS, SHARES, MISSED, WEEK = "numbers", "shares", "missed", "week"
"""The parts of a place's calendar that a feature may read, beside the feasts that are found by name."""
YEARS_AHEAD = 15
DAYS_BEFORE = 367
"""A feature's `offset` reaches 366 days back, and the local date may be a day behind."""


@dataclass(frozen=True)
class DayTable:
    """A value for some days from `first_year` to `last_year`. Every other day of those years has 0.

    `gaps` are the days from each to the next, the first counted from 1970, and each value is one of `numerators` over
    the `denominator`. Both are whole numbers in one text, which JSON reads far quicker than a list.
    """

    first_year: int
    last_year: int
    gaps: str
    numerators: str
    denominator: int = 1

    @staticmethod
    def of(years: range, by_day: Mapping[int, int], denominator: int = 1) -> DayTable:
        days = sorted(by_day)
        gaps, numerators = np.diff(days, prepend=0).tolist(), [by_day[day] for day in days]
        return DayTable(years[0], years[-1], " ".join(map(str, gaps)), " ".join(map(str, numerators)), denominator)

    def values(self, days: np.ndarray, otherwise: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Each day's value. `otherwise` gives those of the days in other years."""
        start, end = _new_year(self.first_year), _new_year(self.last_year + 1)
        values, is_held = np.zeros(len(days)), (days >= start) & (days < end)
        by_day = np.zeros(end - start)
        by_day[self._days - start] = self._values
        values[is_held] = by_day[days[is_held] - start]
        if not is_held.all():
            values[~is_held] = otherwise(days[~is_held])
        return values

    def days_in(self, year: int) -> list[int] | None:
        """The days of a year that have a value, or None if the table lacks that year."""
        if not self.first_year <= year <= self.last_year:
            return None
        return self._days[(self._days >= _new_year(year)) & (self._days < _new_year(year + 1))].tolist()

    @functools.cached_property
    def _days(self) -> np.ndarray:
        return np.fromstring(self.gaps, np.int64, sep=" ").cumsum()

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return np.fromstring(self.numerators, np.int64, sep=" ") / self.denominator


@dataclass(frozen=True)
class PlaceCalendar:
    """What is held of one place: its `tables` by name, and None for whatever is not held.

    `weekend` counts from 0 for Monday. `ends` is the last year for which the package knew its holidays.
    `missed` names the holidays that most of its regions keep, but not the country as a whole.
    """

    weekend: list[int] | None = None
    ends: int | None = None
    missed: list[str] | None = None
    tables: Mapping[str, DayTable] = field(default_factory=dict)


@dataclass(frozen=True)
class HolidayCalendar:
    """Holidays and feasts by place. For any place, part or year that it does not hold, the installed package answers.

    Days count from 1970. The place None has the feasts of features without a country.
    """

    places: Mapping[Place | None, PlaceCalendar] = field(default_factory=dict)

    def numbers(self, place: Place, days: np.ndarray) -> np.ndarray:
        """The number of each day's holiday, or 0."""
        return self._values(place, NUMBERS, days, public_holidays.numbers)

    def flags(self, place: Place, days: np.ndarray) -> np.ndarray:
        """1 on a holiday, else 0."""
        return (self.numbers(place, days) > 0).astype(float)

    def shares(self, place: Place, days: np.ndarray) -> np.ndarray:
        """The share of the country's regions that keep each day."""
        return self._values(place, SHARES, days, public_holidays.shares)

    def weekend(self, place: Place) -> list[int]:
        weekend = self._held(place).weekend
        return public_holidays.weekend(place) if weekend is None else weekend

    def week_places(self, place: Place, days: np.ndarray) -> np.ndarray:
        """Each day's place in the working week, from 0 for its first day. The weekend has `WEEKEND_PLACES`."""
        moved = self._values(place, WEEK, days, public_holidays.moved_places).astype(int)
        return np.where(moved > 0, moved - 1, public_holidays.usual_places(self.weekend(place), days))

    def holds_week(self, place: Place) -> bool:
        return WEEK in self._held(place).tables

    def are_unknown(self, days: np.ndarray) -> np.ndarray:
        """Which days lie beyond the holidays that are held, in a year for which the installed package has none."""
        unknown = np.zeros(len(days), bool)
        for place, held in self.places.items():
            if held.ends is None or not (days >= _new_year(held.ends + 1)).any():
                continue
            # A year of the fit is held even if it was unknown, and then stays without holidays.
            last_held = max(table.last_year for table in held.tables.values())
            is_answered = (days >= _new_year(last_held + 1)) & (days < _new_year(_last_year(place, held.tables) + 1))
            unknown |= (days >= _new_year(held.ends + 1)) & ~is_answered
        return unknown

    def missed_without_region(self, place: Place) -> list[str]:
        missed = self._held(place).missed
        return public_holidays.missed_without_region(place) if missed is None else missed

    def feast_days(self, feast: str, place: Place | None, year: int) -> list[int]:
        table = self._held(place).tables.get(feast)
        days = table.days_in(year) if table else None
        return feasts.feast_days(feast, place, year) if days is None else days

    def holding(self, place: Place | None, parts: Collection[str], first_tick: int, last_tick: int) -> HolidayCalendar:
        """With some more parts of a place, as the installed package has them, for rows between two ticks."""
        if not parts:
            return self
        first_day, last_day = first_tick // clock.TICKS_PER_DAY, last_tick // clock.TICKS_PER_DAY
        years, held = years_of(np.array([first_day - DAYS_BEFORE, last_day + 1])), self._held(place)
        held = dataclasses.replace(
            held, weekend=self.weekend(place) if place else None, ends=_last_year(place, {*parts, *held.tables})
        )
        if place and MISSED in parts:
            held = dataclasses.replace(held, missed=self.missed_without_region(place))
        new = {name: _installed_table(place, name, years) for name in parts if name not in (MISSED, *held.tables)}
        return HolidayCalendar({**self.places, place: dataclasses.replace(held, tables={**held.tables, **new})})

    def to_stored(self) -> list[dict[str, Any]]:
        return [
            {"place": place and [place.country, place.region], **dataclasses.asdict(held)}
            for place, held in self.places.items()
        ]

    @staticmethod
    def from_stored(stored: Sequence[Mapping[str, Any]]) -> HolidayCalendar:
        places = {}
        for entry in stored:
            place = Place(*entry["place"]) if entry["place"] else None
            tables = {name: DayTable(**table) for name, table in entry["tables"].items()}
            places[place] = PlaceCalendar(entry["weekend"], entry["ends"], entry["missed"], tables)
        return HolidayCalendar(places)

    def _held(self, place: Place | None) -> PlaceCalendar:
        return self.places.get(place) or PlaceCalendar()

    def _values(
        self, place: Place, name: str, days: np.ndarray, installed: Callable[[Place, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        table = self._held(place).tables.get(name)
        return table.values(days, functools.partial(installed, place)) if table else installed(place, days)


INSTALLED = HolidayCalendar()
"""It holds nothing, so every answer is the installed package's."""


def _last_year(place: Place | None, parts: Collection[str]) -> int:
    """The last year for which the installed package knows all these parts."""
    return min(
        public_holidays.last_year(place) if place and name not in feasts.FEASTS else feasts.last_feast_year(name, place)
        for name in parts
    )


def _installed_table(place: Place | None, name: str, fitted: range) -> DayTable:
    """For the `fitted` years, and some after them."""
    years = _with_years_ahead(fitted, _last_year(place, [name]))
    if name in feasts.FEASTS:
        return DayTable.of(years, _marked(feasts.feast_days(name, place, year) for year in years))
    assert place
    if name == WEEK:
        return DayTable.of(years, public_holidays.moved_by_day(place, years))
    if name == SHARES:
        return DayTable.of(years, *public_holidays.regions_keeping(place, years))
    return DayTable.of(years, public_holidays.numbers_by_day(place, years))


def _with_years_ahead(fitted: range, last_known: int) -> range:
    # A year that the package does not know yet would be held as one without holidays. A later release may know it.
    last = min(fitted[-1] + YEARS_AHEAD, last_known)
    return range(fitted[0], max(fitted[-1], last) + 1)


def _marked(days_by_year: Iterable[list[int]]) -> dict[int, int]:
    return {day: 1 for days in days_by_year for day in days}


def _new_year(year: int) -> int:
    return int(np.datetime64(year - 1970, "Y").astype("datetime64[D]").astype(int))
