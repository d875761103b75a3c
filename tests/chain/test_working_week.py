"""The week is the country's and the site's: its weekend, its worked days, its closed days, and its calendar's end."""

import holidays
import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain import kit
from tests.support import run
from weakl.data import public_holidays

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

WEEK = {
    "place": weakl.Weekday(official=True),
    "weekend": weakl.Weekday([0, 0, 0, 0, 0, 1, 1], official=True),
    "bridge": weakl.Bridge(),
}


def week_of(country, first, days=7):
    return weakl.add_features(pd.DataFrame({"time": pd.date_range(first, periods=days)}), WEEK, country=country)


@pytest.mark.parametrize(
    ("country", "monday", "places", "weekend"),
    [
        ("DE", "2024-03-04", "0123456", "0000011"),
        (None, "2024-03-04", "0123456", "0000011"),
        ("EG", "2024-03-04", "1234560", "0000110"),
        ("IR", "2024-03-04", "2345601", "0000100"),
        ("BN", "2024-03-04", "0123546", "0000101"),
        ("AE", "2021-03-01", "1234560", "0000110"),
        ("AE", "2022-03-07", "0123456", "0000011"),
        ("CN", "2023-10-02", "0123444", "0000000"),
        ("CN", "2024-04-22", "0123450", "0000010"),
        ("CN", "2024-04-29", "1123456", "0000011"),
    ],
)
def test_each_day_has_its_place_in_the_countrys_week(country, monday, places, weekend):
    found = week_of(country, monday)
    assert ["".join(f"{value:.0f}" for value in found[name]) for name in ("place", "weekend")] == [places, weekend]


def test_a_bridge_day_is_a_lone_working_day_where_weekends_are_worked_too():
    days = week_of("CN", "2012-01-01", 14 * 365)
    calendar = holidays.country_holidays("CN")
    working = np.array([calendar.is_working_day(day) for day in days["time"].dt.date])
    np.testing.assert_array_equal(days["bridge"][1:-1] > 0, working[1:-1] & ~working[:-2] & ~working[2:])


def test_the_default_model_forecasts_worked_weekends_and_each_sites_own_weekend():
    time, random = pd.date_range("2022-01-01", "2024-05-20"), np.random.default_rng(0)
    heat = 20 + random.normal(0, 4, len(time))

    def office(country):
        calendar = holidays.country_holidays(country)
        working = np.array([calendar.is_working_day(day) for day in time.date])
        load = 300 + 10 * heat * working + random.normal(0, 3, len(time))
        return pd.DataFrame({"time": time, "site": country, "temperature": heat, "load": load})

    sites = pd.DataFrame({"site": ["CN", "SA"], "country": ["CN", "SA"]})
    fleet = weakl.fit(pd.concat([office("CN"), office("SA")]), country="FR", sites=sites, workers=1, engine="inline")
    rows = fleet.backtest.eval("error = abs(forecast - actual)").assign(day=lambda rows: rows["time"].dt.day_of_week)
    worked = rows.query("site == 'CN' and day > 4 and actual > 350")
    assert len(worked) == 5
    assert worked["error"].mean() < 25
    assert rows.query("site == 'SA'").groupby("day")["error"].median().max() < 12


def test_a_lag_reads_the_last_open_day_in_the_backtest_and_in_mornings(tmp_path):
    rows = kit.data(260)
    rows = rows[(rows["time"].dt.day_of_week < 5) & (rows["time"].dt.hour > 0)]
    job = kit.sharp_job(data={"issue_time": "03:00"}, kalman=None)
    backtest = run(job, tmp_path / "all", rows).forecasts.set_index("time")
    assert not backtest["quality"].str.contains("filled|calendar").any()
    errors = (backtest["forecast"] - backtest["actual"]).abs().groupby(backtest.index.day_of_week).mean()
    assert errors[0] < 1.6 * errors[3]
    model = run(job, tmp_path / "run", rows[rows["time"] < "2021-08-23"]).model
    model.update(rows[rows["time"].between("2021-08-23", "2021-09-04")])
    found = model.forecast(rows[rows["time"].between("2021-09-06", "2021-09-07")].drop(columns="load"))
    assert len(found) == 3
    np.testing.assert_allclose(found[kit.OUTPUTS], backtest.loc[found["time"], kit.OUTPUTS], rtol=1e-7)


def test_rows_beyond_the_calendars_end_are_not_ok_until_a_release_knows_them(tmp_path, monkeypatch):
    rows = kit.data(370)
    monkeypatch.setattr(public_holidays, "last_year", lambda place: 2021)
    model = run(kit.full_job(kalman=None), tmp_path, rows[rows["time"] < "2021-11-10"]).model
    model.update(rows[rows["time"].between("2021-11-10", "2021-12-30 18:00")])
    coming = rows[rows["time"].between("2021-12-31", "2022-01-01 18:00")].drop(columns="load")
    with pytest.warns(weakl.WeaklWarning, match="No public holidays are known for 2022"):
        found = model.forecast(coming)
    assert found["quality"].str.contains("unknown holidays").tolist() == [False] * 4 + [True] * 4
    monkeypatch.undo()
    assert not model.forecast(coming)["quality"].str.contains("unknown holidays").any()


@pytest.mark.parametrize("neighbour", [False, True], ids=["one open Saturday", "beside a site that never closes"])
def test_closed_days_do_not_turn_into_gaps(tmp_path, neighbour):
    rows, job = kit.data(260), kit.full_job(kalman=None)
    shop = rows[(rows["time"].dt.day_of_week < 5) | rows["time"].between("2021-03-06", "2021-03-06 18:00")]
    if neighbour:
        shop = pd.concat([shop.assign(site="shop"), rows.assign(site="works")])
        job |= {"fleet": {"site": "site", "cohorts": True}}
    assert not run(job, tmp_path, shop, engine="inline").forecasts["quality"].str.contains("filled").any()
