"""One series and a fleet of that one site answer the same commands alike: tables, JSON, warnings and exit statuses."""

import contextlib
import dataclasses
import re
import shutil
import warnings

import pandas as pd
import pytest

import weakl
from tests.released.commands import Outcome, differences, morning_of, perform, start_of
from tests.released.recordings import DAYS, FORECAST, in_this_process

pytestmark = pytest.mark.slow

SITE = "north"
KINDS = "series", "fleet"
JOBS = {
    "next day": "",
    "days ahead": "--timezone Europe/Paris --join weather.csv --set data.join.issued=issued --set data.ahead=3d",
}
DATA = weakl.simulated_load(days=1000, step="12h")


def rows(first, last, factor=1):
    table = DATA[DATA["time"].between(start_of(first), start_of(last), inclusive="left")]
    return table.assign(load=factor * table["load"])


def coming(first, last):
    return rows(first, last).drop(columns="load")


def vintages(first, last):
    return pd.concat(coming(day, day + 4).assign(issued=start_of(day)) for day in range(first, last))


def moved(table, by):
    return table.assign(time=table["time"] + pd.Timedelta(by))


FILES = {
    "load": rows(-150, 0),
    "corrected": pd.concat([rows(-150, -5), rows(-5, 0, 1.02)]),
    "load-in-watts": rows(-150, 0, 1000),
    "day": rows(0, 1),
    "next-day": rows(1, 2),
    "week": rows(0, 7),
    "revised": rows(-50, -45, 1.05),
    "spike": rows(0, 1, [1, 3]),
    "watts": rows(0, 2, 1000),
    "zeros": rows(0, 2, 0),
    "negative": rows(0, 1, -1),
    "new-level": rows(0, 20, 0.5),
    "kelvins": rows(0, 2).eval("temperature = temperature + 273.15"),
    "future": rows(0, 5),
    "after-a-silence": rows(40, 42),
    "stray": pd.concat([rows(0, 1), moved(rows(0, 0.5), "-3650D")]),
    "off-the-step": moved(rows(0, 1), "5h"),
    "twice": pd.concat([rows(0, 1), rows(0, 1, 1.1)]),
    "text": rows(0, 1).assign(load=["1000", "broken"]),
    "bad-times": rows(0, 1).assign(time=["soon", "later"]),
    "no-rows": rows(0, 0),
    "no-time": rows(0, 1).drop(columns="time").assign(site=SITE),
    "no-temperature": rows(0, 1).drop(columns="temperature"),
    "other-columns": rows(0, 1).set_axis(["time", "price", "wind"], axis=1),
    "today": coming(0, 1),
    "tomorrow": coming(1, 2),
    "in-a-week": coming(7, 8),
    "in-20-days": coming(20, 21),
    "in-500-days": coming(500, 501),
    "long-ago": coming(-140, -139),
    "times-alone": coming(0, 1)[["time"]],
    "heat": coming(0, 1).assign(temperature=[22.0, 30.0]),
    "with-actuals": pd.concat([rows(0, 1), coming(1, 2)]),
    "with-watts": pd.concat([rows(0, 1, 1000), coming(1, 2)]),
    "with-future": pd.concat([rows(0, 3), coming(3, 4)]),
    "today-off-the-step": moved(coming(0, 1), "5h"),
}
WEATHER_FILES = {
    "weather": vintages(-60, 1),
    "day-weather": vintages(1, 2),
    "week-weather": vintages(1, 8),
    "weather-in-kelvins": vintages(1, 2).eval("temperature = temperature + 273.15"),
    "weather-of-next-year": vintages(450, 451),
    "wind": vintages(1, 2).rename(columns={"temperature": "wind"}),
    "no-weather": vintages(1, 2)[:0],
}


def update(name, flags=""):
    return f"update run --json --data ../{name}.csv {flags}"


def refused_update(name):
    return f"update run --data ../{name}.csv"


def forecast(name=None, flags=""):
    return f"{FORECAST} --json {flags}" + (f" --data ../{name}.csv" if name else "")


def join(name):
    return f"--join ../{name}.csv"


