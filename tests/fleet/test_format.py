"""A fleet that an earlier release stored opens, forecasts, updates and resumes."""

import json
import shutil

import pandas as pd
import pytest

import weakl
from tests.fixtures.make_fleet import FOLDER
from tests.fleet.fleets import run


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
def test_the_first_format(tmp_path, no_processes):
    out, data = shutil.copytree(FOLDER / "run", tmp_path / "run"), pd.read_parquet(FOLDER / "data.parquet")
    stored = weakl.load_run(out)
    assert stored.sites["status"].tolist() == ["short", "ok", "borrowed"]
    expected = pd.read_parquet(FOLDER / "expected.parquet")
    found = stored.model.forecast(data[-12:-6].drop(columns="load"))
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-7)
    assert stored.model.update(data[-12:-6])["changed"].tolist() == [2, 2, 2]
    again = run(json.loads((FOLDER / "job.json").read_text()), out, data[:-12])
    assert again.summary["fleet"]["reused"] == 3
