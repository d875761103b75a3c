"""Refits, the Kalman filter, the blend and the lead correction, each against a slow, obvious solve."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import weakl
from tests.chain import kit
from tests.support import ridge, run, scaled
from weakl.chain.lone_refits import LoneRefitter
from weakl.chain.refits import Fitting, Form, Tools, Weighting
from weakl.data.layout import Layout
from weakl.data.slot_rows import split_rows
from weakl.numerics.terms import as_terms

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = kit.data(310, "1d")
RAW = {"temperature": {"kind": "linear", "raw": True, "penalty": 0.5}}


def simple_job(**tables):
    return {name: kit.full_job()[name] for name in ("data", "periods")} | {"terms": RAW} | tables


def design(rows):
    return np.column_stack([np.ones(len(rows)), rows["temperature"]])


def test_each_scheduled_refit_is_a_weighted_fit_on_the_rows_known_by_then(tmp_path):
    table = run(simple_job(refit={"every": "10d", "half_life": "50d"}), tmp_path, DATA).forecasts
    for number, rows in table.groupby(np.arange(len(table)) // 10):
        start = pd.Timestamp(kit.TEST_START) + pd.Timedelta(days=10 * number)
        known = DATA[DATA["time"].between("2021-01-10", start, inclusive="left")]
        weights = 0.5 ** ((start - known["time"]).dt.days.to_numpy() / 50)
        coefficients = ridge(design(known), known["load"].to_numpy(), [0, 0.5], weights)
        np.testing.assert_allclose(
            rows["additive"], design(DATA[DATA["time"].isin(rows["time"])]) @ coefficients, rtol=1e-9
        )
    assert number == 8


def test_a_robust_fit_is_hubers():
    data = DATA[:200].assign(load=1000 - 20 * DATA["temperature"][:200] + np.random.default_rng(0).normal(0, 5, 200))
    data.loc[[20, 90, 150], "load"] = [1e6, -4e4, 3000]
    plain, robust = (weakl.AdditiveModel(weakl.Linear("temperature"), robust=flag).fit(data) for flag in (False, True))
    matrix = np.column_stack([np.ones(200), scaled(data["temperature"], data["temperature"])])
    expected = optimize.least_squares(lambda theta: matrix @ theta - data["load"], [800, 0], loss="huber", f_scale=10).x
    np.testing.assert_allclose(robust.predict(data), matrix @ expected, atol=0.5)
    assert np.abs(plain.predict(data) - matrix @ expected).max() > 1000


def test_a_refit_weighs_its_new_outliers_down():
    data = DATA[:200].assign(load=1000 - 20 * DATA["temperature"][:200] + np.random.default_rng(0).normal(0, 5, 200))
    data.loc[[160, 170], "load"] = [1e6, 4e4]
    (rows,) = split_rows(data, Layout("load"), ["temperature"])
    schedule = [Fitting(((0, 2**62),), rows.ticks[row], fresh=row == 150) for row in (150, 199)]
    form = Form({None: as_terms(weakl.Linear("temperature", raw=True, penalty=1e-9))})
    refitter, matrix = LoneRefitter(form, Weighting(robust=True), schedule, rows, Tools()), design(data)
    expected = optimize.least_squares(lambda theta: matrix @ theta - data["load"], [800, 0], loss="huber", f_scale=10).x
    np.testing.assert_allclose(
        refitter.explain(refitter.fit(1), np.arange(200)).forecast[0], matrix @ expected, atol=0.5
    )


def test_left_out_forecasts_are_those_of_fits_without_each_row():
    (rows,) = split_rows(DATA[:40], Layout("load"), ["temperature"])
    form = Form({None: as_terms(weakl.Linear("temperature", raw=True, penalty=0.5))})
    refitter = LoneRefitter(form, Weighting(), [Fitting(((0, 2**62),), 2**62)], rows, Tools())
    matrix, load = design(DATA[:40]), DATA["load"].to_numpy()[:40]
    expected = [
        matrix[row] @ ridge(np.delete(matrix, row, 0), np.delete(load, row), [0, 0.5 * 40 / 39]) for row in range(40)
    ]
    np.testing.assert_allclose(refitter.left_out(np.arange(40))[0], expected, rtol=1e-9)


@pytest.mark.parametrize("robust", [False, True])
def test_the_kalman_filter_is_the_textbook_one(robust, tmp_path):
    settings = {"columns": ["temperature"], "level_noise": 0.2, "noise": 0.01, "robust": robust}
    table = run(simple_job(kalman=settings, blend={"of": ["kalman"]}), tmp_path, DATA).forecasts
    before = DATA[DATA["time"] < kit.TEST_START]
    standardised = (DATA["temperature"] - before["temperature"].mean()) / before["temperature"].std(ddof=0)
    state, covariance, usual, expected = np.array([before["load"].mean(), 0]), 100 * np.eye(2), 0, []
    for number, (temperature, load) in enumerate(zip(standardised, DATA["load"], strict=True)):
        row = np.array([1, temperature])
        expected.append(row @ state)
        error = load - row @ state
        variance = max(1, abs(error) / (2 * usual)) if robust and usual else 1
        usual += max(1 / (number + 1), 0.05) * (abs(error) - usual)
        gain = covariance @ row / (row @ covariance @ row + variance)
        state = state + gain * error
        covariance = (np.eye(2) - np.outer(gain, row)) @ covariance + np.diag([0.2, 0.01])
    np.testing.assert_allclose(table["forecast"], expected[len(before) :], rtol=1e-9)


def test_a_blend_is_a_mean_unless_online_weights_prove_better(tmp_path):
    """A filter that can hardly move is the far worse member."""
    job = simple_job(online={"window": "10d", "terms": {"level": {"modes": 0}}}, kalman={"level_noise": 0})
    found = {
        name: run(job | {"blend": {"weights": name}}, tmp_path / name, DATA) for name in ("equal", "online", "auto")
    }
    equal, online = found["equal"].forecasts, found["online"].forecasts
    np.testing.assert_allclose(equal["forecast"], (equal["adapted"] + equal["kalman"]) / 2)
    assert found["auto"].summary["blend"] == {"of": ["adapted", "kalman"], "weights": "online"}
    assert found["auto"].forecasts.equals(online) and online["online"].equals(online["forecast"])
    errors = {name: found["online"].summary[name]["test"]["rmse"] for name in ("adapted", "kalman", "forecast")}
    assert errors["forecast"] < 1.05 * errors["adapted"] < 0.6 * errors["kalman"]


def test_ml_poly_is_the_published_rule():
    from weakl import compiled

    random = np.random.default_rng(0)
    target = random.normal(size=50)
    experts = target[:, None] + random.normal(size=(50, 3)) * [0.3, 0.5, 2]
    shares = np.empty((51, 3))
    compiled.load("numerics.linalg.rolling_kernel").ml_poly(experts[None], target[None], np.zeros((1, 7)), shares[None])
    mixed = (shares[:-1] * experts).sum(axis=1, keepdims=True)
    regrets = 2 * (mixed - target[:, None]) * (mixed - experts)
    weights = regrets.sum(axis=0).clip(0) / ((regrets**2).max() + (regrets**2).sum(axis=0))
    np.testing.assert_allclose(shares[-1], weights / weights.sum())


def test_each_lead_learns_how_long_a_residual_lasts(tmp_path):
    """The residual is autoregressive, so its best forecast k days on is 0.7ᵏ times the newest."""
    random, data = np.random.default_rng(0), kit.data(1500, "1d")
    residuals = np.convolve(random.normal(0, 30, len(data)), 0.7 ** np.arange(40))[: len(data)]
    data["load"] = 1000 - 10 * data["temperature"] + residuals
    periods = {
        "train": ["2021-01-01", "2023-06-01"],
        "validation": ["2023-06-01", "2023-08-01"],
        "test": ["2023-08-01", "2025-02-01"],
    }
    job = simple_job(periods=periods, terms={"temperature": {"kind": "linear"}})
    table = run(job | {"data": job["data"] | {"ahead": "5d"}}, tmp_path, data).forecasts
    newest = pd.Series(residuals, data["time"])[table["issued"] - pd.Timedelta(days=1)].to_numpy()
    for hours, rows in table.assign(newest=newest).groupby("lead_hours"):
        slope = np.polyfit(rows["newest"], rows["lead_free"] - rows["additive"], 1)[0]
        assert slope == pytest.approx(0.7 ** (1 + hours / 24), abs=0.1)


def test_stations_are_weighted_for_the_load_and_stand_in_for_each_other(tmp_path):
    data, random = kit.data(260), np.random.default_rng(0)
    for name, offset in {"near": 0, "close": 5, "far": -3}.items():
        data[name] = data["temperature"] + offset + random.normal(0, 2, len(data))
    data["load"] = 1000 + 0.8 * (0.7 * data["near"] + 0.3 * data["close"] - 20) ** 2 + random.normal(0, 2, len(data))
    data.loc[data["time"] >= "2021-09-10", "close"] = np.nan
    features = {"mean": {"kind": "stations", "columns": ["near", "close", "far"]}}
    found = run(simple_job(features=features, terms={"mean": {"kind": "fourier"}}), tmp_path, data)
    assert found.summary["data"]["stations"]["mean"] == pytest.approx({"near": 0.7, "close": 0.3, "far": 0}, abs=0.02)
    late = found.forecasts[found.forecasts["time"] >= "2021-09-10"]
    assert late["quality"].eq("ok").all() and abs((late["forecast"] - late["actual"]).mean()) < 1.5
