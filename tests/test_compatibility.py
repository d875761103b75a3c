"""What every released format version stored still opens, forecasts the same, and can be run again."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain.kit import OUTPUTS
from tests.conftest import ROOT
from tests.support import cli, run, stored_table
from weakl.storage import commits, run_folder

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")


@pytest.fixture(params=range(1, max(run_folder.FORMAT, commits.FORMAT) + 1))
def stored(request, tmp_path):
    return shutil.copytree(ROOT / "tests" / "fixtures" / f"format-{request.param}", tmp_path / "copy")


def future_and_expected(stored, name):
    return pd.read_parquet(stored / "data.parquet")[-2:], json.loads((stored / "expected.json").read_text())[name]


@pytest.mark.parametrize("name", ["additive", "online", "combination", "general", "hierarchy"])
def test_estimators_predict_as_they_did(stored, name):
    future, expected = future_and_expected(stored, name)
    model = weakl.load_model(stored / ("runs" if name == "hierarchy" else "models") / name)
    np.testing.assert_allclose(model.predict(future), expected, rtol=1e-8)


def test_a_forecaster_forecasts_as_it_did_and_takes_updates(stored):
    (future, expected), folder = future_and_expected(stored, "load"), stored / "runs" / "load" / "model"
    model = weakl.load_model(folder)
    np.testing.assert_allclose(model.forecast(future.drop(columns="load")).select_dtypes("number"), expected, rtol=1e-8)
    assert model.update(future) == 2
    model.save(folder)
    assert weakl.load_model(folder).last_actual == future["time"].max()


def test_a_forecaster_is_retuned_in_its_run_folder_and_goes_back(stored):
    future, expected = future_and_expected(stored, "load")
    model = weakl.load_model(stored / "runs" / "load")
    (found,) = model.retune().to_dict("records")
    assert found["new_mae"] == pytest.approx(found["old_mae"], rel=0.2) and found["outcome"] == "retuned"
    model.save(stored / "moved")
    model = weakl.load_model(stored / "moved")
    model.undo()
    np.testing.assert_allclose(model.forecast(future.drop(columns="load")).select_dtypes("number"), expected, rtol=1e-8)


@pytest.mark.parametrize("version", range(2, commits.FORMAT + 1))
def test_a_forecaster_with_every_step_issues_as_it_did(version):
    stored = ROOT / "tests" / "fixtures" / f"format-{version}"
    found = weakl.load_model(stored / "models" / "week").forecast(at="2021-09-10")
    np.testing.assert_allclose(found[OUTPUTS], future_and_expected(stored, "week")[1], rtol=1e-8)


def test_an_older_forecaster_gets_stand_ins_and_keeps_its_numbers_when_stored_again(stored):
    (future, expected), folder = future_and_expected(stored, "load"), stored / "runs" / "load" / "model"
    weakl.load_model(folder).save(folder)
    later = future.assign(time=future["time"] + pd.Timedelta(days=1), temperature=np.nan)
    found = weakl.load_model(folder).forecast(pd.concat([future, later]).drop(columns="load"))
    np.testing.assert_allclose(found[:2].select_dtypes("number"), expected, rtol=1e-8)
    np.testing.assert_allclose(found["forecast"][2:], future["load"], rtol=0.15)
    assert found["quality"][2:].str.contains("filled load").all()


@pytest.mark.parametrize("name", ["load", "hierarchy"])
@pytest.mark.slow
def test_runs_open_and_a_rerun_gives_the_same_results(stored, name):
    folder = stored / "runs" / name
    found = weakl.load_run(folder)
    summary, forecasts = found.summary, found.forecasts
    for stage in found.stages:
        section = summary.get("hierarchy", summary)[stage]
        assert found.top(stage)["score"][0] == found.scores(stage)["score"].min() == section["score"]
        assert not found.importance(stage).isna().any()
    assert found.status()["state"] == "done"
    cli("report", folder)

    again = run(
        json.loads((stored / f"{name}.json").read_text()), folder, pd.read_parquet(stored / "data.parquet")[:-2]
    )
    for stage in again.stages:
        before, after = (own.get("hierarchy", own)[stage] for own in (summary, again.summary))
        assert after["score"] == pytest.approx(before["score"], rel=1e-8)
    pd.testing.assert_frame_equal(again.forecasts[forecasts.columns], forecasts, rtol=1e-8)


def test_a_screened_run_keeps_its_forecast_on_a_regional_holiday_and_is_run_again(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "fixtures" / "screened-2", tmp_path / "copy")
    data, expected = (stored_table(stored / f"{name}.parquet") for name in ("data", "expected"))
    found = weakl.load_model(stored / "run").forecast(data[-1:].drop(columns="load"))
    points = ["time", "forecast", "additive"]
    pd.testing.assert_frame_equal(found[points], expected[points], rtol=1e-8)
    job, before = json.loads((stored / "job.json").read_text()), weakl.load_run(stored / "run").summary["additive"]
    first, second = (run(job, stored / "run", data[:-1]).summary["additive"] for _ in range(2))
    assert first["score"] == pytest.approx(before["score"], rel=1e-8)
    assert second["evaluated"] == 0
