"""`weakl init`: guess a file's columns and periods, and write a commented job."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
from weakl.errors import InputError, held_warnings, listing, warn
from weakl.job.default_model import DefaultModel
from weakl.job.file import path_entries
from weakl.job.guessing.columns import Guess, guess_columns, joined_tables, named_columns
from weakl.job.guessing.fleet_sample import FleetSample, fleet_sample
from weakl.job.guessing.forecasts import forecast_keys
from weakl.job.guessing.hints import Hints
from weakl.job.guessing.joins import arrange_joins, with_settings
from weakl.job.guessing.leaks import Leaks
from weakl.job.guessing.meters import is_cumulative, refuse_lost_steps
from weakl.job.guessing.periods import Periods, weather_and_periods
from weakl.job.guessing.sites import guess_sites
from weakl.job.schema import Data
from weakl.job.toml_text import toml_key, toml_value
from weakl.job.weather import NO_WEATHER, Weather, forecast_twins
from weakl.reading.cells import Opened, frame_cells
from weakl.reading.doubts import Weight
from weakl.reading.header import folded
from weakl.reading.request import Request
from weakl.reading.source import JoinedSource
from weakl.reading.table import Table, read_table
from weakl.settings import parse
from weakl.storage.location import Location
from weakl.storage.uri import has_secrets, is_uri, redact, without_secrets

MOST_INPUT_LABELS = 50
MOST_NAMED = 200
_MOST_CONCLUSIONS = 6


@dataclass(frozen=True)
class Starter:
    """A job's `content` has its [data] and any [fleet]. `choices` say what was guessed, by subject."""

    content: dict[str, Any]
    periods: Periods
    model: DefaultModel
    choices: dict[str, str]

    def text(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.FileSystemLoader(Path(__file__).parent), keep_trailing_newline=True, trim_blocks=True
        )
        environment.filters.update(toml=toml_value, key=toml_key)
        keys = self.content["data"]
        ordered = {key: keys[key] for key in dict.fromkeys(["path", "time", "target", *keys]) if key in keys}
        return environment.get_template("starter.toml.jinja").render(
            data=ordered, fleet=self.content.get("fleet"), periods=self.periods, model=self.model
        )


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
    content = with_settings({"data": keys}, settings, paths)
    if set(content) - {"data", "fleet"}:
        raise InputError(
            "--set: init takes keys of [data] and [fleet] only, such as data.decimal=','. Edit the job for the rest."
        )
    starter = starter_job(content, Hints(weather=weather, inputs=inputs, guess_weather=guess_weather))
    given: list[str] = []
    for holder, key in path_entries(starter.content):
        paths = holder[key]
        given += paths if isinstance(paths, list) else [paths]
        holder[key] = [_as_stored(path, out) for path in paths] if isinstance(paths, list) else _as_stored(paths, out)
    Location.of(out).write(starter.text().encode())
    if guarded := [redact(path) for path in given if has_secrets(path)]:
        starter.choices["credentials"] = (
            f"those of {listing(guarded, 3)} were left out of the job. "
            "Set them in the environment, as with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    return starter.choices


def starter_job(content: dict[str, Any], hints: Hints, given: pd.DataFrame | None = None) -> Starter:
    """Completes the [data] and [fleet] of a job's `content`. `given` stands in for its files."""
    hints = dataclasses.replace(hints, inputs=list(dict.fromkeys(hints.inputs)))
    for source, table in zip(parse(Data, content["data"], "data").joined, joined_tables(content["data"]), strict=True):
        table |= forecast_keys(source, hints)
    guess_sites(content, given, hints)
    if "fleet" not in content:
        arrange_joins(content["data"])
    with fleet_sample(content, given) as sample:
        starter = _guessed(content, hints, sample, given)
        if sample:
            content["data"] = sample.restored(content["data"])
            if "sums" not in content["fleet"] and (site := sample.sum_site(starter.periods["test"])):
                content["fleet"]["sums"] = [site]
                starter.choices["sums"] = f"{site} adds up the other sites, so it is forecast but is in no total"
    return starter


def _guessed(content: dict[str, Any], hints: Hints, sample: FleetSample | None, given: pd.DataFrame | None) -> Starter:
    keys, inputs = sample.keys if sample else content["data"], list(hints.inputs)
    opened = sample.site.opened() if sample else None
    if opened and not all(opened):
        raise InputError("no site has rows in every joined source. Check that they spell the sites' names alike.")
    main = None if given is None else [frame_cells(given, "the DataFrame", parse(Data, keys, "data"), None)]
    guess = guess_columns(keys, hints, opened or [main, *(None for _ in joined_tables(keys))])
    _refuse_taken_inputs(parse(Data, keys, "data"), hints)
    table = _table(keys, guess, hints, None if sample else given, opened)
    data = parse(Data, keys, "data")
    region = _region(data, keys, hints)
    leaks = Leaks(table.frame, data.time_name, str(data.target), table.step)
    weather, periods, left_out = weather_and_periods(table, data, guess.weather, hints, leaks)
    for name in (name for name in (*weather.columns, *inputs) if leaks.explains_too_well(name)):
        warn(
            f"`{name}` explains `{data.target}` almost wholly. If it is worked out from the load, or is not known "
            "ahead, the backtest will be far better than any real forecast. Then leave it out."
        )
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
        labels=[name for name in inputs if _is_label(table, name, hints)],
    )
    if model.is_daily:
        keys.setdefault("split_by", "none")
    if hints.guess_weather and not weather.temperature:
        warn(
            f"No temperature column was found, so the model has none. Name it with {hints.flag('temperature')}, or "
            f"give its file with {hints.flag('join')}."
        )
    zone_column = content.get("fleet", {}).get("timezone_column")
    used = [*named_columns(data), *weather.columns, *inputs, *left_out, guess.holiday, zone_column]
    unused = _unused(guess, used, with_constant=not hints.in_python)
    chosen = {
        "time": " and ".join(data.time_columns),
        "read": "\n    ".join(table.conclusions[:_MOST_CONCLUSIONS]),
        "step": table.step
        + (f", the {data.resample or 'mean'} of finer rows" if data.step and not data.cumulative else ""),
        "target": _target_shown(data),
        **{kind: listing(names, 12) for kind, names in weather.by_kind.items()},
        "forecasts": "; ".join(_forecasts_shown(source) for source in data.joined if source.issued),
        "inputs": listing(inputs, 12),
        "left out": listing((f"{name} ({reason})" for name, reason in left_out.items()), MOST_NAMED),
        "unused": unused and f"{listing(unused, MOST_NAMED)}. If one is known ahead, give {hints.flag('input')}",
        "holiday": guess.holiday,
        "region": region,
        "sites": sample.shown if sample else listing(site_columns(data.split_by)),
        "time zones": zone_column and f"each site's own, from {zone_column}",
        **{name: f"{start} to {end}" for name, (start, end) in periods.items()},
        "hint": _forecast_hint(weather, guess, keys, hints),
    }
    return Starter(content, periods, model, {name: text for name, text in chosen.items() if text})


