"""Public holidays from the installed `holidays` package, cached by year. Days count from 1970."""

import datetime
import functools
import re
import zlib
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.errors import InputError, suggest

EPOCH = datetime.date(1970, 1, 1)
_RESPELT = {"labour": "labor", "whit": "pentecost", "saint": "st", "day": "", "the": "", "estimated": ""}
"""Words that releases of the package have changed, so that a name's number outlives them."""
WEEKEND_PLACES, SIXTH_WORKING_DAY = (5, 6), 7
"""A day's place in the week counts from 0 for the first working day. A weekend of one day has the place 6."""
_SAMPLE_YEAR = 2024
_LAST_WHOLE_YEARS = {"IN": 2035}
"""After these the package has only some of the holidays, and says so by a warning alone."""
_REGIONS_BY_ZONE = {
    "Australia/Sydney": "AU-NSW",
    "Australia/Broken_Hill": "AU-NSW",
    "Australia/Canberra": "AU-ACT",
    "Australia/Melbourne": "AU-VIC",
    "Australia/Brisbane": "AU-QLD",
    "Australia/Adelaide": "AU-SA",
    "Australia/Perth": "AU-WA",
    "Australia/Hobart": "AU-TAS",
    "Australia/Darwin": "AU-NT",
    "America/Vancouver": "CA-BC",
    "America/Edmonton": "CA-AB",
    "America/Regina": "CA-SK",
    "America/Winnipeg": "CA-MB",
    "America/Montreal": "CA-QC",
    "America/Moncton": "CA-NB",
    "America/St_Johns": "CA-NL",
    "America/Whitehorse": "CA-YT",
    "America/Iqaluit": "CA-NU",
    "America/Anchorage": "US-AK",
    "America/Phoenix": "US-AZ",
    "America/Puerto_Rico": "US-PR",
    "Pacific/Honolulu": "US-HI",
    "Europe/Belfast": "GB-NIR",
    "Atlantic/Canary": "ES-CN",
    "Atlantic/Azores": "PT-20",
    "Atlantic/Madeira": "PT-30",
    "Pacific/Chatham": "NZ-CIT",
}


@dataclass(frozen=True)
class Place:
    country: str
    region: str | None = None

    @staticmethod
    def of(country: str, region: str | None) -> "Place":
        if "-" in country and not region:
            country, _, region = country.partition("-")
        return Place(country.upper() if len(country) <= 3 else country, region)


def numbers(place: Place, days: np.ndarray) -> np.ndarray:
    """The number of each day's holiday, or 0."""
    return _looked_up(numbers_by_day(place, years_of(days)), days)


def shares(place: Place, days: np.ndarray) -> np.ndarray:
    """The share of the country's regions that keep each day. A national holiday, or a stated region's, is 1."""
    counts, total = regions_keeping(place, years_of(days))
    return _looked_up(counts, days) / total


def numbers_by_day(place: Place, years: range) -> dict[int, int]:
    """The number of each holiday of some years."""
    return {day: number for year in years for day, number in _numbers_in(place, year).items()}


def regions_keeping(place: Place, years: range) -> tuple[dict[int, int], int]:
    """How many regions keep each holiday of some years, and how many there are. A place without any counts as one."""
    by_year, total = _counts_by_year(place), max(1, len(regions(place)))
    if missing := [year for year in years if year not in by_year]:
        # Asking a region for all years at once takes a third of the time.
        kept = Counter(date for region in regions(place) for date in _calendar(region, missing))
        for year in missing:
            regional = {(date - EPOCH).days: count for date, count in kept.items() if date.year == year}
            by_year[year] = regional | dict.fromkeys(names_in(place, year), total)
    return {day: count for year in years for day, count in by_year[year].items()}, total


@functools.cache
def last_year(place: Place) -> int:
    """The last year for which the package knows the holidays."""
    calendar = _calendar(place, [])
    country = getattr(calendar, "country", "")  # The calendar of a market, such as "ECB", has none.
    return min(calendar.end_year, _LAST_WHOLE_YEARS.get(country, calendar.end_year))


@functools.cache
def weekend(place: Place) -> list[int]:
    return sorted(_calendar(place, []).weekend)


