"""Loads that change: breaks, the safety net, floors, and what `quality` says of them."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain import kit
from tests.support import run
from weakl import InputError, WeaklWarning, compiled
from weakl.numerics.bursts import BURST_RATIO, BURST_SHARE
from weakl.report import tables
from weakl.report.fleet import remarks

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

LIVE = pd.Timestamp("2021-08-20")
DAY = pd.Timedelta(days=1)


def steady():
    """Four rows a day, near 500, with noise of 5."""
    random, time = np.random.default_rng(0), pd.date_range("2021-01-01", "2021-11-10", freq="6h", inclusive="left")
    temperature = 8 + 4 * np.sin(np.arange(len(time)) / 15) + random.normal(0, 1, len(time))
    load = 600 + 80 * np.sin(time.hour / 4) - 60 * (time.day_of_week > 4) - 10 * temperature
    return pd.DataFrame({"time": time, "load": load + random.normal(0, 5, len(time)), "temperature": temperature})


def between(frame, first, end=999):
    return frame["time"].between(LIVE + first * DAY, LIVE + end * DAY, inclusive="left")


def changed(first, end=999, ratio=1.0, shift=0.0):
    data = steady()
    return data.assign(load=data["load"].mask(between(data, first, end), ratio * data["load"] + shift))


def with_pump(data):
    """It runs on Tuesdays, and moves from 06:00 to midnight."""
    hour = np.where(between(data, 0), 0, 6)
    return data.assign(load=data["load"] + 150 * ((data["time"].dt.day_of_week == 1) & (data["time"].dt.hour == hour)))


def weekly(data):
    """A load that repeats each week, and has nothing to do with the weather."""
    random = np.random.default_rng(2)
    return np.resize(random.normal(500, 60, 28), len(data)) + random.normal(0, 1, len(data))


def job(**tables):
    return kit.sharp_job(**{"kalman": None, "refit": {"every": "60d"}} | tables)


def error(table, first, end=999):
    return (table["forecast"] - table["actual"]).abs()[between(table, first, end)].mean()


def test_a_steady_load_has_no_break_and_needs_no_net(tmp_path):
    found = run(job(), tmp_path, steady())
    assert found.forecasts["quality"].eq("ok").all() and not found.summary["warnings"]


@pytest.mark.parametrize(("ratio", "wait"), [(0.5, 4), (3, 4), (1 / 30, 17)])
def test_after_a_change_of_scale_the_errors_are_soon_as_small_for_the_load_as_before(ratio, wait, tmp_path):
    found = run(job(), tmp_path, changed(5, ratio=ratio))
    assert error(found.forecasts, 5 + wait) < 7 * ratio
    (named,) = (text for text in found.summary["warnings"] if "changed its level" in text)
    assert "on 2021-08-25 (about " in named
    assert float(named.split("about ")[1].split()[0]) == pytest.approx(ratio, rel=0.02)
    rows = found.forecasts[between(found.forecasts, 25)]
    assert (
        rows["actual"].between(rows["q05"], rows["q95"]).mean() > 0.8
        and (rows["q95"] - rows["q05"]).mean() < 40 * ratio
    )


@pytest.mark.parametrize(("noise", "wait"), [(0, 3), (30, 7)])
def test_a_change_that_screening_lets_through_is_a_break_after_three_clean_days_or_a_week(noise, wait, tmp_path):
    data = changed(5, ratio=0.65)
    data["load"] += np.random.default_rng(1).normal(0, noise, len(data)) * ~between(data, 5)
    found = run(job(screening={"threshold": 100}), tmp_path, data)
    first = found.forecasts["time"][found.forecasts["quality"] == "new level"].min()
    assert first.normalize() == LIVE + (5 + wait) * DAY and error(found.forecasts, 13) < 5 + noise / 3


@pytest.mark.parametrize("shift", [-200, 150])
def test_a_transfer_is_followed_within_days_and_so_is_its_end(shift, tmp_path):
    found = run(job(), tmp_path, changed(5, 30, shift=shift))
    assert max(error(found.forecasts, 9, 30), error(found.forecasts, 33, 45)) < 0.06 * abs(shift)
    assert error(found.forecasts, 45) < 6
    assert any("back to what it was" in text for text in found.summary["warnings"])


def test_an_outage_that_mends_within_a_week_is_no_break(tmp_path):
    data = steady()
    data["load"] += np.random.default_rng(1).normal(0, 25, len(data))
    data["load"] *= np.interp((data["time"] - LIVE) / DAY, [0, 2, 4, 6], [1, 0.6, 0.6, 1])
    assert not run(job(), tmp_path, data).forecasts["quality"].str.contains("new level").any()


def test_a_break_is_named_in_the_morning_and_fails_strict(tmp_path):
    data = changed(0, ratio=0.5)
    model = run(job(), tmp_path, data[~between(data, 0)]).model
    with pytest.warns(WeaklWarning, match=r"changed its level on 2021-08-20 \(about 0.[45]"):
        model.update(data[between(data, 0, 4)])
    tomorrow = data[between(data, 4, 5)].drop(columns="load")
    assert model.forecast(tomorrow)["quality"].str.contains("new level").all()
    with pytest.raises(InputError, match="changed its level on 2021-08-20"):
        model.forecast(tomorrow, strict=True)


def test_a_recent_profile_takes_over_just_where_it_keeps_winning(tmp_path):
    data = with_pump(steady())
    guarded, plain = (run(job(safety_net=net), tmp_path / str(net), data).forecasts for net in ({}, None))
    taken = guarded["quality"].str.contains("recent profile")
    assert guarded["time"][taken].dt.day_name().eq("Tuesday").mean() > 0.8 and error(guarded, 28) < 0.8 * error(
        plain, 28
    )
    np.testing.assert_array_equal(guarded["forecast"][~taken], plain["forecast"][~taken])
    pump = taken & (guarded["time"].dt.day_of_week == 1) & (guarded["time"].dt.hour == 0)
    assert guarded["time"][pump].min() <= LIVE + 32 * DAY
    np.testing.assert_array_equal(guarded["forecast"][pump], guarded["actual"].shift(28)[pump])


def slow_net(loads, forecast, phases, kernel):
    """Each row's profile or NaN, with every contest summed afresh. A row knows all up to a day before it."""
    rows = np.arange(len(loads))
    week = pd.Series(loads).shift(7 * phases).to_numpy()
    days = np.median([pd.Series(loads).shift(back * phases) for back in (1, 2, 3)], axis=0)
    errors = np.abs(loads - forecast)
    gains = [errors - np.abs(loads - profile) for profile in (week, days)]

    def lead(own, score):
        own, is_on, total = own[~np.isnan(own) & (own != 0)], False, 0
        for count in range(1, len(own) + 1):
            faded = own[:count] * kernel.DECAY ** np.arange(count)[::-1]
            total = faded.sum()
            is_on = total > (kernel.RELEASE_SCORE if is_on else score) * np.linalg.norm(faded)
        return total * is_on

    found, for_site = np.full(len(loads), np.nan), np.array(gains)
    for row in rows[phases:]:
        by_slot = [lead(own[row % phases : row : phases], kernel.SLOT_SCORE) for own in gains]
        for_site[:, row] *= not max(by_slot)
        ended = (row - phases) // phases * phases
        by_site = [lead(np.nansum(own[:ended].reshape(-1, phases), axis=1), kernel.SITE_SCORE) for own in for_site]
        leads = by_slot if max(by_slot) else by_site
        found[row] = (week, days)[np.argmax(leads)][row] if max(leads) else np.nan
    return found


