"""A fleet's updates and forecasts."""

import html
import shutil

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import DAYS, JOB, in_order, job, long, of_site, run, site

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

SITES = {"north": (1.0, 0), "south": (0.5, 0), "young": (0.1, 88)}


def days(first, last):
    return long(*(site(name, size, max(first, start), last) for name, (size, start) in SITES.items()))


def copy_of(folder, tmp_path):
    return weakl.load_model(shutil.copytree(folder, tmp_path / "run"))


@pytest.fixture(scope="module")
def early(tmp_path_factory):
    folder = tmp_path_factory.mktemp("early")
    run(JOB, folder, days(0, 130))
    return folder


@pytest.fixture(scope="module")
def ahead(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ahead")
    run(job(data={"ahead": "3d"}), folder, long(days(0, 140), site("flat", last=140).assign(load=3.0)))
    return folder


def test_mornings_repeat_the_backtest_even_for_a_site_that_borrows(early, tmp_path):
    expected = in_order(run(JOB, tmp_path / "whole", days(0, DAYS)).forecasts.query("time >= '2021-05-30'"))
    fleet = copy_of(early, tmp_path)
    assert fleet.update(days(130, 149))["changed"].tolist() == [38] * 3
    found = fleet.forecast(days(149, 150).assign(load=np.nan))
    columns = ["site", "time", "forecast", "q05", "q95", "quality"]
    pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-8)
    alone = fleet.site("south").forecast(site("south", first=149).drop(columns="load"))
    np.testing.assert_array_equal(alone["forecast"], of_site(found, "south")["forecast"])


def test_chosen_sites_alone_are_served(early, tmp_path):
    fleet = copy_of(early, tmp_path)
    assert fleet.update(days(130, 131), sites="south")["site"].tolist() == ["south"]
    assert fleet.site("north").last_actual < fleet.site("south").last_actual
    assert set(fleet.forecast(days(131, 132).drop(columns="load"), sites=["north"])["site"]) == {"north"}
    with pytest.raises(weakl.InputError, match="Did you mean `south`"):
        fleet.forecast(days(131, 132), sites="suoth")


def test_a_new_site_is_named_started_and_in_time_fitted(early, tmp_path):
    fleet = copy_of(early, tmp_path)
    with pytest.warns(weakl.WeaklWarning, match="1 new site.* started: new"):
        fleet.update(site("new", 0.3, 130, 131))
    first = fleet.forecast(site("new", 0.3, 131, 132).drop(columns="load"), sites="new")
    np.testing.assert_array_equal(first["forecast"], site("new", 0.3, 130, 131)["load"])
    with pytest.warns(weakl.WeaklWarning, match="now have a fitted model: new"):
        fleet.update(site("new", 0.3, 131, 160))
    fleet.update(site("new", 0.3, 160, 170))
    coming = site("new", 0.3, 170, 171)
    later = weakl.load_model(tmp_path / "run").forecast(coming.drop(columns="load"), sites="new")
    assert set(later["quality"]) == {"ok"}
    np.testing.assert_allclose(later["forecast"], coming["load"], rtol=0.06)
    assert "new" in run(JOB, tmp_path / "run", days(0, 130)).model.sites


def test_a_new_site_keeps_its_fallback_while_that_is_much_better(early, tmp_path):
    fleet, timer = copy_of(early, tmp_path), site("new", 0.3, 130, 160)
    timer["load"] = np.resize(np.random.default_rng(0).uniform(100, 400, 14), len(timer))
    fleet.update(timer[:2])
    with pytest.warns(weakl.WeaklWarning, match="keeps its fallback for another week: the new model is"):
        fleet.update(timer[2:])
    coming = site("new", 0.3, 160, 161).drop(columns="load")
    assert set(fleet.forecast(coming, sites="new")["quality"]) == {"fallback"}


def test_running_again_keeps_updates_or_sets_them_aside(early, tmp_path):
    fleet = copy_of(early, tmp_path)
    fleet.update(days(130, 135))
    data = days(0, 130)
    data.loc[data["site"] == "young", "load"] *= 1.1
    again = run(JOB, tmp_path / "run", data)
    assert fleet.site("north").last_actual > fleet.site("young").last_actual
    assert any("not that of the earlier model of young," in text for text in again.summary["warnings"])
    kept = weakl.load_model(tmp_path / "run" / "earlier" / "1")
    assert kept.sites == ["young"] and kept.site("young").last_actual == fleet.site("north").last_actual


def test_one_sites_trouble_spares_the_others(early, tmp_path):
    fleet = copy_of(early, tmp_path)
    next((tmp_path / "run" / "model" / "blocks").glob("north-*/tuning-*")).write_bytes(b"x")
    coming = days(130, 131).drop(columns="load")
    with pytest.warns(weakl.WeaklWarning, match="1 of 3 sites could not be forecast. north: .* damaged"):
        found = fleet.forecast(coming[coming["site"] != "young"])
    assert of_site(found, "young")["time"].tolist() == of_site(found, "south")["time"].tolist()
    assert "filled temperature" in of_site(found, "young")["quality"][0]
    with pytest.raises(weakl.InputError, match="damaged"):
        fleet.forecast(coming, strict=True)
    with pytest.raises(weakl.RunError, match="2 of 3 sites could not be updated"):
        fleet.update(long(days(130, 131), site("south", 9, 130, 131)))
    assert fleet.site("young").last_actual == days(130, 131)["time"].max()


