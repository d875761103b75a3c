"""A site's open times are learnt once, before the test period, and gaps, lags and cohorts all go by them."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain import kit
from tests.support import run
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.fleet.cohorts import NamedRows, together
from weakl.data.quality.open_times import OpenTimes

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

ALL = kit.data(270)
DAY, HOUR = ALL["time"].dt.day_of_week, ALL["time"].dt.hour
IS_OPEN = (DAY < 5) & HOUR.between(6, 12)
SHOP = ALL[IS_OPEN]
JOB = kit.sharp_job(data={"issue_time": "03:00"}, kalman=None)


def days(rows, first, last=None):
    return rows[rows["time"].between(first, f"{last or first} 23:00")]


def assert_as_in(backtest, found):
    expected = backtest.merge(found[[name for name in ("time", "issued") if name in found]])
    assert len(found) == len(expected) > 0
    np.testing.assert_allclose(found[kit.OUTPUTS], expected[kit.OUTPUTS], rtol=1e-7)
    assert found["quality"].tolist() == expected["quality"].tolist()


def served(job, folder, rows, last):
    run(job, folder, rows[rows["time"] < "2021-08-23"], engine="inline")
    model = weakl.load_model(folder)
    model.update(days(rows, "2021-08-23", last))
    return model


@pytest.fixture(scope="module")
def backtest(tmp_path_factory):
    return run(JOB, tmp_path_factory.mktemp("shop"), SHOP, engine="inline").forecasts


def test_a_morning_equals_the_backtest_whichever_closed_rows_it_lists(tmp_path, backtest):
    model = served(JOB, tmp_path, SHOP, "2021-09-03")
    assert_as_in(backtest, model.forecast(days(SHOP, "2021-09-06").drop(columns="load"), archive=False))
    with pytest.warns(weakl.WeaklWarning, match=r"10 row\(s\), from 2021-09-04 00:00:00 on, get no forecast"):
        found = model.forecast(days(ALL, "2021-09-04", "2021-09-06").drop(columns="load"), archive=False)
    assert_as_in(backtest, found)
    with pytest.raises(weakl.InputError, match="usually closed at all of these times"):
        model.forecast(days(ALL, "2021-09-04").drop(columns="load"))


def test_later_openings_change_no_earlier_forecast_and_are_followed(tmp_path, backtest):
    saturdays = (DAY == 5) & HOUR.between(6, 12) & (ALL["time"] > "2021-09-01")
    rows = ALL[IS_OPEN | saturdays | (ALL["time"] == "2021-09-09 18:00")]
    result = run(JOB, tmp_path / "all", rows, engine="inline")
    assert "1 reading(s), from 2021-09-09 18:00:00 on" in str(result.summary["warnings"])
    later = result.forecasts
    assert_as_in(backtest, later[later["time"] < "2021-09-04"])
    assert later["quality"].str.contains("usually closed").tolist() == (later["time"].dt.day_of_week == 5).tolist()
    assert later["quality"].str.contains("usually closed").sum() == 8
    model = served(JOB, tmp_path / "run", rows, "2021-09-16")
    found = model.forecast(days(rows, "2021-09-17", "2021-09-18").drop(columns="load"))
    assert_as_in(later, found[2:])


def test_days_ahead_leave_closed_days_out(tmp_path):
    job = kit.full_job(kalman=None, data={"ahead": "4d", "issue_time": "03:00"})
    model = served(job, tmp_path / "run", SHOP, "2021-09-02")
    with pytest.warns(weakl.WeaklWarning, match="usually closed then"):
        found = model.forecast(days(ALL, "2021-09-03", "2021-09-07").drop(columns="load"), at="2021-09-03 03:00")
    assert set(found["time"].dt.day_of_week) == {4, 0}
    assert_as_in(run(job, tmp_path / "all", SHOP, engine="inline").forecasts, found)


def test_a_live_model_whose_issue_would_hold_only_closed_days_issues_for_today(tmp_path, monkeypatch, recwarn):
    job = kit.full_job(kalman=None, data={"ahead": "1d", "issue_time": "03:00"})
    model = served(job, tmp_path / "run", SHOP, "2021-09-03")
    monday = days(SHOP, "2021-09-06").drop(columns="load")
    with pytest.raises(weakl.InputError, match="usually closed at all of these times"):
        model.forecast(monday)
    monkeypatch.setattr("weakl.data.quality.stamps.now", lambda: pd.Timestamp("2021-09-06 04:00").value // 1000)
    assert_as_in(model.forecast(monday, at="2021-09-06 03:00", archive=False), model.forecast(monday))
    assert not [own for own in recwarn if "actuals are old" in str(own.message)]
    assert len(model.forecast(monday, max_age="2h")) == 2
    monkeypatch.setattr("weakl.data.quality.stamps.now", lambda: pd.Timestamp("2021-09-08 04:00").value // 1000)
    with pytest.warns(weakl.WeaklWarning, match="actuals are old"):
        assert set(model.forecast(days(SHOP, "2021-09-08").drop(columns="load"))["time"].dt.day) == {8}


def test_closed_nights_do_not_turn_into_gaps_beside_a_site_that_never_closes(tmp_path):
    rows = pd.concat([ALL[HOUR.between(6, 12)].assign(site="shop"), ALL.assign(site="works")])
    model = run(JOB | {"fleet": {"site": "site"}}, tmp_path, rows[rows["time"] < "2021-09-01"], engine="inline").model
    found = model.forecast(days(rows, "2021-09-01", "2021-09-02").drop(columns="load"))
    assert found["site"].value_counts().to_dict() == {"works": 8, "shop": 4}
    assert not days(found, "2021-09-01")["quality"].str.contains("filled|fallback").any()


def test_a_closed_site_is_no_failure_and_leaves_the_totals_whole(tmp_path, recwarn):
    rows = pd.concat([SHOP.assign(site="shop"), ALL.assign(site="works")])
    model = run(JOB | {"fleet": {"site": "site"}}, tmp_path, rows[rows["time"] < "2021-09-03"], engine="inline").model
    assert model.forecast_totals(days(rows, "2021-09-03").drop(columns="load"))["sites"].tolist() == [1, 2, 2, 1]
    assert model.forecast_totals(days(rows, "2021-09-04").drop(columns="load"))["sites"].tolist() == [1] * 4
    assert not [own for own in recwarn if "shop" in str(own.message)]


def test_a_total_that_lacks_a_sites_new_hours_says_so(tmp_path):
    is_open = HOUR.between(6, 12) | ((HOUR == 18) & (ALL["time"] > "2021-09-01"))
    rows = pd.concat([ALL[is_open].assign(site="shop"), ALL.assign(site="works")])
    model = run(JOB | {"fleet": {"site": "site"}}, tmp_path, rows[rows["time"] < "2021-09-02"], engine="inline").model
    assert set(model.forecast_totals(days(rows, "2021-09-02").drop(columns="load"))["quality"]) == {"ok"}
    model.update(days(rows, "2021-09-02"))
    with pytest.warns(weakl.WeaklWarning, match="shop: It is now open at times"):
        assert set(model.forecast_totals(days(rows, "2021-09-03").drop(columns="load"))["quality"]) == {"new hours"}


def test_an_old_revised_day_does_not_split_a_cohort():
    revised = {"a": "2021-07-05", "b": "2021-07-06"}
    frames = {site: pd.concat([days(ALL, day), days(ALL, "2021-09-01")]) for site, day in revised.items()}
    assert len(together([NamedRows([site], CohortRows.of_series(own, "load")) for site, own in frames.items()])) == 1


@pytest.mark.parametrize(
    ("is_read", "is_closed"),
    [
        (DAY >= 0, DAY < 0),
        (IS_OPEN | (ALL["time"] == "2021-09-09 18:00"), ~IS_OPEN),
        ((DAY < 5) | ((DAY == 5) & (ALL["time"] < "2021-06-01")), DAY > 4),
        (IS_OPEN & (ALL["time"] < "2021-01-15"), ~HOUR.between(6, 12)),
        (ALL["time"] < "2021-01-01 12:00", DAY < 0),
        (~ALL["time"].between("2021-03-01", "2021-09-26"), DAY < 0),
        *((pd.Series(np.random.default_rng(seed).random(len(ALL)) < 0.35), DAY < 0) for seed in range(3)),
    ],
)
def test_closed_times_are_those_seldom_read_of_late_and_not_by_chance(is_read, is_closed):
    wall = clock.ticks(pd.DatetimeIndex(ALL["time"]))
    found = OpenTimes.learnt(wall, is_read.to_numpy()[None], clock.TICKS_PER_DAY // 4)
    assert found.are_closed(wall).tolist() == is_closed.tolist()
