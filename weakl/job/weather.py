"""The weather columns of a file, recognised by their names."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from weakl.reading.header import words


@dataclass(frozen=True)
class Weather:
    """The columns of each kind of weather: one for each station."""

    temperature: tuple[str, ...] = ()
    irradiance: tuple[str, ...] = ()
    cloud: tuple[str, ...] = ()
    wind: tuple[str, ...] = ()
    humidity: tuple[str, ...] = ()

    @property
    def by_kind(self) -> dict[str, tuple[str, ...]]:
        return dataclasses.asdict(self)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.by_kind.values() for name in names))

    def without(self, unwanted: Collection[str]) -> "Weather":
        return Weather(*(tuple(name for name in names if name not in unwanted) for names in self.by_kind.values()))

    def or_else(self, other: "Weather") -> "Weather":
        """With the other's columns for each kind that has none."""
        return Weather(**{kind: names or other.by_kind[kind] for kind, names in self.by_kind.items()})


NO_WEATHER = Weather()


@dataclass(frozen=True)
class _Names:
    """Patterns of whole words. A `second_best` column is taken only where there is no other of its kind.

    A name that has a `sure` word, or nothing but the kind's own, goes before those whose other words may be a
    station's name or may mean something else.
    """

    words: str
    never: str
    second_best: str
    sure: str


_KINDS = {
    "temperature": _Names(
        r"(air|luft|aussen|out|avg|mean|max|min)?temp(erat\w+)?[cfk]?|t 2 m|^t( \d+| [cfk])?$|tmp[cf]?"
        r"|t ?(air|amb|out|ext|avg|mean|moy|med|min|max)|dry ?bulb|tt tu|oat|lampotila|teplota|homerseklet"
        r"|s[iı]cakl[iı]k|температура|\w*[气気氣][温溫]\w*|温度|기온|(°|deg|degrees) ?[cf]|celsius|fahrenheit",
        r"dew\w*|dwp\w*|rosee|rocio|taupunkt\w*|wet\w*|soil|ground|sea|sst|water|oil|module|panel|cell|indoor|inside"
        r"|[hc]dd|set ?point|range|td|orvalho|rugiada|dauw\w*|dagg\w*|rosy|[uh]u?mid[eo]|mouille|feuchtkugel\w*"
        r"|sol|solo|suelo|suolo|boden\w*|eau|agua|acqua|wasser\w*|mer|mar|river|road|pavement|grass|concrete"
        r"|room|raum\w*|innen\w*|binnen\w*|interi(or|eure?)|intern(al|[aeo])?|cpu|gpu|chip|board|battery|inverter|device"
        r"|(?<!\d )meter|surface(?! air)"
        r"|transformer|trafo|winding|hot ?spot|cable|conductor|motor|cabinet|boiler|tank|coolant|steam|exhaust|flue"
        r"|supply|return|flow|inlet|outlet|discharge|mixed|vorlauf\w*|rucklauf\w*",
        r"t?(min|max)\w*|high|low|apparent|feels?|felt|ressentie|chill|index|normale?|reference|skin|(80|120|180) m",
        r"air(temp\w*)?|ar|aria|luft\w*|lucht\w*|amb(i[ae]nte?)?|out(door|side)?|ext(ern(al|a|e)?|eri(or|eure?))?"
        r"|aussen\w*|buiten\w*|dry ?bulb|2 m(eter)?",
    ),
    "irradiance": _Names(
        r"\w*irradia\w+|\w*radia[tcz]\w+|radiacao|[gd][hn]i|ssrd|swgdn|rsds|sw dwn|(solar|glob|global) ?rad"
        r"|\w*strahlung|\w*straling|rayonnement|insolation|w m 2|日射量",
        r"long ?wave|thermal|clear ?sky|clrsky|terrestrial|extraterrestrial|toa|uv|net",
        r"d[hn]i|direct|diffuse|tilted|instant",
        r"\w*irradia\w+|\w*radia[tcz]\w+|[gd][hn]i|\w*strahlung|w m 2",
    ),
    "cloud": _Names(
        r"(total)?cloud(s|iness|cover)?|tcc|cldtot|sky ?cover|nebulos\w+|nubosidad|nuvolosita|bewolk\w+|bedeckung\w*",
        r"base|height|ceiling|type",
        r"low|mid|medium|high",
        r"\w*cloud\w*|cover|total",
    ),
    "wind": _Names(
        r"wind(speed|spd|geschwindigkeit|snelheid)?|wspd|^ws( \d+)?( m)?$|vent|viento|vento|vind(hastighet)?|风速|風速",
        r"dir\w*|deg\w*|°|bearing|richtung|gusts?|rafales?|chill|[uv]|component|onshore|offshore|farm|share",
        r"(80|100|120|180) m|max\w*|min\w*",
        r"\w*(speed|spd|geschwindigkeit|snelheid|hastighet)|ws|vitesse|veloci\w+|m s|km h|[km]ph|kts?|knots",
    ),
    "humidity": _Names(
        r"(rel)?humid\w*|(rel|r)?hum|relh|rh|\w*feuchte|\w*feuchtigkeit|humedad|umidita|umidade|\w*vochtigheid|湿度",
        r"soil|indoor|inside|humidex",
        r"specific|absolute|max\w*|min\w*",
        r"\w*humid\w*|rel\w*",
    ),
}
_OTHER_WEATHER = r"dew\w*|wet ?bulb|pressure|precip\w*|rain(fall)?|snow\w*|sunshine|visibility|[hc]dd"
_FORECAST = r"\w*forecast\w*|fc|fcs?t|pred|predicted|prediction|prev|previs\w+|prevue?|prognos\w+|vorhersage|ahead"
_DERIVED = (
    r"lag\w*|smooth\w*|liss\w+|roll\w*|ewma?|ema|s?ma \d+|moving|yesterday|previous|shift\w*|diff|delta|anomaly"
    r"|squared?|sq|std|error|flag|quality|qc|code|source|units?|(?<=. )d \d+|\d+ ?[dhw]$"
)
_SIGNED_LEAD = r"(?i)(?<!utc)(?<!gmt)(?<!utc )(?<!gmt )\+ ?0*[1-9](?!\d*[.,]?\d* ?m\b)|\w.*[\W_][thdj] ?[-−] ?0*[1-9]"
_LEAD = r"(lead|plus|minus|step|horizon) (?!0+\b)\d+|next|tomorrow|demain"
_POWER = (
    r"[kmg] ?wh?|gen(erat\w+)?|capacity|power|prod(uction)?|output|load|demand|consum\w+|energy|price|in ?feed|feed ?in"
    r"|\w*einspeis\w+|\w*erzeug\w+|\w*leistung|opwek\w*|turbines?|pv|curtail\w*"
    r"|component|contribution|effect|impact|share|part|split|profile|fit(ted)?|residual|sensitiv\w+|dependent"
    r"|corrected|adjusted|normali[sz]ed|implied"
)
"""Such a column is metered, or worked out from the load."""
_FILLERS = r"\d+|°|[a-z]|deg\w*|mean|avg|average|obs\w*|actual|station|st|loc\w*|pct|percent"
_COMPASS = r"north|south|east|west"
_PLAUSIBLE = {"temperature": 450, "wind": 200, "humidity": 101}
"""The largest usual size, in any unit. A column called `T1` may be a transformer, and `Wind` a fleet of turbines."""


