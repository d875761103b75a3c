"""Reducing on the workers changes nothing that a user sees."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weakl
from tests.support import assert_same_result, run, small_job
from weakl.compute.search import search, splitting, stage
from weakl.compute.search.box import Box
from weakl.compute.search.parts import Header, Part

RANGE = {"from": 1e-7, "to": 10, "count": 12}
JOB = small_job(
    terms={name: {"kind": "fourier", "modes": 2, "penalty": RANGE} for name in ("temperature", "smoothed")}
    | {
        "third": {
            "kind": "fourier",
            "column": "temperature",
            "modes": [1, 2],
            "penalty": ["off", *[10.0**-k for k in range(7)]],
        }
    },
    search={"strategy": "grid", "winner": "per_slot"},
    online=None,
)
CONFIGS = 12 * 12 * 16


@pytest.fixture(scope="module", autouse=True)
def large_grid():
    """It keeps only its best, in 16 boxes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "MOST_SCORES_KEPT", 1000)
        patch.setattr(splitting.BoxSplitter, "split", lambda self, box: box.halves() if box.size > 200 else None)
        yield


@pytest.fixture(scope="module")
def by_slot(tmp_path_factory, large_grid):
    return run(JOB, tmp_path_factory.mktemp("by slot"), placement="slot")


def assert_same_search(found, expected):
    assert_same_result(found, expected, rtol=0)
    pd.testing.assert_frame_equal(found.top(count=100), expected.top(count=100), check_exact=True)
    pd.testing.assert_frame_equal(found.slot_best(), expected.slot_best(), check_exact=True)
    assert found.summary["additive"]["per_slot"] == expected.summary["additive"]["per_slot"]
    assert found.status()["stages"]["additive"]["scored"] == CONFIGS


def test_a_large_grid_goes_box_by_box_with_the_same_bits_and_fewer_parts(by_slot, tmp_path):
    found = run(JOB, tmp_path, workers=1)
    assert (found.summary["additive"]["placement"], by_slot.summary["additive"]["placement"]) == ("box", "slot")
    assert_same_search(found, by_slot)
    assert len(found.scores()) < CONFIGS and len(list(tmp_path.rglob("grid-*"))) < 16


def test_blocks_that_would_not_all_fit_stay_one_slot_to_a_task(tmp_path):
    assert run(JOB, tmp_path, workers=1, memory=1e-4).summary["additive"]["placement"] == "slot"


@pytest.mark.parametrize(("first", "second"), [("slot", "box"), ("box", "slot")])
def test_a_run_resumes_under_the_other_placement(by_slot, tmp_path, first, second):
    run(JOB, tmp_path, placement=first, workers=1)
    for part in sorted(tmp_path.rglob("grid-*"))[::2]:
        part.unlink()
    found = run(JOB, tmp_path, placement=second, workers=1)
    assert 0 < found.summary["additive"]["evaluated"] < CONFIGS
    assert_same_search(found, by_slot)


def test_a_configuration_that_crashes_a_whole_box_is_found_with_its_slot(tmp_path, monkeypatch):
    score = stage.TreeStage.score
    poison = {"temperature.penalty": 10.0, "smoothed.penalty": 10.0, "third.penalty": 1.0, "third.modes": 2}

    def poisoned(self, workspace, box):
        if workspace.slot.number == 1 and box.holds(box.config(0) | poison):
            raise ArithmeticError("poison")
        return score(self, workspace, box)

    monkeypatch.setattr(stage.TreeStage, "score", poisoned)
    section = run(JOB, tmp_path, placement="box", workers=1).summary["additive"]
    assert (section["evaluated"], section["failed"]) == (CONFIGS - 1, 1)
    assert section["crashed"] == [{"config": poison, "slot": "06:00", "reason": "ArithmeticError: poison"}]


def test_resuming_and_status_read_each_part_once(by_slot, tmp_path, monkeypatch):
    run(JOB, tmp_path, placement="slot")
    read = weakl.storage.location.Location.read
    names = []
    monkeypatch.setattr(weakl.storage.location.Location, "read", lambda self: names.append(self.name) or read(self))
    monkeypatch.setattr(weakl.runs.run, "write_report", lambda *_: None)
    for reading in (lambda: run(JOB, tmp_path), weakl.load_run(tmp_path).status):
        names.clear()
        reading()
        assert sorted(name for name in names if name.startswith("grid-")) == sorted(
            part.name for part in tmp_path.rglob("grid-*")
        )


@given(
    st.integers(0, 10**6), st.lists(st.sampled_from([1, 2, 5, 30]), min_size=1, max_size=3), st.sampled_from([3, 10**6])
)
def test_a_part_keeps_the_best_hundred_and_the_best_at_each_value(seed, sizes, distinct):
    box = Box.of({f"axis {number}": range(size) for number, size in enumerate(sizes)})
    random = np.random.default_rng(seed)
    sums = np.where(random.random(box.size) < 0.3, np.nan, random.integers(distinct, size=box.size))
    order = np.argsort(np.nan_to_num(sums, nan=np.inf), kind="stable")
    expected = set(order[:100])
    for axis in box.varying:
        expected |= set(order[np.unique(box.positions(axis, order), return_index=True)[1]])
    part = Part.reduce(Header("grid", (box,), complete=False), [stage.Losses(sums, 1)])
    assert part.indices.tolist() == sorted(expected)
    np.testing.assert_array_equal(part.scores, sums[part.indices])


@given(st.integers(0, 10**6), st.sampled_from(["first", "second"]), st.sampled_from([3, 10**6]))
def test_joined_halves_equal_the_whole(seed, axis, distinct):
    box = Box.of({"first": range(5), "second": range(4)})
    sums = np.random.default_rng(seed).integers(distinct, size=(3, 5, 4)).astype(float)

    def reduced(piece):
        cells = np.ix_(*(np.array(values, int) for values in piece.values))
        return Part.reduce(
            Header("grid", (piece,), complete=False), [stage.Losses(slot[cells].ravel(), 1) for slot in sums]
        )

    whole = reduced(box)
    joined = Part.joined(whole.header, [reduced(half) for half in box.halves(axis)])
    for field in ("indices", "scores", "slot_best", "slot_lowest"):
        np.testing.assert_array_equal(getattr(joined, field), getattr(whole, field))
