"""Searches from a job, against estimators fitted one configuration at a time."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.support import SMALL_JOB, assert_same_result, run, small_data, small_job
from weakl import AdditiveModel, Categorical, Drift, Fourier, InputError, Linear, OnlineModel
from weakl.compute.search import strategies

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = small_data().drop(index=[*range(40, 200, 4), 750, 751])
FEATURES = {
    "yesterday": weakl.Lag("load", "1d"),
    "smoothed": weakl.Smooth("temperature", "1d"),
    "weekday": weakl.Weekday(),
}
FRAME = weakl.add_features(DATA, FEATURES).dropna()
WIDE = {"from": 1e-7, "to": 10, "count": 9}
CONTINUOUS = {name: {"kind": "fourier", "modes": 3, "penalty": WIDE} for name in ("temperature", "smoothed")}


def between(start, end):
    return FRAME[FRAME["time"].between(start, end, inclusive="left")]


TRAIN, VALIDATION, TEST = (between(*span) for span in SMALL_JOB["periods"].values())


def additive(config):
    curves = [
        Fourier(
            name,
            penalty=config.get(f"{name}.penalty"),
            modes=int(config.get(f"{name}.modes", 2)),
            smoothness=config.get(f"{name}.smoothness", 2),
        )
        for name in ("temperature", "smoothed")
    ]
    return AdditiveModel([Linear("yesterday"), Categorical("weekday"), *curves])


def losses(metric, rows, forecast):
    errors = (rows["load"] - forecast).abs()
    return {"mse": errors**2, "mae": errors, "mape": 100 * errors / rows["load"]}[metric]


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.parametrize("metric", ["mse", "mae", "mape"])
@pytest.mark.slow
def test_every_additive_and_online_score_equals_a_separate_fit(tmp_path, backend, metric):
    smoothed = {"kind": "fourier", "modes": 2, "smoothness": [1, 2], "penalty": [1e-3, "off"]}
    job = small_job(
        search={"metric": metric},
        terms={"smoothed": smoothed},
        online={"window": ["20d", "40d"], "forgetting": ["5d", "off"]},
    )
    job["online"]["terms"]["level"] = {"modes": [0, 2], "penalty": [1e-3, "off"]}
    found = run(job, tmp_path, DATA, backend=backend)
    scores = found.scores("additive")
    expected = [
        losses(metric, VALIDATION, additive(config).fit(TRAIN).predict(VALIDATION)).mean()
        for _, config in scores.iterrows()
    ]
    assert len(scores) == 32
    np.testing.assert_allclose(scores["score"], expected, rtol=1e-8)

    def online(config, rows):
        drifts = [
            Drift("level", modes=int(config["level.modes"]), penalty=config["level.penalty"]),
            Drift("temperature", modes=1, penalty=config["temperature.penalty"]),
        ]
        forgetting = None if np.isinf(config["online.forgetting"]) else "5d"
        return OnlineModel(
            additive(found.top("additive").iloc[0]),
            drifts,
            window=f"{config['online.window']}d",
            period="200d",
            forgetting=forgetting,
        ).fit(rows)

    scores = found.scores("online")[::3]
    expected = [
        losses(metric, VALIDATION, online(config, TRAIN).predict(VALIDATION)).mean() for _, config in scores.iterrows()
    ]
    np.testing.assert_allclose(scores["score"], expected, rtol=1e-8)
    refitted = online(found.top("online").iloc[0], pd.concat([TRAIN, VALIDATION]))
    np.testing.assert_allclose(found.forecasts["online"], refitted.predict(TEST), rtol=1e-9)
    np.testing.assert_allclose(found.forecasts["additive"], refitted.additive_.predict(TEST), rtol=1e-9)


def test_each_slot_may_have_its_own_winner(tmp_path):
    found = run(small_job(search={"winner": "per_slot"}), tmp_path, DATA)
    by_slot = pd.DataFrame(
        losses("mse", VALIDATION, additive(config).fit(TRAIN).predict(VALIDATION))
        .groupby(VALIDATION["time"].dt.hour)
        .mean()
        for _, config in found.scores().iterrows()
    )
    np.testing.assert_allclose(found.slot_best()["score"], by_slot.min(), rtol=1e-8)
    pooled = np.average(by_slot.min(), weights=VALIDATION["time"].dt.hour.value_counts().sort_index())
    assert found.summary["additive"]["validation"]["rmse"] == pytest.approx(np.sqrt(pooled))
    assert pooled < found.top()["score"][0]


def test_a_group_shares_one_penalty(tmp_path):
    terms = {
        "temperature": {"kind": "fourier", "modes": [2, 3], "group": "weather"},
        "smoothed": {"kind": "fourier", "modes": [1, 2], "group": "weather"},
    }
    scores = run(
        small_job(terms=terms, groups={"weather": {"penalty": [1e-3, 1, "off"]}}, online=None), tmp_path, DATA
    ).scores()
    configs = scores.assign(**{f"{name}.penalty": scores["weather.penalty"] for name in terms})
    expected = [
        losses("mse", VALIDATION, additive(config).fit(TRAIN).predict(VALIDATION)).mean()
        for _, config in configs.iterrows()
    ]
    assert len(scores) == 12
    np.testing.assert_allclose(scores["score"], expected, rtol=1e-8)


def test_rolling_folds_and_the_one_standard_error_rule(tmp_path):
    found = run(
        small_job(
            terms={"temperature": {"kind": "fourier", "modes": 2, "penalty": WIDE | {"count": 33}}},
            search={"folds": 3, "one_standard_error": True},
            online=None,
        ),
        tmp_path,
        DATA,
    )
    folds, scores = [VALIDATION.iloc[rows] for rows in np.array_split(range(len(VALIDATION)), 3)], found.scores()

    def by_fold(config):
        return [
            losses("mse", fold, additive(config).fit(pd.concat([TRAIN, *folds[:number]])).predict(fold))
            for number, fold in enumerate(folds)
        ]

    np.testing.assert_allclose(
        scores["score"][::5], [pd.concat(by_fold(config)).mean() for _, config in scores[::5].iterrows()], rtol=1e-8
    )
    best, section = found.top().iloc[0], found.summary["additive"]
    spread = np.std([own.mean() for own in by_fold(best)], ddof=1) / np.sqrt(3)
    products = (scores["temperature.penalty"] * scores["smoothed.penalty"])[scores["score"] <= best["score"] + spread]
    assert section["standard_error"] == pytest.approx(spread)
    assert section["best"]["temperature"]["penalty"] * section["best"]["smoothed"]["penalty"] == pytest.approx(
        products.max()
    )
    assert section["score"] > section["lowest_score"]


@pytest.mark.parametrize("strategy", ["descent", "gradient"])
@pytest.mark.slow
def test_a_strategy_matches_the_grid_and_resumes_along_the_same_path(tmp_path, strategy):
    job = small_job(terms=CONTINUOUS)
    grid, found = (run(job | {"search": {"strategy": own}}, tmp_path / own, DATA) for own in ("grid", strategy))
    for stage in ("additive", "online"):
        assert found.summary[stage]["score"] <= grid.summary[stage]["score"] * 1.002
    assert found.scores()["temperature.penalty"].between(1e-7, 10).all()
    again = run(job | {"search": {"strategy": strategy}}, tmp_path / "again", DATA, workers=1)
    for lost in sorted((tmp_path / "again" / "scores").rglob("*.parquet"))[::2]:
        lost.unlink()
    assert_same_result(run(job | {"search": {"strategy": strategy}}, tmp_path / "again", DATA), found)
    assert run(job | {"search": {"strategy": strategy}}, tmp_path / "again", DATA).summary["additive"]["evaluated"] == 0
    assert again.summary["online"]["strategy"] == strategy


def test_the_gradient_of_the_pooled_error_equals_finite_differences(tmp_path, monkeypatch):
    checked = []

    def check(search, settings):
        config = search.grid.config(40)
        scores, gradients = search.probe([config])
        for level, (axis, *_) in enumerate(search.stage.space.level_axes):
            if axis in search.grid.varying:
                up, down = search.probe([config | {axis: config[axis] * np.exp(step)} for step in (1e-4, -1e-4)])[0]
                assert gradients[0, level] == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-8 * scores[0])
                checked.append(axis)

    monkeypatch.setitem(strategies.STRATEGIES, "gradient", check)
    run(small_job(terms=CONTINUOUS, search={"strategy": "gradient", "folds": 2}), tmp_path, DATA)
    assert len(checked) == 4


def test_auto_takes_the_grid_while_it_is_cheap_and_gradient_refuses_a_list_of_modes(tmp_path):
    many = {
        f"copy_{number}": {"kind": "fourier", "column": "temperature", "modes": [1, 2], "penalty": WIDE}
        for number in range(30)
    }
    summary = run(small_job(terms=many), tmp_path, DATA).summary
    assert (summary["additive"]["strategy"], summary["online"]["strategy"]) == ("descent+gradient", "grid")
    with pytest.raises(InputError, match=r"cannot choose among the options of `temperature\.modes`"):
        run(small_job(search={"strategy": "gradient"}), tmp_path / "other")


def test_a_configuration_that_cannot_be_factored_fails_and_never_wins(tmp_path):
    found = run(small_job(terms={"weekday": {"kind": "categorical", "penalty": [1e-40, 1e-3]}}, online=None), tmp_path)
    assert found.summary["additive"]["failed"] == found.scores()["score"].isna().sum() == 24
    assert found.summary["additive"]["best"]["weekday"]["penalty"] == 1e-3
    with pytest.raises(InputError, match="all 24 configurations of the additive search failed"):
        run(small_job(terms={"weekday": {"kind": "categorical", "penalty": 1e-40}}, online=None), tmp_path)


def test_a_winner_on_the_edge_is_a_warning(tmp_path):
    job = small_job(terms={"temperature": {"kind": "fourier", "penalty": [1, 10, 100]}}, online=None)
    assert "temperature.penalty at its lowest (1)" in run(job, tmp_path).summary["warnings"][0]
