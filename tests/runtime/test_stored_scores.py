"""A folder keeps the parts of earlier searches. None of their scores may be shown as the present one's."""

import json

import pandas as pd
import pytest

import weakl
from tests.support import run, small_job


def job(strategy, penalties, **search):
    curve = {"kind": "fourier", "modes": 6, "penalty": penalties}
    return small_job(
        terms={"temperature": curve, "smoothed": curve}, search={"strategy": strategy, **search}, online=None
    )


WIDE = [1e-8, 1e-4, 1e-2, 100.0]
NARROW = [1e-8, 100.0]


@pytest.mark.parametrize(
    ("earlier", "present"),
    [
        (job("descent", WIDE), job("descent", NARROW)),
        (job("gradient", WIDE, starts=2, seed=1), job("gradient", WIDE, starts=1)),
    ],
)
def test_a_used_folder_shows_what_a_fresh_one_does(tmp_path, earlier, present):
    run(earlier, tmp_path / "used")
    used, fresh = (run(present, tmp_path / name) for name in ("used", "fresh"))
    pd.testing.assert_frame_equal(used.top(count=100), fresh.top(count=100))
    pd.testing.assert_frame_equal(used.scores(), fresh.scores())
    pd.testing.assert_frame_equal(used.slot_best(), fresh.slot_best())
    status = used.status()["stages"]["additive"]
    assert (status["scored"], status["best_score"]) == tuple(
        used.summary["additive"][key] for key in ("scored", "score")
    )


def test_a_search_that_has_not_listed_its_steps_shows_only_the_present_grid(tmp_path):
    run(job("descent", WIDE), tmp_path)
    run(job("descent", NARROW), tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    del manifest["searches"]["additive"]["parts"]
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    assert set(weakl.load_run(tmp_path).scores()["temperature.penalty"]) == set(NARROW)
