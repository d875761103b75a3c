"""`weakl init`: guess a file's columns and periods, and write a commented job."""

import json
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from weakl.chain.preparation import MOST_LABELS
from weakl.data import clock
from weakl.data.availability import Availability
from weakl.data.columns import as_names
from weakl.data.feasts import feasts_kept
from weakl.data.layout import site_columns
from weakl.data.public_holidays import Place, missed_without_region, region_of_zone, regions
from weakl.data.quality.stamps import FOR_PERIODS, stray_stamps
from weakl.data.reading.request import Request
from weakl.data.reading.table import Table, read_table
from weakl.errors import InputError, listing, warn
from weakl.job.default_model import WARM_UP_DAYS, DefaultModel
from weakl.job.file import JobFile, path_entries
from weakl.job.fleet_starter import FleetSample, fleet_sample
from weakl.job.guessing import FEWEST_DAYS, guess_columns
from weakl.job.schema import Data
from weakl.job.weather import NO_WEATHER, Weather, forecast_twins, unfit_reason
from weakl.settings import parse
from weakl.storage.location import Location, is_uri

LEAST_WEATHER_COVER = 0.8
"""A row that lacks any input is lost to the model, so a guessed column must fill this share of each period."""
MOST_INPUT_LABELS = 50
_MOST_CONCLUSIONS = 6

Periods = dict[str, tuple[str, str]]


def write_starter_job(
    paths: Sequence[str],
    out: Path,
    keys: dict[str, Any],
    settings: Sequence[str] = (),
    *,
    weather: Weather = NO_WEATHER,
    inputs: Sequence[str] = (),
    guess_weather: bool = True,
    overwrite: bool = False,
) -> dict[str, str]:
    """`keys` are what the user said of [data], and `weather` and `inputs` the columns named. Returns the choices."""
    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or pass --overwrite.")
    content = JobFile.open({"data": keys}, settings, paths).content
    if set(content) - {"data", "fleet"}:
        raise InputError(
            "--set: init takes keys of [data] and [fleet] only, such as data.decimal=','. Edit the job for the rest."
        )
    with fleet_sample(content) as sample:
        return _guess_and_write(content, out, sample, weather, list(dict.fromkeys(inputs)), guess_weather)


def _guess_and_write(
    content: dict[str, Any],
    out: Path,
    sample: FleetSample | None,
    named: Weather,
    inputs: list[str],
    guess_weather: bool,
) -> dict[str, str]:
    keys = sample.keys if sample else content["data"]
    opened = sample.opened if sample else None
    guess = guess_columns(keys, named, guess_weather, opened, inputs)
    data = parse(Data, keys, "data")
    sites = site_columns(data.split_by)
    numeric = [str(data.target), *named.columns, *filter(None, [guess.holiday])]
    # A bad cell in the first station is worth an error; in any other guessed column it only rules that column out.
    doubtful = [name for name in guess.weather.columns if name not in (*numeric, *guess.weather.temperature[:1])]
    _refuse_taken_inputs(inputs, data, named)
    columns = list(dict.fromkeys([*sites, *numeric, *guess.weather.columns, *inputs]))
    request = Request(columns, data.target, sites, numeric, doubtful)
    table = read_table(data, request, choose_step=True, opened=opened)
    keys |= table.chosen_keys
    region = _region(data, keys)
    weather, periods, left_out = _weather_and_periods(table, data, guess.weather, named)
    days = (pd.Timestamp(periods["train"][1]) - pd.Timestamp(periods["train"][0])).days
    availability = Availability(
        data.horizon, as_names(data.issue_time), ahead=data.ahead, delay=data.delay, step=table.step
    )
    model = DefaultModel(
        time=data.time_name,
        target=str(data.target),
        weather=weather,
        holiday_flag=guess.holiday,
        feasts=feasts_kept(data.country, keys.get("region")) if data.country else [],
        days=days,
        is_daily=clock.duration(table.step) >= clock.DAY,
        availability=availability,
        taken=set(table.frame),
        inputs=inputs,
        labels=[name for name in inputs if _is_label(table, name)],
    )
    if model.is_daily:
        keys.setdefault("split_by", "none")
    if guess_weather and not weather.temperature:
        warn("No temperature column was found, so the model has none. Name it with --temperature, or add --join FILE.")
    if sample:
        content["data"] = sample.restored(content["data"])
    _write(content, out, periods, model)
    chosen = {
        "time": " and ".join(data.time_columns),
        "read": "\n    ".join(table.conclusions[:_MOST_CONCLUSIONS]),
        "step": table.step + (f", the {keys.get('resample', 'mean')} of finer rows" if table.chosen_keys else ""),
        "target": data.target,
        **{kind: listing(names, 12) for kind, names in weather.by_kind.items()},
        "inputs": listing(inputs, 12),
        "left out": listing(f"{name} ({reason})" for name, reason in left_out.items()),
        "holiday": guess.holiday,
        "region": region,
        "sites": sample.shown if sample else listing(sites),
        **{name: f"{start} to {end}" for name, (start, end) in periods.items()},
        "hint": _forecast_hint(weather, guess.plain_columns, guess.issued_columns, keys),
    }
    return {name: text for name, text in chosen.items() if text}


