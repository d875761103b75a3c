import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import weakl
from tests.support import SMALL_JOB, cli, run, small_data, small_job
from weakl import InputError, WeaklWarning

pytestmark = pytest.mark.filterwarnings("ignore:Some forecast rows have inputs outside")

ZONE = "Europe/Paris"
OUTPUTS = ["additive", "online", "q05", "q50", "q95"]
DATA = weakl.simulated_load(330, "1h").assign(time=lambda own: own["time"].dt.tz_localize("UTC").dt.tz_convert(ZONE))
DATA["seen"] = DATA["temperature"] + 1
FIRST_DAY = pd.Timestamp("2021-10-15", tz=ZONE)
RULES = {"horizon": {"horizon": "1d"}, "issue_time": {"issue_time": "08:00"}}


def job(rule):
    features = {
        "yesterday": {"kind": "lag", "column": "load", "lag": "latest"},
        "recent": {"kind": "smooth", "column": "load", "half_life": "6h"},
        "known_recent": {"kind": "lag", "column": "recent", "lag": "newest"},
        "known_seen": {"kind": "lag", "column": "seen", "lag": "latest"},
        "eve": {"kind": "holiday", "offset": 1},
    }
    return small_job(
        data={"timezone": ZONE, "country": "FR", "observed": ["seen"], **RULES[rule]},
        periods={
            "train": ["2021-01-04", "2021-08-01"],
            "validation": ["2021-08-01", "2021-10-10"],
            "test": ["2021-10-10", "2021-11-20"],
        },
        features=features,
        terms={name: {"kind": "linear"} for name in ("known_recent", "known_seen", "eve")},
        online={"forgetting": "15d", "intraday": {"penalty": 30}},
        intervals={},
    )


@pytest.fixture(scope="module", params=RULES)
def runs(request, tmp_path_factory):
    """The rule, the backtest over all the data, and the model folder of a run on the data before FIRST_DAY."""
    folder = tmp_path_factory.mktemp("daily")
    run(job(request.param), folder / "early", DATA[DATA["time"] < FIRST_DAY - pd.Timedelta(days=2)])
    return (
        request.param,
        run(job(request.param), folder / "all", DATA).forecasts.set_index("time"),
        folder / "early" / "model",
    )


def known_for(rule, time):
    """The rows whose target is known when `time` is forecast."""
    wall = DATA["time"].dt.tz_localize(None)
    eve = time.tz_localize(None) - pd.Timedelta(days=1)
    return wall <= (eve if rule == "horizon" else eve.normalize() + pd.Timedelta(hours=7))


@pytest.mark.slow
def test_thirty_days_across_a_clock_change_equal_the_backtest(runs, tmp_path):
    rule, backtest, folder = runs
    shutil.copytree(folder, model := tmp_path / "model")
    lengths = []
    for day in pd.date_range(FIRST_DAY, periods=30):
        end = day + pd.DateOffset(days=1)
        known = known_for(rule, end - pd.Timedelta(hours=1))
        DATA[known][-72:].to_csv(tmp_path / "actuals.csv", index=False)
        cli("update", model, "--data", tmp_path / "actuals.csv")
        found = (
            weakl.load_model(model)
            .forecast(DATA[~known & (DATA["time"] < end)][["time", "temperature"]])
            .set_index("time")[day:]
        )
        np.testing.assert_allclose(found[OUTPUTS], backtest.loc[found.index, OUTPUTS], rtol=1e-6)
        lengths.append(len(found))
    assert sorted(lengths) == [24] * 29 + [25]


@settings(max_examples=8)
@given(row=st.integers(0, 24 * 25), seed=st.integers(0, 100))
def test_changing_anything_not_yet_known_leaves_a_forecast_unchanged(runs, row, seed):
    rule, backtest, folder = runs
    time = DATA["time"][DATA["time"] >= FIRST_DAY].iloc[row]
    changed, noise = DATA[-1300:].copy(), np.random.default_rng(seed).normal(0, 300, 1300)
    changed.loc[:, ["load", "seen"]] += (noise * ~known_for(rule, time)[-1300:].to_numpy())[:, None]
    changed["temperature"] += noise * (changed["time"] > time)
    changed.loc[changed["time"] == time, "load"] = np.nan
    found = weakl.load_model(folder).forecast(changed)
    np.testing.assert_allclose(found[OUTPUTS], backtest.loc[[time], OUTPUTS], rtol=1e-9)


def test_no_fit_or_choice_sees_what_the_first_test_forecast_cannot(runs, tmp_path):
    rule, backtest, _ = runs
    start = pd.Timestamp("2021-10-10", tz=ZONE)
    changed = DATA.assign(load=DATA["load"].where(known_for(rule, start + pd.Timedelta(hours=23)), 5000.0))
    found = run(job(rule), tmp_path, changed).forecasts
    np.testing.assert_allclose(found[OUTPUTS][:24], backtest[OUTPUTS][:24], rtol=1e-12)


