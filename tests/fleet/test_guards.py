"""Wrong dates, useless weather and old issues: of one series and of a fleet."""

import pandas as pd
import pytest

import weakl
from tests.chain.kit import joining, vintages
from tests.fleet.fleets import run, site
from tests.fleet.service import ALONE, END, FLEET, Service, days

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

TODAY = pd.Timestamp("2021-01-01") + pd.Timedelta(days=END)


@pytest.mark.parametrize("ahead", [3, 365])
def test_actuals_from_the_future_move_no_issue_unless_they_are_trusted(fresh, ahead, tmp_path, monkeypatch):
    monkeypatch.setattr("weakl.data.quality.stamps.now", lambda: TODAY.value // 1000)
    used = fresh.copy(tmp_path / "used")
    rows = days(END, END + 2).assign(time=lambda rows: rows["time"] + pd.Timedelta(days=ahead))
    with pytest.warns(weakl.WeaklWarning, match="held back|stray stamp"):
        assert used.update(rows) is None
    assert set(used.model.forecast()["issued"]) == {TODAY}
    assert ahead > 3 or used.update(rows, trust=True) == 1


def test_a_file_that_replaces_old_readings_is_named_and_a_recent_revision_is_not(fresh, tmp_path, recwarn):
    used = fresh.copy(tmp_path / "used")
    used.update(days(END - 5, END - 3).eval("load = 1.01 * load"))
    assert not [own for own in recwarn if "old readings" in str(own.message)]
    with pytest.warns(weakl.WeaklWarning, match="replace 4 old readings, from 2021-03-02"):
        used.update(days(60, 62).eval("load = 1.01 * load"))


def test_an_old_issue_says_so_and_can_be_refused(fresh, monkeypatch, recwarn):
    def hours_later(hours):
        moment = (TODAY + pd.Timedelta(hours=hours)).to_pydatetime().timestamp()
        monkeypatch.setattr("weakl.data.quality.stamps.now", lambda: int(moment) * 10**6)

    model = fresh.model
    hours_later(7)
    model.forecast(max_age="8h")
    model.forecast()
    hours_later(31)
    model.forecast(at=TODAY)
    assert not [own for own in recwarn if "is old" in str(own.message)]
    with pytest.warns(weakl.WeaklWarning, match="This forecast is old: it is issued as of 2021-05-11"):
        model.forecast()
    with pytest.raises(weakl.InputError, match="more than 30h ago"):
        model.forecast(max_age="30h")


@pytest.fixture(scope="module", params=["series", "fleet"])
def with_vintages(request, tmp_path_factory):
    folder, rows, is_fleet = tmp_path_factory.mktemp("vintages"), days(0, END), request.param == "fleet"
    job = joining(FLEET if is_fleet else ALONE, vintages(site("north", last=END), "2021-04-01"), folder)
    run(job, folder / "run", rows if is_fleet else rows[rows["site"] == "north"].drop(columns="site"))
    return Service(folder / "run")


SPOILT = {
    "far outside all that was observed": lambda table: table.eval("temperature = temperature + 273.15"),
    "has no value of temperature": lambda table: table.rename(columns={"temperature": "t2m"}),
    "ahead of their time": lambda table: table.assign(
        **{name: table[name] + pd.Timedelta(days=365) for name in ("time", "issued")}
    ),
}


@pytest.mark.parametrize("message", SPOILT)
def test_a_useless_weather_file_is_named_and_changes_no_forecast(with_vintages, message, tmp_path):
    used, expected = with_vintages.copy(tmp_path / "used"), with_vintages.copy(tmp_path / "expected")
    issued = vintages(site("north", last=END + 4), TODAY + pd.Timedelta(days=1))[:6]
    SPOILT[message](issued).to_parquet(tmp_path / "weather.parquet")
    with pytest.warns(weakl.WeaklWarning, match=message):
        used.update(days(END, END + 1), join=tmp_path / "weather.parquet")
    expected.update(days(END, END + 1))
    pd.testing.assert_frame_equal(used.model.forecast(), expected.model.forecast())


def test_an_undo_takes_a_vintage_out(with_vintages, tmp_path):
    used = with_vintages.copy(tmp_path / "used")
    vintages(site("north", last=END + 4), TODAY)[:6].to_parquet(tmp_path / "weather.parquet")
    used.change(lambda model: model.update(join=tmp_path / "weather.parquet"))
    assert not used.model.forecast().equals(with_vintages.model.forecast())
    used.undo()
    pd.testing.assert_frame_equal(used.model.forecast(), with_vintages.model.forecast(), rtol=1e-8)


def test_a_weather_file_in_another_unit_moves_no_issue(with_vintages, tmp_path):
    used = with_vintages.copy(tmp_path / "used")
    issued = vintages(site("north", last=END + 6), TODAY + pd.Timedelta(days=2))
    issued.eval("temperature = temperature + 273.15").to_csv(tmp_path / "kelvin.csv", index=False)
    with pytest.warns(weakl.WeaklWarning, match="far outside all that was observed"):
        assert used.change(lambda model: model.update(join=tmp_path / "kelvin.csv")) is None


def test_a_site_that_takes_the_fleet_weeks_ahead_is_named(fleet, recwarn):
    names = ["north", "south", "west"]
    fleet.update(days(END - 9, END + 9, names))
    fleet.update(days(END + 9, END + 19, names))
    assert not [own for own in recwarn if "beyond those" in str(own.message)]
    with pytest.warns(weakl.WeaklWarning, match="actuals of north lie 21 days beyond those of most sites"):
        fleet.update(days(END + 39, END + 40, ["north"]))
