"""An update reads the table of sites again."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import weakl
from tests.fleet.fleets import in_order, job, run
from tests.fleet.service import END, Service, days
from tests.support import cli, write_job
from weakl.cli import submitting
from weakl.cli.commands import app
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.site_table import read_site_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

NAMES = ["east", "north", "south"]
TABLE = "site,district\neast,a\nnorth,a\nsouth,b\n"


def fleet_with(folder, table, data, **tables):
    folder.mkdir(exist_ok=True)
    (folder / "sites.csv").write_text(table)
    keys = {"cohorts": True, "sites": str(folder / "sites.csv"), "totals": ["district"]}
    run(job(fleet=keys, data={"ahead": "2d"}, **tables), folder / "run", data, overwrite=True)
    return Service(folder / "run")


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return fleet_with(tmp_path_factory.mktemp("project"), TABLE, days(0, END, NAMES)).folder.parent


@pytest.fixture
def listed(project, tmp_path):
    return Service(shutil.copytree(project, tmp_path / "project") / "run")


def edit(service, text):
    (service.folder.parent / "sites.csv").write_text(text)


def totals(service, names=NAMES):
    return service.model.forecast_totals(days(END, 210, names).drop(columns="load"))


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (TABLE.replace("east,a", "east,c"), "in other totals: east"),
        ("site,district,retired\neast,a,2021-05-01\nnorth,a,2199-01-01\nsouth,b,no\n", "are now retired: east\\."),
    ],
)
def test_the_totals_become_those_of_a_fleet_that_always_had_that_table(listed, tmp_path, table, said):
    expected = fleet_with(tmp_path / "expected", table, days(0, END, NAMES))
    edit(listed, table)
    before = listed.files()
    listed.model.update(days(END, END + 1, NAMES), dry_run=True)
    assert listed.files() == before
    with pytest.warns(weakl.WeaklWarning, match=said):
        listed.update(days(END, END + 1, NAMES))
    expected.update(days(END, END + 1, NAMES))
    pd.testing.assert_frame_equal(totals(listed), totals(expected), rtol=1e-7)


def test_a_retired_site_is_not_forecast_or_late_and_comes_back_with_its_rows(listed, project, tmp_path):
    expected = Service(shutil.copytree(project, tmp_path / "expected") / "run")
    edit(listed, "site,district,retired\neast,a,yes\nnorth,a,\nsouth,b,\n")
    for service in (listed, expected):
        service.update(days(END, END + 2, NAMES))
        change = service.model._service.update(days(END + 2, END + 20), (), {"workers": 1})
        assert change.late == ["east"] * (service is expected)
    assert listed.model.sites == listed.model.forecast()["site"].unique().tolist() == ["north", "south"]
    edit(listed, TABLE)
    assert "The table of sites was read." in listed.command("update", "--table", listed.folder.parent / "sites.csv")
    pd.testing.assert_frame_equal(totals(listed), totals(expected), rtol=1e-7)


@pytest.mark.parametrize("days_unnoticed", [0, 3, 30])
def test_a_renamed_site_goes_on_with_its_history_and_is_counted_once(listed, project, tmp_path, days_unnoticed):
    def renamed(rows):
        return rows.replace({"site": {"east": "orient"}})

    expected, middle = Service(shutil.copytree(project, tmp_path / "expected") / "run"), END + days_unnoticed
    for first in range(END, middle, 3):
        listed.update(renamed(days(first, first + 3, NAMES)))
    if days_unnoticed:
        with pytest.warns(weakl.WeaklWarning, match="count `orient` in place of `east`"):
            totals(listed, ["north"])
    edit(listed, "site,district,formerly\norient,a,east\nnorth,a,\nsouth,b,\n")
    listed.update(renamed(days(middle, middle + 1, NAMES)))
    edit(listed, TABLE.replace("east", "orient"))
    last = listed.update(days(middle + 1, middle + 2, NAMES))  # Its former name still reaches it.
    expected.update(days(END, middle + 1, NAMES))
    expected.update(days(middle + 1, middle + 2, NAMES))
    for _ in range(2):
        weather = days(END, 210, NAMES).drop(columns="load")
        ours, theirs = (service.model.forecast(weather) for service in (listed, expected))
        pd.testing.assert_frame_equal(in_order(ours), in_order(renamed(theirs)), rtol=1e-7)
        pd.testing.assert_frame_equal(totals(listed), totals(expected), rtol=1e-7)
        listed.undo(last)
        expected.undo()
        last = None


def test_a_run_joins_the_rows_and_the_updates_of_both_names(listed):
    listed.update(days(END, END + 5, NAMES))
    history = days(0, END, NAMES)
    history.loc[(history["site"] == "east") & (history["time"] > "2021-04-01"), "site"] = "orient"
    fleet_with(listed.folder.parent, "site,district,formerly\norient,a,east\nnorth,a,\nsouth,b,\n", history)
    assert listed.model.sites == ["north", "orient", "south"]
    assert listed.model.site("orient")._model.rows.loads[0].tolist() == days(0, END + 5, ["east"])["load"].tolist()


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("site,district,import_rating\neast,c,high\n", "line 2: `import_rating` is .high.*Write a plain number"),
        ("name\n", "stays as it was last read: .*no column `site`"),
        ("site,district,formerly\neast,a,north\nnorth,a,\n", "`north` has a row, and is a former name too"),
        ("site,district,country\neast,a,FR\nnorth,a,\nsouth,b,\n", "east another clock, calendar or stations"),
        ("site,district,retired\neast,a,soon\nnorth,a,\nsouth,b,\n", "line 2: `retired` is .soon., so the site stays"),
    ],
)
def test_a_slip_in_the_table_costs_no_rows_and_changes_no_total(listed, table, said):
    edit(listed, table)
    with pytest.warns(weakl.WeaklWarning, match=said):
        assert listed.update(days(END, END + 1, NAMES)) == 1
    assert totals(listed).groupby("name")["sites"].max().to_dict() == {"a": 2, "all": 3, "b": 1}


def test_a_table_that_has_moved_is_missed_and_then_remembered(tmp_path):
    service, moved = fleet_with(tmp_path, TABLE, days(0, END, NAMES)), tmp_path / "moved.csv"
    (tmp_path / "sites.csv").rename(moved)
    with pytest.warns(weakl.WeaklWarning, match="sites.csv is not there.*--table"):
        service.update(days(END, END + 1, NAMES))
    service.update(days(END + 1, END + 2, NAMES), table=moved)
    moved.write_text(TABLE + "west,b\n")
    service.update(days(END + 2, END + 3, [*NAMES, "west"]), workers=1)
    assert totals(service).groupby("name")["sites"].max()["b"] == 2


RENAMED = "site,district,formerly\norient,a,east\nnorth,a,\nsouth,b,\n"


def readings(service, site):
    return service.model.site(site)._model.rows.loads[0].tolist()


def test_two_meters_are_not_made_one(listed):
    edit(listed, "site,district,formerly\nnorth,a,east\nsouth,b,\n")
    with pytest.warns(weakl.WeaklWarning, match="stays as it was last read.*they are two meters"):
        listed.update(days(END, END + 1, NAMES))
    assert [readings(listed, site) for site in NAMES] == [days(0, END + 1, [site])["load"].tolist() for site in NAMES]


def test_the_earlier_table_takes_a_rename_back(listed):
    for day, table in enumerate([RENAMED, TABLE, TABLE]):
        edit(listed, table)
        listed.update(days(END + day, END + day + 1, NAMES))
    assert listed.model.sites == NAMES
    assert readings(listed, "east") == days(0, END + 3, ["east"])["load"].tolist()


def test_a_run_takes_up_renames_as_an_update_does_and_remembers_them(listed):
    listed.update(days(END, END + 5, [*NAMES, "new"]).replace({"site": {"east": "orient"}}))
    for last, table in enumerate([RENAMED + "west,b,new\n", TABLE.replace("east", "orient")], END - 1):
        fleet_with(listed.folder.parent, table, days(0, last, NAMES))
        assert listed.model.sites == ["north", "orient", "south", "west"]
        assert readings(listed, "orient")[-10:] == days(END, END + 5, ["east"])["load"].tolist()


def test_the_monitor_scores_a_site_once_that_was_issued_under_two_names(tmp_path):
    service = fleet_with(tmp_path, TABLE, days(0, END, NAMES), archive={})
    for day in range(END, END + 3):
        edit(service, RENAMED if day == END + 2 else TABLE)
        service.update(days(day, day + 1, NAMES).replace({"site": {"east": "orient"}}))
        service.model.forecast()
    assert service.model.monitor().by_site.set_index("site")["rows"].to_dict() == {"north": 6, "orient": 6, "south": 6}


def test_ratings_are_read_as_the_numbers_of_any_file(tmp_path):
    (tmp_path / "sites.csv").write_text("site;Import rating;export_rating\na;1.300;-20,5\nb;n/a;\n")
    rows = read_site_table(FleetSection(sites=str(tmp_path / "sites.csv"))).rows
    assert [own.ratings for own in rows.values()] == [{"import_rating": 1300, "export_rating": 20.5}, {}]


def test_a_submitted_fleet_keeps_the_place_of_the_table_and_not_of_its_upload(tmp_path, monkeypatch):
    def send(address, name, staging, detach, is_run):
        upload = Path(tempfile.mkdtemp(dir=tmp_path))  # It stays, as it does while the cluster lives.
        cli(*(own for own in staging(upload) if own != "--engine=ray"), cwd=upload)

    def submit(*arguments):
        done = CliRunner().invoke(app, ["submit", *map(str, arguments), "--address=http://unused", "--workers=1"])
        assert done.exit_code == 0, done.exception

    def serving():
        coming = days(END + 2, END + 3, NAMES).drop(columns="load")
        return sorted(set(weakl.load_model(tmp_path / "run").forecast(coming)["site"]))

    monkeypatch.setattr(submitting, "_send", send)
    monkeypatch.chdir(tmp_path)
    Path("sites.csv").write_text(TABLE)
    submit(write_job(tmp_path, job(fleet={"sites": "sites.csv"}), days(0, END, NAMES)), "--out", tmp_path / "run")
    Path("sites.csv").write_text("site,retired\neast,yes\nnorth,\nsouth,\n")
    days(END, END + 1, NAMES).to_csv("new.csv", index=False)
    submit("update", tmp_path / "run", "--data", "new.csv")
    assert serving() == ["north", "south"]
    Path("other.csv").write_text("site,retired\neast,\nnorth,yes\nsouth,\n")
    submit("update", tmp_path / "run", "--table", "other.csv")
    assert serving() == ["east", "south"]
    Path("other.csv").write_text(TABLE)
    weakl.load_model(tmp_path / "run").update(days(END + 1, END + 2, NAMES))
    assert serving() == NAMES
