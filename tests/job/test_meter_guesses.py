"""What `init` makes of meters' exports, of several joined files, and of clocks and temperatures in doubt."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.data import forms
from tests.job.test_guesses import NOISE, ONE, RUNS, advised, init
from weakl import InputError
from weakl.cli import preparing
from weakl.job.file import JobFile
from weakl.job.starter import write_starter_job
from weakl.job.weather import Weather, recognise
from weakl.reading.request import Request
from weakl.reading.table import read_table
from weakl.runs.run import plan_job

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

LOAD, WEATHER = ONE[["time", "load"]], ONE[["time", "temperature"]]
IS_DAY = ONE["time"].dt.hour.isin([6, 12])


def table_of(folder):
    data = JobFile.open(folder / "job.toml").parse().data
    return read_table(data, Request(target=data.target, numeric=[data.target]))


def assert_reads(folder, expected=ONE["load"], start=0):
    job = tomllib.loads((folder / "job.toml").read_text())
    frame = table_of(folder).frame
    assert "fleet" not in job and frame["time"].tolist() == ONE["time"].tolist()
    np.testing.assert_allclose(frame[job["data"]["target"]][start:], expected[start:])


@pytest.mark.parametrize(
    ("period", "name", "shift"), [("D", "Energy today", 1), ("D", "kwh_so_far", 0), ("W", "kWh", 1)]
)
def test_a_counter_that_starts_again_gets_its_keys(tmp_path, period, name, shift):
    meter = forms.as_counter(LOAD, LOAD["time"].dt.tz_localize(None).dt.to_period(period), shift)
    keys = init(tmp_path, meter.rename(columns={"load": name}))[1]["data"]
    assert (keys["cumulative"], keys["stamps"]) == ({"D": "daily", "W": "weekly"}[period], ["start", "end"][shift])
    assert_reads(tmp_path, start=1)


def test_four_rising_steps_a_day_get_a_question_and_a_job_must_say_what_a_counter_is(tmp_path):
    with pytest.raises(InputError, match="only ever rises") as refusal:
        init(tmp_path, forms.as_counter(LOAD, LOAD["time"].dt.date))
    init(tmp_path, forms.as_counter(LOAD, LOAD["time"].dt.date), advised(refusal)[0])
    assert_reads(tmp_path)
    job = init(tmp_path, forms.as_counter(LOAD, LOAD.index // 28))[1]
    job["data"] = {"path": str(tmp_path / "load.csv"), "time": "time", "target": "load"}
    with pytest.raises(InputError, match="set cumulative = true"):
        plan_job(JobFile.open(job))


def test_a_counter_that_never_shows_its_last_step_is_refused(tmp_path):
    hourly = weakl.simulated_load(43, "1h")
    meter = forms.as_counter(hourly, hourly["time"].dt.date)
    with pytest.raises(InputError, match="never shows the load of the step from 23:00"):
        init(tmp_path, meter.assign(load=meter["load"] * (meter["time"].dt.hour > 0)))


def in_rows(column, **parts):
    return pd.concat(LOAD.assign(load=load, **{column: name}).dropna() for name, load in parts.items())


DAY, NIGHT = ONE["load"] * IS_DAY, ONE["load"] * ~IS_DAY
ONE_METER = {
    "tariffs in rows": in_rows("band", Peak=DAY, Offpeak=NIGHT),
    "tariffs that take turns": in_rows("band", Day=DAY[IS_DAY], Night=NIGHT[~IS_DAY]),
    "tariffs in columns": ONE[["time"]].assign(**{"Verbrauch HT": DAY[IS_DAY], "Verbrauch NT": NIGHT[~IS_DAY]}),
    "tariffs and an export": ONE[["time"]].assign(
        **{"Import day": DAY + 5 * IS_DAY, "Import night": NIGHT + 5 * ~IS_DAY, "Export": 5.0}
    ),
    "two units": in_rows("unit", m3=ONE["load"] / 10.7, kWh=ONE["load"]),
    "energy and power": in_rows("UOM", kW=ONE["load"] / 6, kWh=ONE["load"]),
    "a unit that changes": in_rows("Unit", kWh=ONE["load"][:201], Wh=1000 * ONE["load"][201:]),
    "a name like a lead": LOAD.rename(columns={"load": "Transformer T-1 (MW)"}).assign(voltage=NOISE[0]),
    "empty columns": LOAD.rename(columns={"load": "Menge"}).assign(Notiz=None, Demand="-"),
    "a load for each lead": LOAD.rename(columns={"load": "kW"}).assign(**{"kW t+1": ONE["load"].shift(-1)}),
}


@pytest.mark.parametrize("form", ONE_METER)
def test_one_meter_is_read_as_one_load(tmp_path, form):
    init(tmp_path, ONE_METER[form])
    assert_reads(tmp_path)


def test_a_row_of_either_import_or_export_is_a_net_load(tmp_path):
    init(tmp_path, in_rows("way", Import=NIGHT[~IS_DAY], Export=DAY[IS_DAY]))
    assert_reads(tmp_path, NIGHT - DAY)


def test_a_label_of_import_or_export_turns_no_load_round_unasked(tmp_path):
    rows = LOAD.assign(grid=np.where(IS_DAY, "exporting", "importing"))
    with pytest.raises(InputError, match="which way `load` runs") as refusal:
        init(tmp_path, rows)
    init(tmp_path, rows, advised(refusal)[-1])
    assert_reads(tmp_path)


@pytest.mark.parametrize("are_two", [False, True])
def test_a_label_of_tariffs_is_of_two_registers_or_of_one(tmp_path, are_two):
    meter = forms.as_counter(LOAD, IS_DAY & are_two).assign(tariff=np.where(IS_DAY, "day", "night"))
    init(tmp_path, meter.assign(load=meter["load"] + 9000 * (IS_DAY & are_two)))
    assert_reads(tmp_path, start=4)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (in_rows("unit", kWh=ONE["load"], m3=50 + NOISE[0]), "differ in `unit`"),
        (in_rows("unit", kWh=ONE["load"][:100], m3=ONE["load"][100:] / 11), "changes its unit"),
    ],
)
def test_units_that_no_known_factor_joins_get_a_question(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        init(tmp_path, rows)


def test_a_fleet_takes_one_unit_of_each_meter_and_keeps_labels_of_sites(tmp_path):
    both = pd.concat(ONE_METER["two units"].assign(meter=name) for name in "ab")
    job = init(tmp_path, both)[1]
    assert (job["fleet"]["site"], job["data"]["net"]) == ("meter", {"m3": 0, "kWh": 1})
    job = init(tmp_path, pd.concat([ONE.assign(site="a", unit="kWh"), ONE.assign(site="b", unit="m3")]))[1]
    assert job["fleet"]["site"] == "site" and "net" not in job["data"]


def test_a_lone_temperature_that_is_named_like_a_lead_is_taken():
    assert recognise(["Temp (CET+1)", "wind"]).temperature == ("Temp (CET+1)",)


@pytest.mark.parametrize("names", [["temp (t+1)", "temp (t+2)"], ["temp_lead_1", "temp_lead_2"], ["temp_1", "temp_2"]])
def test_a_column_for_each_lead_is_no_station(tmp_path, names):
    leads = {name: ONE["temperature"].shift(-lead) for lead, name in enumerate(names, 1)}
    chosen, _ = init(tmp_path, ONE.assign(**leads, temp_9=ONE["temperature"] + NOISE[0]))
    assert chosen["temperature"] == "temperature, temp_9"


@pytest.mark.parametrize("name", ["outside temperature", "T1"])
def test_the_temperature_of_a_heated_load_stays(tmp_path, name):
    data = LOAD.assign(load=2000 - 50 * ONE["temperature"] + 200 * IS_DAY + 15 * NOISE[0], **{name: ONE["temperature"]})
    assert init(tmp_path, data)[0]["temperature"] == name


@pytest.mark.parametrize("others", [{}, {"temperature_2": ONE["temperature"] + NOISE[1]}])
def test_a_temperature_that_follows_the_load_is_asked_about(tmp_path, others):
    data = ONE.assign(load=500 + 50 * ONE["temperature"] + NOISE[0], **others)
    with pytest.raises(InputError, match=r"`temperature` follows `load` so closely.*--temperature"):
        init(tmp_path, data)
    assert init(tmp_path, data, weather=Weather(("temperature",)))[0]["temperature"] == "temperature"


def joined(folder, tables, data=LOAD, **flags):
    join = [str(forms.saved(folder, table, f"{name}.csv")) for name, table in tables.items()]
    preparing.init([str(forms.saved(folder, data))], str(folder / "job.toml"), join=join, overwrite=True, **flags)
    return tomllib.loads((folder / "job.toml").read_text())


def test_each_joined_file_gets_its_own_settings(tmp_path):
    tables = {"seen": WEATHER, "runs": RUNS.rename(columns={"issued": "sent"})}
    settings = ["data.join.issued=sent", "data.join.1.missing=[-99]", "data.join.decimal='.'", "data.ahead=1d"]
    seen, runs = joined(tmp_path, tables, settings=settings, join_timezone=["UTC"], timezone="UTC")["data"]["join"]
    shared = {"file_timezone": "UTC", "decimal": ".", "time": "time"}
    assert seen == shared | {"path": "seen.csv", "missing": [-99]}
    assert runs == shared | {"path": "runs.csv", "issued": "sent"}


def test_joined_files_of_other_times_are_one_source(tmp_path):
    joined(tmp_path, {"early": WEATHER[:150], "late": WEATHER[150:]})
    assert table_of(tmp_path).frame["temperature"].equals(ONE["temperature"])


def test_joined_files_of_the_same_times_are_stations_or_sites(tmp_path):
    tables = {"hill": WEATHER, "vale": WEATHER.assign(temperature=(ONE["temperature"] + NOISE[0]).round(1))}
    joined(tmp_path, tables)
    assert table_of(tmp_path).frame["temperature_2"].equals(tables["vale"]["temperature"])
    fleet = pd.concat(LOAD.assign(site=site) for site in tables)
    join = joined(tmp_path, tables, fleet)["data"]["join"]
    assert (join["path"], join["files"]) == (["hill.csv", "vale.csv"], True)


LOCAL = forms.with_daily_shape(forms.series("2023-02-27", 56, "Europe/Berlin"))
DAYS = forms.series("2022-11-01", 100, "Europe/Berlin", "D").assign(load=ONE["load"])


@pytest.mark.parametrize(
    ("truth", "written", "settings"),
    [
        (LOCAL, LOCAL["time"].dt.tz_convert(None), ["data.timezone=Europe/Berlin"]),
        (LOCAL, LOCAL["time"].dt.tz_convert(None), []),
        (LOCAL, (LOCAL["time"] + forms.HOUR).dt.tz_localize(None), ["data.timezone=Europe/Berlin"]),
        (DAYS, DAYS["time"].dt.tz_convert("UTC"), []),
        (DAYS, DAYS["time"].dt.tz_convert(None), ["data.timezone=Europe/Berlin"]),
    ],
)
def test_a_clock_in_doubt_is_asked_about(tmp_path, truth, written, settings):
    with pytest.raises(InputError) as refusal:
        init(tmp_path, truth.assign(time=written), *settings)
    first_case = str(refusal.value).split(" If ")[1]
    answers = [own.replace("ZONE", "Europe/Berlin") for own in advised(refusal)[: first_case.count("--set")]]
    init(tmp_path, truth.assign(time=written), *settings, *answers)
    assert table_of(tmp_path).frame["time"].tolist() == truth["time"].tolist()


def test_what_one_site_settles_is_written_for_the_fleet(tmp_path):
    rows = forms.with_daily_shape(forms.series("2023-02-27", 56, "Europe/Dublin"))
    rows = pd.concat(rows.assign(time=rows["time"].dt.tz_convert(None), site=site) for site in "ab")
    path = str(forms.saved(tmp_path, rows))
    write_starter_job([path], tmp_path / "job.toml", {"timezone": "Europe/Dublin"})
    assert tomllib.loads((tmp_path / "job.toml").read_text())["data"]["file_timezone"] == "UTC"


def test_a_frame_in_utc_is_asked_about_too():
    with pytest.raises(InputError, match="give file_timezone='UTC'"):
        weakl.fit(LOCAL.assign(time=LOCAL["time"].dt.tz_convert(None)), timezone="Europe/Berlin")
