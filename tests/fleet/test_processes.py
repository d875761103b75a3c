"""Fleets in real processes: crashes, a killed driver, the commands, Dask and S3."""

import subprocess
import sys

import pandas as pd
import psutil
import pytest

import weakl
from tests.conftest import ROOT
from tests.fleet import fleets
from tests.fleet.fleets import JOB, long, run, site
from tests.fleet.service import ALONE, END, FLEET, days
from tests.runtime.test_object_store import OUTAGE, uri  # noqa: F401
from tests.support import cli, wait_for
from tests.test_docs import command_lines
from weakl.compute.runtime.dask_connection import local_dask
from weakl.data.fleet import cohorts
from weakl.reading.fleet import spool, streaming
from weakl.runs.fleet import rounds
from weakl.runs.fleet.plan import FleetPlan
from weakl.storage import outage
from weakl.storage.location import Location

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

# It has no `__main__` guard.
SCRIPT = """
import sys
from tests.fleet import fleets
from weakl.data.fleet import cohorts
from weakl.runs.fleet import rounds
rounds.fit_block = fleets.hanging_on_one
fleets.run(fleets.JOB, sys.argv[1], fleets.long(fleets.site("a"), fleets.site("slow", first=1)))
"""


@pytest.mark.usefixtures("with_processes")
def test_a_site_that_kills_its_process_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(rounds, "fit_block", fleets.killing_one)
    sites = run(JOB, tmp_path, long(site("a"), site("cursed", first=1))).sites.set_index("site")
    assert sites["status"].to_dict() == {"a": "ok", "cursed": "failed"}
    assert "crashed" in sites["reason"]["cursed"] and sites["model"]["cursed"] == "fallback"


