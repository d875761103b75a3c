import numpy as np
import pandas as pd
import pytest

import weakl
from tests.support import ridge, small_data, sobolev, waves
from weakl import AdditiveModel, CombinationModel, Drift, Fourier, InputError, OnlineModel

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = small_data().drop(index=range(700, 730))
TRAIN, LATER = DATA[:650], DATA[650:]
ADDITIVE = AdditiveModel(Fourier("temperature", modes=3))
DRIFTS = [Drift("level", modes=2, penalty=1e-3), Drift("temperature", modes=1, penalty=1e-2, smoothness=1)]


def basis(times, modes, period):
    """Time counts from another origin than the product's, which must not matter."""
    days = np.asarray((times - pd.Timestamp("2021-05-05 07:00")) / pd.Timedelta("1D"))
    return np.column_stack([np.ones(len(days)), waves(2 * np.pi * days / period, modes)])


@pytest.mark.parametrize(
    ("settings", "known_until"),
    [
        ({}, lambda time: time - pd.Timedelta("1D")),
        ({"horizon": "3d", "forgetting": "5d"}, lambda time: time - pd.Timedelta("3D")),
        ({"issue_time": "13:00"}, lambda time: time.normalize() - pd.Timedelta("17h")),
    ],
)
def test_every_forecast_equals_a_fresh_fit_on_what_was_known(settings, known_until):
    model = OnlineModel(ADDITIVE, DRIFTS, window="20d", period="90d", **settings).fit(TRAIN)
    found, effects = model.predict(LATER), model.additive_.effects(DATA)
    for _, rows in DATA.groupby(DATA["time"].dt.hour):
        effect, fitted = (
            effects["temperature"][rows.index],
            effects["temperature"][rows.index.intersection(TRAIN.index)],
        )
        driver = ((effect - fitted.mean()) / fitted.std(ddof=0)).to_numpy()[:, None]
        phi = np.column_stack([basis(rows["time"], 2, 90), basis(rows["time"], 1, 90) * driver])
        base, penalties = (
            effects.loc[rows.index].sum(axis=1).to_numpy(),
            [1e-3, *1e-3 * sobolev(2), 1e-2, *1e-2 * sobolev(1, 1)],
        )
        for position in np.flatnonzero(rows.index.isin(LATER.index))[::3]:
            age = ((known_until(rows["time"].iloc[position]) - rows["time"]) / pd.Timedelta("1D")).to_numpy()
            window = (age >= 0) & (age < 20)
            weights = 0.5 ** (age[window] / 5) if "forgetting" in settings else None
            theta = ridge(phi[window], (rows["load"].to_numpy() - base)[window], penalties, weights)
            assert found[rows.index[position]] == pytest.approx(base[position] + phi[position] @ theta, rel=1e-9)


def test_the_intraday_correction_equals_its_regression():
    plain, corrected = (
        OnlineModel(ADDITIVE, DRIFTS, window="20d", intraday=penalty).fit(TRAIN).predict(LATER)
        for penalty in (None, 5.0)
    )
    errors = pd.Series((LATER["load"] - plain).to_numpy(), LATER["time"])
    times = errors.index[errors.index.hour == 18]
    latest_day = np.array(
        [[errors.get(time - pd.Timedelta(hours=24 + 6 * step), 0) for step in range(4)] for time in times]
    )
    past, own = latest_day[:-1], errors[times[:-1]].to_numpy()
    mean_square = np.mean(np.column_stack([past, own]) ** 2)
    theta = np.linalg.solve(past.T @ past + 5 * mean_square * np.eye(4), past.T @ own)
    assert (corrected - plain).iloc[-1] == pytest.approx(latest_day[-1] @ theta, rel=1e-8)


def test_the_period_must_exceed_the_window_and_a_drift_needs_its_term():
    with pytest.raises(InputError, match="must exceed `window`"):
        OnlineModel(ADDITIVE, window="20d", period="20d").fit(TRAIN)
    with pytest.raises(InputError, match="Did you mean `temperature`"):
        OnlineModel(ADDITIVE, [Drift("temprature")]).fit(TRAIN)


def experts():
    random, frame = np.random.default_rng(1), weakl.simulated_load(400, "1d")
    first_half = frame.index < 200
    noise = random.normal(size=(2, 400)) * np.where([first_half, ~first_half], 5, 80)
    return frame.assign(early=frame["load"] + noise[0], late=frame["load"] + noise[1])


def test_a_combination_equals_its_formula_and_follows_the_better_expert():
    frame, names = experts(), ["early", "late"]
    model = CombinationModel(names, modes=2, penalty=1e-5, window="60d", period="300d").fit(frame[:60])
    found, weights, mean = model.predict(frame[60:]), model.weights(frame[60:]), frame[names].mean(axis=1)
    phi = np.column_stack([basis(frame["time"], 2, 300) * frame[[name]].to_numpy() for name in names])
    penalties = 1e-5 * np.mean(frame[names][:60].to_numpy() ** 2) * np.tile([1, *sobolev(2)], 2)
    assert found[399] == pytest.approx(
        mean[399] + phi[399] @ ridge(phi[339:399], (frame["load"] - mean)[339:399].to_numpy(), penalties), rel=1e-9
    )
    np.testing.assert_allclose((weights * frame[names][60:]).sum(axis=1), found)
    assert weights["early"][190] > 0.85 and weights["late"][390] > 0.85
    assert (found - frame["load"]).abs().mean() < 0.5 * (mean - frame["load"])[60:].abs().mean()


@pytest.mark.parametrize(
    ("model", "frame"),
    [
        (OnlineModel(ADDITIVE, DRIFTS, forgetting="9d", intraday=30), DATA),
        (CombinationModel(["early", "late"]), experts()),
    ],
)
def test_saving_keeps_the_forecasts(tmp_path, model, frame):
    model.fit(frame[:200]).save(tmp_path)
    pd.testing.assert_series_equal(weakl.load_model(tmp_path).predict(frame[200:]), model.predict(frame[200:]))
