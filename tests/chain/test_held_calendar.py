"""Another release of the `holidays` package changes no stored model, and a new fit takes it up."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain import kit
from tests.fleet import fleets
from tests.other_holidays import other_release
from tests.support import run
from weakl.chain.timeline import Timeline
from weakl.data.features import installed_calendar
from weakl.data.public_holidays import name_number

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

FEATURES = {
    "holiday": {"kind": "holiday", "share": True},
    "eve": {"kind": "holiday", "offset": 1},
    "name": {"kind": "holiday_name"},
    "bridge": {"kind": "bridge"},
    "feast": {"kind": "feast", "feast": "thanksgiving", "before": 1, "after": 1},
}
TERMS = {name: {"kind": "linear"} for name in ("holiday", "eve", "bridge")}
TERMS |= {name: {"kind": "categorical"} for name in ("name", "feast")}
JOB = kit.full_job(data={"country": "US"}, features=FEATURES, terms=TERMS)
DATA = kit.data(345)
PAST = DATA[DATA["time"] < "2021-10-20"]


def between(first, last):
    return DATA[(DATA["time"] >= first) & (DATA["time"] < last)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run(JOB, folder := tmp_path_factory.mktemp("calendar"), PAST)
    return folder


def forecasts_in_service(folder, copy):
    """As stored, after updates that bring refits, and after a revision that replays all rows."""
    model = weakl.load_model(folder)
    found = [model.forecast(between("2021-10-20", "2021-10-27").drop(columns="load"))]
    for rows in (between("2021-10-20", "2021-11-17"), between("2021-02-01", "2021-02-08").eval("load = 1.02 * load")):
        model.update(rows)
        model.save(copy)
        model = weakl.load_model(copy)
        found.append(model.forecast(between("2021-11-17", "2021-11-28").drop(columns="load")))
    assert not np.allclose(found[1]["forecast"], found[2]["forecast"], rtol=1e-7)
    return pd.concat(found)


def test_a_stored_model_forecasts_refits_and_replays_as_it_would_have(folder, tmp_path):
    expected = forecasts_in_service(folder, tmp_path / "same")
    with other_release():
        pd.testing.assert_frame_equal(forecasts_in_service(folder, tmp_path / "other"), expected, check_exact=True)


def test_the_rare_days_of_screening_are_those_of_the_fit(folder):
    model = weakl.load_model(folder)._model
    timeline = Timeline(model.rows, model.spec.preparation)
    expected = timeline.preparation.are_rare(timeline.times, {})
    with other_release():
        np.testing.assert_array_equal(timeline.preparation.are_rare(timeline.times, {}), expected)
    assert 0 < expected.mean() < 0.1


def test_a_run_takes_the_installed_calendar(tmp_path):
    before = run(JOB, tmp_path / "run", PAST).forecasts
    with other_release():
        again, fresh = (run(JOB, tmp_path / name, PAST).forecasts for name in ("run", "fresh"))
    pd.testing.assert_frame_equal(again, fresh, rtol=1e-9)
    assert not np.allclose(again["forecast"], before["forecast"], rtol=1e-4)


def test_a_retune_takes_the_installed_calendar_and_its_undo_goes_back(folder):
    model = weakl.load_model(folder)
    held = model._model.spec.preparation
    with other_release():
        assert model.retune()["outcome"].tolist() == ["retuned"]
        ticks = model._model.rows.ticks[[0, -1]].tolist()
        assert model._model.spec.preparation.calendar == installed_calendar(held.features, held.layout, *ticks)
        assert model._model.spec.preparation.calendar != held.calendar
        model.undo()
    assert model._model.spec.preparation.calendar == held.calendar


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Its folder, and the rows of its next five days."""
    sites = [fleets.site("a", last=155), fleets.site("b", 2, last=155), fleets.site("young", 0.1, 88, 155)]
    rows = fleets.long(*sites, fleets.site("newborn", 1, 147, 155))
    job = fleets.job(data={"country": "US"}, features=FEATURES, terms=TERMS, intervals={"hard_days": ["holiday"]})
    done = fleets.run(job, folder := tmp_path_factory.mktemp("fleet"), rows[rows["time"] < "2021-05-31"])
    assert done.sites.set_index("site")["status"][["a", "young", "newborn"]].tolist() == ["ok", "borrowed", "short"]
    return folder, rows[rows["time"] >= "2021-05-31"]


def test_a_cohort_a_borrower_and_a_fallback_forecast_as_they_would_have(fleet):
    folder, coming = fleet
    expected = weakl.load_model(folder).forecast(coming.drop(columns="load"))
    with other_release():
        found = weakl.load_model(folder).forecast(coming.drop(columns="load"))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_a_borrower_reads_its_donors_rows_by_its_own_calendar(tmp_path):
    """The donors stay as they were fitted, and the young site comes after the upgrade."""
    old, young = fleets.long(fleets.site("a"), fleets.site("b", 2)), fleets.site("young", 0.1, first=88)
    job = fleets.job(data={"country": "US"}, features=FEATURES, terms=TERMS)
    model = fleets.run(job, tmp_path, old).model
    with other_release():
        model.update(young)
    design = model.site("young")._model.spec.forms["main"].priors["00:00"].fit.design
    states = dict(zip((term.name for term in design.terms), design.states, strict=True))
    assert [name_number("Sunday")] in states["name"]["levels"]


def test_a_morning_does_not_import_the_package(folder, fleet, tmp_path):
    script = """
import shutil, sys
from weakl.cli import main
source, model, rows, coming = sys.argv[1:]
shutil.copytree(source, model)
for command in (["update", model, "--data", rows], ["forecast", model, "--data", coming, "--out", coming + ".csv"]):
    sys.argv[1:] = command
    try:
        main()
    except SystemExit as stop:
        assert not stop.code
assert "holidays" not in sys.modules
"""
    for name, (source, rows) in {"series": (folder, between("2021-10-20", "2021-10-22")), "fleet": fleet}.items():
        days = (rows["time"] - rows["time"].min()).dt.days
        files = [tmp_path / f"{name}-{part}.parquet" for part in ("rows", "coming")]
        rows[days == 0].to_parquet(files[0])
        rows[days == 1].drop(columns="load").to_parquet(files[1])
        done = subprocess.run([sys.executable, "-c", script, source, tmp_path / name, *files], capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
