"""The time zones that people name: abbreviations, offsets and IANA names."""

import datetime
import functools
import re
import zoneinfo
from dataclasses import dataclass


@dataclass(frozen=True)
class NamedZone:
    """A name may mean a `civil` clock, which changes in summer, or a `fixed` offset. `likely` is one of the two."""

    label: str
    likely: str
    civil: str | None = None
    fixed: str | None = None


@dataclass(frozen=True)
class _Family:
    """The abbreviations of one civil clock: in winter, in summer, and for whichever prevails."""

    zone: str
    hours: float
    standard: str
    summer: str = ""
    prevailing: str = ""

    @property
    def names(self) -> list[str]:
        return f"{self.standard} {self.summer} {self.prevailing}".split()


_FAMILIES = (
    _Family("Europe/London", 0, "GMT", "BST"),
    _Family("Europe/Lisbon", 0, "WET WEZ", "WEST WESZ"),
    _Family("Europe/Brussels", 1, "CET MEZ HNEC SEČ", "CEST MESZ HAEC SELČ"),
    _Family("Europe/Athens", 2, "EET OEZ", "EEST OESZ"),
    _Family("Europe/Moscow", 3, "MSK МСК"),
    _Family("America/St_Johns", -3.5, "NST", "NDT"),
    _Family("America/Halifax", -4, "AST", "ADT"),
    _Family("America/New_York", -5, "EST HNE", "EDT HAE", "EPT ET"),
    _Family("America/Chicago", -6, "CST", "CDT", "CPT CT"),
    _Family("America/Denver", -7, "MST", "MDT", "MPT MT"),
    _Family("America/Los_Angeles", -8, "PST", "PDT", "PPT PT"),
    _Family("America/Anchorage", -9, "AKST", "AKDT"),
    _Family("Pacific/Honolulu", -10, "HST"),
    _Family("America/Sao_Paulo", -3, "BRT", "BRST"),
    _Family("Australia/Sydney", 10, "AEST", "AEDT", "AET"),
    _Family("Australia/Adelaide", 9.5, "ACST", "ACDT"),
    _Family("Australia/Perth", 8, "AWST"),
    _Family("Pacific/Auckland", 12, "NZST", "NZDT", "NZT"),
    _Family("Asia/Tokyo", 9, "JST"),
    _Family("Asia/Seoul", 9, "KST"),
    _Family("Asia/Singapore", 8, "SGT"),
    _Family("Asia/Hong_Kong", 8, "HKT"),
    _Family("Africa/Johannesburg", 2, "SAST"),
    _Family("Asia/Kolkata", 5.5, "IST"),
    _Family("Asia/Jerusalem", 2, "IST", "IDT"),
    _Family("Europe/Dublin", 0, "GMT", "IST"),
    _Family("Asia/Shanghai", 8, "CST"),
    _Family("Asia/Manila", 8, "PST"),
    _Family("Asia/Riyadh", 3, "AST"),
)
_ABBREVIATIONS = {name for family in _FAMILIES for name in family.names} | {"UTC"}
_ALSO_WORDS = {"WET", "WEST", "EST", "IST", "AST", "ADT", "MST", "NST", "HST", "PPT"}
"""These count only in capitals, in brackets or after an underscore."""
_USUALLY_CIVIL = {"CET", "MEZ", "EET", "OEZ", "WET", "WEZ", "SEČ"}
"""Europeans write the winter name all year."""
_SPELT_OUT = {
    r"(central|east|west)\w* european (?:(s)ummer )?time": r"\1 E \2 T",
    r"(?:(a)ustralian )?(eastern|central|mountain|pacific) (standard|daylight|prevailing) time": r"\1 \2 \3 T",
    r"(eastern|central|mountain|pacific) time": r"\1 P T",
}
_OFFSET = r"(?i)(?<![a-z/])(?:utc|gmt)\s*([-+])\s*(\d\d?)(?::?(\d\d)|([.,]5))?(?!\d)"
_WINTER_TIME = r"(?i)local standard time|\(standard time\)|\(LST\)|winter ?time|winterzeit|normalzeit|heure d.hiver"
_FIXED_ZONES = {0.0: "UTC", 5.5: "Asia/Kolkata", 5.75: "Asia/Kathmandu", 9.5: "Australia/Darwin"}


