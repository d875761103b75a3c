"""Quantiles against a slow, obvious version, and in the cases that used to wreck them."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.chain import kit
from tests.support import run, small_data, small_job
from weakl.chain.steps.intervals import Streams, extend
from weakl.chain.tables import Intervals
from weakl.data.carry import Carry
from weakl.numerics.evaluation.intervals import interval_scores

NOISE = np.random.default_rng(0).normal(size=6000)


def quantiles_of(errors, intervals, late=2, batch=1):
    return extended(errors, intervals, late, batch, Carry()).quantiles[:, 0].T


def extended(errors, intervals, late, batch, carry, before=None):
    """With a `carry` that has states, it takes up from the streams that ran `before`."""
    ticks, ones, first = np.arange(len(errors)), np.ones((1, len(errors))), max(carry.start, 0)
    blank = {
        "sizes": np.nan * ones,
        "waiting": np.nan * ones,
        "quantiles": np.nan * np.array([ones] * len(intervals.quantiles)),
    }
    by_row = {name: getattr(before, name).copy() for name in blank} if before else blank
    by_row |= {"actual": errors[None], "forecast": 0 * ones, "factors": ones, "extras": 0 * ones, "numbers": 0 * ticks}
    by_row |= {"ticks": ticks, "known_until": ticks // batch * batch - late, "is_open": ticks >= carry.start + late}
    by_row["quantiles"][..., by_row["is_open"]] = np.nan
    streams = Streams(most_settled=len(errors), **{name: values[..., first:].copy() for name, values in by_row.items()})
    extend(streams, intervals, carry)
    return streams


def slow_quantiles(errors, intervals, late):
    levels, found = np.array(intervals.quantiles), np.full((len(errors), len(intervals.quantiles)), np.nan)

    def size(count):
        past = pd.Series(np.abs(errors[: max(count, 10)]))
        return (past.ewm(halflife=7).mean().iloc[-1] + past.mean()) / 2

    relative = np.array([error / size(row - late + 1) for row, error in enumerate(errors)])
    for row in range(late + 9, len(errors)):
        count = row - late + 1
        misses = np.where(np.isnan(found[:count]), 0, levels - (errors[:count, None] <= found[:count]))
        shifted, recent = levels + intervals.rate * misses.sum(axis=0), relative[:count][-intervals.errors :]
        beyond = 10 * (shifted - shifted.clip(0, 1)) * np.ptp(recent)
        found[row] = size(count) * (np.quantile(recent, shifted.clip(0, 1), method="weibull") + beyond)
    return found


@pytest.mark.parametrize("late", [1, 3])
def test_quantiles_are_those_of_the_slow_version(late):
    errors, intervals = NOISE[:150] * np.linspace(1, 3, 150), Intervals(quantiles=[0.1, 0.9], errors=40)
    np.testing.assert_allclose(
        quantiles_of(errors, intervals, late), slow_quantiles(errors, intervals, late), rtol=1e-9
    )


def test_intervals_keep_their_coverage_through_a_break_and_never_cross():
    errors, intervals = (
        np.concatenate([NOISE[:600], 3 * NOISE[600:1400] - 2]),
        Intervals(quantiles=[0.05, 0.45, 0.5, 0.95]),
    )
    found = quantiles_of(errors, intervals)
    assert (np.diff(found[20:], axis=1) >= 0).all()
    np.testing.assert_allclose((errors[600:, None] <= found[600:]).mean(axis=0), intervals.quantiles, atol=0.02)
    coverage = interval_scores(errors[600:], found[600:], intervals.quantiles)["coverage"]["90"]
    assert coverage == pytest.approx(90, abs=1.5)


def test_quantiles_use_only_known_errors_and_can_be_resumed():
    intervals, errors = Intervals(), NOISE[:200]
    whole = quantiles_of(errors, intervals)
    np.testing.assert_array_equal(
        quantiles_of(np.concatenate([errors[:99], errors[99:] * 9]), intervals)[:101], whole[:101]
    )
    carry = Carry(next_start=120)
    before = extended(errors, intervals, 2, 1, carry)
    resumed = extended(errors, intervals, 2, 1, Carry(120, carry.next_states), before)
    np.testing.assert_allclose(resumed.quantiles[:, 0].T, whole[120:])


def test_late_feedback_costs_no_more_than_no_adaptation():
    errors = np.convolve(NOISE, np.ones(12), "valid")
    adaptive, frozen = (
        interval_scores(errors, quantiles_of(errors, intervals, late=24, batch=48), intervals.quantiles)
        for intervals in (Intervals(), Intervals(rate=0))
    )
    assert adaptive["pinball"] < 1.05 * frozen["pinball"] and adaptive["width"]["90"] < 1.3 * frozen["width"]["90"]


@pytest.mark.parametrize("row", [3, 150])
def test_one_bad_reading_hardly_widens_the_intervals(row):
    spiked = np.where(np.arange(400) == row, 1e6, NOISE[:400])
    widths = [np.ptp(quantiles_of(errors, Intervals())[100:], axis=1) for errors in (spiked, NOISE[:400])]
    assert widths[0].max() < 2.5 * widths[1].max() and widths[0].mean() < 1.15 * widths[1].mean()


def test_intervals_after_exact_zeros():
    errors = np.concatenate([np.zeros(200), NOISE[:300]])
    found = quantiles_of(errors, Intervals())
    assert not found[20:202].any() and np.abs(found[20:]).max() <= 3 * np.abs(errors).max()
    assert interval_scores(errors[300:], found[300:], Intervals().quantiles)["width"]["90"] == pytest.approx(
        3.3, rel=0.3
    )


@pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
def test_the_first_test_days_learn_from_errors_out_of_sample(tmp_path):
    job = small_job(features=None, online=None, intervals={"quantiles": [0.1, 0.9]})
    data, start = small_data(), job["periods"]["validation"][0]
    job["terms"] = {"temperature": {"kind": "fourier", "modes": 3, "penalty": 1e-4}}
    table = run(job, tmp_path, data).forecasts.query("slot == '12:00'")
    noon = data[data["time"].dt.hour == 12]
    on_train = weakl.AdditiveModel(weakl.Fourier("temperature", modes=3)).fit(
        noon[noon["time"].between("2021-01-03", start)]
    )
    validation = noon[noon["time"].between(start, job["periods"]["test"][0])]
    errors = np.concatenate([validation["load"] - on_train.predict(validation), table["actual"] - table["additive"]])
    expected = slow_quantiles(errors, Intervals(quantiles=[0.1, 0.9]), late=1)[-len(table) :]
    np.testing.assert_allclose(table[["q10", "q90"]].sub(table["additive"], axis=0), expected, rtol=1e-6)


def test_hard_days_get_wider_intervals_and_keep_their_coverage(tmp_path):
    data = kit.data(310, "3h")
    data["odd"] = (data["time"].dt.day % 9 == 0) * 1.0
    data["load"] += data["odd"] * np.random.default_rng(1).normal(0, 70, len(data))
    covered = {}
    for name, marks in {"marked": ["odd"], "plain": []}.items():
        table = run(kit.full_job(intervals={"hard_days": marks}, screening=None), tmp_path / name, data).forecasts
        odd = table[table["time"].dt.day % 9 == 0]
        covered[name] = odd["actual"].between(odd["q05"], odd["q95"]).mean()
    assert covered["marked"] > 0.82 > 0.65 > covered["plain"]


def test_a_learnt_size_follows_the_weather_that_makes_errors_large(tmp_path):
    random, data = (
        np.random.default_rng(0),
        pd.DataFrame({"time": pd.date_range("2020-01-01", "2021-11-10", freq="6h")}),
    )
    data["temperature"] = random.normal(10, 5, len(data))
    data["load"] = 600 - 10 * data["temperature"] + random.normal(size=len(data)) * np.exp(data["temperature"] / 8)
    periods = {
        "train": ["2020-01-01", "2020-05-01"],
        "validation": ["2020-05-01", "2021-03-01"],
        "test": ["2021-03-01", "2021-11-10"],
    }
    job = {"data": {"time": "time", "target": "load"}, "periods": periods, "terms": {"temperature": {"kind": "linear"}}}
    sizes = {"recent": {}, "learnt": {"size": "learnt", "inputs": ["temperature"]}}
    found = {
        name: run(job | {"intervals": keys | {"errors": 365, "rate": 0.005}}, tmp_path / name, data)
        for name, keys in sizes.items()
    }
    recent, learnt = (own.summary["intervals"]["pinball_by_quantile"] for own in found.values())
    assert learnt["q05"] + learnt["q95"] < 0.85 * (recent["q05"] + recent["q95"])
    hot = [own.forecasts.merge(data[["time", "temperature"]]).query("temperature > 15") for own in found.values()]
    recent, learnt = (rows["actual"].between(rows["q05"], rows["q95"]).mean() for rows in hot)
    assert learnt > recent + 0.1
