"""Loads that are mostly off: chargers, pumps, and heating in summer."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain import kit
from tests.support import run
from weakl.numerics.bursts import comes_in_bursts

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = kit.data(310)
JOB = kit.sharp_job(kalman=None)


def pump(share, seed=0):
    return DATA.assign(load=40.0 * (np.random.default_rng(seed).random(len(DATA)) < share))


def heating():
    """Off from 20 May to 20 September."""
    is_off = DATA["time"].between("2021-05-20", "2021-09-20", inclusive="left")
    return DATA.assign(load=DATA["load"].mask(is_off, 0))


def covered(rows, first, end):
    rows = rows[rows["time"].between(first, end, inclusive="left")]
    return rows["actual"].between(rows["q05"], rows["q95"]).mean(), (rows["q95"] - rows["q05"]).mean()


def test_bursts_are_told_from_outliers_weekends_and_seasons():
    days, random = np.arange(365), np.random.default_rng(0)
    loads = {
        "rare sessions": 7.0 * (random.random(365) < 0.04),
        "sessions on standby": 0.05 + 7.0 * (random.random(365) < 0.3),
        "wild readings": np.where(days % 200 == 50, 1e6, 100.0),
        "a net load with outliers": random.normal(0, 1, 365) + 40 * (days % 10 == 0),
        "a steady load with outliers": np.where(days % 25, 100.0, 1500),
        "closed at weekends": 100.0 * (days % 7 < 5),
        "off in summer": np.where(days % 9, 100.0 * (abs(days - 180) > 120), np.nan),
    }
    assert comes_in_bursts(np.array(list(loads.values()))).tolist() == [True] * 2 + [False] * 5


def test_a_lone_pump_keeps_its_energy(tmp_path):
    rows = run(JOB, tmp_path, pump(0.12)).forecasts
    assert rows["forecast"].mean() == pytest.approx(40 * 0.12, rel=0.2)
    assert rows["additive"].mean() == pytest.approx(40 * 0.12, rel=0.2)


def test_so_does_each_of_a_cohort(tmp_path):
    sites = [pump(0.08, 1).assign(site="rare"), pump(0.2, 2).assign(site="busy"), DATA.assign(site="steady")]
    job = JOB | {"fleet": {"site": "site", "cohorts": True}}
    rows = run(job, tmp_path, pd.concat(sites), engine="inline").forecasts
    means = rows.groupby("site")[["forecast", "additive"]].mean()
    np.testing.assert_allclose(means.loc[["rare", "busy"]], [[3.2] * 2, [8] * 2], rtol=0.25)


def test_intervals_are_narrow_while_the_heating_is_off_and_wide_once_it_is_back(tmp_path):
    rows = run(JOB, tmp_path, heating()).forecasts
    off, back = covered(rows, "2021-09-01", "2021-09-20"), covered(rows, "2021-09-22", "2021-10-02")
    assert off[0] > 0.8
    assert back[0] > 0.7
    assert off[1] < back[1] / 10


@pytest.mark.slow
def test_mornings_equal_the_backtest_across_the_restart(tmp_path):
    rows = heating()
    backtest = run(JOB, tmp_path / "all", rows).forecasts.set_index("time")
    model = run(JOB, tmp_path / "run", rows[rows["time"] < "2021-09-18"]).model
    for first in pd.date_range("2021-09-18", periods=6, freq="3D"):
        new = rows[rows["time"].between(first, first + pd.Timedelta(days=3), inclusive="left")]
        found = model.forecast(new[:4].drop(columns="load")).set_index("time")
        np.testing.assert_allclose(found[kit.OUTPUTS], backtest.loc[found.index, kit.OUTPUTS], rtol=1e-6, atol=1e-6)
        model.update(new)


def test_a_load_that_comes_back_from_its_pilot_flame_has_its_old_scale_again():
    time = pd.date_range("2021-01-01", "2022-11-01", freq="12h", inclusive="left")
    random = np.random.default_rng(4)
    heat = 180 + 150 * np.cos((time.day_of_year - 15) / 58) + random.normal(0, 25, len(time))
    rows = pd.DataFrame({"time": time, "load": np.where(time.month.isin(range(5, 10)), 0, heat.to_numpy())})
    rows["load"] += random.uniform(0.5, 1.5, len(time))
    found = weakl.fit(rows, workers=1, engine="inline").backtest.query("'2022-10-03' <= time < '2022-10-12'")
    assert (found["forecast"] - found["actual"]).abs().mean() < 50
