"""Public holidays from the `holidays` package, cached by year. Days count from 1970."""

import datetime
import functools
import re
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.errors import InputError, suggest

EPOCH = datetime.date(1970, 1, 1)
_RESPELT = {"labour": "labor", "whit": "pentecost", "saint": "st", "day": "", "the": "", "estimated": ""}
"""Words that releases of the package have changed, so that a name's number outlives them."""


@dataclass(frozen=True)
class Place:
    country: str
    region: str | None = None

    @staticmethod
    def of(country: str, region: str | None) -> "Place":
        if "-" in country and not region:
            country, _, region = country.partition("-")
        return Place(country.upper() if len(country) <= 3 else country, region)


def flags(place: Place, days: np.ndarray) -> np.ndarray:
    """1 on a holiday, else 0."""
    return (numbers(place, days) > 0).astype(float)


def numbers(place: Place, days: np.ndarray) -> np.ndarray:
    """The number of each day's holiday, or 0."""
    return _looked_up(_numbers_in, place, days)


def shares(place: Place, days: np.ndarray) -> np.ndarray:
    """The share of the country's regions that keep each day. A national holiday, or a stated region's, is 1."""
    return _looked_up(_shares_in, place, days)


@functools.cache
def weekend(place: Place) -> list[int]:
    return list(_calendar(place, []).weekend)


@functools.cache
def regions(place: Place) -> list[Place]:
    """The country's regions, unless the place is one."""
    return [] if place.region else [Place(place.country, region) for region in _calendar(place, []).subdivisions]


@functools.cache
def names_in(place: Place, year: int) -> dict[int, list[str]]:
    """The English names of each holiday."""
    calendar = _calendar(place, [year])
    return {(date - EPOCH).days: calendar.get_list(date) for date in sorted(calendar) if date.year == year}


def name_number(name: str) -> int:
    """A number from 1 that depends on the name alone."""
    undated = re.sub(r"\(substituted from.*\)|['’]", "", name.casefold())
    plain = "".join(_RESPELT.get(word, word) for word in re.findall(r"\w+", undated))
    return 1 + zlib.crc32(plain.encode()) % 999_999


def years_of(days: np.ndarray) -> range:
    if not len(days):
        return range(0)
    first, last = ((EPOCH + datetime.timedelta(int(day))).year for day in (days.min(), days.max()))
    return range(first, last + 1)


def _looked_up(in_year: Callable[[Place, int], Mapping[int, float]], place: Place, days: np.ndarray) -> np.ndarray:
    if not len(days):
        return np.zeros(0)
    first = int(days.min())
    by_day = np.zeros(int(days.max()) - first + 1)
    for year in years_of(days):
        for day, value in in_year(place, year).items():
            if 0 <= day - first < len(by_day):
                by_day[day - first] = value
    return by_day[days - first]


@functools.cache
def _numbers_in(place: Place, year: int) -> dict[int, int]:
    # Where two holidays share a day, one that is there by right goes before one that was moved there.
    return {
        day: name_number(min(names, key=lambda name: ("observed" in name, name)))
        for day, names in names_in(place, year).items()
    }


@functools.cache
def _shares_in(place: Place, year: int) -> dict[int, float]:
    kept = Counter(day for region in regions(place) for day in names_in(region, year))
    regional = {day: count / len(regions(place)) for day, count in kept.items()}
    return regional | dict.fromkeys(names_in(place, year), 1.0)


def _calendar(place: Place, years: list[int]) -> Any:
    import holidays

    try:
        # Without a language, the names would follow the machine's locale.
        return holidays.country_holidays(place.country, place.region, years, language="en_US")
    except NotImplementedError:
        known = holidays.list_supported_countries(include_aliases=False)
        if place.country in known:
            advice = suggest(place.region, known[place.country])
            raise InputError(f"unknown `region` {place.region!r} of {place.country}. {advice}") from None
        raise InputError(f'unknown `country` {place.country!r}. Give its two-letter ISO code, such as "FR".') from None
