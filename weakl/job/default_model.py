"""The load model that `weakl init` writes. Every penalty is tuned, and the yearly terms wait for a year of history."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from weakl.data.availability import Availability
from weakl.job.weather import Weather

Block = tuple[str, dict[str, Any]]
"""A comment, and the keys that it stands above."""

LONG_HISTORY_DAYS = 3 * 365
YEAR_DAYS = 350
WARM_UP_DAYS = 9
"""The lags of earlier rows reach before the data."""
CURVE = {"kind": "fourier", "extrapolate": "linear"}
YEARLY = {"needs": f"{YEAR_DAYS}d"}
YEARLY_FEATURES = ("time_of_year", "holiday_name", "feast", "yearly_span")
MOST_DEPARTURES = 12
"""With more stations than this, their departures would be most of the model."""
FLAG = {"kind": "linear", "raw": True}
WEEKDAY = {"kind": "weekday", "official": True}


@dataclass(kw_only=True)
class DefaultModel:
    """`days` is the length of the train period. `holiday_flag` is a column with which the data marks its holidays.

    `feasts` are the moving ones that the country keeps. `taken` are the names of the data's columns.
    `inputs` are other columns that are known ahead, and `labels` those of them that hold no quantities.
    """

    time: str
    target: str
    weather: Weather
    holiday_flag: str | None
    feasts: list[str]
    days: float
    is_daily: bool
    availability: Availability
    taken: set[str]
    inputs: Sequence[str] = ()
    labels: Collection[str] = ()
    features: list[Block] = field(default_factory=list)
    terms: list[Block] = field(default_factory=list)
    drifts: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._drift("level", 1e-2, [])
        self._calendar()
        self._year()
        self._past_load()
        if self.weather.temperature:
            self._temperature()
        self._other_weather()
        self._inputs()

    @property
    def online(self) -> dict[str, Any]:
        settings = {"forgetting": "30d", "window": "180d", "period": "730d"}
        return settings if self.is_daily else settings | {"intraday": {"penalty": 2000}}

    @property
    def gamma(self) -> float:
        """Evidence takes the likeness of neighbouring days' errors for signal, most of all on a short history."""
        return 1.2 if self._is_long else 1.5

    @property
    def lead_free(self) -> dict[str, Any]:
        """Without lags, the model needs its own way to follow growth."""
        return {"terms": {"trend": {"kind": "linear", "column": self.time, **YEARLY}}}

    @property
    def intervals(self) -> dict[str, Any]:
        hard_days = ["public_holiday", "holiday_yesterday", "bridge_day", "year_end"]
        keys = {"quantiles": [0.05, 0.5, 0.95], "errors": 365, "rate": 0.005, "hard_days": hard_days, "size": "learnt"}
        weather = ["temp_2d" if self.is_daily else "temp_2h", "temp_change"]
        return keys | ({"inputs": weather} if self.weather.temperature else {})

    @property
    def _is_long(self) -> bool:
        return self.days > LONG_HISTORY_DAYS

    def _add(self, comment: str, features: dict[str, Any], terms: dict[str, Any]) -> None:
        self.features += [(comment, features)] if features else []
        self.terms.append((comment, terms))

    def _drift(self, name: str, penalty: float, terms: list[str]) -> None:
        self.drifts[name] = {"modes": 1, "penalty": penalty, **({"terms": terms} if terms else {})}

    def _calendar(self) -> None:
        flag = {"column": self.holiday_flag} if self.holiday_flag else {}
        # A few weeks may hold only a small region's holiday, whose effect a national one would multiply many times.
        holiday = {"kind": "holiday", "share": self.days >= YEAR_DAYS}
        holidays = {
            "public_holiday": {**holiday, **flag},
            "holiday_yesterday": {**holiday, "offset": -1, **flag},
            "holiday_2_days_ago": {**holiday, "offset": -2, **flag},
            "holiday_last_week": {**holiday, "offset": -7, **flag},
            "holiday_tomorrow": {**holiday, "offset": 1},
        }
        features: dict[str, Any] = {
            "weekday": WEEKDAY,
            "weekend": {**WEEKDAY, "groups": [0, 0, 0, 0, 0, 1, 1]},
            "day_type": {**WEEKDAY, "groups": [0, 1, 1, 1, 1, 2, 3]},
            **holidays,
            "bridge_day": {"kind": "bridge"},
        }
        terms: dict[str, Any] = {"weekday": {"kind": "categorical"}} | dict.fromkeys([*holidays, "bridge_day"], FLAG)
        by = {"by": "weekday" if self._is_long else "weekend"}
        terms |= {f"{name}_by_day": {**FLAG, "column": name, **by} for name in holidays}
        self._add("The calendar: the country's working week, public holidays and the days around them", features, terms)
        self._drift("weekday", 1.0, [])

    def _year(self) -> None:
        season = {"kind": "fourier", "column": "time_of_year", "period": 1.0}
        days: dict[str, Any] = {
            "holiday_name": {"kind": "holiday_name"},
            "holiday_name_yesterday": {"kind": "holiday_name", "offset": -1},
            "year_end": {"kind": "yearly_span", "first": "12-20", "last": "01-07"},
            **{feast: {"kind": "feast", "feast": feast, "before": 4, "after": 7} for feast in self.feasts},
        }
        terms: dict[str, Any] = {
            "season": {**season, "modes": 20 if self._is_long else 8, "smoothness": 1},
            "season_by_day": {**season, "modes": 4 if self._is_long else 2, "by": "day_type"},
            **{name: {"kind": "categorical"} for name in days},
        }
        if self._is_long:
            terms["year_end_by_day"] = {"kind": "categorical", "column": "year_end", "by": "weekend"}
        comment = "The year: a curve that closes on itself, and how each holiday and feast day differs from the rest"
        self._add(
            comment,
            {"time_of_year": {"kind": "time_of_year"}, **days},
            {name: term | YEARLY for name, term in terms.items()},
        )

    def _past_load(self) -> None:
        lag = {"kind": "lag", "column": self.target}
        oldest = self.availability.oldest_days
        known_days = max(1, math.ceil(oldest))
        # With an issue time, `latest` is one day for some slots and two for others.
        second = known_days if self.availability.clocks and known_days > 1 else known_days + 1
        lags = {"load_latest": {**lag, "lag": "latest"}}
        lags |= {f"load_{days}d": {**lag, "lag": f"{days}d"} for days in (second, 7 * math.ceil(known_days / 7))}
        features, means = dict(lags), []
        for window in ("1w",) if self.is_daily else ("3h", "24h", "1w"):
            features[f"load_mean_{window}"] = {"kind": "rolling", "column": self.target, "window": window}
            features[f"known_mean_{window}"] = {"kind": "lag", "column": f"load_mean_{window}", "lag": "newest"}
            means.append(f"known_mean_{window}")
        if self.availability.clocks:
            features["load_newest"] = {**lag, "lag": "newest"}
            means.append("load_newest")
        terms: dict[str, Any] = {name: {"kind": "linear"} for name in [*lags, *means]}
        self._drift("recent_load", 1.0, list(terms))
        by = "weekday" if self._is_long else "day_type"
        terms |= {f"{name}_by_day": {"kind": "linear", "column": name, "by": by} for name in lags}
        for name in ("public_holiday", "holiday_yesterday"):
            terms[f"load_by_{name}"] = {"kind": "linear", "column": "load_latest", "by": name}
        self._add("Past load, as far as it is known when the forecast is issued", features, terms)

    def _pooled(self, kind: str, features: dict[str, Any]) -> str:
        """The one station of a kind of weather, or a new feature for the mean of several."""
        stations = self.weather.by_kind[kind]
        if len(stations) == 1:
            return stations[0]
        name = f"mean_{kind}" if kind in self.taken else kind
        features[name] = {"kind": "stations", "columns": list(stations)}
        return name

    def _temperature(self) -> None:
        stations: dict[str, Any] = {}
        temperature = self._pooled("temperature", stations)
        half_lives = ("2d",) if self.is_daily else ("2h", "8h", "36h")
        features: dict[str, Any] = {
            f"temp_{life}": {"kind": "smooth", "column": temperature, "half_life": life} for life in half_lives
        }
        for extreme in () if self.is_daily else ("min", "max"):
            features[f"temp_{extreme}"] = {
                "kind": "rolling",
                "column": temperature,
                "window": "24h",
                "statistic": extreme,
            }
        today = [temperature, *features]
        main = temperature if self.is_daily else "temp_2h"
        earlier = {
            "temp_yesterday": {"kind": "lag", "column": main, "lag": "1d"},
            "temp_slow_yesterday": {"kind": "lag", "column": f"temp_{half_lives[len(half_lives) // 2]}", "lag": "1d"},
            "temp_2_days_ago": {"kind": "lag", "column": main, "lag": "2d"},
            "temp_last_week": {"kind": "lag", "column": main, "lag": "7d"},
        }
        terms: dict[str, Any] = {name: {**CURVE, "modes": 6 if self._is_long else 4} for name in [*today, *earlier]}
        terms["temp_by_slow"] = {**CURVE, "column": [main, f"temp_{half_lives[-1]}"], "modes": 1}
        terms["temp_by_weekend"] = {**CURVE, "column": main, "modes": 3, "by": "weekend"}
        seasons = {"column": [main, "time_of_year"], "period": {"time_of_year": 1.0}}
        terms["temp_by_season"] = {**CURVE, **seasons, "modes": 2, **YEARLY}
        change = {"temp_change": {"kind": "difference", "column": main, "minus": "temp_yesterday"}}
        self._drift("weather", 1.0, today)
        comment = "Temperature: now, smoothed, and on the days of the lags, whose weather those carry"
        self._add(comment, stations | features | earlier | change, terms)
        if not self.is_daily:
            coming = {
                f"temp_next_{hours}": {"kind": "coming", "column": temperature, "window": hours}
                for hours in ("2h", "8h")
            }
            coming["temp_next_yesterday"] = {"kind": "lag", "column": "temp_next_8h", "lag": "1d"}
            self._add("The coming hours of the same day", coming, {name: {**CURVE, "modes": 3} for name in coming})
        if 1 < len(self.weather.temperature) <= MOST_DEPARTURES:
            self._departures(temperature, main)

    def _departures(self, mean: str, main: str) -> None:
        features: dict[str, Any] = {}
        terms: dict[str, Any] = {}
        for station in self.weather.temperature:
            name = f"{station}_departure"
            features[name] = {"kind": "departure", "column": station, "mean": mean}
            if not self.is_daily:
                features[f"{name}_2h"] = {"kind": "smooth", "column": name, "half_life": "2h"}
                name = f"{name}_2h"
            features[f"{name}_yesterday"] = {"kind": "lag", "column": name, "lag": "1d"}
            terms |= {name: {"kind": "linear"}, f"{name}_yesterday": {"kind": "linear"}}
            terms[f"temp_by_{name}"] = {"kind": "fourier", "column": main, "modes": 1, "by": name, "by_kind": "numeric"}
        self._add("How far each station lies from their mean", features, terms)

    def _other_weather(self) -> None:
        for kind in ("irradiance", "cloud", "wind", "humidity"):
            if not self.weather.by_kind[kind]:
                continue
            features: dict[str, Any] = {}
            column = self._pooled(kind, features)
            features[f"{kind}_smoothed"] = {
                "kind": "smooth",
                "column": column,
                "half_life": "2d" if self.is_daily else "3h",
            }
            features[f"{kind}_yesterday"] = {"kind": "lag", "column": column, "lag": "1d"}
            terms: dict[str, Any] = {
                name: {"kind": "fourier", "modes": 2} for name in (column, f"{kind}_smoothed", f"{kind}_yesterday")
            }
            # The sun's reach depends on the season. Wind and damp air matter with the temperature.
            if kind in ("irradiance", "cloud"):
                season = {"kind": "fourier", "column": "time_of_year", "period": 1.0, "modes": 2}
                terms[f"{kind}_by_season"] = {**season, "by": column, "by_kind": "numeric", **YEARLY}
            elif kind in ("wind", "humidity") and self.weather.temperature:
                curve = {"kind": "fourier", "column": "temp_2d" if self.is_daily else "temp_2h", "modes": 2}
                terms[f"temp_by_{kind}"] = {**curve, "by": column, "by_kind": "numeric"}
            self._add(kind.capitalize(), features, terms)

    def _inputs(self) -> None:
        for column in self.inputs:
            if column in self.labels:
                self._add(
                    "An input with few values", {}, {f"{column}_level": {"kind": "categorical", "column": column}}
                )
                continue
            # The lags of the load carry this input's effect on their own days.
            lags = {f"{column}_{days}d": {"kind": "lag", "column": column, "lag": f"{days}d"} for days in (1, 7)}
            terms: dict[str, Any] = {f"{column}_line": {"kind": "linear", "column": column}}
            terms[f"{column}_curve"] = {"kind": "fourier", "column": column, "modes": 2}
            self._add("An input that is known ahead", lags, terms | {name: {"kind": "linear"} for name in lags})
