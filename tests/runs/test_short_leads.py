"""Hours ahead, the naive forecast to beat is the last reading."""

import numpy as np
import pandas as pd
import pytest

from tests.support import run, small_data, small_job
from weakl.report import fleet, tables


def wandering(seed=0):
    """A random walk, which nothing forecasts better than its last reading. Some readings are missing."""
    rows = small_data("3h")
    rows["load"] = 1000 + np.random.default_rng(seed).normal(0, 5, len(rows)).cumsum()
    rows.loc[1900:1903, "load"] = np.nan
    return rows


def job(**timing):
    return small_job(data=timing, online=None, lead_free={} if "ahead" in timing else None) | {
        "terms": {"yesterday": {"kind": "linear"}, "weekday": {"kind": "categorical"}}
    }


def last_known(rows, moments):
    readings = rows.dropna().set_index("time")["load"]
    return readings.asof(pd.DatetimeIndex(moments)).to_numpy()


@pytest.mark.parametrize(
    "timing", [{"horizon": "3h"}, {"ahead": "6h", "issue_time": ["00:00", "12:00"], "delay": "3h"}]
)
def test_skill_is_also_the_gain_over_the_newest_reading_that_the_issue_knew(tmp_path, timing):
    found = run(job(**timing), tmp_path, wandering())
    rows = found.forecasts.dropna(subset=["actual", "forecast"])
    known = rows["issued"] - pd.Timedelta("6h") if "ahead" in timing else rows["time"] - pd.Timedelta("3h")
    np.testing.assert_array_equal(rows["last_reading"], last_known(wandering(), known))
    ours, theirs = ((rows[name] - rows["actual"]).abs().mean() for name in ("forecast", "last_reading"))
    assert found.summary["forecast"]["last_reading_skill"]["mae"]["value"] == pytest.approx(1 - ours / theirs)
    header, *lines = tables.error_rows(found.summary)
    assert lines[-1][header.index("Over last reading")].startswith(f"{1 - ours / theirs:.0%}")
    assert "above that of the last reading" in (tmp_path / "report.html").read_text()


def test_a_day_ahead_it_is_not(tmp_path):
    found = run(job(), tmp_path, wandering())
    assert "last_reading" not in found.forecasts
    assert "Over last reading" not in tables.error_rows(found.summary)[0]


def test_each_site_of_a_fleet_has_it(tmp_path):
    rows = pd.concat([wandering(seed).assign(site=f"site {seed}") for seed in (1, 2)])
    found = run(job(horizon="3h") | {"fleet": {"site": "site"}}, tmp_path, rows, engine="inline")
    errors = found.forecasts.dropna(subset="actual").set_index("site")
    errors = errors[["forecast", "last_reading"]].sub(errors["actual"], axis=0).abs().groupby("site").mean()
    np.testing.assert_allclose(found.sites["last_reading_skill"], 1 - errors["forecast"] / errors["last_reading"])
    assert found.summary["fleet"]["worse_than_naive"]["sites"] == 2
    assert "MAE skill over the last reading (%)" in [row[0] for row in fleet.spread_rows(found.summary)]
    assert "Over last reading (%)" in (tmp_path / "report.html").read_text()


def test_a_general_job_has_it(tmp_path):
    general = {"outputs": {"load": {"temperature": {"kind": "linear"}}}}
    own = {"data": {"time": "time", "horizon": "3h"}, "periods": small_job()["periods"], "general": general}
    found = run(own, tmp_path, wandering(), engine="inline")
    rows = found.forecasts
    np.testing.assert_array_equal(rows["last_reading"], last_known(wandering(), rows["time"] - pd.Timedelta("3h")))
    assert found.summary["general"]["last_reading_skill"]["mae"]["value"] < 0
