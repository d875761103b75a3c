"""Which column is the time, the load, the site, the weather and the holiday flag."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from weakl.data.layout import site_columns
from weakl.data.reading.cells import Cells, Opened
from weakl.data.reading.header import folded
from weakl.data.reading.opening import open_first_file
from weakl.data.reading.source import Source
from weakl.errors import InputError, listing
from weakl.job.schema import Data
from weakl.job.weather import Weather, forecast_twins, recognise
from weakl.settings import parse

FEWEST_DAYS = 42

_LOAD = (
    "^(load|demand|nd)$",
    "actual.*load",
    "load|demand|consom|consum|verbrauch|last|carga|carico",
    "power|energy|[mk]wh?\\b",
)
_HOLIDAY = ("^(is.?|public.?|bank.?)?holiday$",)
_NOT_THE_THING = "forecast|pr[eé]vision|prognos|ahead|lag|_d\\d|smooth"
_FLAGS = {"0", "1", "0.0", "1.0", "true", "false"}


@dataclass(frozen=True)
class Guess:
    """`issued_columns` are those of sources with issue times, and `plain_columns` those of the others."""

    weather: Weather
    holiday: str | None
    plain_columns: list[str]
    issued_columns: list[str]


def guess_columns(
    keys: dict[str, Any], named: Weather, guess_weather: bool, opened: Opened | None = None, inputs: Sequence[str] = ()
) -> Guess:
    """Fills in `keys`, the job's [data]. A kind of weather that is `named` is not guessed, nor are the `inputs`."""
    data = parse(Data, keys, "data")
    cells, names = _header(data, keys, opened[0] if opened else None)
    plain = list(names)
    issued: list[str] = []
    joined = keys.get("join", [])
    tables = joined if isinstance(joined, list) else [joined]
    for number, (source, source_keys) in enumerate(zip(data.joined, tables, strict=True), 1):
        (issued if source.issued else plain).extend(_header(source, source_keys, opened[number] if opened else None)[1])

    taken = [data.target, data.weight, *site_columns(data.split_by), *named.columns, *inputs]
    taken += keys.get("forecasts", {}).values()
    free = {folded(name) for name in [*plain, *issued]} - {folded(name) for name in taken if name}
    found = recognise(*([name for name in columns if folded(name) in free] for columns in (plain, issued)))
    not_load = [*found.columns, *named.columns, *forecast_twins(found.columns, names).values()]
    rest = [name for name in names if name not in not_load and folded(name) not in map(folded, inputs)]
    keys.setdefault("target", rest[0] if len(rest) == 1 else _named(_LOAD, rest))
    if keys["target"] is None:
        raise InputError(f"{cells.origin}: which of {listing(rest or names)} is the load? Name it with --target.")

    time_columns = list(cells.stamp_columns)
    if "split_by" not in keys and (site := site_column(cells.frame, time_columns, rest)):
        keys["split_by"] = [site, "time_of_day"]
    first = cells.frame.get(time_columns[0])
    if not pd.api.types.is_datetime64_any_dtype(first) or first.dt.tz is None:
        keys.setdefault("skipped_times", "drop")
    weather = named.or_else(found.without(data.observed)) if guess_weather else named
    return Guess(weather, _holiday_flag(cells.frame, rest), plain, issued)


def _header(source: Source, keys: dict[str, Any], opened: Sequence[Cells] | None) -> tuple[Cells, list[str]]:
    """The first file's cells and its columns other than the time, which goes into `keys`."""
    cells = open_first_file(source, keys.get("target"), opened)
    time = source.time_columns or cells.time_columns
    keys["time"] = time[0] if len(time) == 1 else list(time)
    return cells, [name for name in cells.frame if name not in (*cells.stamp_columns, *source.issue_columns)]


def site_column(frame: pd.DataFrame, time_columns: list[str], names: Sequence[str]) -> str | None:
    """Where times repeat, the column that tells their rows apart."""
    if frame.duplicated(time_columns).mean() <= 0.3:
        return None
    few_levels = (name for name in names if frame[name].nunique() <= len(frame) / FEWEST_DAYS)
    return next((name for name in few_levels if frame.duplicated([*time_columns, name]).mean() < 0.01), None)


def _holiday_flag(frame: pd.DataFrame, names: Sequence[str]) -> str | None:
    name = _named(_HOLIDAY, names)
    return name if name and {folded(value) for value in frame[name].dropna().unique()} <= _FLAGS else None


def _named(patterns: Sequence[str], names: Iterable[str]) -> str | None:
    plausible = [name for name in names if not re.search(_NOT_THE_THING, folded(name))]
    return next((name for pattern in patterns for name in plausible if re.search(pattern, folded(name))), None)
