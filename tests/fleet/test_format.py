"""A fleet that an earlier release stored opens, forecasts, updates, and keeps its updates through a run."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.conftest import ROOT
from tests.fleet.fleets import run
from tests.support import stored_table

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")


@pytest.mark.parametrize(
    ("version", "statuses"), [(1, ["short", "ok", "borrowed"]), (2, ["short", "ok", "ok", "borrowed"])]
)
def test_each_format(tmp_path, version, statuses):
    folder, day = ROOT / "tests" / "fixtures" / f"fleet-{version}", 2 * len(statuses)
    out, data = shutil.copytree(folder / "run", tmp_path / "run"), pd.read_parquet(folder / "data.parquet")
    past, coming, stored = data[: -2 * day], data[-2 * day : -day], weakl.load_run(out)
    assert stored.sites["status"].tolist() == statuses
    expected = stored_table(folder / "expected.parquet")
    found, totals = (
        issue(coming.drop(columns="load")) for issue in (stored.model.forecast, stored.model.forecast_totals)
    )
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-7)
    np.testing.assert_allclose(totals["forecast"], expected.groupby("time")["forecast"].sum(), rtol=1e-7)
    if version > 1:
        expected = stored_table(folder / "expected_totals.parquet")
        pd.testing.assert_frame_equal(totals[list(expected)], expected, rtol=1e-7)
    assert stored.model.update(coming)["changed"].tolist() == [2] * len(statuses)
    again = run(json.loads((folder / "job.json").read_text()), out, past)
    assert again.model.site("old").last_actual == coming["time"].max()


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_is_retuned_and_keeps_its_rows_through_a_run_on_less_data(tmp_path, version):
    folder = ROOT / "tests" / "fixtures" / f"fleet-{version}"
    out, data = shutil.copytree(folder / "run", tmp_path / "run"), pd.read_parquet(folder / "data.parquet")
    model, last = weakl.load_model(out), data["time"].max().normalize()
    model.update(data[data["time"] < last])
    coming = data[data["time"] >= last].drop(columns="load")
    before = model.forecast(coming)
    assert "retuned" in model.retune().set_index("site")["outcome"]["old"]
    model.undo()
    pd.testing.assert_frame_equal(model.forecast(coming), before, rtol=1e-7)
    again = run(json.loads((folder / "job.json").read_text()), out, data[data["time"] < "2021-05-29"]).model
    assert again.site("old")._model.rows.times.equals(pd.DatetimeIndex(data["time"][data["time"] < last].unique()))
