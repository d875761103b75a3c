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
        (["ND", "imports", "exports"], "ND"),
        (["y", "import_mw", "export_mw"], "y"),
        (["Blindleistung", "Wirkleistung", "Spannung"], "Wirkleistung"),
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


@pytest.mark.parametrize(("column", "meters"), [("uom", "a"), ("unit", "ab")])
def test_rows_that_differ_in_a_quantity_get_a_question(tmp_path, column, meters):
    parts = [ONE.assign(**{column: "kWh"}), ONE.assign(**{column: "kVArh"}, load=ONE["load"] / 3)]
    data = pd.concat(part.assign(meter=meter) for meter in meters for part in parts)
    with pytest.raises(InputError, match=f"differ in `{column}`: kWh, kVArh") as refusal:
        init(tmp_path, data)
    _, job = init(tmp_path, data, *advised(refusal)[1:])
    assert job["data"]["net"] == {"kWh": 1} and ("fleet" in job) == (len(meters) > 1)


def test_channels_are_brought_to_one_unit_and_a_lone_export_is_offered(tmp_path):
    net = init(tmp_path, with_loads("Levering (kWh)", "Teruglevering (Wh)"))[1]["data"]["net"]
    assert net == {"Levering (kWh)": 1, "Teruglevering (Wh)": -0.001}
    with pytest.warns(WeaklWarning, match="`Feed-in` looks like an export, .*Consumption = 1, Feed-in = -1"):
        init(tmp_path, with_loads("Consumption", "Feed-in"))
    with pytest.raises(InputError, match=r'"1.8.1" = 1, "1.8.2" = 1'):
        init(tmp_path, with_loads("1.8.1", "1.8.2"))


def test_registers_that_one_key_cannot_read_get_a_question(tmp_path):
    mixed = with_loads("Import", "Export").eval("Import = Import.cumsum()")
    with pytest.raises(InputError, match="`Export` is not") as refusal:
        init(tmp_path, mixed)
    assert init(tmp_path, mixed, *advised(refusal))[1]["data"]["cumulative"] is False


@pytest.mark.parametrize("parts", [["T1"], ["T1", "T2"]])
def test_parts_of_the_load_are_no_stations(tmp_path, parts):
    first = ONE["load"] * (0.1 + 0.001 * NOISE[0] if len(parts) == 1 else 0.1 * (NOISE[0] > 0))
    data = ONE.assign(T1=first, T2=0.1 * ONE["load"] - first)[[*ONE, *parts]]
    chosen, _ = init(tmp_path, data)
    assert chosen["temperature"] == "temperature" and all(name in chosen["left out"] for name in parts)


def test_a_total_beside_subtotals_is_found_and_those_are_asked_about(tmp_path):
    loads = {site: ONE["load"] + 60 * NOISE[at] for at, site in enumerate("abc")}
    loads |= {"North": loads["a"] + loads["b"], "Total": sum(loads.values())}
    with pytest.warns(WeaklWarning, match="add up to 1.7 times `Total`"):
        job = init(tmp_path, pd.concat(ONE.assign(site=site, load=load) for site, load in loads.items()))[1]
    assert job["fleet"]["sums"] == ["Total"]


def test_sites_that_follow_each_other_are_a_fleet_and_grouped_numbers_are_no_dates(tmp_path):
    both = weakl.simulated_load(140, "6h").assign(site=["old"] * 280 + ["new"] * 280)
    assert init(tmp_path, both)[1]["fleet"]["site"] == "site"
    both = pd.concat([ONE.assign(site="a"), ONE.assign(site="b", load=2 * ONE["load"])])
    assert init(tmp_path, both.assign(load=(both["load"] + 500).map("{:,.2f}".format)))[0]["time"] == "time"


def test_columns_of_one_name_can_be_sites(tmp_path):
    data = with_loads("a", "b").rename(columns={"a": "kW", "b": "kW"})
    with pytest.raises(InputError) as refusal:
        init(tmp_path, data)
    assert init(tmp_path, data, *advised(refusal))[0]["sites"].startswith("2 (kW #1, kW #2)")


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


@pytest.mark.parametrize("names", [["T1", "T2"], ["temperature", "rain_1h", "rain_3h"]])
def test_observations_with_a_reference_time_are_no_forecasts(tmp_path, names):
    weather = pd.DataFrame(
        {"reference_time": ONE["time"], **{name: ONE["temperature"] + NOISE[at] for at, name in enumerate(names)}}
    )
    chosen, _ = init(tmp_path, ONE[["time", "load"]], join=weather)
    assert "forecasts" not in chosen and names[0] in chosen["temperature"]


def test_leads_beside_a_plain_date_get_a_question(tmp_path):
    runs, data = by_lead("T+{}h").rename(columns={"issued": "date"}), ONE[["time", "load"]]
    with pytest.raises(InputError, match="look like forecasts by lead") as refusal:
        init(tmp_path, data, join=runs)
    chosen, _ = init(tmp_path, data, "data.timezone=Asia/Dhaka", advised(refusal)[0], join=runs)
    assert chosen["forecasts"] == "issued at date, with leads in T+{lead}h"


def test_a_joined_code_is_held(tmp_path):
    codes = ONE[["time"]][::2].assign(mode=np.arange(140) % 3 + 1)
    table = weakl.read_table(forms.saved(tmp_path, ONE), join={"path": str(forms.saved(tmp_path, codes, "codes.csv"))})
    assert table["mode"].tolist() == codes["mode"].repeat(2).tolist()
