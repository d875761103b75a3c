"""What was issued is kept, and the monitor scores it."""

import errno
import json

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.fleet.fleets import job, run
from tests.fleet.service import END, Service, days, later_by
from tests.support import stored_table
from weakl.data.quality import stamps
from weakl.model.monitor.actuals import Actuals
from weakl.model.monitor.alerts import alerts
from weakl.model.monitor.scores import Scores
from weakl.storage.location import Location

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]


def mornings(service, rows, first, last, days_listed=3):
    """The forecasts that were sent, each after the update of the day before."""
    sent, start = [], pd.Timestamp("2021-01-01")
    for day in range(first, last):
        ages = (rows["time"] - start).dt.days - day
        service.update(rows[ages == -1])
        sent.append(service.model.forecast(service.own(rows[ages.between(0, days_listed - 1)].drop(columns="load"))))
    return pd.concat(sent, ignore_index=True)


def scored(sent, actuals):
    actuals = actuals if "site" in sent else actuals[actuals["site"] == "north"]
    table = sent.merge(actuals[[name for name in ("site", "time") if name in sent] + ["load"]]).dropna(subset="load")
    return table.assign(error=(table["load"] - table["forecast"]).abs())


@pytest.fixture
def archiving(used):
    used.run(days(0, END), archive={})
    return used


def archived(service):
    return sorted((service.folder / "model" / "archive" / "forecasts").iterdir())


def test_its_errors_are_those_of_the_sent_rows_that_have_a_sound_actual(archiving):
    rows = days(END - 14, END + 12)
    is_spike = rows["time"] == "2021-05-15 12:00"
    rows.loc[is_spike, "load"] *= 50
    rows.loc[rows["time"] == "2021-05-17", "load"] = np.nan
    sent = mornings(archiving, rows, END, END + 10)
    known = rows[~is_spike & (rows["time"] < "2021-05-20")]
    table = scored(sent, known)
    found = archiving.model.monitor()
    assert (found.issued["rows"], found.issued["issues"]) == (len(table), 10)
    assert found.issued["mae"] == pytest.approx(table["error"].mean(), rel=1e-12)
    assert found.issued["coverage"] == pytest.approx(100 * table["load"].between(table["q05"], table["q95"]).mean())
    week_before = scored(
        table.assign(forecast=table["load"], time=table["time"] - pd.Timedelta(days=7)).drop(columns="load"), known
    )
    assert found.issued["naive_mae"] == pytest.approx(week_before["error"].mean(), rel=1e-12)
    groups = {
        "by_lead": table["lead_hours"] // 24,
        "by_week": table["time"].dt.to_period("W"),
        "by_site": table.get("site", 0 * table.index),
    }
    for name, keys in groups.items():
        np.testing.assert_allclose(getattr(found, name)["mae"], table["error"].groupby(keys).mean(), rtol=1e-12)
    assert found.by_week["week"].dt.day_name().unique().tolist() == ["Monday"]
    backtest = weakl.load_run(archiving.folder).forecasts.query("lead_hours >= 24")
    assert found.by_lead["backtest_mae"][1] == pytest.approx((backtest["actual"] - backtest["forecast"]).abs().mean())
    assert archiving.model.monitor("4d").issued["rows"] == (table["issued"] >= "2021-05-17").sum()
    assert found.alerts.empty
    pd.testing.assert_frame_equal(pd.concat(map(stored_table, archived(archiving)), ignore_index=True), sent)


@pytest.mark.parametrize("data", [{}, {"split_by": ["site", "time_of_day"]}])
def test_forecasts_without_an_issue_count_once_for_each_morning_and_series(tmp_path, data):
    keys = {name: table for name, table in job(archive={}, data=data).items() if name != "fleet"}
    service = Service(run(keys, tmp_path, days(0, END) if data else days(0, END, ["north"])) and tmp_path)
    service.own = (lambda rows: rows) if data else service.own
    table = scored(mornings(service, days(END - 1, END + 9), END, END + 6), days(END, END + 5))
    found = service.model.monitor()
    assert (found.issued["rows"], found.by_lead["day"].tolist()) == (len(table), [1, 2, 3])
    assert found.issued["mae"] == pytest.approx(table["error"].mean(), rel=1e-12)
    assert found.by_site["site"].tolist() == (["north", "south"] if data else [""])