@pytest.mark.parametrize("seed", range(3))
def test_the_contests_equal_the_plain_sums_and_end_when_the_model_is_better_again(seed):
    kernel, random, phases = compiled.load("chain.steps.safety_net_kernel"), np.random.default_rng(seed), 3
    rows = np.arange(90 * phases)
    loads = 50 + 2 * (rows // phases % 7 > 4) + random.normal(0, 1, len(rows))
    # The model's errors stay too even for a clear win at one time of the week.
    forecast = np.where(rows < 50 * phases, loads + random.uniform(1.5, 3, len(rows)), loads + 0.1)
    weeks, days = ((rows[:, None] - cycle * phases * np.arange(1, 4)).clip(-1) for cycle in (7, 1))
    cells, found = rows % (7 * phases), np.empty(len(rows))
    state = np.zeros(kernel.SITE_NUMBERS + phases * (kernel.SLOT_NUMBERS + 7))
    kernel.follow(
        loads,
        forecast,
        weeks,
        days,
        loads,
        rows,
        rows // phases,
        cells,
        rows,
        (rows - phases).clip(-1),
        cells,
        state,
        found,
        BURST_RATIO,
        BURST_SHARE,
    )
    np.testing.assert_array_equal(found, slow_net(loads, forecast, phases, kernel))
    assert not np.isnan(found[30 * phases : 50 * phases]).any() and np.isnan(found[60 * phases :]).all()


@pytest.mark.parametrize("rule", [{}, {"ahead": "3d"}, {"transform": "log"}], ids=str)
def test_mornings_through_all_kinds_of_change_equal_the_backtest(rule, tmp_path):
    data = with_pump(changed(30, 44, shift=200))
    data.loc[between(data, 56), "load"] *= 0.4
    data.loc[between(data, 52, 53), "load"] = np.nan
    keys = ["time", "issued"] if "ahead" in rule else ["time"]
    backtest = run(job(data=rule), tmp_path / "all", data).forecasts.set_index(keys)
    model, qualities = run(job(data=rule), tmp_path / "run", data[~between(data, 0)]).model, []
    for day in range(70):
        coming = data[between(data, day, day + (3 if "ahead" in rule else 1))].drop(columns="load")
        at = LIVE + day * DAY if "ahead" in rule else None
        found = model.forecast(coming, at=at, contributions=True).set_index(keys)
        np.testing.assert_allclose(found[kit.OUTPUTS], backtest.loc[found.index, kit.OUTPUTS], rtol=1e-7)
        np.testing.assert_allclose(
            found.filter(regex="^intercept|^effect_|_correction$").sum(axis=1), found["forecast"]
        )
        assert found["quality"].tolist() == backtest["quality"][found.index].tolist()
        qualities += found["quality"].tolist()
        model.update(data[between(data, day, day + 1)])
        if day % 10 == 0:
            model.save(tmp_path / "model")
            model = weakl.load_model(tmp_path / "model")
    assert {"ok", "new level", "recent profile"} <= set(qualities)


def test_a_forecast_that_a_warning_calls_unsound_is_not_ok_and_fails_strict(tmp_path):
    data = steady()
    data.loc[between(data, 3, 4), "temperature"] += 40
    found = run(job(screening=None), tmp_path, data)
    unsound = found.forecasts["quality"].str.contains("unsound temperature")
    assert unsound[between(found.forecasts, 3, 4)].all() and not unsound[~between(found.forecasts, 3, 6)].any()
    hot = data[-4:].drop(columns="load").assign(time=data["time"][-4:] + DAY, temperature=[8, 8, 8, 65])
    with pytest.warns(WeaklWarning, match="unsound"):
        assert found.model.forecast(hot)["quality"].iloc[-1] == "unsound temperature"
    with pytest.raises(InputError, match="unsound temperature"):
        found.model.forecast(hot, strict=True)


def test_weather_in_another_unit_is_set_aside_and_then_converted(tmp_path):
    data = steady()
    data["temperature"] = data["temperature"].mask(between(data, 5), data["temperature"] + 273.15)
    found = run(job(), tmp_path, data)
    assert found.forecasts["quality"][between(data, 5, 19).tail(len(found.forecasts)).to_numpy()].ne("ok").all()
    assert error(found.forecasts, 22) < 6
    assert any("look like K and were converted to °C" in text for text in found.summary["warnings"])


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    random, one = np.random.default_rng(1), steady()
    loads = {
        "charger": random.exponential(20, len(one)) * (random.random(len(one)) < 0.3),
        "solar": (one["load"] - 520).where(between(one, 10), (one["load"] - 520).abs()),
        "spiked": one["load"].mask(one.index == 1000, 3000),
        "weekly": weekly(one),
    }
    data = pd.concat(one.assign(site=name, load=load) for name, load in loads.items())
    own = job(fleet={"site": "site", "cohorts": True})
    del own["terms"]["weekday"]
    return run(own, tmp_path_factory.mktemp("fleet"), data, workers=1)


def test_a_floor_is_the_sites_own_and_lifts_once_it_has_exported(fleet):
    charger, solar = (fleet.forecasts.query(f"site == '{name}'") for name in ("charger", "solar"))
    assert charger["q05"].min() == 0 == solar["q05"][~between(solar, 10)].min() and solar["forecast"].min() < -20
    sums = fleet.forecasts.groupby("time")["forecast"].sum()
    np.testing.assert_allclose(fleet.totals["forecast"], sums)


def test_a_fleet_names_what_its_headline_would_hide(fleet):
    sites, section = fleet.sites.set_index("site"), fleet.summary["fleet"]
    rows = fleet.forecasts.assign(error=lambda rows: (rows["forecast"] - rows["actual"]).abs()).groupby("site")
    assert sites["mae_with_suspect"]["spiked"] == pytest.approx(rows["error"].mean()["spiked"])
    assert "spiked" in section["moved_by_suspects"]["first"] and "charger" in section["better_by_median"]["first"]
    assert sites["mape"].isna().to_dict() == {"charger": True, "solar": True, "spiked": False, "weekly": False}
    charger = rows.get_group("charger").query("not suspect")
    assert sites["scaled_mae"]["charger"] == pytest.approx(100 * charger["error"].mean() / charger["actual"].mean())
    assert sites["status"]["weekly"] == "profile" and "recent profile" in sites["reason"]["weekly"]
    assert fleet.status()["sites"]["statuses"] == sites["status"].value_counts().to_dict()
    printed = "\n".join(remarks(fleet.summary))
    assert "spiked (RMSE" in printed and "`q50`" in printed and "2 site(s) have loads near zero" in printed


@pytest.mark.parametrize("is_fleet", [False, True])
def test_a_model_that_loses_to_last_weeks_load_is_named(is_fleet, tmp_path):
    data = steady().assign(site="works", load=weekly)
    own = job(safety_net=None, screening=None, fleet={"site": "site"} if is_fleet else None)
    del own["terms"]["weekday"]
    found = run(own, tmp_path, data, workers=1)
    table = found.forecasts.assign(naive=data["load"].shift(28).tail(len(found.forecasts)).to_numpy())
    ours, theirs = ((table[name] - table["actual"]).abs().mean() for name in ("forecast", "naive"))
    expected = f"MAE is {100 * (ours / theirs - 1):,.0f} % above that of last week's load"
    assert any(expected in line for line in (remarks if is_fleet else tables.remarks)(found.summary))


def with_vintages(data, issued, tmp_path, **tables):
    return run(kit.joining(job(data={"ahead": "1d"}, **tables), issued, tmp_path), tmp_path / "run", data)


def test_forecasts_that_change_their_unit_with_the_observations_are_passed_over_and_then_converted(tmp_path):
    data, issued = steady(), kit.vintages(steady(), "2021-07-10")
    # After so hot a spell, no forecast in Fahrenheit lies far outside the range.
    data.loc[between(data, -100, -80), ["temperature", "load"]] += np.outer(25 * np.hanning(80), [1, -10])
    for table, times in ((data, data["time"]), (issued, issued["issued"])):
        table["temperature"] = table["temperature"].mask(times >= LIVE, 1.8 * table["temperature"] + 32)
    found = with_vintages(data, issued, tmp_path)
    assert found.forecasts["quality"][between(found.forecasts, 3, 14)].str.contains("filled temperature").all()
    assert found.forecasts["quality"][between(found.forecasts, 25)].eq("ok").all() and error(found.forecasts, 25) < 8
    assert any("release(s) of forecasts of `temperature`" in text for text in found.summary["warnings"])


@pytest.mark.parametrize("name", ["temperature", "cloud"])
def test_real_weather_that_looks_like_another_unit_is_used(name, tmp_path):
    """The thaw was seen coming, and the clouds were not."""
    data = steady().assign(cloud=lambda rows: 15 + np.random.default_rng(3).normal(0, 2, len(rows)))
    data.loc[between(data, -100, -95), name] += np.interp(np.arange(20), [0, 10, 19], [0, 25, 0])
    data.loc[between(data, 20, 21), name] = 1.8 * data[name][between(data, 17, 20)].mean() + 32
    issued = kit.vintages(data, "2021-07-10").merge(data[["time", "cloud"]])
    issued.loc[(issued["issued"] < LIVE + 20 * DAY) & between(issued, 20, 21), "cloud"] = 15
    found = with_vintages(data, issued, tmp_path, terms={"cloud": {"kind": "linear"}})
    assert not any("release(s)" in text for text in found.summary["warnings"])


def test_a_dead_weather_column_hides_no_break(tmp_path):
    data = changed(5, ratio=0.65).assign(wind=lambda rows: np.random.default_rng(3).gamma(4, 2, len(rows)))
    data.loc[between(data, -2), "wind"] = np.nan
    found = run(job(screening={"threshold": 100}, terms={"wind": {"kind": "linear"}}), tmp_path, data)
    assert any("changed its level on 2021-08-25" in text for text in found.summary["warnings"])


@pytest.mark.parametrize("ratio", [1e-3, 1e3])
def test_peaks_and_effects_follow_a_change_of_scale(ratio, tmp_path):
    data = changed(-20, ratio=ratio)
    trusting = job(screening={"trust": [["2021-07-31", "2021-08-01"]]})  # Or else it is converted.
    found, plain = (run(trusting, tmp_path / str(number), own[:-4]) for number, own in enumerate((data, steady())))
    tomorrow = data[-4:].drop(columns="load")
    ours, usual = (own.model.forecast_days(tomorrow).eval("peak_q95 - peak_q05").item() for own in (found, plain))
    assert ours == pytest.approx(ratio * usual, rel=0.4)
    ours, usual = (own.model.forecast(tomorrow, contributions=True)["effect_temperature"] for own in (found, plain))
    np.testing.assert_allclose(ours, ratio * usual, atol=5 * ratio)


def test_no_profile_of_the_old_scale_overrides_a_break(tmp_path):
    data = steady().assign(load=lambda rows: weekly(rows) / np.where(between(rows, 20), 30, 1))
    own = job()
    del own["terms"]["weekday"]
    table = run(own, tmp_path, data).forecasts
    assert table["quality"][between(table, 10, 20)].str.contains("recent profile").all()
    assert table["forecast"][table["quality"].str.contains("new level")].max() < 40


def test_a_timer_that_stops_is_followed_within_a_week_in_its_slot_alone(tmp_path):
    data = steady()
    data["load"] += 200 * ((data["time"].dt.hour == 0) & ~between(data, 5))
    table = run(job(data={"ahead": "1d"}), tmp_path, data).forecasts
    taken = table["time"][table["quality"].str.contains("recent profile")]
    assert taken.min() <= LIVE + 12 * DAY and taken.dt.hour.eq(0).all()


def test_a_site_that_loses_only_with_its_suspect_readings_is_named(tmp_path):
    found = run(job(), tmp_path, changed(5, ratio=1 / 30))
    assert any("last week's load, suspect readings included" in line for line in tables.remarks(found.summary))
