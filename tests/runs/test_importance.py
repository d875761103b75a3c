"""What a sweep says of its axes, and of the scores that it has kept."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weakl
from tests.support import PENALTIES, SMALL_JOB, cli, run, small_data, small_job
from weakl.compute.runtime.part_store import PartStore
from weakl.compute.search import search, splitting
from weakl.compute.search.box import Box
from weakl.compute.search.importance import estimated_shares
from weakl.compute.search.spread import Spread

RANGE = {"from": 1e-6, "to": 10, "count": 15}
JOB = small_job(
    terms={name: {"kind": "fourier", "modes": [1, 2], "penalty": RANGE} for name in ("temperature", "smoothed")},
    search={"strategy": "grid"},
    online=None,
)


def plain_shares(scores):
    scores = scores.dropna()
    means = {axis: scores.groupby(axis)["score"].transform("mean") for axis in scores.columns[:-1]}
    return pd.Series({axis: own.var() / scores["score"].var() for axis, own in means.items()})


def assert_shares(found, expected, rtol=1e-8):
    assert found.is_monotonic_decreasing and set(found.index) == set(expected.index)
    np.testing.assert_allclose(found, expected[found.index], rtol=rtol, atol=1e-12)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(JOB, tmp_path_factory.mktemp("whole"))


@pytest.fixture
def keeps_only_the_best(monkeypatch):
    for module in (search, weakl.compute.runtime.stored_run):
        monkeypatch.setattr(module, "MOST_SCORES_KEPT", 100)
    monkeypatch.setattr(splitting.BoxSplitter, "split", lambda self, box: box.halves() if box.size > 300 else None)


def test_importance_is_the_share_of_the_variance_between_an_axiss_means(whole):
    with warnings.catch_warnings(action="error"):
        assert_shares(whole.importance("additive"), plain_shares(whole.scores()))
        assert whole.scores().attrs["is_whole_grid"]
    shown = cli("top", whole.name, "--count", 7).stdout
    assert f"{whole.importance().iloc[0]:.1%}" in shown and f"{whole.top()['score'][6] ** 0.5:.5f}" in shown


@pytest.mark.parametrize("placement", ["slot", "box"])
def test_a_grid_that_keeps_only_its_best_says_so_and_is_exact_all_the_same(
    whole, keeps_only_the_best, tmp_path, placement
):
    narrow = JOB | {"terms": JOB["terms"] | {"smoothed": {"kind": "fourier", "modes": [2, 1], "penalty": [1e-6, 1e-5]}}}
    run(narrow, tmp_path)
    found = run(JOB, tmp_path, placement=placement, workers=1)
    with pytest.warns(weakl.WeaklWarning, match="not the whole additive grid: above 100 configurations"):
        assert not found.scores().attrs["is_whole_grid"]
    with warnings.catch_warnings(action="error"):
        assert_shares(found.importance(), whole.importance())


def test_parts_that_were_stored_without_their_spread_give_an_estimate(keeps_only_the_best, tmp_path, monkeypatch):
    put = PartStore.put
    monkeypatch.setattr(PartStore, "put", lambda self, part, _: put(self, dataclasses.replace(part, spread=None)))
    with pytest.warns(weakl.WeaklWarning, match="estimated from"):
        assert run(JOB, tmp_path).importance().between(0, 1).all()


def test_a_shifted_and_reordered_grid_counts_only_its_own_scores(tmp_path):
    run(SMALL_JOB, tmp_path)
    temperature = SMALL_JOB["terms"]["temperature"] | {"penalty": [10, *PENALTIES[:0:-1]], "modes": [3, 2]}
    found = run(small_job(terms={"temperature": temperature}), tmp_path)
    assert found.summary["additive"]["evaluated"] == 6
    for stage in found.stages:
        assert_shares(found.importance(stage), plain_shares(found.scores(stage)))


def test_a_descent_says_that_it_has_only_some_scores(whole, tmp_path, monkeypatch):
    monkeypatch.setattr("weakl.compute.search.descent.MOST_STEP_CONFIGS", 30)
    found = run(JOB | {"search": {"strategy": "descent"}}, tmp_path)
    with pytest.warns(weakl.WeaklWarning, match='"descent" scores only'):
        assert len(found.scores()) < 900
    with pytest.warns(weakl.WeaklWarning, match="estimated from"):
        assert set(found.importance().index[:2]) == set(whole.importance().index[:2])


def test_evidence_has_no_importance(tmp_path):
    with pytest.raises(weakl.InputError, match="scores no grid"):
        run(JOB | {"search": {"strategy": "evidence"}}, tmp_path).importance()


@given(st.integers(0, 10**6), st.lists(st.integers(2, 5), min_size=1, max_size=3), st.sampled_from([0, 0.2]))
def test_the_spread_of_halves_joins_to_that_of_the_whole(seed, sizes, failing):
    box, random = Box.of({f"{k}.modes": range(size) for k, size in enumerate(sizes)}), np.random.default_rng(seed)
    scores = np.where(random.random(box.size) < failing, np.nan, 1e6 + random.normal(size=box.size))
    scores[:2] = 1e6, 1e6 + 1
    halves = box.halves(box.axes[-1])
    pieces = [(half, Spread.of_scores(half, scores[box.renumbered(half, np.arange(half.size))])) for half in halves]
    spread = Spread.from_dict(Spread.joined(box, pieces).to_dict())
    frame = pd.DataFrame({axis: box.column(axis, np.arange(box.size)) for axis in box.axes}).assign(score=scores)
    np.testing.assert_allclose([spread.share(axis) for axis in box.axes], plain_shares(frame), atol=1e-7)
    if not failing:
        np.testing.assert_allclose(list(estimated_shares(box, frame).values()), plain_shares(frame), atol=1e-7)


@pytest.mark.parametrize("winner", ["shared", "per_slot"])
def test_a_flat_curve_at_a_large_penalty_is_advised_off_and_a_steep_one_to_widen(tmp_path, winner):
    data = small_data()
    is_later = data["time"] >= SMALL_JOB["periods"]["validation"][0]
    noise = np.random.default_rng(0).normal(size=len(data))  # It foretells the load until the validation begins.
    data = data.assign(load=data["load"] + 30 * noise, noise=np.where(is_later, -noise, noise))

    def result(penalties):
        terms = {
            "noise": {"kind": "fourier", "modes": [1, 2, 3], "penalty": penalties},
            "temperature": {"kind": "fourier", "modes": 3},
        }
        job = small_job(terms=terms | {"smoothed": {"kind": "linear"}}, search={"winner": winner}, online=None)
        summary = run(job, tmp_path / str(penalties), data).summary
        return [edge["advice"] for edge in summary["additive"]["edges"] if edge["axis"] == "noise.penalty"], summary[
            "warnings"
        ]

    advice, warned = result([1e-3, 1e3, 1e6])
    assert advice == ["off"] and any('Set the penalty to "off"' in text for text in warned)
    assert not any("Widen" in text and "noise" in text for text in warned)
    advice, warned = result([1e-9, 1e-6, 1e-4])
    assert set(advice) == {"widen"} and any("Widen" in text for text in warned)


def test_the_modes_of_a_term_that_is_off_lie_on_no_edge(tmp_path):
    smoothed = {"kind": "fourier", "modes": [1, 2, 3], "penalty": "off"}
    edges = run(small_job(terms={"smoothed": smoothed}, online=None), tmp_path).summary["additive"]["edges"]
    assert "smoothed.modes" not in [edge["axis"] for edge in edges]
