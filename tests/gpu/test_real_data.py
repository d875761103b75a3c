"""The kernels on the French data, whose smallest penalties leave the systems badly conditioned."""

import tomllib

import pytest

from benchmarks.gpu import compared
from tests.conftest import ROOT
from tests.gpu.stand_in import any_gpu
from tests.support import run


@pytest.mark.slow
def test_the_corners_of_the_french_grids_score_as_on_the_cores(real_data, tmp_path):
    job = tomllib.loads((ROOT / "jobs/france.toml").read_text())
    for table in job["terms"].values():
        table |= {"penalty": [1e-8, 1e2]} if "modes" in table else {}
    job["terms"]["toy"]["modes"] = [4, 7, 10]
    for table in job["online"]["terms"].values():
        table["penalty"] = [1e-9, 1e1]
    expected = run(job, tmp_path / "cpu", real_data / "france.parquet", device="cpu")
    with any_gpu():
        found = run(job, tmp_path / "cuda", real_data / "france.parquet", device="cuda", engine="inline")
    assert found.summary["compute"]["backend"] == "kernel"
    for stage in expected.stages:
        has_same_winner, gap = compared([expected, found], stage)
        assert has_same_winner and gap < 1e-9
