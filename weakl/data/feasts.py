"""The dates of moving feasts, and which of them a country keeps. Days count from 1970."""

import functools
import re
from dataclasses import dataclass

from dateutil import easter

from weakl.data.public_holidays import EPOCH, Place, last_year, names_in, regions


@dataclass(frozen=True)
class _Named:
    """A feast that is found by its name in a calendar. `homes` are tried where the country's own lacks it."""

    pattern: str
    homes: tuple[Place, ...]


_EASTERS = {"easter": easter.EASTER_WESTERN, "orthodox_easter": easter.EASTER_ORTHODOX}
_NAMED = {
    "chinese_new_year": _Named("(chinese|lunar|korean) new year|spring festival", (Place("SG"),)),
    "mid_autumn": _Named("mid-autumn|chuseok", (Place("KR"),)),
    "eid_al_fitr": _Named("eid.al.fitr", (Place("TR"),)),
    "eid_al_adha": _Named("eid.al.adha", (Place("TR"),)),
    "diwali": _Named("diwali|deepavali", (Place("IN"), Place("SG"))),
    "passover": _Named("^pesach", (Place("IL"),)),
    "rosh_hashanah": _Named("rosh hashanah", (Place("IL"),)),
    "thanksgiving": _Named("^thanksgiving", (Place("US"),)),
}
FEASTS = (*_EASTERS, *_NAMED)
FOUND_BY_NAME = tuple(_NAMED)
_NOT_THE_DAY = r"\beve\b|observed|preceding|before|after|following|second|third|fourth|fifth|alternative|joint|\d"
_DAYS_FROM_EASTER = (-3, -2, 0, 1, 39, 50, 60)
_SAMPLE_YEARS = (2021, 2023, 2024)
"""In these the two Easters differ."""


def feasts_kept(country: str, region: str | None = None) -> list[str]:
    """The moving feasts that bring a public holiday to the place, or to most of its regions."""
    place = Place.of(country, region)
    return [feast for feast in FEASTS if _keeper(feast, place)]


@functools.cache
def feast_days(feast: str, place: Place | None, year: int) -> list[int]:
    """The feast's first day. A lunar feast may come twice in a year."""
    if feast in _EASTERS:
        return [(easter.easter(year, _EASTERS[feast]) - EPOCH).days]
    for calendar in _calendars(feast, place):
        days = _named_days(feast, calendar, year)
        earlier = [*_named_days(feast, calendar, year - 1), *days]
        if days:
            return [day for day in days if not any(0 < day - other < 10 for other in earlier)]
    return []


def last_feast_year(feast: str, place: Place | None) -> int:
    """The last year that is known to every calendar in which a feast's name is looked for."""
    return min(map(last_year, _calendars(feast, place)))


def _calendars(feast: str, place: Place | None) -> list[Place]:
    """Where a feast's name is looked for, in order."""
    keeper = place and _keeper(feast, place)
    return [*([keeper] if keeper else []), *_NAMED[feast].homes]


@functools.cache
def _keeper(feast: str, place: Place) -> Place | None:
    """The place if it keeps the feast, or one of its regions if most do."""
    if _keeps(feast, place):
        return place
    keeping = [region for region in regions(place) if _keeps(feast, region)]
    return keeping[0] if 2 * len(keeping) > len(regions(place)) else None


def _keeps(feast: str, place: Place) -> bool:
    if feast in _NAMED:
        return all(_named_days(feast, place, year) for year in _SAMPLE_YEARS)
    return any(
        all(feast_days(feast, None, year)[0] + shift in names_in(place, year) for year in _SAMPLE_YEARS)
        for shift in _DAYS_FROM_EASTER
    )


def _named_days(feast: str, place: Place, year: int) -> list[int]:
    def is_the_day(name: str) -> bool:
        return bool(re.search(_NAMED[feast].pattern, name)) and not re.search(_NOT_THE_DAY, name)

    return [day for day, names in names_in(place, year).items() if any(is_the_day(name.lower()) for name in names)]
