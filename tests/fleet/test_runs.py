"""A fleet's run: each site as on its own, odd sites, totals, and running again."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.conftest import ROOT
from tests.fleet.fleets import JOB, in_order, job, long, of_site, run, site
from tests.support import stored_table
from weakl.compute.runtime.engine import ON_THIS_MACHINE
from weakl.compute.runtime.tasks import Workers
from weakl.job.file import JobFile
from weakl.reading.fleet.spool import Spool
from weakl.report import fleet as fleet_report
from weakl.report.page import write_report
from weakl.runs.check import describe_plan
from weakl.runs.fleet.site_report import write_site_report
from weakl.runs.run import plan_job
from weakl.storage.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

AWKWARD = "=../</script><img src=x>"
STATUSES = {
    "north": "ok",
    AWKWARD: "ok",
    "no weather": "ok",
    "young": "borrowed",
    "newborn": "short",
    "gone": "dead",
    "stuck": "dead",
    "flat": "constant",
    "blank": "empty",
    "twice": "failed",
}


def odd_fleet():
    stuck = site("stuck")
    return long(
        site("north"),
        site(AWKWARD, 0.5),
        site("no weather").assign(temperature=np.nan),
        site("young", 0.1, first=88),
        site("newborn", first=145),
        site("gone", last=60),
        stuck.assign(load=stuck["load"].where(stuck["time"] < "2021-05-05", 7.0)),
        site("flat").assign(load=3.0),
        site("blank").assign(load=np.nan),
        site("twice"),
        site("twice", 2, 10, 11),
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    labels = {"site": list(STATUSES), "district": ["a", "b"] * 5}
    pd.DataFrame(labels).to_csv(folder / "sites.csv", index=False)
    run(labelled(folder), folder / "run", odd_fleet())
    return folder


def labelled(folder):
    return job(fleet={"sites": str(folder / "sites.csv"), "totals": ["district"]})


@pytest.mark.slow
def test_every_site_is_listed_with_its_status_and_reason(folder):
    sites = pd.read_parquet(folder / "run" / "sites.parquet").set_index("site")
    assert sites["status"].to_dict() == STATUSES
    assert (sites["reason"].drop(["north", AWKWARD]) != "").all()
    assert "appears twice" in sites["reason"]["twice"] and "read 7 since 2021-05-05" in sites["reason"]["stuck"]
    assert sites["mape"][["north", "no weather", "young"]].max() < 5
    assert sorted(path.name for path in folder.iterdir()) == ["run", "sites.csv"]


def test_a_site_gets_what_a_job_of_its_own_would(folder, tmp_path):
    alone = run({name: table for name, table in JOB.items() if name != "fleet"}, tmp_path, site("north"))
    found = of_site(stored_table(folder / "run" / "forecasts.parquet"), "north")
    pd.testing.assert_frame_equal(found, alone.forecasts[list(found)], rtol=1e-12)
    sites = weakl.load_run(folder / "run").sites.set_index("site")
    assert sites["rmse"]["north"] == pytest.approx(alone.summary["forecast"]["test"]["rmse"])


def test_the_summary_pools_the_sound_rows(folder):
    done = weakl.load_run(folder / "run")
    rows = done.forecasts.query("not suspect").dropna(subset="actual")
    assert done.summary["forecast"]["test"]["mae"] == pytest.approx((rows["actual"] - rows["forecast"]).abs().mean())
    assert done.status()["sites"]["done"] == len(STATUSES)


def test_a_fallback_is_last_weeks_load_and_else_yesterdays(folder):
    found = of_site(weakl.load_run(folder / "run").forecasts, "newborn")
    np.testing.assert_array_equal(found["forecast"], site("newborn", first=145)["load"][:-2])
    assert set(found["quality"]) == {"fallback"}


def test_totals_add_up_and_have_their_own_intervals(folder):
    done = weakl.load_run(folder / "run")
    rows = done.forecasts.merge(done.sites[["site", "district"]])
    totals = done.totals.set_index(["label", "name", "time"]).sort_index()
    by_district = rows.groupby(["district", "time"])["forecast"].sum()
    np.testing.assert_allclose(totals.loc["district", "forecast"], by_district)
    whole = totals.loc["fleet", "all"]
    np.testing.assert_allclose(whole["forecast"], by_district.groupby("time").sum())
    assert (whole["q05"] < whole["q95"]).all()
    assert not np.allclose(whole["q95"], rows.groupby("time")["q95"].sum())


@pytest.mark.slow
def test_running_again_redoes_only_what_is_new_or_changed(folder, tmp_path):
    out = shutil.copytree(folder / "run", tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in out.glob("forecasts.parquet/*")}
    data = long(odd_fleet().query("site != 'flat'"), site("added"))
    data.loc[data["site"] == "no weather", "load"] *= 2
    again = run(labelled(folder) | {"title": "Another"}, out, data)
    now = {path: path.stat().st_mtime_ns for path in out.glob("forecasts.parquet/*")}
    changed = {path.name.rpartition("-")[0] for path in {*before, *now} if before.get(path) != now.get(path)}
    assert changed == {"added", "no-weather", "flat"}
    assert "flat" not in again.model.sites and "flat" not in set(again.forecasts["site"])
    with pytest.raises(weakl.InputError, match=r"change to terms\.temperature"):
        run(job(terms={"temperature": {"kind": "linear"}}), out, data)


@pytest.mark.slow
def test_too_many_failures_fail_the_run_after_all_is_stored(tmp_path):
    data = long(site("north"), site("blank").assign(load=np.nan))
    run(JOB, tmp_path, data)
    with pytest.raises(weakl.RunError, match="1 of 2 sites"):
        run(job(fleet={"max_failed": 0.4}), tmp_path, data)
    assert weakl.load_run(tmp_path).summary["fleet"]["reused"] == 2


@pytest.mark.slow
def test_what_every_site_refuses_is_bad_input(tmp_path):
    with pytest.raises(weakl.InputError, match="no column `temperature`"):
        run(JOB, tmp_path, long(site("a"), site("b")).drop(columns="temperature"))
    with pytest.raises(weakl.InputError, match="no column `site`"):
        run(JOB, tmp_path, site("a").rename(columns={"site": "zone"}))


def test_a_fleet_and_one_series_can_follow_each_other_in_a_folder(tmp_path):
    alone = {name: table for name, table in JOB.items() if name != "fleet"}
    run(alone, tmp_path, site("a"))
    assert run(JOB, tmp_path, site("a")).model.sites == ["a"]
    assert isinstance(weakl.load_model(tmp_path / "earlier" / "1"), weakl.Forecaster)
    assert "site" not in run(alone, tmp_path, site("a")).forecasts


def test_sites_keep_their_own_clocks(tmp_path):
    zones = {"east": "Asia/Tokyo", "west": "America/Chicago"}
    pd.DataFrame({"site": list(zones), "timezone": list(zones.values())}).to_csv(tmp_path / "sites.csv", index=False)
    one = weakl.simulated_load(150, "1h")
    data = long(*(one.assign(site=name, time=one["time"].dt.tz_localize("UTC")) for name in zones))
    simple = {"data": JOB["data"], "periods": JOB["periods"], "features": JOB["features"]}
    simple["terms"] = {"weekday": {"kind": "categorical"}}
    found = in_order(run(simple | {"fleet": {"sites": str(tmp_path / "sites.csv")}}, tmp_path / "run", data).forecasts)
    for name, zone in zones.items():
        rows = of_site(found, name)
        assert (rows["time"].dt.tz_convert(zone).dt.strftime("%H:%M") == rows["slot"]).all()
        assert rows["time"][0] == pd.Timestamp("2021-04-25", tz=zone)


def test_check_names_the_odd_sites():
    data = long(site("north"), site("flat").assign(load=3.0), site("young", first=88))
    described = describe_plan(plan_job(JobFile.open(JOB), data)[0])["fleet"]
    assert {odd["site"]: odd["status"] for odd in described["odd"]} == {"flat": "constant", "young": "borrowed"}


def test_reports_keep_names_as_text_and_put_the_worst_first(folder):
    page = (folder / "run" / "report.html").read_text()
    rows = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["sites"]["rows"]
    assert [row[0] for row in rows[:2]] == ["twice", "blank"] and AWKWARD in [row[0] for row in rows]
    for name in (AWKWARD, "young"):
        alone = write_site_report(Location.of(folder / "run"), name).read().decode()
        assert "What did it learn?" in alone and "temperature" in alone and "<img" not in alone + page
    with pytest.raises(weakl.InputError, match="Did you mean `north`"):
        write_site_report(Location.of(folder / "run"), "nroth")


def test_the_report_is_small_at_any_size(folder, tmp_path):
    out = shutil.copytree(folder / "run", tmp_path / "run")
    sites = pd.read_parquet(out / "sites.parquet").sample(30_000, replace=True, random_state=0)
    sites.assign(reason="<" * 500).to_parquet(out / "sites.parquet")
    assert fleet_report.MOST_TABLE_BYTES < write_report(Location.of(out)).size() < 10**7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gefcom2012", "eia930"])
def test_the_shipped_fleets_find_their_sites(real_data, tmp_path, name):
    settings = [f"fleet.sites='{real_data / 'eia930_sites.csv'}'"] if name == "eia930" else []
    plan = plan_job(JobFile.open(ROOT / "jobs" / f"{name}.toml", settings, [str(real_data / f"{name}.parquet")]))[0]
    assert (
        len(plan.split(Spool(Location.of(tmp_path)), Workers(ON_THIS_MACHINE)).names)
        == {"gefcom2012": 20, "eia930": 36}[name]
    )
