"""What `init` takes for the load, the weather and the sites, and when it asks."""

import shlex
import tomllib

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.data import forms
from weakl import InputError, WeaklWarning
from weakl.job.file import JobFile
from weakl.job.starter import write_starter_job
from weakl.job.weather import Weather
from weakl.runs.run import plan_job

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

ONE = weakl.simulated_load(70, "6h").round({"load": 2, "temperature": 1})
NOISE = np.random.default_rng(0).normal(size=(6, len(ONE)))


def init(folder, data, *settings, join=None, **options):
    data.to_csv(folder / "load.csv", index=False)
    keys = {} if join is None else {"join": {"path": str(forms.saved(folder, join, "weather.csv"))}}
    chosen = write_starter_job(
        [str(folder / "load.csv")], folder / "job.toml", keys, settings, overwrite=True, **options
    )
    return chosen, tomllib.loads((folder / "job.toml").read_text())


def advised(refusal):
    """The settings that a question offers."""
    return [shlex.split(part)[0].rstrip(".") for part in str(refusal.value).split("--set ")[1:]]


def with_loads(*names):
    return ONE.drop(columns="load").assign(**{name: ONE["load"] + 9 * NOISE[at] for at, name in enumerate(names)})


@pytest.mark.parametrize(
    ("names", "target"),
    [
        (["Load forecast (MW)", "Load (MW)", "Nuclear (MW)"], "Load (MW)"),
        (["Reactive energy (kvarh)", "Active energy (kWh)", "Cost"], "Active energy (kWh)"),
        (["Imports", "Exports", "Demand"], "Demand"),
        (["price", "y"], "y"),
        (["meter_id", "reading"], "reading"),
    ],
)
def test_the_load_is_found_and_all_other_columns_are_named(tmp_path, names, target):
    chosen, job = init(tmp_path, with_loads(*names).assign(note="fine"))
    assert job["data"]["target"] == target and "net" not in job["data"]
    assert chosen["unused"].partition(". ")[0] == ", ".join([*(name for name in names if name != target), "note"])


@pytest.mark.parametrize(
    "names", [["load", "demand"], ["gas_consumption", "electricity_kwh"], ["Load (kW)", "Load (kWh)"], ["Export kWh"]]
)
def test_several_columns_that_could_be_the_load_get_a_question(tmp_path, names):
    with pytest.raises(InputError, match=r"is the load\? Name it with --target"):
        init(tmp_path, with_loads(*names))


@pytest.mark.parametrize("names", [["Feeder 1 (kW)", "Feeder 2 (kW)", "Feeder 3 (kW)"], ["Mill", "Harbour", "Quarry"]])
def test_a_column_for_each_site_gets_the_key_that_reads_it(tmp_path, names):
    data = with_loads(*names).assign(dew_point=ONE["temperature"] - 3, comment="ok")
    with pytest.raises(InputError) as refusal:
        init(tmp_path, data)
    chosen, _ = init(tmp_path, data, *advised(refusal))
    assert chosen["sites"].startswith(f"3 ({', '.join(sorted(names))})") and chosen["temperature"] == "temperature"


@pytest.mark.parametrize(
    "other",
    [
        "Temperatur Kühlraum",
        "transformer_temp",
        "temperatura do ponto de orvalho",
        "supply_temperature",
        "temp_corrected",
    ],
)
def test_only_air_temperatures_are_stations(tmp_path, other):
    chosen, _ = init(tmp_path, ONE.assign(**{other: ONE["temperature"] + 15 + NOISE[0]}))
    assert chosen["temperature"] == "temperature" and other in chosen["unused"]


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("temperature_2", (ONE["load"] / 70).round(2), "follows the load"),
        ("humidity", 100 * np.tanh((ONE["load"] / 1100) ** 6), "follows the load"),
        ("wind", np.abs(60 * NOISE[1]), "a part of the load"),
        ("wind", -np.abs(NOISE[1]), "negative values"),
    ],
)
def test_what_is_worked_out_from_the_load_is_not_weather(tmp_path, name, values, reason):
    data = ONE.assign(**{name: values}, load=ONE["load"] - values * ("part" in reason))
    chosen, job = init(tmp_path, data)
    assert chosen["left out"].startswith(name) and reason in chosen["left out"]
    assert name not in job["terms"] and chosen["temperature"] == "temperature"


@pytest.mark.parametrize("options", [{"inputs": ["leak"]}, {"weather": Weather(("leak",))}])
def test_a_named_column_that_explains_too_well_gets_a_warning(tmp_path, options, recwarn):
    with pytest.warns(WeaklWarning, match="`leak` explains `load` almost wholly"):
        init(tmp_path, ONE.assign(leak=ONE["load"] + NOISE[0]), **options)
    init(tmp_path, ONE.assign(leak=ONE["load"] + 60 * NOISE[0]), **options)
    assert not [own for own in recwarn if "explains" in str(own.message)]


