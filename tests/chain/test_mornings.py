"""Faulty meters, outages and old models: every morning still gets the backtest's sound forecast."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain import kit
from tests.support import cli, run, small_job
from weakl import WeaklWarning

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]

DATA = kit.data(310)
FIRST_DAY = pd.Timestamp("2021-08-25")
PAST = DATA[DATA["time"] < FIRST_DAY]
PLAIN = dict.fromkeys(["screening", "refit", "kalman", "lead_free", "search"])


def day(number, frame=DATA):
    return frame[frame["time"].dt.normalize() == FIRST_DAY + pd.Timedelta(days=number)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run(kit.full_job(limits={"lower": 0}), folder := tmp_path_factory.mktemp("mornings"), PAST)
    return folder


@pytest.mark.parametrize("tables", [{}, PLAIN], ids=["every step", "plain"])
def test_sixty_faulty_mornings_equal_the_backtest(tables, tmp_path):
    job, faulty = kit.full_job(**tables), DATA.copy()
    faulty.loc[[day(3).index[2], day(31).index[0]], "load"] = [30_000, 0]
    faulty.loc[[*day(10).index, *day(11).index, *day(12).index[:3]], "load"] = np.nan
    faulty.loc[[day(20).index[1], *day(40).index], "temperature"] = np.nan
    faulty = faulty.drop(index=day(45).index)
    backtest = run(job, tmp_path / "all", faulty).forecasts.set_index("time")
    run(job, tmp_path / "run", PAST)
    compared = 0
    for number in range(60):
        model = weakl.load_model(tmp_path / "run")
        # Day 25 comes two days late, and day 35 is revised the next morning.
        if number not in (26, 27, 36) and len(coming := day(number, faulty)):
            found = model.forecast(coming.drop(columns="load")).set_index("time")
            assert found[kit.OUTPUTS].notna().all(axis=None) and len(found) == 4
            shared = found.index.intersection(backtest.index)
            np.testing.assert_allclose(found.loc[shared, kit.OUTPUTS], backtest.loc[shared, kit.OUTPUTS], rtol=1e-7)
            assert found["quality"][shared].tolist() == backtest["quality"][shared].tolist()
            compared += len(shared)
        arrived = {25: [], 27: [25, 27], 36: [35, 36]}.get(number, [number])
        for rows in (day(earlier, faulty) for earlier in arrived if earlier != 45):
            model.update(rows.assign(load=rows["load"] * (1.05 if number == 35 else 1)))
        model.save(tmp_path / "run" / "model")
    assert compared > 200 and backtest["quality"].nunique() > 3


def test_a_spike_is_named_and_counts_as_missing_until_it_is_revised_or_trusted(folder):
    def after(*updates, trust=False):
        model = weakl.load_model(folder)
        for rows in updates:
            model.update(rows, trust=trust and rows is updates[-1])
        return model, model.forecast(day(1).drop(columns="load"))

    spiked, missing = (day(0).assign(load=day(0)["load"].where(np.arange(4) != 2, value)) for value in (9000, np.nan))
    with pytest.warns(WeaklWarning, match=r"1 suspect reading.*`load`.*2021-08-25"):
        model, found = after(spiked)
    assert model.suspects[["column", "value"]].to_numpy().tolist() == [["load", 9000]]
    pd.testing.assert_frame_equal(found, after(missing)[1])
    assert found["quality"].tolist() == ["ok", "ok", "filled load", "ok"]
    pd.testing.assert_frame_equal(after(spiked, day(0))[1], after(day(0))[1])
    model, found = after(spiked, spiked.copy(), trust=True)
    assert model.suspects.empty and found["quality"].eq("ok").all()


@pytest.mark.parametrize("tables", [{"kalman": None}, PLAIN], ids=["lead-free", "plain"])
def test_a_missing_lag_is_the_models_own_forecast_of_that_row(tables, tmp_path):
    model = run(kit.full_job(**tables), tmp_path, PAST).model
    coming = pd.concat([day(0), day(1)]).drop(columns="load")
    found = model.forecast(coming, contributions=True)
    stand_in = run(kit.full_job(**tables), tmp_path / "all", DATA).forecasts.set_index("time")
    stand_in = (
        stand_in["lead_free"][day(0)["time"]] if tables is not PLAIN else found["additive"] + found["online_correction"]
    )
    as_actuals = model.forecast(coming.assign(load=[*stand_in[:4], *[None] * 4]))
    np.testing.assert_allclose(found["additive"][4:], as_actuals["additive"], rtol=1e-9)
    assert ((found["q95"] - found["q05"])[4:].to_numpy() > (found["q95"] - found["q05"])[:4].to_numpy()).all()


def test_an_old_model_says_so_and_widens_its_intervals(tmp_path):
    job = small_job(features=None, online={"terms": {"level": {"modes": 0}}}, intervals={})
    model = run(job | {"terms": {"temperature": job["terms"]["temperature"]}}, tmp_path, PAST).model
    with pytest.warns(WeaklWarning, match=r"old actuals.*end at 2021-08-24 18:00"):
        found = model.forecast(pd.concat([day(0), day(30)]).drop(columns="load"))
    assert found["quality"].tolist() == ["ok"] * 4 + ["old actuals"] * 4
    widths = (found["q95"] - found["q05"]).to_numpy()
    assert (widths[4:] > 1.5 * widths[:4]).all()


def test_the_calendar_profile_is_the_last_resort(tmp_path):
    job = small_job(features=None, online=None) | {"terms": {"kind": {"kind": "categorical"}}}
    past = PAST.assign(kind="a")
    model = run(job, tmp_path, past).model
    vars(model._model).update(vars(model._model._forgetting(-(2**62))))
    model._model.recent.frame["kind"] = None
    found = model.forecast(day(0)[["time"]], contributions=True)
    assert found["quality"].eq("calendar profile").all()
    np.testing.assert_allclose(found["forecast"], day(-7)["load"])
    np.testing.assert_allclose(found.filter(regex="^intercept|^effect_").sum(axis=1), found["forecast"])


@pytest.mark.parametrize("transform", [{}, {"transform": "log"}])
def test_limits_hold_and_contributions_add_up(transform, tmp_path):
    with pytest.warns(WeaklWarning, match=r"lie above the limit of 1000, on 2021-01-01"):
        found = weakl.run(kit.full_job(data=transform, limits={"lower": 900, "upper": 1000}), tmp_path, data=PAST)
    table = found.model.forecast(day(0).drop(columns="load"), contributions=True)
    for rows in (found.forecasts, table):
        values = rows[["forecast", "online", "q05", "q50", "q95"]]
        assert (values.min(axis=None), values.max(axis=None)) == (900, 1000)
    np.testing.assert_allclose(table.filter(regex="^intercept|^effect_|_correction$").sum(axis=1), table["forecast"])
    np.testing.assert_allclose(table.filter(regex="^intercept|^effect_").sum(axis=1), table["additive"])


def test_a_stray_stamp_in_an_update_is_left_out(folder):
    model = weakl.load_model(folder)
    with pytest.warns(WeaklWarning, match="2099-01-01 .* lie far from all others"):
        assert model.update(pd.concat([day(0), day(0)[:1].assign(time=pd.Timestamp("2099-01-01"))])) == 4
    assert model.last_actual == day(0)["time"].max()


def test_a_revision_before_the_test_period_is_applied_with_refits_and_named_without(tmp_path):
    wrong = PAST.assign(load=PAST["load"].mask(PAST["time"].between("2021-08-05", "2021-08-10"), PAST["load"] + 60))
    job, tomorrow = kit.full_job(search=None), day(0).drop(columns="load")
    model = run(job, tmp_path / "wrong", wrong).model
    model.update(PAST)
    pd.testing.assert_frame_equal(model.forecast(tomorrow), run(job, tmp_path / "right", PAST).model.forecast(tomorrow))
    with pytest.warns(WeaklWarning, match="21 new or revised rows, from 2021-08-05 .* before the test period"):
        run(kit.full_job(**PLAIN), tmp_path / "plain", wrong).model.update(PAST)


def test_strict_stops_and_writes_nothing(folder, tmp_path):
    day(1).drop(columns="load").to_csv(tmp_path / "new.csv", index=False)
    arguments = ["forecast", folder, "--data", tmp_path / "new.csv", "--out", tmp_path / "out.csv"]
    assert "filled load (4)" in cli(*arguments, "--strict", status=2).stderr and not (tmp_path / "out.csv").exists()
    cli(*arguments)
    assert pd.read_csv(tmp_path / "out.csv")["quality"].str.contains("filled load").all()


def test_a_run_lists_its_suspect_readings_and_scores_with_and_without_them(tmp_path):
    data = pd.concat([DATA, DATA[:1].assign(time=pd.Timestamp("2099-01-01"))], ignore_index=True)
    data.loc[[100, 1000], "load"] = [1.2e6, 3000]
    data.loc[500, "temperature"] = -999
    found = run(kit.full_job(), tmp_path, data)
    suspects = pd.read_parquet(tmp_path / "suspect.parquet")
    assert list(suspects) == ["time", "column", "value", "reason"]
    assert suspects["time"].tolist() == data["time"].iloc[[100, 1000, 500, -1]].tolist()
    assert suspects["value"][:3].tolist() == [1.2e6, 3000, -999] and suspects["reason"].iloc[-1] == "stray stamp"
    errors, section = (found.forecasts["forecast"] - found.forecasts["actual"]).abs(), found.summary["forecast"]
    assert section["test"]["mae"] == pytest.approx(errors[found.forecasts["actual"] != 3000].mean())
    assert section["with_suspect"]["test"]["mae"] == pytest.approx(errors.mean())
    assert "suspect reading" in [trace.name for trace in found.figures()["forecast"].data]


@pytest.mark.parametrize("rule", [{}, {"ahead": "7d"}])
def test_a_lasting_change_of_level_is_learnt_within_days(rule, tmp_path):
    data = kit.data(500)[:1100]
    data.loc[data["time"] >= "2021-08-20", "load"] *= 0.7
    table = run(kit.full_job(data=rule, refit={"every": "60d"}, kalman=None), tmp_path, data).forecasts
    issued = table.get("issued", table["time"])
    second_week = table[issued.between("2021-08-25", "2021-09-01")]
    assert abs((second_week["forecast"] / second_week["actual"]).mean() - 1) < 0.05


def test_a_row_without_weather_after_an_outage_is_forecast_as_in_the_backtest(tmp_path):
    data = DATA[:1000].copy()
    data.loc[day(0).index[1:3], "load"] = np.nan
    data.loc[day(5).index, "temperature"] = np.nan
    found = run(
        kit.full_job(features={"mean_load": {"kind": "rolling", "column": "load", "window": "1w"}}), tmp_path, data
    )
    again = found.model.forecast(at=day(5)["time"].iloc[0]).set_index("time")
    np.testing.assert_allclose(
        again[kit.OUTPUTS], found.forecasts.set_index("time").loc[again.index, kit.OUTPUTS], rtol=1e-8
    )


def test_a_young_model_has_quantiles_at_every_lead_and_outlives_a_mistyped_date(tmp_path):
    periods = {
        "train": ["2021-01-03", "2021-02-01"],
        "validation": ["2021-02-01", "2021-02-08"],
        "test": ["2021-02-08", "2021-02-15"],
    }
    model = run(kit.full_job(data={"ahead": "14d"}, periods=periods), tmp_path, DATA[:180]).model
    with pytest.warns(WeaklWarning, match="from 2021-05-15 .* leap over a gap"):
        model.update(DATA[180:181].assign(time=pd.Timestamp("2021-05-15")))
    found = model.forecast(DATA[180:236].drop(columns="load"))
    assert found["issued"].unique().tolist() == [pd.Timestamp("2021-02-15")] and len(found) == 56
    assert (found["q05"] < found["q95"]).all()