def test_all_sites_issue_together_and_their_totals_add_up(ahead, tmp_path):
    fleet = copy_of(ahead, tmp_path)
    fleet.update(days(140, 144).query("site != 'south'"))
    weather = days(144, 147).drop(columns="load")
    found, totals = fleet.forecast(weather), fleet.forecast_totals(weather)
    assert set(found["issued"]) == {pd.Timestamp("2021-05-25")} and len(found) == 4 * 6
    assert "old actuals" in of_site(found, "south")["quality"][0]
    np.testing.assert_allclose(totals["forecast"], found.groupby("time")["forecast"].sum())
    assert (totals["q05"] < totals["q95"]).all() and set(totals["sites"]) == {4}
    days_found, total_days = fleet.forecast_days(weather), fleet.forecast_total_days(weather)
    np.testing.assert_allclose(total_days["energy"], days_found.groupby("date")["energy"].sum())
    np.testing.assert_allclose(total_days["peak"], totals.groupby(totals["time"].dt.date)["forecast"].max())
    assert set(days_found["site"]) == {*SITES, "flat"} and (total_days["peak_q05"] < total_days["peak_q95"]).all()


def test_the_backtests_totals_go_by_issue(ahead):
    done = weakl.load_run(ahead)
    expected = done.forecasts.groupby(["issued", "time"])["forecast"].sum()
    pd.testing.assert_series_equal(done.totals.set_index(["issued", "time"])["forecast"].sort_index(), expected)
    first = done.totals.query("lead_hours < 24").dropna(subset="actual")
    by_lead = done.summary["totals"][0]["by_lead"]
    assert by_lead[0]["forecast"]["mae"] == pytest.approx((first["actual"] - first["forecast"]).abs().mean())


def test_issued_weather_serves_a_fleet_and_a_site_that_is_fitted_later(tmp_path):
    def weather(first, last):
        issues = (site("any", 1, day, day + 3) for day in range(first, last))
        pd.concat(rows[["time", "temperature"]].assign(issued=rows["time"].min()) for rows in issues).to_parquet(file)
        return file

    file = tmp_path / "weather.parquet"
    loads = long(site("old", last=180), site("new", 0.2, 145, 180)).drop(columns="temperature")
    is_early = loads["time"] < "2021-05-31"
    issued = job(data={"ahead": "2d", "join": {"path": str(weather(0, 150)), "issued": "issued"}})
    fleet = run(issued, tmp_path / "run", loads[is_early]).model
    fleet.update(loads[~is_early], join=weather(150, 181))
    found = fleet.forecast()
    assert set(found["quality"]) == {"ok"}
    np.testing.assert_allclose(of_site(found, "new")["forecast"], site("new", 0.2, 180, 182)["load"], rtol=0.08)


@pytest.mark.parametrize("year", [2022, 2170])
def test_a_new_site_with_a_mistyped_year_moves_no_issue(ahead, tmp_path, year):
    fleet, weather = copy_of(ahead, tmp_path), days(141, 144).drop(columns="load")
    new = site("new", 1, 139, 141)
    fleet.update(long(days(140, 141), new.assign(time=new["time"] + pd.DateOffset(years=year - 2021))))
    assert ("new" in fleet.sites) == (year == 2022)
    found = fleet.forecast(weather)
    assert set(found["issued"]) == {pd.Timestamp("2021-05-22")} and set(of_site(found, "north")["quality"]) == {"ok"}


def test_a_new_sites_only_readings_cannot_swamp_the_total(early, tmp_path):
    fleet, new = copy_of(early, tmp_path), site("new", 1, 130, 131).assign(load=[900, 4.3e9])
    with pytest.warns(weakl.WeaklWarning, match="new: 1 suspect reading.*counter reset"):
        fleet.update(long(days(130, 131), new))
    totals = fleet.forecast_totals(days(131, 132).drop(columns="load"))
    np.testing.assert_allclose(totals["forecast"], days(131, 132).groupby("time")["load"].sum() + 900, rtol=0.05)


def test_the_page_has_the_whole_fleets_curve_its_test_dates_and_its_errors_by_lead(ahead):
    found = weakl.load_run(ahead)
    figures, totals = found.figures(), found.totals
    first_day = totals[totals["lead_hours"] < 24]
    curve = next(trace for trace in figures["forecast"].data if trace.name == "forecast")
    np.testing.assert_allclose(curve.y, first_day["forecast"], rtol=1e-4)
    errors = (totals["actual"] - totals["forecast"]).abs().groupby(totals["lead_hours"] // 24).mean()
    np.testing.assert_allclose(figures["error_by_lead"].data[0].y, errors)
    page = (ahead / "report.html").read_text()
    assert "from 2021-04-25 until 2021-05-31" in page
    assert "as its last issue forecast it, 0 to 12 hours ahead" in page


def test_one_series_page_names_the_forecast_to_use_and_the_leads_of_its_charts(tmp_path):
    alone = {name: table for name, table in job(data={"ahead": "3d"}).items() if name != "fleet"}
    run(alone, tmp_path, site("north").drop(columns="site"))
    page = html.unescape((tmp_path / "report.html").read_text())
    assert 'The row "online" is the forecast to use, over all leads' in page
    assert page.count("as its last issue forecast it, 0 to 12 hours ahead") == 4


def test_a_file_without_rows_is_not_blamed_on_the_names(early, tmp_path):
    fleet = copy_of(early, tmp_path)
    (tmp_path / "new.csv").write_text("time,site,load,temperature\n")
    with pytest.raises(weakl.InputError, match=r"but no rows\. Export"):
        fleet.update(tmp_path / "new.csv")
    with pytest.raises(weakl.InputError, match="no rows of these sites"):
        fleet.update(tmp_path / "new.csv", sites=np.array(["north", "south"]))