def _table(
    keys: dict[str, Any], guess: Guess, hints: Hints, given: pd.DataFrame | None, opened: Opened | None
) -> Table:
    """The columns that the model may use. `keys` get what the rows show: a register, a clock, a step that changes."""
    data = parse(Data, keys, "data")
    sites = site_columns(data.split_by)
    numeric = [str(data.target), *hints.weather.columns, *filter(None, [guess.holiday])]
    # A bad cell in the first station is worth an error; in any other guessed column it only rules that column out.
    doubtful = [name for name in guess.weather.columns if name not in (*numeric, *guess.weather.temperature[:1])]
    columns = list(dict.fromkeys([*sites, *numeric, *guess.weather.columns, *hints.inputs]))
    request = Request(columns, data.target, sites, numeric, doubtful)
    with held_warnings() as warned:
        table = read_table(data, request, given, for_init=True, opened=opened)
    if "cumulative" not in keys and not sites and is_cumulative(data, table, hints, given, opened):
        keys["cumulative"] = True
        return _table(keys, guess, hints, given, opened)
    refuse_lost_steps(data, table)
    for number, doubts in enumerate(table.doubts):
        for doubt in doubts:
            if doubt.weight >= Weight.INIT:
                raise InputError(doubt.text("give", functools.partial(_clock_setting, hints, data, number)))
            warned.append(doubt.text())
    for message in warned:
        warn(message)
    keys |= table.chosen_keys
    if data.cumulative:
        keys.setdefault("stamps", "end")
    return table


def _clock_setting(hints: Hints, data: Data, source: int, key: str, value: str | bool) -> str:
    """How to give a key of the main source, whose number is 0, or of a joined one."""
    if not source or key == "timezone":
        return hints.setting(f"data.{key}", value)
    return hints.setting(f"data.join.{source}.{key}" if len(data.joined) > 1 else f"data.join.{key}", value)