def _refuse_taken_inputs(inputs: Sequence[str], data: Data, named: Weather) -> None:
    roles = dict.fromkeys(named.columns, "is named as weather") | dict.fromkeys(data.time_columns, "is the time")
    roles |= dict.fromkeys(site_columns(data.split_by), "names the sites") | {str(data.target): "is the load"}
    roles |= dict.fromkeys(data.observed, "is `observed`, and so not known ahead")
    for name in inputs:
        if name in roles:
            raise InputError(f"--input: `{name}` {roles[name]}. Leave it out, or name another column.")


def _is_label(table: Table, name: str) -> bool:
    """Whether an input holds text, or the few numbers of a schedule."""
    values = pd.concat([frame[name] for frame in (table.frame, *table.vintages) if name in frame]).dropna()
    if values.nunique() < 2:
        raise InputError(f"--input: `{name}` is {'constant' if len(values) else 'empty'}. Leave it out, or mend it.")
    if values.dtype != float and values.nunique() > MOST_INPUT_LABELS:
        raise InputError(
            f'--input: `{name}` holds {values.nunique():,} different texts, such as "{values.iloc[0][:40]}". '
            f"Give numbers without a unit, or up to {MOST_INPUT_LABELS} labels."
        )
    return values.dtype != float or (values.nunique() <= MOST_LABELS and (values == values.round()).all())


def _region(data: Data, keys: dict[str, Any]) -> str:
    """Takes the region into `keys` where the time zone settles it. Returns what to say of it."""
    if not data.country or Place.of(data.country, data.region).region:
        return ""
    if region := region_of_zone(data.country, data.timezone):
        keys["region"] = region
        return f"{region}, from the time zone"
    place = Place.of(data.country, None)
    if missed := missed_without_region(place):
        choices = listing((region.region for region in regions(place)), 20)
        return f"none, but most of {place.country} also keeps {listing(missed, 4)}. Give --region: {choices}"
    return ""


def _weather_and_periods(
    table: Table, data: Data, guessed: Weather, named: Weather
) -> tuple[Weather, Periods, dict[str, str]]:
    """The weather worth using, the periods, and why each other guessed column was left out."""
    frame = table.frame[table.frame[data.target].notna()]
    far = stray_stamps(clock.ticks(pd.DatetimeIndex(frame[data.time_name])), FOR_PERIODS)
    if far.any():
        warn(
            f"{listing(frame[data.time_name][far].unique())} lies far from all other rows, so the periods leave it out."
        )
        frame = frame[~far]
    times = frame[data.time_name]
    known = frame[guessed.columns].notna()
    left_out = {}
    for kind, names in guessed.by_kind.items():
        for name in names:
            issued = [vintage[[data.time_name, name]].dropna() for vintage in table.vintages if name in vintage]
            for vintage in issued:
                known[name] |= times.isin(vintage[data.time_name])
            values = frame[name].dropna() if frame[name].notna().any() or not issued else issued[0][name]
            if name not in named.columns and (reason := unfit_reason(kind, name, values)):
                left_out[name] = reason
    wall = clock.wall_clock(pd.DatetimeIndex(times))
    stations = list(guessed.without(left_out).temperature)
    periods = _periods(wall[known[stations].any(axis=1)] if stations else wall, table.step)
    covers = pd.DataFrame([known[(wall >= start) & (wall < end)].mean() for start, end in periods.values()]).min()
    best_station = covers[stations].idxmax() if stations else None
    for name in guessed.without([*left_out, *named.columns]).columns:
        if covers[name] < LEAST_WEATHER_COVER and name != best_station:
            left_out[name] = "too many gaps"
    return guessed.without(left_out), periods, left_out


def _forecast_hint(weather: Weather, plain: Sequence[str], issued: Sequence[str], keys: Mapping[str, Any]) -> str:
    if twins := forecast_twins([name for name in weather.columns if name not in issued], issued):
        setting = shlex.quote(f"data.join.rename={_toml(twins)}")
        return f"to read the issued forecasts in place of this weather, add --set {setting}"
    if "forecasts" not in keys and (twins := forecast_twins(weather.columns, plain)):
        return f"to be scored on the forecasts of this weather, set data.forecasts = {_toml(twins)}"
    return ""


def _write(content: dict[str, Any], out: Path, periods: Periods, model: DefaultModel) -> None:
    for holder, key in path_entries(content):
        paths = holder[key]
        holder[key] = [_relative(path, out) for path in paths] if isinstance(paths, list) else _relative(paths, out)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), keep_trailing_newline=True, trim_blocks=True
    )
    environment.filters.update(toml=_toml, key=_key)
    keys = content["data"]
    ordered = {key: keys[key] for key in dict.fromkeys(["path", "time", "target", *keys])}
    text = environment.get_template("starter.toml.jinja").render(
        data=ordered, fleet=content.get("fleet"), periods=periods, model=model
    )
    Location.of(out).write(text.encode())


def _periods(wall: pd.DatetimeIndex, step: str) -> Periods:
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
        return "{ " + ", ".join(f"{_key(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return (
        json.dumps(value, ensure_ascii=False).replace("e-0", "e-")
        if isinstance(value, float)
        else json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    )
