"""An input unlike the fitted ones cannot explode a forecast in silence, and a harmless one passes in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.support import SMALL_JOB, run
from weakl import AdditiveModel, Fourier, Linear

RANDOM = np.random.default_rng(0)
X = np.linspace(0, 1, 200)
NOISE = RANDOM.normal(0, 1, 200)


def forecast_and_warnings(term, x, new, kind="additive"):
    rows = pd.DataFrame({"time": pd.date_range("2020", periods=len(x) + len(new)), "x": [*x, *new]})
    rows["load"] = 100 + 5 * np.resize(X + 0.2 * NOISE, len(rows))
    model = {
        "additive": AdditiveModel(term),
        "general": weakl.GeneralModel({"load": term}),
        "hierarchical": weakl.HierarchicalModel(
            weakl.Hierarchy.from_prefixes(["load"], {}), terms=term, intercept=True
        ),
    }[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = model.fit(rows[: len(x)]).predict(rows[len(x) :])
    return forecast.to_numpy(), " ".join(str(warning.message) for warning in caught)


SWINGING = Fourier("x", period=1.0, penalty=1e-14)


@pytest.mark.parametrize("kind", ["additive", "general", "hierarchical"])
@pytest.mark.parametrize(
    ("term", "x", "new"),
    [
        (Linear("x"), X * 1e-7, [0.1]),
        (SWINGING, X / 2, [0.75]),
        (SWINGING, (X / 2 + 0.75) % 1, [0.5]),
    ],
    ids=["tiny range", "half a year", "across New Year"],
)
def test_an_explosion_is_named(term, x, new, kind):
    forecast, said = forecast_and_warnings(term, x, new, kind)
    assert abs(forecast - 100).max() > 50
    assert "outside the fitted range: `x` (1)" in said


def test_a_curve_that_swings_between_two_clusters_is_named():
    forecast, said = forecast_and_warnings(Fourier("x", modes=20, penalty=1e-16), X + 2 * (X > 0.5), [1.5])
    assert abs(forecast - 100).max() > 50
    assert "`x` (1)" in said


def test_a_held_curve_is_named_when_its_input_is_far_out():
    assert "`x` (1)" in forecast_and_warnings(Fourier("x"), X, [1.2, 2.0])[1]


def test_an_input_that_hardly_moved_is_named_and_harmless():
    forecast, said = forecast_and_warnings(Linear("x"), 1 + 1e-7 * NOISE[::-1], [1.1])
    assert abs(forecast - 102.5).max() < 5
    assert "`x` hardly moves from 1" in said


@pytest.mark.parametrize(
    ("term", "x", "new"),
    [
        (Linear("x"), X, [1.6, -0.2]),
        (Fourier("x", extrapolate="linear"), X, [1.2]),
        (Fourier("x", penalty=np.inf) + Linear("time"), X, [1e6]),
        (Fourier("x", period=1.0, penalty=0.1), X * 0.9, [0.95]),
        (Fourier("x", period=7), np.arange(200) % 7, [3, 13]),
        (Linear("x", raw=True), X * 0, [0]),
    ],
    ids=["line", "curve", "off", "smooth cycle", "weekdays", "rare flag"],
)
def test_what_is_harmless_is_not_mentioned(term, x, new):
    assert not forecast_and_warnings(term, x, new)[1]


def test_zeros_at_night_are_normal_but_a_stuck_site_is_not():
    data = weakl.simulated_load(50, "12h")
    by_day = data["time"].dt.hour == 12
    with warnings.catch_warnings(action="error"):
        AdditiveModel(Linear("sun")).fit(data.assign(sun=data["temperature"] * by_day))
    with pytest.warns(weakl.WeaklWarning, match="constant on the fitted rows of slot 00:00"):
        AdditiveModel(Linear("sun")).fit(data.assign(sun=data["temperature"].where(by_day, 7)))


def test_a_flag_that_was_never_set_is_named_in_a_forecast_but_not_in_a_test(tmp_path):
    data = weakl.simulated_load(273, "1d")
    data["strike"] = data["time"] == "2021-09-01"
    terms = {"temperature": {"kind": "linear"}, "strike": {"kind": "linear", "raw": True}}
    job = {"data": SMALL_JOB["data"], "periods": SMALL_JOB["periods"], "terms": terms}
    assert not [text for text in run(job, tmp_path, data, engine="inline").summary["warnings"] if "strike" in text]
    model = AdditiveModel(Linear("strike", raw=True)).fit(data[:200])
    with pytest.warns(weakl.WeaklWarning, match="`strike` has no effect on 1 forecast rows, of unseen level 1"):
        model.predict(data)
