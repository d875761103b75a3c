"""`weakl init`: guess a file's columns and periods, and write a commented job."""

import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from weakl.data import clock
from weakl.data.layout import site_columns
from weakl.data.reading.cells import Cells, folded, read_cells
from weakl.data.reading.files import find_files
from weakl.data.reading.rows import Request
from weakl.data.reading.source import Source
from weakl.data.reading.stamps import guess_time_columns
from weakl.data.reading.table import read_table
from weakl.errors import InputError, listing, warn
from weakl.job.default_model import DefaultModel
from weakl.job.file import JobFile, path_entries
from weakl.job.schema import Data
from weakl.settings import parse
from weakl.storage.location import Location, is_uri

FEWEST_DAYS = 42
WARM_UP_DAYS = 9
"""The lags of earlier rows reach before the data."""

_LOAD = (
    "^(load|demand|nd)$",
    "actual.*load",
    "load|demand|consom|consum|verbrauch|last|carga|carico",
    "power|energy|[mk]wh?\\b",
)
_TEMPERATURE = ("^temp(erature)?$", "^(air.?)?temp", "temp[eé]r|\\btemp|t2m|°c")
_HOLIDAY = ("^(is.?|public.?|bank.?)?holiday$",)
_NOT_THE_THING = "forecast|pr[eé]vision|prognos|ahead|lag|_d\\d|smooth"


def write_starter_job(
    paths: Sequence[str],
    out: Path,
    keys: dict[str, Any],
    temperature: str | None,
    settings: Sequence[str],
    overwrite: bool,
) -> dict[str, str]:
    """`keys` are what the user said of [data]. Returns what was chosen, to show."""
    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or pass --overwrite.")
    content = JobFile.open({"data": keys}, settings, paths).content
    if set(content) != {"data"}:
        raise InputError(
            "--set: init takes the keys of [data] only, such as data.decimal=','. Edit the job for the rest."
        )
    keys = content["data"]
    roles = _guess_columns(keys, temperature)
    data = parse(Data, keys, "data")
    sites = site_columns(data.split_by)
    numeric = [str(data.target), *filter(None, roles.values())]
    table = read_table(data, Request([*sites, *numeric], data.target, sites, numeric))
    periods = _periods(clock.wall_clock(pd.DatetimeIndex(table.frame.dropna()[data.time_name])), table.step)
    days = (pd.Timestamp(periods["train"][1]) - pd.Timestamp(periods["train"][0])).days
    model = DefaultModel(
        str(data.target),
        roles["temperature"],
        roles["holiday"],
        days,
        clock.duration(table.step) >= clock.DAY,
        math.ceil(clock.duration_days(data.horizon or "1d")),
    )
    if model.is_daily:
        keys.setdefault("split_by", "none")
    if not roles["temperature"]:
        warn(
            "No temperature column was found, so the model has no weather. "
            "Name it with --temperature, or add --join FILE."
        )
    for holder, key in path_entries(content):
        own = holder[key]
        holder[key] = [_relative(path, out) for path in own] if isinstance(own, list) else _relative(own, out)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), keep_trailing_newline=True, trim_blocks=True
    )
    environment.filters.update(toml=_toml, key=_key)
    ordered = {key: keys[key] for key in dict.fromkeys(["path", "time", "target", *keys])}
    Location.of(out).write(
        environment.get_template("starter.toml.jinja").render(data=ordered, periods=periods, model=model).encode()
    )
    chosen = {
        "time": " and ".join(data.time_columns),
        "step": table.step,
        "target": data.target,
        **roles,
        "sites": listing(sites),
    }
    return {name: own for name, own in chosen.items() if own} | {
        name: f"{start} to {end}" for name, (start, end) in periods.items()
    }


