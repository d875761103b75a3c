"""Combinations, hierarchies and the general estimator go through the same search and store."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.models.test_hierarchical import SERIES, TREE, S, wide
from tests.support import SMALL_JOB, run, small_data
from weakl.numerics.linalg import coupled

MONTHS = {
    "train": ["2000-01-01", "2003-01-01"],
    "validation": ["2003-01-01", "2004-01-01"],
    "test": ["2004-01-01", "2005-01-01"],
}
HIERARCHY = {
    "data": {"time": "time"},
    "periods": MONTHS,
    "terms": {"lag_1": {"kind": "fourier", "modes": [1, 2], "penalty": [0.1, "off"]}},
    "hierarchy": {
        "prefixes": {"state": 1},
        "lags": 2,
        "weakl_g": {"weights": {"total": [0.1, 2]}},
        "weakl_t": {"weights": [[0, 1], [0.5, 2], 1], "transfer": [0, 50, 1e4]},
    },
}


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@pytest.mark.slow
def test_a_hierarchys_scores_and_test_errors_equal_separate_fits(tmp_path, backend):
    frame = wide(rows=60)
    found, actual = run(HIERARCHY, tmp_path, frame, backend=backend), frame[SERIES].to_numpy() @ S.T

    def errors(config, start):
        curve = weakl.Fourier("lag_1", modes=int(config["lag_1.modes"]), penalty=config["lag_1.penalty"])
        weights = [config["weights.total"], config["weights.state"], 1]
        model = weakl.HierarchicalModel(
            TREE, "weakl_t", lags=2, terms=curve, weights=weights, transfer=config["hierarchy.transfer"]
        )
        return ((model.fit(frame[:start]).predict(frame[start : start + 12]) - actual[start : start + 12]) ** 2).mean()

    scores, section = found.scores("weakl_t")[::3], found.summary["hierarchy"]["weakl_t"]
    np.testing.assert_allclose(
        scores["score"], [errors(config, 36).sum() for _, config in scores.iterrows()], rtol=1e-5
    )
    tested = errors(found.top("weakl_t").iloc[0], 48)
    assert section["test"]["mse"] == pytest.approx(
        {"total": tested["total"], "state": tested[1:3].sum(), "bottom": tested[3:].sum(), "all": tested.sum()}
    )
    assert found.summary["persistence"]["test"]["mse"]["all"] == pytest.approx(
        (np.diff(actual, axis=0)[47:] ** 2).mean(axis=0).sum()
    )
    assert len(found.summary["hierarchy"]) == 7 and found.model.method == found.summary["chosen"]
    assert run(HIERARCHY, tmp_path, frame).summary["hierarchy"]["weakl_t"]["evaluated"] == 0


def test_long_data_with_labels_or_a_matrix_file_gives_the_same_hierarchy(tmp_path):
    frame, section = wide(rows=60), {"lags": 2, "methods": ["weakl_bu"]}
    long = (
        frame.melt("time", var_name="name", value_name="trips")
        .assign(state=lambda own: own["name"].str[0])
        .sample(frac=1, random_state=0)
    )
    pd.DataFrame(S[:3], pd.Index(["total", "A", "B"], name="node"), SERIES).assign(
        level=["total", "state", "state"]
    ).to_csv(tmp_path / "S.csv")
    forms = [
        ({"prefixes": {"state": 1}}, frame),
        ({"labels": ["state"], "series": "name"}, long),
        ({"matrix": str(tmp_path / "S.csv")}, frame),
    ]
    tables = [
        run(
            {
                "data": {"time": "time", **({"target": "trips"} if data is long else {})},
                "periods": MONTHS,
                "hierarchy": section | form,
            },
            tmp_path / str(number),
            data,
        ).forecasts
        for number, (form, data) in enumerate(forms)
    ]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0])


def test_a_solve_that_does_not_converge_counts_as_failed(tmp_path, monkeypatch):
    monkeypatch.setattr(coupled, "MOST_STEPS", 3)
    section = {"prefixes": {"state": 1}, "lags": 3, "methods": ["weakl_bu"], "weakl_bu": {"weights": [[0, 30], 0, 1]}}
    found = run({"data": {"time": "time"}, "periods": MONTHS, "hierarchy": section}, tmp_path, wide(rows=60)).summary[
        "hierarchy"
    ]["weakl_bu"]
    assert (found["failed"], found["best"]["weights"]["total"]) == (1, 0)


def test_a_combination_is_searched_and_forecasts_every_day(tmp_path):
    data, noise = small_data(), np.random.default_rng(0).normal(size=(2, 1092))
    data = data.assign(sharp=data["load"] + 5 * noise[0], vague=data["load"] + 60 * noise[1])
    section = {"experts": ["sharp", "vague"], "modes": 1, "penalty": [1e-6, 1e-2], "window": "30d"}
    found = run({"data": SMALL_JOB["data"], "periods": SMALL_JOB["periods"], "combination": section}, tmp_path, data)
    model = weakl.CombinationModel(["sharp", "vague"], modes=1, penalty=1e-6, window="30d").fit(data[8:904])
    np.testing.assert_allclose(found.forecasts["combination"][120:], model.predict(data[904:])[120:], rtol=1e-9)
    assert found.summary["combination"]["test"]["rmse"] < found.summary["mean"]["test"]["rmse"] / 3
    np.testing.assert_allclose(
        found.model.forecast(data[-4:].assign(load=None))["forecast"], found.forecasts["combination"][-4:]
    )


def test_the_general_estimators_terms_and_constraints_are_searched(tmp_path):
    data = small_data("1d")
    data["south"] = 0.5 * data["load"] + np.random.default_rng(0).normal(0, 30, len(data))
    terms = {"temperature": {"kind": "fourier", "modes": 3, "penalty": [1e-5, 1e-2]}}
    constraints = {
        "alike": {"kind": "transfer", "outputs": ["load", "south"], "weights": [2, 1], "penalty": [1e-3, "exact"]},
        "straight": {
            "kind": "differential",
            "output": "load",
            "operator": [[1.0, {"temperature": 2}]],
            "penalty": [1e-2, 10],
        },
    }
    general = {"outputs": {"load": terms, "south": terms}, "constraints": constraints, "loss_matrix": [[1, 0], [0, 2]]}
    found = run({"data": {"time": "time"}, "periods": SMALL_JOB["periods"], "general": general}, tmp_path, data)
    for _, config in found.scores().iterrows():
        model = weakl.GeneralModel(
            {
                name: weakl.Fourier("temperature", modes=3, penalty=config[f"{name}.temperature.penalty"])
                for name in ("load", "south")
            },
            constraints=[
                weakl.Transfer(("load", "south"), (2, 1), penalty=config["alike.penalty"]),
                weakl.Differential("load", [(1, {"temperature": 2})], penalty=config["straight.penalty"]),
            ],
            loss_matrix=np.diag([1, 2]),
        )
        errors = model.fit(data[2:181]).predict(data[181:226]) - data[["load", "south"]][181:226]
        assert config["score"] == pytest.approx((errors**2).to_numpy().mean(), rel=1e-8)
    assert found.summary["general"]["configs"] == 16
    np.testing.assert_allclose(found.model.predict(data[226:]).to_numpy().ravel(), found.forecasts["general"])


def general_job(outputs, **tables):
    general = {"outputs": outputs, "constraints": tables.pop("constraints", {})}
    return {"data": {"time": "time"}, "periods": SMALL_JOB["periods"], "general": general, **tables}


@pytest.mark.parametrize("kind", ["general", "hierarchy"])
def test_the_kind_of_a_by_column_is_guessed_once(tmp_path, kind):
    """It has 45 whole numbers in train, which make a category, and 55 later, which would not."""
    data = small_data("1d")
    data["humidity"] = np.where(data["time"] < "2021-07-01", data.index % 45, data.index % 55)
    data["loam"] = data["load"][::-1].to_numpy()

    def result(folder, **stated):
        terms = {"temperature": {"kind": "linear", "by": "humidity", "penalty": 1e-2, **stated}}
        job = general_job({"load": terms})
        if kind == "hierarchy":
            section = {"prefixes": {}, "lags": 1, "methods": ["weakl_bu"]}
            job = {"data": job["data"], "periods": job["periods"], "terms": terms, "hierarchy": section}
        return run(job, tmp_path / folder, data, engine="inline")

    guessed = result("guessed")
    pd.testing.assert_frame_equal(guessed.forecasts, result("stated", by_kind="category").forecasts)
    assert "category" in repr(guessed.model)


LINE = {"temperature": {"kind": "linear"}}
ALIKE = {"kind": "transfer", "outputs": ["north", "south"]}
GROUPED = {"temperature": {"kind": "linear", "group": "level"}}


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (general_job({"north": LINE}, constraints={"north.temperature": ALIKE}), "already stands for the term"),
        (general_job({"north": GROUPED}, constraints={"level": ALIKE}, groups={"level": {"penalty": 1}}), "groups."),
        (general_job({"a": {"b.c": {"kind": "linear"}}, "a.b": {"c": {"kind": "linear"}}}), "`a.b.c` already"),
        (HIERARCHY | {"terms": {"ridge": {"kind": "linear", "column": "lag_1"}}}, "terms.ridge: `ridge` already"),
        (SMALL_JOB | {"terms": GROUPED, "groups": {"level": {"penalty": 1}}}, "would follow this group"),
        (SMALL_JOB | {"data": SMALL_JOB["data"] | {"split_by": "forecast"}}, "have a column `forecast` too"),
    ],
)
def test_one_name_cannot_stand_for_two_things(tmp_path, job, message):
    with pytest.raises(weakl.InputError, match=message):
        run(job, tmp_path)