def zone_named_in(text: str, local: str | None) -> NamedZone | None:
    """The zone that a text names. `local`, the job's zone, settles names such as CST."""
    for name in re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+){1,2}", text):
        if _is_zone(name):
            return NamedZone(name, name)
    text = re.sub(r"[(\[]([-+]\d\d:?\d\d)[)\]]", r"(UTC\1)", text.replace("−", "-"))
    text = re.sub(r"\bNEM [Tt]ime", "UTC+10", text)
    offsets = sorted({_offset_hours(match) for match in re.finditer(_OFFSET, text) if int(match[2]) <= 14})
    names = _abbreviations_in(re.sub(_OFFSET, " ", text))
    family = _family(names, local)
    label = "/".join(names)
    if family and len(names) > 1:
        return NamedZone(label, _civil(family, local))
    if offsets:
        label = "/".join(f"UTC{hours:+g}" for hours in offsets)
        civil = family.zone if family else None
        civil = local if local and offsets[0] in _offsets_of(local).values() else civil
        fixed = fixed_zone(offsets[0])
        is_civil = len(offsets) > 1 or re.search(r"(?i)lo[ck]al|\) \w+, \w", text)
        return NamedZone(label, civil if civil and is_civil else fixed, civil, fixed)
    if {"UTC", "GMT"}.intersection(names):
        return NamedZone(label, "UTC")
    if family is None:
        is_winter_time = re.search(_WINTER_TIME, text)
        return (
            NamedZone("standard time", standard_zone(local), local, standard_zone(local))
            if local and is_winter_time
            else None
        )
    civil = _civil(family, local)
    if label in family.prevailing.split() or not family.summer:
        return NamedZone(label, civil)
    is_summer = label in family.summer.split()
    fixed = fixed_zone(family.hours + is_summer)
    return NamedZone(label, civil if is_summer or label in _USUALLY_CIVIL else fixed, civil, fixed)


@functools.lru_cache(maxsize=1024)
def zone_of_cells(names: tuple[str, ...]) -> NamedZone | None:
    """The one local clock that some cells name, such as `Europe/Paris`, or `EST` and `EDT`."""
    zones = [name for name in names if "/" in name and _is_zone(name)]
    if zones or not names:
        return NamedZone(zones[0], zones[0]) if len(zones) == len(names) == 1 else None
    return zone_named_in(f"({'/'.join(names)})", None)


def offset_of_abbreviation(name: str, local: str | None) -> float | None:
    """The hours by which a stamp that ends in, say, EDT is ahead of UTC."""
    family = _family([name.upper()], local or ("America/" if name.upper() == "CST" else None))
    if family is None or name.upper() in family.prevailing.split():
        return None
    return family.hours + (name.upper() in family.summer.split())


def fixed_zone(hours: float) -> str:
    if hours in _FIXED_ZONES:
        return _FIXED_ZONES[hours]
    if hours == round(hours) and -12 <= hours <= 14:
        return f"Etc/GMT{-round(hours):+d}"  # These names have the opposite sign.
    return str(datetime.timezone(datetime.timedelta(hours=hours)))


def standard_zone(zone: str) -> str:
    """The fixed zone of a civil clock's winter."""
    return fixed_zone(min(_offsets_of(zone).values()))


def _abbreviations_in(text: str) -> list[str]:
    for words, initials in _SPELT_OUT.items():
        if match := re.search(words, text, re.IGNORECASE):
            return ["".join(word[0] for word in match.expand(initials).split()).upper()]
    found = []
    for match in re.finditer(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)):
        name = match[0].upper()
        is_set_off = match.string[: match.start()].endswith(("(", "[", "_"))
        needs_care = name in _ALSO_WORDS and not match[0].isupper()
        if name in _ABBREVIATIONS and (is_set_off or not (needs_care or len(name) == 2)):
            found.append(name)
    return list(dict.fromkeys(found))


def _family(names: list[str], local: str | None) -> _Family | None:
    families = [family for family in _FAMILIES if names and set(names) <= set(family.names)]
    if len(families) > 1 and local:
        offsets = _offsets_of(local).values() if _is_zone(local) else ()
        alike = [family for family in families if family.hours in offsets]
        families = (
            alike or [family for family in families if family.zone.split("/")[0] == local.split("/")[0]] or families
        )
    return families[0] if len(families) == 1 or (families and names[0] in ("PST", "GMT")) else None


def _civil(family: _Family, local: str | None) -> str:
    """The job's own zone where it has these names, as Cairo has EET: its clocks change on other days."""
    names = {family.standard.split()[0], *family.summer.split()[:1]}
    return local if local and names == _offsets_of(local).keys() else family.zone


def _offsets_of(zone: str) -> dict[str | None, float]:
    """The hours ahead of UTC in January and in July, by their abbreviation."""
    moments = [datetime.datetime(2024, month, 15, tzinfo=zoneinfo.ZoneInfo(zone)) for month in (1, 7)]
    return {moment.tzname(): (moment.utcoffset() or datetime.timedelta()).total_seconds() / 3600 for moment in moments}


def _offset_hours(match: re.Match[str]) -> float:
    return int(f"{match[1]}1") * (int(match[2]) + int(match[3] or 0) / 60 + 0.5 * bool(match[4]))


def _is_zone(name: str) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return False
    return True
