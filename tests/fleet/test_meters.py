"""Registers, sums, zones and names of two parts, from a run to its mornings."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.data import forms
from tests.support import run
from weakl import InputError, WeaklWarning

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

PERIODS = {
    "train": ["2021-01-03", "2021-02-10"],
    "validation": ["2021-02-10", "2021-02-20"],
    "test": ["2021-02-20", "2021-03-01"],
}
LOADS = {site: weakl.simulated_load(100, "6h", seed).round({"load": 2}) for seed, site in enumerate(["north", "south"])}


def job(fleet, **data):
    tables = {"data": {"time": "time", "target": "load", **data}, "periods": PERIODS, "screening": {}}
    tables |= {"features": {"yesterday": {"kind": "lag", "column": "load", "lag": "1d"}}}
    return tables | {"terms": {"yesterday": {"kind": "linear"}}} | ({"fleet": fleet} if fleet else {})


def long(tables):
    return pd.concat([rows[["time", "load"]].assign(site=site) for site, rows in tables.items()])


def between(rows, start, end):
    return rows[(rows["time"] >= start) & (rows["time"] < end)]


@pytest.mark.parametrize("fleet", [None, {"site": "site", "cohorts": True}])
def test_a_register_gives_the_forecasts_of_its_loads_in_whatever_order_it_comes(tmp_path, fleet):
    sites = LOADS if fleet else {"north": LOADS["north"]}
    loads, meter = long(sites), long({site: forms.as_register(rows, 750_000, 1e6) for site, rows in sites.items()})
    expected = run(job(fleet), tmp_path / "loads", between(loads, "2021", "2021-03-20 18:00"), workers=1).model
    run(job(fleet, cumulative=True), tmp_path / "run", between(meter, "2021", "2021-03-16"), workers=1)

    def update(rows):
        model = weakl.load_model(tmp_path / "run")
        model.update(rows)
        model.save(tmp_path / "run" / "model")
        return weakl.load_model(tmp_path / "run")

    update(between(meter, "2021-03-16", "2021-03-20"))
    update(between(meter, "2021-03-20", "2021-03-20 12:00").assign(load=lambda own: own["load"] + 300))
    update(between(meter, "2021-03-20 18:00", "2021-03-21"))
    model = weakl.load_model(tmp_path / "run")
    model.undo(2)
    model.save(tmp_path / "run" / "model")
    for start in ("12:00", "00:00", "06:00"):  # Each of these files has one reading, and so no load by itself.
        model = update(meter[meter["time"] == f"2021-03-20 {start}"])
    wanted = between(loads, "2021-03-20 18:00", "2021-03-21 18:00").drop(columns="load")
    found = model.forecast(wanted.assign(time=wanted["time"] + pd.Timedelta(hours=6)))
    pd.testing.assert_frame_equal(found, expected.forecast(wanted), rtol=1e-9)
    assert found["quality"].eq("ok").all()


def test_a_daily_counter_gives_the_forecasts_of_its_loads(tmp_path):
    loads = weakl.simulated_load(80, "3h").round({"load": 2})[["time", "load"]]
    meter = forms.as_counter(loads, loads["time"].dt.date)
    expected = run(job(None), tmp_path / "loads", loads[:-12], workers=1).model
    model = run(job(None, cumulative=True), tmp_path / "run", meter[:-19], workers=1).model
    for row in range(-19, -12):
        model.update(meter[row : row + 1])
    model.save(tmp_path / "model")
    found = weakl.load_model(tmp_path / "model").forecast(meter[-12:-4].drop(columns="load"))
    pd.testing.assert_frame_equal(found, expected.forecast(loads[-12:-4].drop(columns="load")), rtol=1e-9)


def test_each_site_keeps_its_own_kind_of_counter(tmp_path):
    daily = forms.as_counter(LOADS["north"], LOADS["north"]["time"].dt.date)
    meter = long({"north": daily, "south": forms.as_register(LOADS["south"], 5000)})
    fleet = job({"site": "site", "cohorts": True}, cumulative=True)
    model = run(fleet, tmp_path / "run", between(meter, "2021", "2021-03-05 06:00"), workers=1).model
    model.update(between(meter, "2021-03-05 06:00", "2021-03-07 06:00"))
    plain = job({"site": "site", "cohorts": True})
    expected = run(plain, tmp_path / "loads", between(long(LOADS), "2021", "2021-03-07"), workers=1).model
    wanted = between(long(LOADS), "2021-03-07", "2021-03-08").drop(columns="load")
    found = model.forecast(wanted.assign(time=wanted["time"] + pd.Timedelta(hours=6)))
    np.testing.assert_allclose(found["forecast"], expected.forecast(wanted)["forecast"], rtol=1e-6)


def test_one_sites_coarser_readings_among_the_others_are_refused(tmp_path):
    data = long(LOADS).reset_index(drop=True)
    model = run(job({"site": "site", "cohorts": True}), tmp_path, between(data, "2021", "2021-03-05"), workers=1).model
    data["load"] = data["load"].mask((data["site"] == "south") & data["time"].dt.hour.isin([6, 18]))
    assert model.update(between(data, "2021-03-05", "2021-03-08"))["changed"].tolist() == [12, 0]


def test_a_doubt_of_the_clock_that_most_sites_share_stops_the_run(tmp_path):
    hourly = weakl.simulated_load(60, "1h")
    ends = hourly.assign(time=hourly["time"] + pd.Timedelta(hours=1))
    path = forms.saved(tmp_path, long({"north": ends, "south": ends}))
    with pytest.raises(InputError, match="from 01:00 to midnight"):
        weakl.run(job({"site": "site"}, path=str(path)), tmp_path / "run", workers=1)


def test_a_sum_is_in_no_total_and_is_named_until_it_is_listed(tmp_path):
    whole = LOADS["north"].assign(load=LOADS["north"]["load"] + LOADS["south"]["load"])
    data = between(long(LOADS | {"town": whole}), "2021", "2021-03-05")
    with pytest.warns(WeaklWarning, match="town is the sum of other sites', so no total counts it"):
        unlisted = weakl.run(job({"site": "site"}), tmp_path, data=data, workers=1).totals
    found = run(job({"site": "site", "sums": ["town"]}), tmp_path, data, workers=1)
    pd.testing.assert_frame_equal(found.totals, unlisted)
    np.testing.assert_allclose(found.totals["actual"], between(whole, *PERIODS["test"])["load"])
    tomorrow = between(long(LOADS | {"town": whole}), "2021-03-05", "2021-03-06").drop(columns="load")
    by_site = found.model.forecast(tomorrow).pivot(index="time", columns="site", values="forecast")
    np.testing.assert_allclose(found.model.forecast_totals(tomorrow)["forecast"], by_site["north"] + by_site["south"])
    assert "town" in by_site and not [text for text in found.summary["warnings"] if "the sum" in text]


def test_a_column_of_zones_does_what_the_table_of_sites_would(tmp_path):
    zones = {"north": "Asia/Dhaka", "south": "Etc/GMT+6", "new": "Asia/Dhaka"}
    data = long(LOADS | {"new": LOADS["north"][260:].eval("load = load / 2")})
    pd.DataFrame({"site": list(zones), "timezone": list(zones.values())}).to_csv(tmp_path / "sites.csv", index=False)
    forecasts = []
    for keys in ({"timezone_column": "tz"}, {"sites": str(tmp_path / "sites.csv")}):
        rows = data.assign(tz=data["site"].map(zones))
        fleet = run(
            job({"site": "site", **keys}), tmp_path / next(iter(keys)), between(rows, "2021", "2021-03-05"), workers=1
        ).model
        fleet.update(between(rows, "2021-03-05", "2021-04-08"))
        forecasts.append(fleet.forecast(between(rows, "2021-04-08", "2021-04-09").drop(columns="load")))
    pd.testing.assert_frame_equal(*forecasts)
    assert forecasts[0].groupby("site")["quality"].first().eq("ok").all() and forecasts[0]["site"].nunique() == 3
    with pytest.warns(WeaklWarning, match="different time zones: Asia/Dhaka, Etc/GMT.6. Set `fleet.timezone_column`"):
        weakl.run(job({"site": "site"}), tmp_path / "unsaid", data=between(rows, "2021", "2021-03-05"), workers=1)


def test_a_name_of_two_parts_is_found_in_the_table_and_given_back(tmp_path):
    data = long(LOADS).assign(feeder=1).rename(columns={"site": "substation"}).replace("south", "33/11kV")
    (tmp_path / "sites.csv").write_text("feeder,substation\n1,north\n1,33/11kV\n")
    fleet = {"site": ["substation", "feeder"], "sites": str(tmp_path / "sites.csv"), "totals": ["substation"]}
    found = run(job(fleet), tmp_path / "run", between(data, "2021", "2021-03-05"), workers=1)
    assert set(found.totals["name"]) == {"all", "north", "33/11kV"}
    tomorrow = between(data, "2021-03-05", "2021-03-06").drop(columns="load")
    names = found.model.forecast(tomorrow)[["site", "substation", "feeder"]].drop_duplicates()
    assert names.to_numpy().tolist() == [["33%2F11kV/1", "33/11kV", "1"], ["north/1", "north", "1"]]
    with pytest.raises(InputError, match="has no column `feeder`"):
        found.model.forecast(tomorrow.drop(columns="feeder"))


def test_a_site_that_is_not_read_as_it_is_metered_is_named(tmp_path):
    data = between(long(LOADS | {"south": forms.as_register(LOADS["south"], 0)}), "2021", "2021-03-05")
    with pytest.warns(WeaklWarning, match="The load of south never falls"):
        weakl.run(job({"site": "site"}), tmp_path / "loads", data=data, workers=1)
    sites = run(job({"site": "site"}, cumulative=True), tmp_path / "registers", data, workers=1).sites
    assert sites["model"].tolist() == ["none", "fitted"] and "readings often fall" in sites["reason"][0]


def test_a_site_that_writes_its_winter_zone_in_summer_keeps_that_offset(tmp_path):
    instants = pd.DatetimeIndex(LOADS["north"]["time"], tz="UTC")
    zones = {"north": "Australia/Brisbane", "south": "Australia/Sydney"}
    local = {site: instants.tz_convert(zone) for site, zone in zones.items()}
    hourly = pd.concat(
        pd.DataFrame(
            {"site": site, "time": own.tz_localize(None), "tz": own.strftime("%Z"), "load": LOADS[site]["load"]}
        )
        for site, own in local.items()
    )
    found = run(
        job({"site": "site", "timezone_column": "tz"}), tmp_path, between(hourly, "2021", "2021-03-05"), workers=1
    )
    for site, rows in found.forecasts.groupby("site"):
        np.testing.assert_array_equal(rows["actual"], LOADS[site].set_index(instants)["load"][rows["time"]])


def test_saving_a_fleet_spares_the_users_files_and_replaces_an_earlier_fleets(tmp_path):
    theirs = [tmp_path / "project" / name for name in ("sites/north/load.csv", "blocks/a/notes.txt")]
    for file in theirs:
        file.parent.mkdir(parents=True)
        file.write_text("mine")
    for name, sites in (("first", LOADS), ("second", {"east": LOADS["north"]})):
        fleet = run(job({"site": "site"}), tmp_path / name, between(long(sites), "2021", "2021-03-05"), workers=1).model
        fleet.save(tmp_path / "project")
    assert all(file.read_text() == "mine" for file in theirs)
    assert not [path for path in tmp_path.glob("project/blocks/*") if path.name.startswith(("north-", "south-"))]
    assert weakl.load_model(next(tmp_path.glob("project/replaced/*"))).sites == sorted(LOADS)