HISTORY, MONITOR, RETUNE = (f"{command} run --json" for command in ("history", "monitor", "retune"))
RERUN = "run ../job.toml --out run --overwrite"

# Each case is the day on which its commands are given, and their lines.
NEXT_DAY = {
    "a morning": (1, update("day"), forecast("tomorrow", f"{DAYS} --contributions --strict --max-age 18h"), HISTORY),
    "a dry run": (1, update("day", "--dry-run"), HISTORY),
    "the same update again": (1, update("day"), update("day"), HISTORY),
    "a revision": (0, update("revised"), forecast("today")),
    "a trusted spike": (1, update("spike"), update("spike", "--trust"), forecast("tomorrow"), HISTORY),
    "a suspect reading again": (1, update("spike"), update("spike")),
    "undos": (2, update("day"), update("next-day"), "undo run 1", forecast("tomorrow"), "undo run", HISTORY),
    "undos that are refused": (1, "undo run", update("day"), "undo run 7", "undo run 1", "undo run 1"),
    "a retune": (7, update("week"), f"{RETUNE} --dry-run", RETUNE, forecast("in-a-week", DAYS), HISTORY),
    "undos around a retune": (7, update("week"), RETUNE, "undo run 1", "undo run 2", forecast("today"), HISTORY),
    "the monitor": (7, forecast("today"), update("week"), MONITOR, f"{MONITOR} --last 2d"),
    "the monitor without issues": (0, MONITOR),
    "the monitor of a silent meter": (7, forecast("in-a-week"), MONITOR),
    "the same job again": (7, update("week"), RETUNE, RERUN, forecast("in-a-week"), HISTORY),
    "the job on corrected data": (1, update("day"), f"{RERUN} --data ../corrected.csv", forecast("tomorrow"), HISTORY),
    "an undo after the job": (7, update("week"), RETUNE, f"{RERUN} --data ../corrected.csv", "undo run 2", "undo run"),
    "the job against an update": (0, update("revised"), f"{RERUN} --data ../corrected.csv", forecast("today")),
    "the job long after its periods": (42, update("after-a-silence"), f"{RERUN} --data ../corrected.csv"),
    "the job in another unit": (1, update("revised"), f"{RERUN} --data ../load-in-watts.csv", HISTORY),
    "the job on other test rows without --overwrite": (0, "run ../job.toml --out run --data ../corrected.csv"),
    "a unit slip": (2, update("watts"), forecast("tomorrow")),
    "zeros": (2, update("zeros")),
    "negative loads": (1, update("negative", "--trust"), forecast("tomorrow")),
    "a new level": (20, update("new-level"), forecast("in-20-days")),
    "temperatures in kelvins": (2, update("kelvins")),
    "future actuals": (1, update("future"), update("future", "--trust")),
    "only future actuals": (0, update("after-a-silence")),
    "actuals after a silence": (42, update("after-a-silence")),
    "a stray stamp": (1, update("stray")),
    "an update off the step": (1, refused_update("off-the-step")),
    "a refused update with --json": (1, update("off-the-step")),
    "an update with a time twice": (1, refused_update("twice")),
    "an update with text for a load": (1, refused_update("text")),
    "an update with unreadable times": (1, refused_update("bad-times")),
    "an update without rows": (1, update("no-rows")),
    "an update from an empty file": (1, update("empty")),
    "an update from a missing file": (1, update("missing")),
    "an update without times": (1, refused_update("no-time")),
    "an update without weather": (1, update("no-temperature")),
    "an update without loads": (1, update("today")),
    "an update without the model's columns": (1, refused_update("other-columns")),
    "an update with a join that the job lacks": (1, update("day", join("day-weather"))),
    "a forecast from new actuals": (1, forecast("with-actuals"), HISTORY),
    "a forecast from a unit slip": (1, forecast("with-watts")),
    "a forecast from future actuals": (0, forecast("with-future")),
    "a forecast without weather": (0, forecast("times-alone")),
    "a strict forecast without weather": (0, forecast("times-alone", "--strict")),
    "a forecast in unknown heat": (0, forecast("heat")),
    "a forecast from old actuals": (7, forecast("in-a-week")),
    "an old forecast": (7, forecast("today"), forecast("today", "--max-age 18h"), forecast("today", "--max-age soon")),
    "a forecast without data": (0, forecast()),
    "a forecast without empty loads": (1, forecast("day")),
    "a forecast without rows": (0, forecast("no-rows")),
    "a forecast from an empty file": (0, forecast("empty")),
    "a forecast with text for a load": (1, forecast("text")),
    "a forecast without the model's columns": (0, forecast("other-columns")),
    "a forecast off the step": (0, forecast("today-off-the-step")),
    "a forecast of rows far ahead": (0, forecast("in-500-days")),
    "a forecast of rows long ago": (0, forecast("long-ago")),
    "--at in the past": (0, forecast(flags="--at 2022-04-20")),
    "--at too early": (0, forecast(flags="--at 2020-01-01")),
    "--at far ahead": (0, forecast(flags="--at 2024-01-01")),
    "--at with a zone that the model lacks": (0, forecast(flags="--at 2022-04-20T00:00+02:00")),
    "--at that is no time": (0, forecast(flags="--at noon")),
}
DAYS_AHEAD = {
    "an issue": (1, update("day", join("day-weather")), forecast(flags=f"{DAYS} --contributions --strict"), HISTORY),
    "an issue in hindsight": (0, forecast(flags=f"--at '2022-04-20 06:00' {DAYS}")),
    "an issue far ahead": (0, forecast(flags="--at 2024-07-01")),
    "an old issue": (7, forecast(), forecast(flags="--max-age 18h")),
    "an issue beyond the weather": (7, update("week"), forecast()),
    "an issue from files": (1, forecast("day", join("day-weather"))),
    "an issue from a file without rows": (0, forecast("no-rows")),
    "an issue from future actuals": (1, forecast("future")),
    "issues, a retune and the monitor": (7, forecast(), update("week", join("week-weather")), MONITOR, RETUNE),
    "weather alone": (1, f"update run --json {join('day-weather')}", forecast(), "undo run", forecast()),
    "weather in kelvins": (1, update("day", join("weather-in-kelvins")), forecast()),
    "weather of next year": (1, update("day", join("weather-of-next-year")), forecast()),
    "weather without the model's columns": (1, update("day", join("wind"))),
    "weather without rows": (1, update("day", join("no-weather"))),
    "an issue from weather without rows": (0, forecast(flags=join("no-weather"))),
    "an issue from weather in kelvins": (1, forecast("day", join("weather-in-kelvins"))),
    "too many joined files": (1, update("day", f"{join('day-weather')} {join('wind')}")),
}