def _unused(guess: Guess, used: Sequence[str | None], with_constant: bool) -> list[str]:
    """A frame's constant columns, such as the name of its one series, are not worth a warning."""
    taken = {folded(name) for name in (*used, *(() if with_constant else guess.constant)) if name}
    return [name for name in dict.fromkeys([*guess.plain_columns, *guess.issued_columns]) if folded(name) not in taken]


def _target_shown(data: Data) -> str:
    shown = str(data.target)
    if data.net:
        terms = (
            f"{'+' if factor > 0 else '-'} {name}{'' if abs(factor) == 1 else f' × {abs(factor):g}'}"
            for name, factor in data.net.items()
            if factor
        )
        shown += f", as the net load {' '.join(terms).removeprefix('+ ')}"
    if data.cumulative:
        kind = f"a counter that starts again {data.cumulative}" if isinstance(data.cumulative, str) else ""
        shown += f", {kind or 'a cumulative register'}: the load of a step is its rise over that step"
    return shown


def _forecasts_shown(source: JoinedSource) -> str:
    leads = [source.lead] if source.lead else list(source.lead_columns.values())
    return f"issued at {source.issued}" + (f", with leads in {listing(leads)}" if leads else "")


def _refuse_taken_inputs(data: Data, hints: Hints) -> None:
    roles = dict.fromkeys(hints.weather.columns, "is named as weather") | dict.fromkeys(
        data.time_columns, "is the time"
    )
    roles |= dict.fromkeys(site_columns(data.split_by), "names the sites") | {str(data.target): "is the load"}
    roles |= dict.fromkeys(data.observed, "is `observed`, and so not known ahead")
    roles |= dict.fromkeys(() if data.channel else data.net, "is a part of the load")
    for name in hints.inputs:
        if name in roles:
            raise InputError(f"{hints.flag('input')}: `{name}` {roles[name]}. Leave it out, or name another column.")


def _is_label(table: Table, name: str, hints: Hints) -> bool:
    """Whether an input holds text, or the few numbers of a schedule."""
    values = pd.concat([frame[name] for frame in (table.frame, *table.vintages) if name in frame]).dropna()
    flag = hints.flag("input")
    if values.nunique() < 2:
        raise InputError(f"{flag}: `{name}` is {'constant' if len(values) else 'empty'}. Leave it out, or mend it.")
    if values.dtype != float and values.nunique() > MOST_INPUT_LABELS:
        raise InputError(
            f'{flag}: `{name}` holds {values.nunique():,} different texts, such as "{values.iloc[0][:40]}". '
            f"Give numbers without a unit, or up to {MOST_INPUT_LABELS} labels."
        )
    return values.dtype != float or (values.nunique() <= MOST_LABELS and (values == values.round()).all())


def _region(data: Data, keys: dict[str, Any], hints: Hints) -> str:
    """Takes the region into `keys` where the time zone settles it. Returns what to say of it."""
    if not data.country or Place.of(data.country, data.region).region:
        return ""
    if region := region_of_zone(data.country, data.timezone):
        keys["region"] = region
        return f"{region}, from the time zone"
    place = Place.of(data.country, None)
    if missed := missed_without_region(place):
        choices = listing((region.region for region in regions(place)), 20)
        return (
            f"none, but most of {place.country} also keeps {listing(missed, 4)}. Give {hints.flag('region')}: {choices}"
        )
    return ""


def _forecast_hint(weather: Weather, guess: Guess, keys: Mapping[str, Any], hints: Hints) -> str:
    plain, issued = guess.plain_columns, guess.issued_columns
    if twins := forecast_twins([name for name in weather.columns if name not in issued], issued):
        return f"to read the issued forecasts in place of this weather, add {hints.setting('data.join.rename', twins)}"
    if "forecasts" not in keys and (twins := forecast_twins(weather.columns, plain)):
        return f"to be scored on the forecasts of this weather, add {hints.setting('data.forecasts', twins)}"
    return ""


def _as_stored(path: str, job: Path) -> str:
    """A path for the job file. Data near that file moves with it, and a URI loses its secrets."""
    if is_uri(path) or Path(path).drive != job.absolute().drive:
        return without_secrets(path)
    relative = Path(os.path.relpath(path, job.absolute().parent)).as_posix()
    return path if relative.startswith("../../") else relative