def test_the_last_version_of_an_issue_counts_and_one_made_in_hindsight_does_not(archiving):
    weather = archiving.own(days(END, END + 2).drop(columns="load"))
    for warmer in (5, 5, 0):
        sent = archiving.model.forecast(weather.assign(temperature=weather["temperature"] + warmer))
    archiving.model.forecast(weather.assign(temperature=0.0), archive=False)
    assert len(archived(archiving)) == 2
    archiving.update(days(END, END + 2).eval("temperature = temperature - 4"))
    assert archiving.model.forecast(at=sent["issued"][0])["forecast"].ne(sent["forecast"]).all()
    assert archiving.model.monitor().issued["mae"] == pytest.approx(scored(sent, days(END, END + 2))["error"].mean())


def test_a_model_in_a_read_only_place_still_forecasts(archiving, monkeypatch):
    def refused(self, content):
        raise OSError(errno.EROFS, "Read-only file system", self.shown)

    monkeypatch.setattr(Location, "write", refused)
    with pytest.warns(weakl.WeaklWarning, match="not archived.*Read-only"):
        assert len(archiving.model.forecast())
    found = json.loads(archiving.command("monitor", "--json"))
    assert (found["issued"]["rows"], found["issued"]["mae"], found["page"]) == (0, None, None)


def test_adding_the_archive_keeps_the_model_and_a_run_keeps_the_archive_for_its_time(used):
    used.update(days(END, END + 1))
    with pytest.raises(weakl.InputError, match=r"Add a line \[archive\]"):
        used.model.monitor()
    used.run(days(0, END), archive={"keep": "3d"})
    assert used.model.history()["kind"].tolist() == ["update"]
    mornings(used, days(END, END + 9), END + 1, END + 7)
    kept = archived(used)
    assert [file.name[:8] for file in kept] == ["20210514", "20210515", "20210516", "20210517"]
    used.run(days(0, END + 3), archive={})
    assert archived(used) == kept
    assert not list((used.folder / "earlier").rglob("archive"))
    kept[0].write_bytes(b"PAR1")
    with pytest.warns(weakl.WeaklWarning, match="fails its checksum"):
        assert used.model.monitor().issued["issues"] == 3


def test_it_names_the_sites_that_need_a_look_and_no_other(tmp_path):
    names = ["fine", "mute", "noisy", "okay", "stuck"]
    service = Service(run(job(fleet={"cohorts": True}, archive={}), tmp_path, days(0, END + 20, names)) and tmp_path)
    rows = days(END + 19, END + 38, names)
    mornings(service, rows, END + 20, END + 25, 1)
    assert "Nothing needs a look." in service.command("monitor")
    late = rows["time"] >= "2021-06-04"
    noisy = late & (rows["site"] == "noisy")
    rows.loc[noisy, "load"] *= 1 + 0.12 * np.resize([1, -1, -1, 1, 1, 1, -1], noisy.sum())
    rows.loc[late & (rows["site"] == "stuck"), "load"] *= 60
    mornings(service, rows[~(late & (rows["site"] == "mute"))], END + 25, END + 33, 1)
    found = json.loads(service.command("monitor", "--json", status=3))
    assert (found["bad"], found["silent"], found["lost_coverage"]) == (["noisy"], ["mute", "stuck"], ["noisy"])
    assert "screening has set aside" in service.command("monitor", status=3)
    assert found["page"] == str(tmp_path / "monitor.html")