def cases(named):
    return [pytest.param(case, id=name) for name, case in named.items()]


def run_both(root, flags):
    """For each kind, a folder with all the files, and a run of `init`'s job in `start/`."""
    for kind in KINDS:
        (folder := root / kind).mkdir()
        (folder / "empty.csv").touch()
        for name, table in (FILES | WEATHER_FILES).items():
            with_site = kind == "fleet" and name in FILES
            (table.assign(site=SITE) if with_site else table).to_csv(folder / f"{name}.csv", index=False)
        of_a_fleet = "--set fleet.site=site --set fleet.cohorts=false" if kind == "fleet" else ""
        with morning_of(0):
            for line in (f"init load.csv --country FR {flags} {of_a_fleet}", "run job.toml --out start/run"):
                outcome = perform(in_this_process(line), folder)
                assert outcome.status == 0, outcome
    assert "cohorts = false" in (root / "fleet/job.toml").read_text()
    assert isinstance(weakl.load_model(root / "series/start/run"), weakl.Forecaster)
    assert weakl.load_model(root / "fleet/start/run").sites == [SITE]
    return root


@pytest.fixture(scope="module")
def next_day(tmp_path_factory):
    return run_both(tmp_path_factory.mktemp("next-day"), JOBS["next day"])


@pytest.fixture(scope="module")
def days_ahead(tmp_path_factory):
    return run_both(tmp_path_factory.mktemp("days-ahead"), JOBS["days ahead"])


