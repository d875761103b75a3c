import numpy as np
import pandas as pd
import pytest

import weakl
from weakl import InputError, Lag, add_features
from weakl.data.layout import Layout


def hours(start="2022-03-20", count=24 * 14, zone="Europe/Paris"):
    return pd.DataFrame(
        {"time": pd.date_range(start, periods=count, freq="h", tz=zone), "load": np.arange(float(count))}
    )


def feature(frame, own, **settings):
    return add_features(frame, {"made": own}, **settings).set_index("time")["made"]


def days_flagged(own, year=2022, **settings):
    frame = pd.DataFrame({"time": pd.date_range(f"{year}-01-01", f"{year}-12-31"), "load": 0.0})
    values = feature(frame, own, **settings)
    return {f"{day:%m-%d}": value for day, value in values[values > 0].items()}


def test_a_lag_goes_by_time_whatever_the_order_and_the_gaps():
    frame = hours(zone=None).drop(index=range(30, 35)).sample(frac=1, random_state=0)
    lagged = add_features(frame, {"made": Lag("load", "1d")})
    assert sorted(lagged["load"][lagged["made"].isna()]) == [*range(24), *range(54, 59)]
    assert (lagged["load"] - lagged["made"]).dropna().eq(24).all()


def test_a_lag_of_days_keeps_the_clock_time_across_a_change():
    frame = hours()
    actual = frame.set_index("time")["load"]
    assert feature(frame, Lag("load", "1d"))["2022-03-27 12:00"] == actual["2022-03-26 12:00"]
    assert feature(frame, Lag("load", "48h"))["2022-03-27 12:00"] == actual["2022-03-25 11:00"]


def test_each_site_has_its_own_past():
    frame = pd.concat([hours().assign(site="a"), hours().assign(site="b", load=-1.0)], ignore_index=True)
    lagged = add_features(frame, {"made": Lag("load")}, sites=["site"]).dropna()
    assert ((lagged["made"] == -1) == (lagged["site"] == "b")).all()


def test_with_an_issue_time_the_latest_lag_is_one_day_or_two():
    frame = hours(zone=None)
    latest, newest = (
        feature(frame, Lag("load", lag), issue_time="08:00")["2022-03-25"] for lag in ("latest", "newest")
    )
    assert list(frame.set_index("time")["load"]["2022-03-25"] - latest) == [24] * 8 + [48] * 16
    assert set(newest) == {4 * 24 + 7}


def test_a_daily_row_is_not_known_on_the_morning_of_its_own_day():
    frame = pd.DataFrame({"time": pd.date_range("2022-01-01", periods=5), "load": np.arange(5.0)})
    assert feature(frame, Lag("load"), issue_time="08:00").iloc[-1] == 2


@pytest.mark.parametrize("settings", [{"issue_time": "08:00"}, {"horizon": "36h"}])
@pytest.mark.parametrize("column", ["load", "smoothed", "seen"])
def test_a_lag_that_is_not_yet_known_is_refused(settings, column):
    features = {"smoothed": weakl.Smooth("load", "1d"), "early": Lag(column, "1d")}
    with pytest.raises(InputError, match=f"features.early: `{column}` from 1d before is not yet known"):
        add_features(hours().assign(seen=1.0), features, observed=["seen"], **settings)


def test_smoothing_and_rolling_equal_their_definitions():
    frame = hours(count=100, zone=None).assign(load=np.random.default_rng(0).normal(size=100)).drop(index=[10, 11, 50])
    frame.loc[20, "load"] = np.nan
    age = (frame["time"].iloc[-1] - frame["time"]) / pd.Timedelta("1h")
    weights = 0.5 ** (age / 30) * frame["load"].notna()
    assert feature(frame, weakl.Smooth("load", "30h")).iloc[-1] == pytest.approx(
        (weights * frame["load"]).sum() / weights.sum()
    )
    weights *= age % 24 == 0
    assert feature(frame, weakl.Smooth("load", "30h", True)).iloc[-1] == pytest.approx(
        (weights * frame["load"]).sum() / weights.sum()
    )
    for statistic in ("mean", "min", "max"):
        assert feature(frame, weakl.Rolling("load", "60h", statistic)).iloc[-1] == pytest.approx(
            frame["load"][age < 60].agg(statistic)
        )


