"""Peaks, troughs and the odds of passing a rating, for a job without an issue time."""

import numpy as np
import pandas as pd
import pytest

from tests.fleet.fleets import job, run, site

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = site("solar", last=210).drop(columns="site").eval("load = load - load.mean()")
RATINGS = {"import_rating": DATA["load"].quantile(0.6), "export_rating": -DATA["load"].quantile(0.1)}


@pytest.fixture(scope="module")
def backtest(tmp_path_factory):
    """Its validation rows are few, so that nearly all error paths are in its table."""
    periods = {"validation": ["2021-04-01", "2021-04-02"], "test": ["2021-04-02", "2021-07-30"]}
    keys = {
        name: table
        for name, table in job(periods=periods, ratings=RATINGS).items()
        if name not in ("fleet", "screening")
    }
    folder = tmp_path_factory.mktemp("days")
    return keys, run(keys, folder, DATA), pd.read_parquet(folder / "days.parquet").set_index("date")


def test_the_probability_is_the_share_of_rescaled_error_paths_that_pass(backtest):
    _, found, days = backtest
    table = found.forecasts.assign(date=lambda rows: rows["time"].dt.normalize()).eval("width = q95 - q05")
    forecast, actual, width = (
        table.pivot(index="date", columns="slot", values=name) for name in ("forecast", "actual", "width")
    )
    np.testing.assert_allclose(days[["trough", "actual_trough"]].T, [forecast.min(axis=1), actual.min(axis=1)])
    assert days["trough_time"].tolist() == table["time"][table.groupby("date")["forecast"].idxmin()].tolist()
    errors, widths, expected = actual - forecast, width.sum(axis=1), []
    for date in days.index[-40:]:
        known = errors.index <= date - pd.Timedelta(days=2)
        misses = errors[known].sum(axis=1).abs() / widths[known]
        recent = np.average(misses, weights=0.5 ** ((date - misses.index).days / 14))
        paths = forecast.loc[date] + errors[known].mul(
            np.sqrt(recent / misses.mean()) * widths[date] / widths[known], axis=0
        )
        expected.append(
            [
                (paths.max(axis=1) > RATINGS["import_rating"]).mean(),
                (paths.min(axis=1) < -RATINGS["export_rating"]).mean(),
            ]
        )
    ours = days[["import_probability", "export_probability"]][-40:]
    assert ours.gt(0.1).mul(ours.lt(0.9)).any().all()
    np.testing.assert_allclose(ours, expected, atol=0.06)


def test_a_mornings_days_are_the_backtests(backtest, tmp_path):
    keys, _, days = backtest
    model = run(keys, tmp_path, DATA[:360]).model
    for first in range(360, 400, 10):
        found = model.forecast_days(DATA[first : first + 2].drop(columns="load")).set_index("date")
        pd.testing.assert_frame_equal(found, days.loc[found.index, list(found)], rtol=1e-6)
        model.update(DATA[first : first + 10])