@pytest.mark.usefixtures("with_processes")
def test_the_number_of_workers_changes_no_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(cohorts, "MOST_BLOCK_SITES", 2)
    data = long(*(site(name, size + 1) for size, name in enumerate("abcde")), site("young", first=88))
    one, two = (run(fleets.job(fleet={"cohorts": True}), tmp_path / str(n), data, workers=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.forecasts, two.forecasts, check_exact=True)
    pd.testing.assert_frame_equal(one.totals, two.totals, check_exact=True)


def test_workers_die_with_the_driver_and_only_their_sites_are_redone(tmp_path):
    (tmp_path / "script.py").write_text(f"import sys; sys.path.insert(0, {str(ROOT)!r})" + SCRIPT)
    out = tmp_path / "run"
    with subprocess.Popen([sys.executable, tmp_path / "script.py", out]) as driver:
        try:
            worker = psutil.Process(int(wait_for(lambda: (out / "pid").exists() and (out / "pid").read_text())))
        finally:
            driver.kill()
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    status = weakl.load_run(out).status()
    assert (status["state"], status["sites"]["total"]) == ("dead", 2)
    assert run(JOB, out, long(site("a"), site("slow", first=1))).summary["fleet"]["reused"] == 1


def test_the_manual_leads_from_a_long_file_to_a_morning(tmp_path):
    def days(first, last):
        return long(site("north", 1, first, last), site("=south", 2, first, last))

    days(0, 100).to_csv(tmp_path / "load.csv", index=False)
    days(100, 101).to_csv(tmp_path / "yesterday.csv", index=False)
    days(101, 108).assign(load=None).to_csv(tmp_path / "weather.csv", index=False)
    (tmp_path / "sites.csv").write_text("site,district\nnorth,a\n=south,b\n")
    for arguments in command_lines(ROOT / "docs" / "fleets.md"):
        cli(*arguments, *["--workers", 2] * (arguments[0] == "forecast"), cwd=tmp_path)
    week, totals = pd.read_csv(tmp_path / "week.csv"), pd.read_csv(tmp_path / "totals.csv")
    assert week["site"].value_counts().to_dict() == {"'=south": 14, "north": 14}
    assert totals["forecast"].sum() == pytest.approx(days(101, 108)["load"].sum(), rel=0.05)


def a_morning(fleet, place, **compute):
    for name, rows in (
        ("yesterday.csv", days(END, END + 1)),
        ("weather.csv", days(END + 1, END + 3).assign(load=None)),
    ):
        Location.of(place(name)).write(rows.to_csv(index=False).encode())
    assert fleet.update(place("yesterday.csv"), **compute)["warnings"].tolist() == ["", ""]
    return fleet.forecast(place("weather.csv"), **compute), fleet.forecast_totals(place("weather.csv"), **compute)


def assert_as_inline(found, morning, expected, folder):
    pd.testing.assert_frame_equal(found.forecasts, expected.forecasts, check_exact=True)
    pd.testing.assert_frame_equal(found.sites.drop(columns="seconds"), expected.sites.drop(columns="seconds"))
    for ours, theirs in zip(morning, a_morning(expected.model, lambda name: folder / name), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def test_a_run_and_its_mornings_on_s3_under_threads_of_an_adaptive_dask_that_starts_empty(tmp_path, uri):  # noqa: F811
    data, keys = days(0, END), FLEET | {"fleet": {"site": "site"}}
    data.loc[(data["site"] == "south") & (data.index % 50 == 1), "load"] *= 100
    for name, rows in data.groupby("site"):
        Location.of(uri(f"fleet/site={name}/0.parquet")).write(rows.drop(columns="site").to_parquet(index=False))
    with local_dask(1, threads=2, is_adaptive=True) as client:
        assert not client.nthreads()
        found = run(keys, uri("fleet-run"), uri("fleet"), client=client, workers=None)
        morning = a_morning(found.model, uri, client=client)
        assert_as_inline(found, morning, run(keys, tmp_path / "run", data), tmp_path)
        assert found.model.retune(client=client)["site"].tolist() == ["north", "south"]
    assert found.sites["warnings"].str.contains("suspect").tolist() == [False, True]
    assert [worker["tasks"] > 0 for worker in found.summary["compute"]["workers"]] == [True, True]


@pytest.mark.parametrize("name", ["load.csv", "load.parquet", "load.csv.gz"])
def test_a_store_that_fails_every_fifth_request_changes_nothing(tmp_path, uri, monkeypatch, name):  # noqa: F811
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(streaming, "BLOCK_CELLS", 400)
    monkeypatch.setattr(spool, "MOST_HELD_BYTES", 3000)
    monkeypatch.setattr(outage, "FIRST_PAUSE_SECONDS", 0.001)
    data = days(0, END)
    data.to_parquet(tmp_path / name, row_group_size=99) if "parquet" in name else data.to_csv(tmp_path / name)
    Location.of(uri(name)).write((tmp_path / name).read_bytes())
    split, refused = FleetPlan.split, OUTAGE.refused
    # The lease is taken without patience.
    monkeypatch.setattr(FleetPlan, "split", lambda *given: monkeypatch.setattr(OUTAGE, "flaky", 5) or split(*given))
    run(FLEET, uri(f"flaky-{name}"), uri(name))
    morning = a_morning(weakl.load_model(uri(f"flaky-{name}")), uri)
    monkeypatch.undo()
    assert OUTAGE.refused > refused + 20
    found = weakl.load_run(uri(f"flaky-{name}"))
    assert_as_inline(found, morning, run(FLEET, tmp_path / "run", tmp_path / name), tmp_path)


@pytest.mark.parametrize("is_fleet", [True, False])
def test_a_model_in_service_on_s3_does_as_a_local_one(tmp_path, uri, is_fleet):  # noqa: F811
    def served(place):
        def own(first, last):
            return days(first, last) if is_fleet else days(first, last, ["north"]).drop(columns="site")

        def changed(work):
            work(model := weakl.load_model(place("run")))
            return is_fleet or model.save(place("run/model"))

        keys = (FLEET if is_fleet else ALONE) | {"archive": {}}
        if is_fleet:
            Location.of(place("sites.csv")).write(b"site,import_rating\nnorth,1\n")
            keys["fleet"] = keys["fleet"] | {"sites": place("sites.csv")}
        run(keys, place("run"), own(0, END))
        Location.of(place("sites.csv")).write(b"site,import_rating\nsouth,1\n")
        changed(lambda model: model.update(own(END, 170)))
        weakl.load_model(place("run")).forecast(own(170, 172).drop(columns="load"))
        changed(lambda model: model.update(own(170, 172).eval("load = 1.1 * load")))
        changed(lambda model: model.update(own(171, 173)))
        changed(lambda model: model.undo(2))
        run(keys, place("run"), own(0, END + 1), overwrite=True)
        changed(lambda model: model.retune())
        model = weakl.load_model(place("run"))
        return model.forecast(archive=False), model.monitor(), model.history()["kind"].tolist()

    (found, monitor, kinds), (expected, local, _) = (
        served(lambda path: uri(f"{is_fleet}/{path}")),
        served(lambda path: str(tmp_path / path)),
    )
    pd.testing.assert_frame_equal(found, expected)
    assert kinds == ["update"] * 3 + ["undo", "run", "retune"]
    assert monitor.issued == local.issued and monitor.issued["rows"] == 2 * (1 + is_fleet)
    assert monitor.risks["site"].tolist() == ["south"] * is_fleet