def usual_places(weekend: Collection[int], days: np.ndarray) -> np.ndarray:
    """Each day's place in a week with this weekend. With Saturday and Sunday, that is its weekday."""
    places, last = np.zeros(7, int), max(weekend)
    week = [(last + 1 + later) % 7 for later in range(7)]
    working = [day for day in week if day not in weekend]
    places[working] = [0, 1, 2, 3, 4, SIXTH_WORKING_DAY][: len(working)]
    places[[day for day in week if day in weekend]] = np.arange(len(working), 7)
    return places[(days + EPOCH.weekday()) % 7]


def moved_places(place: Place, days: np.ndarray) -> np.ndarray:
    """1 + the place of each day that has not its usual one, or else 0."""
    return _looked_up(moved_by_day(place, years_of(days)), days)


def moved_by_day(place: Place, years: range) -> dict[int, int]:
    """As `moved_places`, for some years: around a weekend day that is worked, and under an earlier weekend."""
    return {day: 1 + moved for year in years for day, moved in _moved_in(place, year).items()}


@functools.cache
def regions(place: Place) -> list[Place]:
    """The country's regions, unless the place is one."""
    return [] if place.region else [Place(place.country, region) for region in _calendar(place, []).subdivisions]


@functools.cache
def names_in(place: Place, year: int) -> dict[int, list[str]]:
    """The English names of each holiday."""
    calendar = _calendar_of(place, year)
    return {(date - EPOCH).days: calendar.get_list(date) for date in sorted(calendar) if date.year == year}


def region_of_zone(country: str, zone: str | None) -> str | None:
    """The region, where the country has only one on this clock."""
    place = Place.of(country, None)
    found = Place.of(_REGIONS_BY_ZONE.get(zone or "", ""), None)
    return found.region if found in regions(place) else None


@functools.cache
def missed_without_region(place: Place) -> list[str]:
    """The holidays that most regions keep, but the country as a whole does not."""
    national = names_in(place, _SAMPLE_YEAR)
    by_region = [names_in(region, _SAMPLE_YEAR) for region in regions(place)]
    kept = Counter(day for names in by_region for day in names if day not in national)
    days = [day for day in sorted(kept) if 2 * kept[day] > len(by_region)]
    return [Counter(names[day][0] for names in by_region if day in names).most_common(1)[0][0] for day in days]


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


def _looked_up(values: Mapping[int, int], days: np.ndarray) -> np.ndarray:
    if not len(days):
        return np.zeros(0)
    first = int(days.min())
    by_day = np.zeros(int(days.max()) - first + 1)
    for day, value in values.items():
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
def _moved_in(place: Place, year: int) -> dict[int, int]:
    # The days before New Year may bear on those after it.
    days = np.arange(*np.array([f"{year - 1}-12-30", f"{year + 1}-01-01"], "datetime64[D]")).astype(int)
    usual = usual_places(weekend(place), days)
    places = usual.copy()
    if _weekend_in(place, year, 1) != weekend(place):
        months = days.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
        for month in range(1, 13):
            places[months == month] = usual_places(_weekend_in(place, year, month), days[months == month])
    worked = np.isin(days, [(date - EPOCH).days for date in _calendar_of(place, year).weekend_workdays])
    for number in np.flatnonzero(worked & np.isin(places, WEEKEND_PLACES)):
        # It begins the working week or ends it. In the first case, the next day no longer does.
        places[number] = 0 if number and places[number - 1] in WEEKEND_PLACES else 4
        places[number + 1 : number + 2] += places[number + 1 : number + 2] == 0
    moved = np.flatnonzero(places != usual)
    return {int(days[number]): int(places[number]) for number in moved[moved >= 2]}


def _weekend_in(place: Place, year: int, month: int) -> list[int]:
    """The weekdays that were not worked in a month. Some countries have changed theirs."""
    calendar = _calendar_of(place, year)
    dates = (datetime.date(year, month, day) for day in range(1, 29))
    off = Counter(date.weekday() for date in dates if date not in calendar and not calendar.is_working_day(date))
    found = sorted(off)
    # Holidays and worked days can hide a day of the weekend, but never make one.
    return weekend(place) if set(found) <= set(weekend(place)) else found


@functools.cache
def _calendar_of(place: Place, year: int) -> Any:
    return _calendar(place, [year])


@functools.cache
def _counts_by_year(place: Place) -> dict[int, dict[int, int]]:
    """The cache that `regions_keeping` fills."""
    return {}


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