def _guess_columns(keys: dict[str, Any], temperature: str | None) -> dict[str, str | None]:
    """Fills in `keys`, and returns the columns of temperature and holidays."""
    data = parse(Data, keys, "data")
    cells, names = _header(data, keys)
    joined = keys.get("join", [])
    others = [
        name
        for source, own in zip(data.joined, joined if isinstance(joined, list) else [joined], strict=True)
        for name in _header(source, own)[1]
    ]
    temperature = temperature or _named(_TEMPERATURE, [*names, *others])
    rest = [name for name in names if name != temperature]
    keys.setdefault("target", rest[0] if len(rest) == 1 else _named(_LOAD, rest))
    if keys["target"] is None:
        raise InputError(f"{cells.origin}: which of {listing(rest)} is the load? Name it with --target.")
    time_columns = [keys["time"]] if isinstance(keys["time"], str) else list(keys["time"])
    if (
        "split_by" not in keys
        and set(time_columns) <= set(cells.frame)
        and cells.frame.duplicated(time_columns).mean() > 0.3
    ):
        sites = (name for name in rest if cells.frame[name].nunique() <= len(cells.frame) / FEWEST_DAYS)
        if site := next((name for name in sites if cells.frame.duplicated([*time_columns, name]).mean() < 0.01), None):
            keys["split_by"] = [site, "time_of_day"]
    if not pd.api.types.is_datetime64_any_dtype(first := cells.frame.get(time_columns[0])) or first.dt.tz is None:
        keys.setdefault("skipped_times", "drop")
    flag = _named(_HOLIDAY, rest)
    is_flag = flag and {folded(value) for value in cells.frame[flag].dropna().unique()} <= {
        "0",
        "1",
        "0.0",
        "1.0",
        "true",
        "false",
    }
    return {"temperature": temperature, "holiday": flag if is_flag else None}


def _header(source: Source, keys: dict[str, Any]) -> tuple[Cells, list[str]]:
    """The first file's cells and its columns other than the time, which goes into `keys`."""
    cells = read_cells(find_files(source.paths)[0], source, None, source.time_columns)
    time = source.time_columns or guess_time_columns(cells)
    keys["time"] = time[0] if len(time) == 1 else list(time)
    return cells, [name for name in cells.frame if folded(name) not in map(folded, time)]


def _named(patterns: Sequence[str], names: Iterable[str]) -> str | None:
    plausible = [name for name in names if not re.search(_NOT_THE_THING, folded(name))]
    return next((name for pattern in patterns for name in plausible if re.search(pattern, folded(name))), None)


def _periods(wall: pd.DatetimeIndex, step: str) -> dict[str, tuple[str, str]]:
    """A year each to validate and to test, if that leaves about one to train on. Otherwise a fifth each."""
    if clock.duration(step) > clock.DAY:
        raise InputError(
            f"the data's step is {step}, and the default model needs daily or finer rows. Write the job by hand."
        )
    start, end = (
        (wall.min().round("D"), (wall.max() + clock.duration(step)).round("D")) if len(wall) else (pd.Timestamp(0),) * 2
    )
    days = (end - start).days
    if days < FEWEST_DAYS:
        raise InputError(
            f"the data has complete rows on {days} days, and the default model needs {FEWEST_DAYS}. Give more history."
        )
    length = pd.DateOffset(years=1) if days >= 3 * 365 - 5 else pd.DateOffset(days=days // 5)
    edges = [
        f"{edge:%Y-%m-%d}" for edge in (start + WARM_UP_DAYS * clock.DAY, end - length - length, end - length, end)
    ]
    return {name: (edges[number], edges[number + 1]) for number, name in enumerate(("train", "validation", "test"))}


def _relative(path: str, job: Path) -> str:
    """Data near the job file moves with it."""
    relative = path if is_uri(path) else os.path.relpath(path, job.absolute().parent)
    return path if relative.startswith("../../") else relative


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: Any) -> str:
    """One value on one line, which tomli-w does not offer for tables."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(own)}" for key, own in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return (
        json.dumps(value, ensure_ascii=False).replace("e-0", "e-")
        if isinstance(value, float)
        else json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    )