def test_the_risks_are_the_latest_issues_with_the_highest_first(tmp_path):
    peaks = days(END, END + 2).groupby("site")["load"].max()
    table = f"site,import_rating,export_rating\nnorth,{1.5 * peaks['north']},\nsouth,{0.9 * peaks['south']},-5\n"
    (tmp_path / "sites.csv").write_text(table)
    keys = job(fleet={"cohorts": True, "sites": str(tmp_path / "sites.csv")}, data={"ahead": "2d"}, archive={})
    model = run(keys, tmp_path / "run", days(0, END)).model
    weather = days(END, END + 2).drop(columns="load")
    model.forecast(weather)
    risks, by_day = model.monitor().risks, model.forecast_days(weather).set_index(["site", "date"])
    assert risks[["site", "probability", "direction"]].to_numpy().tolist() == [
        ["south", 1, "import"],
        ["north", 0, "import"],
    ]
    assert risks["load"].tolist() == by_day["peak"].groupby("site").max()[::-1].tolist()
    assert by_day["export_probability"].groupby("site").max().fillna(-1).tolist() == [-1, 0]
    assert list(pd.read_parquet(tmp_path / "run" / "days.parquet").filter(like="probability")) == list(
        by_day.filter(like="probability")
    )


def alerts_of(errors, naive=10.0):
    """For sites with these daily errors, whose backtests had an MAE of 1."""
    sites, count = errors.shape
    times = pd.date_range("2021-01-01", periods=count, unit="us")
    loads = np.tile(naive * (np.arange(count) // 7), (sites, 1))
    names = [str(site) for site in range(sites)]
    scores = Scores(Actuals(names, times.asi8, loads, np.full(sites, times.asi8[-1]), np.ones((sites, 1))), "1d", None)
    table = pd.DataFrame({"time": np.tile(times, sites), "forecast": (loads + errors).ravel()})
    scores.add(0, np.repeat(np.arange(sites), count), table)
    return alerts(scores, times.asi8[-1], None, {})["site"].tolist()


@pytest.mark.parametrize(
    ("days_bad", "error", "others", "naive", "named"),
    [
        (1, 5, 1, 10, True),
        (1, 4, 1, 10, False),
        (7, 2.2, 1, 10, True),
        (7, 2, 1, 10, False),
        (7, 4, 2.4, 10, False),  # A hard week for all.
        (7, 9, 9, 10, True),
        (70, 3, 1, 10, False),  # A harder season, in which it still beats last week's load.
        (70, 3, 1, 2, True),
    ],
)
def test_a_site_is_bad_after_a_bad_day_or_week_and_while_it_loses_to_the_naive_forecast(
    days_bad, error, others, naive, named
):
    errors = np.ones((6, 80))
    errors[1:, -days_bad:], errors[0, -days_bad:] = others, error
    assert ("0" in alerts_of(errors, naive)) == named


def test_a_feed_that_has_died_is_silent_by_the_clock_unless_it_is_a_simulations(archiving, monkeypatch):
    archiving.model.forecast()
    assert archiving.model.monitor().alerts.empty
    monkeypatch.setattr(stamps, "now", lambda: pd.Timestamp("2021-05-12 07:00").value // 1000)
    archiving.update(days(END, END + 1))
    archiving.model.forecast()
    later_by(monkeypatch, 1)
    assert archiving.model.monitor().alerts.empty
    later_by(monkeypatch, 3)
    assert set(archiving.model.monitor().alerts["kind"]) == {"silent"}


def test_a_model_that_does_not_open_is_an_alert(fleet):
    fleet.run(days(0, END), archive={})
    fleet.update(days(END - 2, END, ["new"]))
    fleet.model.forecast()
    next((fleet.folder / "model" / "blocks").glob("new-*/tuning-*")).unlink()
    found = fleet.model.monitor()
    assert (found.alerts["site"].tolist(), found.by_site["site"].tolist()) == (["new"], ["north", "south"])
    found.save_page(fleet.folder / "page.html")