def test_slots_and_weekdays_follow_the_local_clock():
    frame = hours("2022-10-29", 49 + 24).assign(time=lambda own: own["time"].dt.tz_convert("UTC"))
    slots = Layout("load", timezone="Europe/Paris").slots(frame)
    assert (len(slots), list(slots["00:00"]), list(slots["02:00"])) == (24, [0, 24, 49], [2, 26, 27, 51])
    assert feature(frame, weakl.Weekday(), timezone="Europe/Paris").iloc[0] == 5


def test_holidays_their_neighbours_and_bridge_days():
    assert {"07-14", "04-18"} < set(days_flagged(weakl.Holiday(), country="FR"))
    assert "07-13" in days_flagged(weakl.Holiday(offset=1), country="FR")
    assert "11-01" in set(days_flagged(weakl.Holiday(), country="AU", region="VIC")) - set(
        days_flagged(weakl.Holiday("AU"))
    )
    assert set(days_flagged(weakl.Bridge("FR"))) == {"05-27", "07-15", "10-31"}
    with pytest.raises(InputError, match="Did you mean `VIC`"):
        days_flagged(weakl.Holiday("AU", "VICT"))


@pytest.mark.parametrize("year", [2020, 2021])
def test_a_yearly_span_crosses_new_year(year):
    assert days_flagged(weakl.YearlySpan("12-30", "01-02"), year) == {"12-30": 1, "12-31": 2, "01-01": 3, "01-02": 4}
    assert days_flagged(weakl.TimeOfYear(), year)["12-31"] == pytest.approx(1 - 1 / (365 + (year == 2020)))


def test_the_coming_hours_are_the_plain_mean_of_the_rest_of_the_day():
    frame = weakl.simulated_load(4, "1h")
    frame.loc[[5, 30], "temperature"] = np.nan
    frame = frame.drop(index=[40, 41])
    found = weakl.add_features(frame, {"x": weakl.Coming("temperature", "5h")})["x"]
    for time, own, value in zip(frame["time"], frame["temperature"], found, strict=True):
        later = frame[
            frame["time"].between(time, time + pd.Timedelta("5h"), "right") & (frame["time"].dt.day == time.day)
        ]
        expected = own if np.isnan(own) or later.empty else later["temperature"].mean()
        assert value == pytest.approx(expected, nan_ok=True)


def test_a_regression_is_the_plain_ridge_on_the_known_rows_of_its_time_of_day():
    random, frame = np.random.default_rng(0), weakl.simulated_load(60, "12h")
    frame = frame.assign(
        said=frame["temperature"] + random.normal(2, 1, len(frame)), other=random.normal(size=len(frame))
    )
    frame.loc[[50, 81], "temperature"] = np.nan
    found = weakl.add_features(frame, {"x": weakl.Regression("temperature", ["said", "other"], "20d")})["x"]
    assert found[:8].isna().all()
    for row in range(8, len(frame)):
        known = frame[max(row - 40, row % 2) : row : 2].dropna()
        mean, deviation = known[["said", "other"]].mean(), known[["said", "other"]].std(ddof=0)
        inputs = ((known[["said", "other"]] - mean) / deviation).to_numpy()
        slopes = np.linalg.solve(inputs.T @ inputs + 0.3 * np.eye(2), inputs.T @ known["temperature"])
        own = (frame.loc[row, ["said", "other"]] - mean) / deviation
        assert found[row] == pytest.approx(known["temperature"].mean() + own @ slopes, abs=1e-5)