@contextlib.contextmanager
def fresh_copy(root, kind):
    folder = shutil.copytree(root / kind / "start", root / kind / "copy")
    try:
        yield folder
    finally:
        shutil.rmtree(folder)


def without_the_site(value):
    """A fleet's JSON, warnings or error as a series would have them. A series' JSON calls its site ""."""
    if isinstance(value, dict):
        return {without_the_site(key): without_the_site(own) for key, own in value.items()}
    if isinstance(value, list):
        return list(map(without_the_site, value))
    return re.sub(rf"^{SITE}(: |$)| of {SITE}\b", "", value) if isinstance(value, str) else value


def comparable(series, fleet):
    """Both outcomes, without the site's name and without the keys of the JSON that only one has."""
    tables = {name: table.drop(columns="site", errors="ignore") for name, table in fleet.tables.items()}
    fleet = Outcome(fleet.status, *without_the_site([fleet.printed, fleet.warnings, fleet.error]), tables)
    if series.status == 2:  # A fleet's JSON goes on to say which of its sites were refused.
        fleet = dataclasses.replace(fleet, printed="")
    if not (isinstance(series.printed, dict) and isinstance(fleet.printed, dict)):
        return series, fleet
    common = series.printed.keys() & fleet.printed.keys()
    return [dataclasses.replace(own, printed={key: own.printed[key] for key in common}) for own in (series, fleet)]


def assert_alike(lines, of_series, of_fleet):
    report = []
    for line, series, fleet in zip(lines, of_series, of_fleet, strict=True):
        series, fleet = comparable(series, fleet)
        if sentences := differences(fleet, series):
            report.append("\n    ".join([line, *sentences]))
    if report:
        pytest.fail("\n".join(["The fleet gives, instead of what the series gives:", *report]), pytrace=False)


def assert_commands_alike(root, day, *lines):
    outcomes = []
    for kind in KINDS:
        with fresh_copy(root, kind) as folder, morning_of(day):
            outcomes.append([perform(in_this_process(line) if kind == "fleet" else line, folder) for line in lines])
    assert_alike(lines, *outcomes)


@pytest.mark.parametrize("case", cases(NEXT_DAY))
def test_commands_for_the_next_day(next_day, case):
    assert_commands_alike(next_day, *case)


@pytest.mark.parametrize("case", cases(DAYS_AHEAD))
def test_commands_for_days_ahead(days_ahead, case):
    assert_commands_alike(days_ahead, *case)


# Each case is a day, a method, the name of its data, and its options.
CALLS = {
    "forecast": (0, "forecast", "today", {"contributions": True}),
    "forecast, strict": (0, "forecast", "times-alone", {"strict": True}),
    "forecast, too old": (7, "forecast", "today", {"max_age": "18h"}),
    "forecast_days": (0, "forecast_days", "today", {}),
    "forecast_days without weather": (0, "forecast_days", "times-alone", {}),
    "forecast_days in unknown heat": (0, "forecast_days", "heat", {}),
    "forecast_days from a unit slip": (1, "forecast_days", "with-watts", {}),
    "forecast_days, old": (7, "forecast_days", "today", {}),
    "forecast_days far ahead": (0, "forecast_days", "today", {"at": "2024-01-01"}),
}


def called(method, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", weakl.WeaklWarning)
        try:
            status, error, tables = 0, None, {"result": method(*arguments, **options)}
        except weakl.InputError as refusal:
            status, error, tables = 2, str(refusal), {}
    return Outcome(status, "", [str(own.message) for own in caught], error, tables)


@pytest.mark.parametrize("case", cases(CALLS))
def test_methods(next_day, case):
    day, method, name, options = case
    outcomes = []
    for kind in KINDS:
        with fresh_copy(next_day, kind) as folder, morning_of(day):
            model, compute = weakl.load_model(folder / "run"), {"workers": 1} if kind == "fleet" else {}
            outcomes.append([called(getattr(model, method), folder.parent / f"{name}.csv", **options, **compute)])
    assert_alike([method], *outcomes)
