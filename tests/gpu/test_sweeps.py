"""Whole runs with `device="cuda"`: on a GPU if there is one, and otherwise on the stand-in."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import gpu as benchmark
from tests.gpu.stand_in import any_gpu
from tests.support import SMALL_JOB, assert_same_result, run, small_data, small_job
from weakl.compute.search import on_gpu, search, splitting, stage

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")]


@pytest.fixture(autouse=True)
def gpu():
    with any_gpu():
        yield


def on_both(job, folder, **compute):
    found = run(job, folder / "cuda", device="cuda", engine="inline", **compute)
    return found, run(job, folder / "cpu", device="cpu")


@pytest.mark.parametrize(
    ("settings", "compute"),
    [
        ({}, {}),
        ({"metric": "mae", "folds": 2}, {}),
        ({"metric": "mape", "winner": "per_slot"}, {}),
        ({}, {"placement": "slot"}),
        ({}, {"backend": "torch"}),
    ],
)
def test_both_grids_match_the_cores(tmp_path, settings, compute):
    job = small_job(search=settings, online={"window": ["30d", "40d"]})
    found, expected = on_both(job, tmp_path, **compute)
    assert_same_result(found, expected, rtol=1e-9)
    for name in found.stages:
        pd.testing.assert_frame_equal(found.slot_best(name), expected.slot_best(name), rtol=1e-9)
    used = found.summary["compute"]
    assert (used["device"], used["backend"], used["retries"]) == ("cuda", compute.get("backend", "kernel"), 0)
    assert used["steps"]["additive search"]["cuda"]["operations"] == ["scores"]
    assert found.summary["additive"]["placement"] == compute.get("placement", "box")


@pytest.mark.parametrize(("strategy", "operation"), [("gradient", "gradients"), ("evidence", "evidence")])
def test_the_other_strategies_run_there(tmp_path, strategy, operation):
    terms = {"temperature": SMALL_JOB["terms"]["temperature"] | {"modes": 3}}
    job = small_job(terms=terms, search={"strategy": strategy, "starts": 1}, online=None)
    found, expected = (own.summary for own in on_both(job, tmp_path))
    assert operation in found["compute"]["steps"]["additive search"]["cuda"]["operations"]
    assert found["additive"]["score"] == pytest.approx(expected["additive"]["score"], rel=1e-6)


@pytest.mark.parametrize("losses_at_once", [2**27, 4 * 500])
def test_a_large_grid_stores_what_the_cores_would(tmp_path, monkeypatch, losses_at_once):
    monkeypatch.setattr(search, "MOST_SCORES_KEPT", 1000)
    monkeypatch.setattr(splitting.BoxSplitter, "split", lambda self, box: box.halves() if box.size > 300 else None)
    monkeypatch.setattr(on_gpu, "MOST_LOSSES_AT_ONCE", losses_at_once)
    penalties = {"from": 1e-6, "to": 1e-1, "count": 37}
    terms = {name: SMALL_JOB["terms"][name] | {"penalty": penalties} for name in ("temperature", "smoothed")}
    found, expected = on_both(small_job(terms=terms, search={"strategy": "grid"}, online=None), tmp_path)
    assert_same_result(found, expected, rtol=1e-9)
    assert len(found.scores()) < found.summary["additive"]["scored"] == 2 * 37 * 37
    pd.testing.assert_frame_equal(found.slot_best(), expected.slot_best(), rtol=1e-9)
    pd.testing.assert_series_equal(found.importance(), expected.importance(), rtol=1e-6)


def test_the_blocks_are_built_once_and_stay_there(tmp_path, monkeypatch):
    monkeypatch.setattr(splitting.BoxSplitter, "split", lambda self, box: box.halves() if box.size > 6 else None)
    placements, place = [], stage.placed
    monkeypatch.setattr(stage, "placed", lambda *given: placements.append(place(*given)) or placements[-1])
    found = run(small_job(online=None), tmp_path, device="cuda", engine="inline", workers=1).summary
    assert found["compute"]["steps"]["additive search"]["cuda"]["tasks"] >= 4
    assert len(placements) == 4 and not any(isinstance(blocks.gram, np.ndarray) for blocks in placements)


def test_the_timings_of_the_check_pass_and_can_fail(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(benchmark, "LARGE_GRID_SECONDS", 0)
    arguments = SMALL_JOB, small_job(online=None), "NVIDIA H100"
    assert benchmark.timings(tmp_path, *arguments, data=small_data()) == ["the large grid took over 0 s"]
    assert capsys.readouterr().out.count("| yes |") == 3
