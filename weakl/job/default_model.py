"""The load model that `weakl init` writes. Every penalty is searched; what the history cannot support is left out."""

import math
from dataclasses import dataclass, field
from typing import Any

Block = tuple[str, dict[str, Any]]
"""A comment, and the keys that it stands above."""

LONG_HISTORY_DAYS = 3 * 365
YEAR_DAYS = 350


def _range(low: float, high: float, count: int, **more: Any) -> dict[str, Any]:
    return {"from": low, "to": high, "count": count, **more}


@dataclass
class DefaultModel:
    """`days` is the length of the train period. `holiday_flag` is a column with which the data marks its holidays."""

    target: str
    temperature: str | None
    holiday_flag: str | None
    days: float
    is_daily: bool
    horizon_days: int
    features: list[Block] = field(default_factory=list)
    terms: list[Block] = field(default_factory=list)
    groups: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._calendar()
        self._past_load()
        if self.temperature:
            self._weather(self.temperature)

    @property
    def online(self) -> dict[str, Any]:
        # A calm validation period would switch adaptation off. Keeping it costs about 1 % then, and pays in a break.
        settings = {"forgetting": ["20d", "45d"], "window": "365d", "period": "730d"}
        return settings if self.is_daily else settings | {"intraday": {"penalty": 2000}}

    @property
    def drifts(self) -> dict[str, Any]:
        effects = ["recent_load", "weekday", *(["weather"] if self.temperature else [])]
        level = {"level": {"modes": 2, "penalty": _range(1e-3, 1e-1, 5)}}
        return level | {name: {"modes": 2, "penalty": _range(1e-2, 1e2, 5)} for name in effects}

    def _add(self, comment: str, features: dict[str, Any], terms: dict[str, Any]) -> None:
        self.features += [(comment, features)] if features else []
        self.terms.append((comment, terms))
        for term in (term for term in terms.values() if "group" in term):
            self.groups[term["group"]] = {"penalty": _range(1e-7, 1e1, 9, off=True)}

    def _calendar(self) -> None:
        flag = {"column": self.holiday_flag} if self.holiday_flag else {}
        holidays = {
            "public_holiday": {"kind": "holiday", **flag},
            "holiday_yesterday": {"kind": "holiday", "offset": -1, **flag},
            "holiday_2_days_ago": {"kind": "holiday", "offset": -2, **flag},
            "holiday_last_week": {"kind": "holiday", "offset": -7, **flag},
            "holiday_tomorrow": {"kind": "holiday", "offset": 1},
            "bridge_day": {"kind": "bridge"},
        }
        days = {"weekday": {"kind": "weekday"}, "weekend": {"kind": "weekday", "groups": [0, 0, 0, 0, 0, 1, 1]}}
        days["day_type"] = {"kind": "weekday", "groups": [0, 1, 1, 1, 1, 2, 3]}
        terms: dict[str, Any] = {"weekday": {"kind": "categorical", "penalty": 1e-6}}
        terms |= {name: {"kind": "linear", "raw": True, "group": "holidays"} for name in holidays}
        crossed = ("public_holiday", "holiday_yesterday", "holiday_tomorrow", "holiday_2_days_ago", "holiday_last_week")
        by = "weekday" if self.days > LONG_HISTORY_DAYS else "weekend"
        terms |= {
            f"{name}_by_day": {"kind": "linear", "column": name, "raw": True, "by": by, "group": "holidays_by_day"}
            for name in crossed
        }
        self._add("The calendar: weekdays, public holidays and the days around them", days | holidays, terms)
        if self.days < YEAR_DAYS:
            return
        long = self.days > LONG_HISTORY_DAYS
        season = {"kind": "fourier", "column": "time_of_year", "period": 1.0}
        features = {
            "time_of_year": {"kind": "time_of_year"},
            "year_end": {"kind": "yearly_span", "first": "12-20", "last": "01-07"},
        }
        terms = {
            "season": {
                **season,
                "modes": 20 if long else 8,
                "smoothness": 1,
                "penalty": _range(1e-6, 1e1, 8, off=True),
            },
            "season_by_day": {
                **season,
                "modes": 4 if long else 2,
                "by": "day_type",
                "penalty": _range(1e-6, 1e1, 8, off=True),
            },
            "year_end": {"kind": "categorical", "penalty": _range(1e-6, 1e-1, 6, off=True)},
        }
        if long:
            terms["year_end_by_day"] = {
                "kind": "categorical",
                "column": "year_end",
                "by": "weekend",
                "penalty": _range(1e-6, 1e-1, 6, off=True),
            }
        self._add("The year: a curve that closes on itself, and a level for each day around New Year", features, terms)

    def _past_load(self) -> None:
        lag = {"kind": "lag", "column": self.target}
        days = (self.horizon_days + 1, 7 * math.ceil(self.horizon_days / 7))
        features = {"load_latest": {**lag, "lag": "latest"}} | {
            f"load_{own}d": {**lag, "lag": f"{own}d"} for own in days
        }
        lags = list(features)
        for window in ("1w",) if self.is_daily else ("3h", "24h", "1w"):
            features[f"load_mean_{window}"] = {"kind": "rolling", "column": self.target, "window": window}
            features[f"known_mean_{window}"] = {"kind": "lag", "column": f"load_mean_{window}", "lag": "newest"}
            lags.append(f"known_mean_{window}")
        terms: dict[str, Any] = {name: {"kind": "linear", "group": "recent_load"} for name in lags}
        by = "weekday" if self.days > LONG_HISTORY_DAYS else "day_type"
        terms |= {
            f"{name}_by_day": {"kind": "linear", "column": name, "by": by, "group": "load_by_day"} for name in lags[:3]
        }
        terms |= {
            f"load_by_{name}": {"kind": "linear", "column": "load_latest", "by": name, "group": "load_by_day"}
            for name in ("public_holiday", "holiday_yesterday")
        }
        self._add("Past load, as far as it is known when the forecast is issued", features, terms)

    def _weather(self, temperature: str) -> None:
        half_lives = ("2d",) if self.is_daily else ("2h", "8h", "36h")
        features: dict[str, Any] = {
            f"temp_{own}": {"kind": "smooth", "column": temperature, "half_life": own} for own in half_lives
        }
        if not self.is_daily:
            features |= {
                f"temp_{own}": {"kind": "rolling", "column": temperature, "window": "24h", "statistic": own}
                for own in ("min", "max")
            }
        today, main = [temperature, *features], temperature if self.is_daily else "temp_2h"
        earlier = {
            "temp_yesterday": {"kind": "lag", "column": main, "lag": "1d"},
            "temp_slow_yesterday": {"kind": "lag", "column": f"temp_{half_lives[len(half_lives) // 2]}", "lag": "1d"},
            "temp_2_days_ago": {"kind": "lag", "column": main, "lag": "2d"},
            "temp_last_week": {"kind": "lag", "column": main, "lag": "7d"},
        }
        curve: dict[str, Any] = {
            "kind": "fourier",
            "modes": 6 if self.days > LONG_HISTORY_DAYS else 4,
            "extrapolate": "linear",
        }
        terms = {name: {**curve, "group": "weather"} for name in today} | {
            name: {**curve, "group": "past_weather"} for name in earlier
        }
        terms["temp_by_weekend"] = {
            **curve,
            "column": main,
            "modes": 3,
            "by": "weekend",
            "penalty": _range(1e-5, 1e1, 7, off=True),
        }
        if self.days >= YEAR_DAYS:
            product = {"column": [main, "time_of_year"], "period": {"time_of_year": 1.0}, "modes": 2}
            terms["temp_by_season"] = {**curve, **product, "penalty": _range(1e-5, 1e1, 7, off=True)}
        self._add(
            "Temperature: now, smoothed, and on the days of the lags, whose weather those carry",
            features | earlier,
            terms,
        )
