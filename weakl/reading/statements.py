"""What a file says of its own clock, in the headers of its time columns or in the lines above them."""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence

from weakl.reading.zone_names import NamedZone, fixed_zone, zone_named_in

Preamble = Sequence[Sequence[str]]

_END = (
    r"end(ing|ed|s|time|date|datetime|zeit\w*|datum)?|\w*(hour|time|period|interval)end(ing)?"
    r"|(intervall|perioden|zeit)?ende|he|to$|until|till?$|bis|fin|fine|fim|hora final|hasta|término|tot$|eind\w*"
    r"|slutt?(tid\w*)?|koniec|konec|loppu\w*|päättymisaika|bitiş|конец|окончани\w+|\w*終了\w*|\w*结束\w*"
)
_START = (
    r"\w*start\w*|\w*begin\w*|hb|from|von|anfang\w*|d[ée]but|inicio|início|inicial|inizio|desde|van|początek|alku\w*"
    r"|начало|\w*開始\w*|\w*开始\w*"
)
_PROSE_END = (
    r"(?i)(hour|interval|period|time)s?[ _-]?(ending|ended)"
    r"|end of (the |each |its |their )?(\S+ )?(hour|interval|period)\b"
    r"|fin d[e'’u] ?(l[ae'’] ?|chaque )?(intervalle|période|pas|heure)|(intervall|stunden|perioden)ende"
    r"|ende de[sr] (\w*intervalls|\w*stunde)|fin(al)? del (intervalo|periodo|período)|fine dell.intervallo"
)
ZONE_KEY = r"(?i)time ?_?zone|^tz$|zeitzone|fuseau|zona horaria|huso|fuso|tijdzone|tidszon|aikavyöhyke|strefa"
_OFFSET_KEY = r"(?i)(utc|gmt)[ _]?offset"
_ABOUT_TIMES = (
    r"(?i)\b(times?|timestamps?|stamps|hours|dates|heures?|horaires?|horodat\w+|\w*zeit\w*|horas?|horarios?|orari?o?"
    r"|tijd\w*|tid\w*|время)\b"
)
_ABOUT_THE_EXPORT = (
    r"(?i)generat(ed|ion ?time)|creat|export(ed| time| date)|download|updat|printed|retriev|extract|publish"
    r"|erstellt|généré|\d:\d\d(:\d\d)?\s*([ap]m\s*)?\(?[A-Z]{3}|\d{4}-\d\d-\d\d[ T]\d"
)


@functools.lru_cache(maxsize=256)
def zone_in_header(header: str, local: str | None) -> NamedZone | None:
    return zone_named_in(header, local)


@functools.lru_cache(maxsize=256)
def side_in_header(header: str) -> str | None:
    """Whether the header means an interval's "start" or its "end"."""
    unbracketed = re.sub(r"\((?:[A-Z/]+|UTC.*)\)", "", header)
    words = " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unbracketed))).casefold()
    if re.search(rf"\b({_START})\b", words):
        return "start"
    return "end" if re.search(rf"\b({_END})\b", words) or "(HE)" in header else None


def preamble_says_end(preamble: Preamble) -> bool:
    """A line such as "Period ending 31 March" is about the report, not about its rows."""
    lines = (" ".join(row) for row in preamble)
    return any(re.search(_PROSE_END, line) and not re.search(r"(?i)end(ing|ed)\W+(\w+ )?\d", line) for line in lines)


def zone_in_preamble(preamble: Preamble, local: str | None) -> NamedZone | None:
    pairs = list(_keys_and_values(preamble))
    zones = [_zone_of_value(key, value, local) for key, value in pairs if re.search(ZONE_KEY, key)]
    offsets = [_zone_of_value(key, value, local) for key, value in pairs if re.search(_OFFSET_KEY, key)]
    zone, offset = (next(filter(None, found), None) for found in (zones, offsets))
    if zone and offset and zone.likely != offset.likely:
        # Open-Meteo names a zone, but stamps all its rows with the one offset.
        return NamedZone(f"{zone.label}, {offset.label}", offset.likely, zone.civil or zone.likely, offset.likely)
    lines = (" ".join(row) for row in preamble)
    prose = (line for line in lines if re.search(_ABOUT_TIMES, line) and not re.search(_ABOUT_THE_EXPORT, line))
    return zone or offset or next(filter(None, (zone_named_in(line, local) for line in prose)), None)


def _keys_and_values(preamble: Preamble) -> Iterator[tuple[str, str]]:
    """Each cell with what may be its value: the rest of it, the cell below, or the cell beside."""
    for row, below in itertools.zip_longest(preamble, preamble[1:], fillvalue=()):
        for position, cell in enumerate(row):
            key, *value = re.split("[:=]", cell, maxsplit=1)
            beside = row[position + 1 : position + 2]
            is_table = sum(map(bool, row)) > 2 or any(re.search(ZONE_KEY, text) for text in beside)
            under = below[position : position + 1]
            for text in [*value, *([*under, *beside] if is_table else [*beside, *under])]:
                yield key.strip(), text.strip()


def _zone_of_value(key: str, value: str, local: str | None) -> NamedZone | None:
    if re.fullmatch(r"[-+]\d\d:?\d\d", value):
        return zone_named_in(f"UTC{value}", local)
    if not re.fullmatch(r"[-+]?\d+(\.\d+)?(e[-+]\d+)?", value):
        return zone_named_in(f"({value})", local)
    hours = float(value) / (3600 if "sec" in key.lower() else 60 if "min" in key.lower() else 1)
    return NamedZone(f"UTC{hours:+g}", fixed_zone(hours)) if abs(hours) <= 14 and hours * 4 % 1 == 0 else None
