"""Which column is the time, the load, the weather and the holiday flag."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from weakl.data.layout import TIME_OF_DAY, site_columns
from weakl.job.guessing.hints import Hints
from weakl.job.guessing.load import load_keys
from weakl.job.guessing.sites import site_columns_in
from weakl.job.schema import Data
from weakl.job.weather import Weather, forecast_twins, recognise
from weakl.reading.cells import Cells
from weakl.reading.files import find_files
from weakl.reading.header import folded
from weakl.reading.leads import LEAD
from weakl.reading.opening import open_first_file
from weakl.reading.source import Source
from weakl.settings import parse

_HOLIDAY = "(is.?|public.?|bank.?)?holiday"
_FLAGS = {"0", "1", "0.0", "1.0", "true", "false"}


@dataclass(frozen=True)
class Guess:
    """`issued_columns` are those of sources with issue times, and `plain_columns` those of the others.

    `constant` are those of the main source that have one value throughout.
    """

    weather: Weather
    holiday: str | None
    plain_columns: list[str]
    issued_columns: list[str]
    constant: list[str]


def joined_tables(keys: dict[str, Any]) -> list[dict[str, Any]]:
    joined = keys.get("join", [])
    return joined if isinstance(joined, list) else [joined]


def guess_columns(keys: dict[str, Any], hints: Hints, opened: Sequence[Sequence[Cells] | None]) -> Guess:
    """Fills in `keys`, the job's [data]. A kind of weather that the `hints` name is not guessed.

    `opened` has the cells that stand in for each source's files, if any do.
    """
    data, named = parse(Data, keys, "data"), hints.weather
    cells, names = _header(data, keys, opened[0])
    plain = list(names)
    issued: list[str] = []
    for source, source_keys, files in zip(data.joined, joined_tables(keys), opened[1:], strict=True):
        (issued if source.issued else plain).extend(_header(source, source_keys, files)[1])

    taken = {folded(name) for name in (*named_columns(data), *named.columns, *hints.inputs)}
    found = recognise(*([name for name in columns if folded(name) not in taken] for columns in (plain, issued)))
    not_load = [*found.columns, *forecast_twins(found.columns, names).values()]
    rest = [name for name in names if name not in not_load and folded(name) not in taken]
    holiday = _holiday_flag(cells.frame, rest)
    if "target" not in keys and data.net and not data.channel:
        keys["target"] = max(data.net, key=data.net.__getitem__)
    if "target" not in keys:
        are_all_rows = len(opened[0] or find_files(data.paths)) == 1
        keys |= load_keys(cells, [name for name in rest if name != holiday], hints, are_all_rows) | keys

    time_columns = [*cells.stamp_columns, *(name for name in names if name == data.channel)]
    if "split_by" not in keys and cells.frame.duplicated(time_columns).mean() > 0.3:
        series = site_columns_in(cells.frame, time_columns, [name for name in rest if name != keys["target"]])
        keys |= {"split_by": [*series, TIME_OF_DAY]} if series else {}
    first = cells.frame.get(time_columns[0])
    if not pd.api.types.is_datetime64_any_dtype(first) or first.dt.tz is None:
        keys.setdefault("skipped_times", "drop")
    weather = named.or_else(found.without(data.observed)) if hints.guess_weather else named
    return Guess(weather, holiday, plain, issued, [name for name in rest if cells.frame[name].nunique() < 2])


def named_columns(data: Data) -> list[str]:
    """Those to which the keys of [data] give a role."""
    roles = [data.target, data.weight, data.channel, *site_columns(data.split_by), *data.forecasts.values()]
    return [*filter(None, roles), *(() if data.channel else data.net)]


def _header(source: Source, keys: dict[str, Any], opened: Sequence[Cells] | None) -> tuple[Cells, list[str]]:
    """The first file's cells and its columns other than the time, which goes into `keys`."""
    cells = open_first_file(source, keys.get("target"), opened)
    if not source.has_leads:
        time = source.time_columns or cells.time_columns
        keys["time"] = time[0] if len(time) == 1 else list(time)
    return cells, [name for name in cells.frame if name not in (*cells.stamp_columns, *source.issue_columns, LEAD)]


def _holiday_flag(frame: pd.DataFrame, names: Sequence[str]) -> str | None:
    name = next((name for name in names if re.fullmatch(_HOLIDAY, folded(name))), None)
    return name if name and {folded(value) for value in frame[name].dropna().unique()} <= _FLAGS else None