def recognise(plain: Sequence[str], issued: Sequence[str] = ()) -> Weather:
    """The weather among these columns. `issued` ones are forecasts by nature, and serve where there is no other."""
    names = list(dict.fromkeys([*plain, *issued]))
    twins = forecast_twins(names, names).values()
    names = [name for name in names if name not in twins and not _has(f"{_DERIVED}|{_POWER}", name)]
    # With nothing of its kind beside it, `Temp (CET+1)` is no lead.
    kinds = _by_name([name for name in names if not names_a_lead(name)]).by_kind
    alone = {name for kind, own in _by_name(names).by_kind.items() if not kinds[kind] for name in own}
    names = [name for name in names if name in alone or not names_a_lead(name)]
    observed = [name for name in names if name in plain and not _has(_FORECAST, name)]
    return _by_name(observed).or_else(_by_name([name for name in names if name in issued]))


def names_a_lead(name: str) -> bool:
    """Whether a column holds another's values of a later or earlier time, as `temperature t+1` does."""
    return bool(re.search(_SIGNED_LEAD, name)) or _has(_LEAD, name)


def is_weather_name(name: str) -> bool:
    """Whether it has the word of any kind of weather, be it of use or not."""
    kinds = [*(patterns.words for patterns in _KINDS.values()), _OTHER_WEATHER]
    return any(_has(kind, name) for kind in kinds) and not _has(_POWER, name)


def forecast_twins(names: Sequence[str], among: Sequence[str]) -> dict[str, str]:
    """For each of `names` that has one, the column that forecasts it: `X_forecast`, `forecast X` or `FX`."""
    forecasts = {}
    for name in among:
        if _has(_FORECAST, name):
            forecasts[" ".join(re.sub(rf"\b({_FORECAST})\b", "", words(name)).split())] = name
        elif name[:1] in "Ff":
            forecasts[words(name[1:])] = name
    return {name: forecasts[words(name)] for name in names if words(name) in forecasts}


def unfit_reason(kind: str, name: str, values: pd.Series) -> str | None:
    """Why a column with a name of this kind is not that weather after all."""
    if values.empty:
        return "empty"
    if values.dtype != float:
        return "not all numbers"
    if values.nunique() < 2:
        return "constant"
    if kind != "temperature" and values.quantile(0.1) < -0.05 * values.abs().quantile(0.9):
        return f"negative values are not {kind}"
    is_odd = values.is_monotonic_increasing or values.abs().quantile(0.9) > _PLAUSIBLE.get(kind, float("inf"))
    return f"its values are not {kind}" if is_odd and is_terse(name) else None


def is_terse(name: str) -> bool:
    """Whether a name is too short to say what it is, as `T1` is."""
    return len(re.sub(r"[\W\d_]", "", name)) <= 4 and not _has("temp", name)


def is_sure(kind: str, name: str) -> bool:
    """Whether a name of this kind can hardly mean anything else. `Wind` alone may be what turbines feed in."""
    patterns = _KINDS[kind]
    rest = re.sub(rf"(?<!\S)({patterns.words}|{_FILLERS}|{_COMPASS})(?!\S)", "", words(name))
    return _has(patterns.sure, name) or (kind != "wind" and not rest.strip())


def _by_name(names: Sequence[str]) -> Weather:
    found = {}
    for kind, patterns in _KINDS.items():
        matches = [name for name in names if _has(patterns.words, name) and not _has(patterns.never, name)]
        sure = [name for name in matches if is_sure(kind, name)]
        # Beside `temp_north`, `temp_coast` is another station.
        likely = sure if any(not _has(_COMPASS, name) for name in sure) else matches
        found[kind] = tuple([name for name in likely if not _has(patterns.second_best, name)] or likely)
        names = [name for name in names if name not in matches]
    return Weather(**found)


def _has(pattern: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\S)({pattern})(?!\S)", words(name)))