@pytest.mark.parametrize("sign", [1, -1])
def test_import_and_export_registers_become_a_net_load(tmp_path, sign):
    sent = forms.as_register(ONE.assign(load=1000 + 300 * NOISE[0].clip(-3)), 0)["load"]
    data = forms.as_register(ONE, 0).rename(columns={"load": "Import kWh"}).assign(**{"Export kWh": sign * sent})
    keys = init(tmp_path, data)[1]["data"]
    assert (keys["net"], keys["cumulative"], keys["stamps"]) == ({"Import kWh": 1, "Export kWh": -sign}, True, "end")
    assert init(tmp_path, data, "data.cumulative=false", "data.target=Import kWh")[0]["target"] == "Import kWh"


def test_rows_that_differ_in_a_quantity_get_a_question(tmp_path):
    data = pd.concat([ONE.assign(uom="kWh"), ONE.assign(uom="kVArh", load=ONE["load"] / 3)])
    with pytest.raises(InputError, match="differ in `uom`: kWh, kVArh") as refusal:
        init(tmp_path, data)
    _, job = init(tmp_path, data, *advised(refusal)[1:])
    assert job["data"]["net"] == {"kWh": 1} and "fleet" not in job


@pytest.mark.parametrize(
    ("name", "spread", "sums"), [("Town", 60, ["Town"]), ("Total", 0, ["Total"]), ("Town", 0, None)]
)
def test_a_site_that_adds_up_the_others_is_left_out_of_the_totals(tmp_path, name, spread, sums):
    """Without any spread, the third of three sites of one shape is the sum of the others by chance."""
    parts = [
        ONE.assign(site=site, load=size * ONE["load"] + spread * NOISE[size]) for site, size in (("a", 1), ("b", 2))
    ]
    whole = ONE.assign(site=name, load=1.02 * (parts[0]["load"] + parts[1]["load"]))
    assert init(tmp_path, pd.concat([*parts, whole]))[1]["fleet"].get("sums") == sums


def test_overlapping_exports_of_one_meter_are_no_fleet(tmp_path):
    for name, rows in (("first", ONE[:200]), ("second", ONE[100:])):
        rows.assign(export_id=name).to_csv(tmp_path / f"{name}.csv", index=False)
    assert "sites" not in write_starter_job([str(tmp_path / "*.csv")], tmp_path / "job.toml", {})
    ONE[100:].assign(load=1.01 * ONE["load"]).to_csv(tmp_path / "second.csv", index=False)
    with pytest.raises(InputError, match="If each file or folder is a site's, set `files`"):
        write_starter_job([str(tmp_path / "*.csv")], tmp_path / "other.toml", {})


ISSUES = pd.date_range("2021-01-01", periods=72, tz="UTC").repeat(8)
HOURS = np.tile(np.arange(0, 48, 6), 72)
RUNS = pd.DataFrame(
    {"issued": ISSUES, "time": ISSUES + pd.to_timedelta(HOURS, "h"), "temperature": np.arange(576) % 23.0}
)


def by_lead(pattern):
    wide = RUNS.assign(lead=HOURS).pivot(index="issued", columns="lead", values="temperature")
    return wide.rename(columns=pattern.format).rename_axis(columns=None).reset_index()


@pytest.mark.parametrize(
    ("runs", "settings"),
    [
        (RUNS.drop(columns="time").assign(lead_hours=HOURS), []),
        (RUNS.drop(columns="time").assign(step=pd.to_timedelta(HOURS, "h")).rename(columns={"issued": "run"}), []),
        (RUNS.drop(columns="time").assign(horizon=[f"PT{hours}H" for hours in HOURS]), []),
        (RUNS.drop(columns="time").assign(lead=HOURS * 60), ["data.join.lead_unit=1min"]),
        (by_lead("temperature_+{}h"), []),
        (by_lead("temperature_h{:02}"), []),
        (by_lead("temperature_{}"), ["data.join.lead_unit=1h"]),
    ],
)
def test_forecasts_by_lead_are_those_by_time(tmp_path, runs, settings):
    def vintages(runs, *settings):
        init(tmp_path, ONE[["time", "load"]], "data.timezone=Asia/Dhaka", "data.ahead=1d", *settings, join=runs)
        return plan_job(JobFile.open(tmp_path / "job.toml"))[0].read.table.vintages[0]

    if settings:
        with pytest.raises(InputError, match="Set `lead_unit`"):
            vintages(runs)
    pd.testing.assert_frame_equal(vintages(runs, *settings), vintages(RUNS))