def test_updates_may_be_late_revised_or_repeated(runs):
    _, backtest, folder = runs
    model, rows = weakl.load_model(folder), DATA[DATA["time"] < "2021-11-10"][-900:]
    model.update(
        rows.assign(load=rows["load"] * np.where(np.arange(900) % 50 == 49, 2, 1)).drop(index=rows.index[500:560])
    )
    assert model.update(rows) > 60 and model.update(rows) == 0
    assert model.update(rows.assign(load=np.nan)) == 0, "an empty cell erases nothing"
    found = model.forecast(DATA[DATA["time"] >= "2021-11-10"][:24].assign(load=None), contributions=True)
    np.testing.assert_allclose(found[OUTPUTS], backtest.loc[found["time"], OUTPUTS], rtol=1e-6)
    np.testing.assert_allclose(found.filter(regex="^intercept|^effect_|_correction$").sum(axis=1), found["forecast"])


def test_rows_that_lack_an_input_are_forecast_and_named(runs):
    model = weakl.load_model(runs[2])
    coming = DATA[DATA["time"] > model.last_actual][:96]
    future = coming.assign(load=np.nan, seen=np.nan)
    with pytest.warns(WeaklWarning, match=r"72 of 96 forecasts lack .*filled load"):
        found = model.forecast(future)
    assert found["quality"].eq("ok").tolist() == [True] * 24 + [False] * 72
    np.testing.assert_allclose(found["forecast"], coming["load"], rtol=0.1)
    with pytest.warns(WeaklWarning, match=r"filled temperature \(24\)"):
        assert model.forecast(future[:24].drop(columns="temperature"))["forecast"].notna().all()
    with pytest.raises(InputError, match=r"filled load.*without `strict`"):
        model.forecast(future, strict=True)
    with pytest.raises(InputError, match="has an empty `load`"):
        model.forecast(DATA[-48:])


def test_running_the_job_again_keeps_what_updates_taught_the_model(tmp_path):
    run(SMALL_JOB, tmp_path, small_data()[:1000])
    small_data().to_parquet(tmp_path / "new.parquet")
    cli("update", tmp_path, "--data", tmp_path / "new.parquet")
    last = small_data()["time"].max()
    assert run(SMALL_JOB, tmp_path, small_data()[:1000]).model.last_actual == last
    run(small_job(intervals={}), tmp_path, small_data()[:1000])
    assert weakl.load_model(tmp_path / "earlier" / "1").last_actual == last


@pytest.mark.parametrize(
    ("step", "split_by", "slots"),
    [
        ("15min", "time_of_day", 96),
        ("1d", "site", 2),
        ("6h", ["site", "time_of_day"], 8),
        ("6h", "none", 1),
        ("6h", "half", 2),
    ],
)
@pytest.mark.slow
def test_steps_and_sites(tmp_path, step, split_by, slots):
    data = small_data(step).assign(half=lambda own: own["time"].dt.hour // 12)
    if "site" in split_by:
        data = pd.concat([data.assign(site="=north"), data.assign(site="south", load=2 * data["load"])]).sample(
            frac=1, random_state=0
        )
    last_day = data["time"] >= "2021-09-30"
    found = run(small_job(data={"split_by": split_by}), tmp_path, data)
    data[last_day].assign(load=None).to_csv(tmp_path / "new.csv", index=False)
    cli("forecast", tmp_path, "--data", tmp_path / "new.csv", "--out", tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv")
    assert found.forecasts["slot"].nunique() == slots
    np.testing.assert_allclose(written["forecast"], found.forecasts["online"][-last_day.sum() :], rtol=1e-9)
    if "site" in split_by:
        assert set(written["site"]) == {"'=north", "south"}
        np.testing.assert_allclose(written["forecast"][1::2], 2 * written["forecast"][::2], rtol=1e-6)


def test_the_morning_files_may_be_a_load_export_and_a_weather_forecast(tmp_path):
    data = small_data("1h")

    def export(rows, name, columns):
        rows[columns].to_csv(tmp_path / name, index=False, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M")
        return str(tmp_path / name)

    joined = {
        "path": export(data, "load.csv", ["time", "load"]),
        "join": {"path": export(data[::3], "weather.csv", ["time", "temperature"])},
    }
    with pytest.warns(WeaklWarning):
        backtest = weakl.run(small_job(data=joined), tmp_path / "run").forecasts.set_index("time")["online"]
    # One day's dates read both ways, but the model knows how these files write them.
    load = export(data[data["time"].dt.date.astype(str) == "2021-09-02"], "today.csv", ["time", "load"])
    weather = export(
        data[::3][lambda own: own["time"].between("2021-09-03", "2021-09-04")], "tomorrow.csv", ["time", "temperature"]
    )
    found = weakl.load_model(tmp_path / "run").forecast(load, join=[weather]).set_index("time")["forecast"]
    np.testing.assert_allclose(found[:24], backtest["2021-09-03"], rtol=1e-9)
