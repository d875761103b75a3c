"""What a search scores and what a run ships are the models that the estimators fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import weakl
from tests.support import ridge, run, scaled, small_data, small_job, sobolev, waves
from weakl import AdditiveModel, Drift, Fourier, Linear, OnlineModel

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = small_data()
PERIODS = small_job()["periods"]
CURVE = {"kind": "fourier", "modes": 3, "penalty": [1e-6, 1e-2, 100.0]}
LEVEL = {"window": "30d", "terms": {"level": {"modes": 0, "penalty": [1e-3, 1e3]}}}


def job(data=None, **tables):
    source = {"time": "time", "target": "load", **(data or {})}
    return {"data": source, "periods": PERIODS, "terms": {"temperature": CURVE}} | tables


def period(*names, data=DATA):
    return data[data["time"].between(PERIODS[names[0]][0], PERIODS[names[-1]][1], inclusive="left")]


def rmse(model, rows):
    return np.sqrt(((model.predict(rows) - rows["load"]) ** 2).mean())


def test_each_slot_is_refitted_with_its_own_terms_and_its_own_adaptation(tmp_path):
    """At noon the load is noise that once followed the temperature, and at six it has a break."""
    data, hours = DATA.copy(), DATA["time"].dt.hour
    later = data["time"] >= PERIODS["validation"][0]
    data.loc[(hours == 12) & later, "load"] = (
        data["load"][(hours == 12) & ~later].mean() + 30 * (-1) ** data["time"].dt.day_of_year
    )
    data.loc[(hours == 6) & (data["time"] >= "2021-07-10"), "load"] += 150
    found = run(job(search={"winner": "per_slot"}, online=LEVEL), tmp_path, data)
    terms, drifts = (found.summary[stage]["per_slot"] for stage in ("additive", "online"))
    chosen = {
        slot: (terms[slot]["best"]["temperature"]["penalty"], drifts[slot]["best"]["level"]["penalty"])
        for slot in terms
    }
    assert all(len(set(penalties)) > 1 for penalties in zip(*chosen.values(), strict=True))
    for slot, (penalty, drift) in chosen.items():
        rows = data[data["time"].dt.strftime("%H:%M") == slot]
        model = OnlineModel(
            AdditiveModel(Fourier("temperature", modes=3, penalty=penalty)),
            Drift("level", modes=0, penalty=drift),
            window="30d",
        )
        model.fit(period("train", "validation", data=rows))
        shipped = found.forecasts[found.forecasts["slot"] == slot]
        np.testing.assert_allclose(shipped["additive"], model.additive_.predict(period("test", data=rows)), rtol=1e-9)
        np.testing.assert_allclose(shipped["online"], model.predict(period("test", data=rows)), rtol=1e-9)


def test_the_search_fits_with_the_row_weights(tmp_path):
    data = DATA.assign(trust=np.random.default_rng(0).gamma(0.3, size=len(DATA)))
    for penalty, score in run(job({"weight": "trust"}), tmp_path, data).scores().to_numpy():
        model = AdditiveModel(Fourier("temperature", modes=3, penalty=penalty), weight="trust").fit(
            period("train", data=data)
        )
        assert score == pytest.approx(rmse(model, period("validation", data=data)) ** 2, rel=1e-8)


def test_the_intraday_search_scores_a_plain_ridge_on_the_last_days_errors(tmp_path):
    fixed = {"temperature": CURVE | {"penalty": 1e-2}}
    online = {"window": "30d", "terms": {"level": {"modes": 0, "penalty": "off"}}, "intraday": {"penalty": [3, 300]}}
    scores = run(job(terms=fixed, online=online), tmp_path, DATA).scores("intraday")
    rows = period("validation")
    errors = (
        rows["load"] - AdditiveModel(Fourier("temperature", modes=3, penalty=1e-2)).fit(period("train")).predict(rows)
    ).to_numpy()
    padded = np.concatenate([np.zeros(7), errors])
    table = np.column_stack([*(padded[3 - back : len(errors) + 3 - back] for back in range(4)), errors])
    for penalty, score in scores.to_numpy():
        left = list(errors[:4])
        for row in range(4, len(errors)):
            past = table[row % 4 : row : 4]
            coefficients = ridge(past[:, :-1], past[:, -1], np.full(4, penalty * (past**2).mean() / len(past)))
            left.append(errors[row] - table[row, :-1] @ coefficients)
        assert score == pytest.approx(np.mean(np.square(left)), rel=1e-8)


INTRADAY = LEVEL | {"intraday": {"penalty": [3, 300]}}
GAP = DATA.assign(temperature=DATA["temperature"].mask(DATA["time"].between("2021-08-15", "2021-08-22")))
CHANGES = {
    "horizon": (job({"horizon": "3d"}, online=INTRADAY), DATA),
    "adaptations": (job(online=INTRADAY | {"terms": {"level": {"modes": 0, "penalty": 1.0}}}), DATA),
    "base": (job(online=INTRADAY, terms={"temperature": CURVE | {"penalty": 1.0}}), DATA),
    "half-life": (job(online=INTRADAY, refit={"every": "off", "half_life": "30d"}), DATA),
    "logarithm": (job({"transform": "log"}, online=INTRADAY), DATA),
    "a train row": (job(online=INTRADAY), DATA.assign(load=DATA["load"].mask(DATA.index == 100, 2000))),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_no_stored_score_outlives_what_it_depends_on(change, tmp_path):
    changed, data = CHANGES[change]
    run(job(online=INTRADAY), tmp_path / "again", DATA)
    again, fresh = run(changed, tmp_path / "again", data, overwrite=True), run(changed, tmp_path / "fresh", data)
    for stage in ("additive", "online", "intraday"):
        assert again.summary[stage]["score"] == pytest.approx(fresh.summary[stage]["score"], rel=1e-12)


def test_a_gap_in_the_test_period_changes_no_score(tmp_path):
    with_gap, whole = (
        run(job({"horizon": "7d"}), tmp_path / name, data) for name, data in (("gap", GAP), ("whole", DATA))
    )
    pd.testing.assert_frame_equal(with_gap.scores(), whole.scores())


def test_the_validation_error_is_that_of_the_shaped_model(tmp_path):
    term = {"kind": "fourier", "modes": 3, "penalty": 1e-4, "shape": "increasing"}
    reported = run(job(terms={"temperature": term}), tmp_path, DATA).summary["additive"]["validation"]["rmse"]
    model = AdditiveModel(Fourier("temperature", modes=3, shape="increasing")).fit(period("train"))
    assert reported == pytest.approx(rmse(model, period("validation")), rel=1e-6)


def test_a_by_columns_kind_is_settled_on_the_train_rows(tmp_path):
    data = small_data("1d")
    data["damp"] = np.where(data["time"] < "2021-07-01", data.index % 45, data.index % 55)
    guessed, stated = (
        run(job(terms={"temperature": {**CURVE, "by": "damp", **kind}}), tmp_path / str(len(kind)), data)
        for kind in ({}, {"by_kind": "category"})
    )
    pd.testing.assert_frame_equal(guessed.forecasts, stated.forecasts)


@pytest.mark.parametrize("strategy", ["grid", "evidence"])
def test_a_raw_column_in_large_units_leaves_the_others_alone(strategy, tmp_path):
    errors = []
    for unit in (1, 1e9):
        terms = {
            "big": {"kind": "linear", "raw": True, "penalty": 1e-9},
            "day": {"kind": "categorical"},
            "temperature": CURVE,
        }
        data = DATA.assign(big=unit * DATA["load"].shift(4), day=DATA["time"].dt.day_of_week)
        summary = run(job(terms=terms, search={"strategy": strategy}), tmp_path / str(unit), data).summary["additive"]
        errors.append([summary["failed"], summary["test"]["rmse"]])
    assert errors[1] == pytest.approx(errors[0], rel=1e-3) and not errors[0][0]


def slow_criterion(rows, exponents, gamma, half_life=np.inf):
    """Minus twice the restricted log likelihood of the mixed model, per row, from each slot's covariance of y.

    Rows that fade with a `half_life` in days count as the fewer rows of equal weight that they are worth.
    """
    total = worth = 0
    for _, slot in rows.groupby(rows["time"].dt.hour):
        count, load = len(slot), slot["load"].to_numpy()
        matrix = np.column_stack(
            [waves(scaled(slot["temperature"], slot["temperature"]) / 2, 3), scaled(slot["day"], slot["day"])]
        )
        penalties = np.append(10 ** exponents[0] * sobolev(3), 10 ** exponents[1])
        weights = 0.5 ** (np.arange(count)[::-1] / half_life)
        weights /= weights.mean()
        precision = np.linalg.inv(np.diag(1 / weights) + matrix / (count * penalties) @ matrix.T)
        residuals = load - (precision @ load).sum() / precision.sum()
        complexity = np.log(precision.sum() / count) - np.linalg.slogdet(precision)[1] + np.log(weights).sum()
        effective = count**2 / (weights**2).sum()
        total += (effective - 1) * np.log(residuals @ precision @ residuals / count) + gamma * complexity
        worth += round(effective)
    return total / worth


def test_evidence_counts_faded_rows_by_their_weights(tmp_path):
    data = small_data("12h").assign(day=lambda rows: rows["time"].dt.day_of_week)
    terms = {"temperature": {"kind": "fourier", "modes": 3}, "day": {"kind": "linear"}}
    tuned = job(terms=terms, search={"strategy": "evidence"}, refit={"half_life": "30d", "robust": False})
    found, rows = run(tuned, tmp_path, data).summary["additive"], period("train", "validation", data=data)
    exponents = np.log10([term["penalty"] for term in found["best"].values()])
    assert found["score"] == pytest.approx(slow_criterion(rows, exponents, 1, half_life=30), abs=1e-7)


@pytest.mark.parametrize("gamma", [1, 2])
@pytest.mark.slow
def test_evidence_finds_the_direct_maximum_and_resumes(gamma, tmp_path):
    data = small_data("12h").assign(day=lambda rows: rows["time"].dt.day_of_week)
    terms = {"temperature": {"kind": "fourier", "modes": 3}, "day": {"kind": "linear"}}
    tuned = job(terms=terms, search={"strategy": "evidence", "gamma": gamma})
    found, rows = run(tuned, tmp_path, data).summary["additive"], period("train", "validation", data=data)
    exponents = np.log10([term["penalty"] for term in found["best"].values()])
    direct = optimize.minimize(
        lambda point: slow_criterion(rows, point, gamma), [-3, -3], method="Nelder-Mead", options={"xatol": 1e-2}
    )
    assert found["score"] == pytest.approx(slow_criterion(rows, exponents, gamma), abs=1e-7)
    assert found["score"] == pytest.approx(direct.fun, abs=1e-4)
    np.testing.assert_allclose(exponents, direct.x, atol=0.1)
    again = run(tuned, tmp_path, data, workers=1)
    assert not again.summary["additive"]["evaluated"] and again.summary["additive"]["best"] == found["best"]
    assert again.top()["temperature.penalty"][0] == found["best"]["temperature"]["penalty"]
    if gamma == 1:
        model = AdditiveModel(Fourier("temperature", modes=3) + Linear("day"), strategy="evidence").fit(rows)
        np.testing.assert_allclose(np.log10(list(model.penalties_.values())), exponents, atol=1e-4)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"search": {"strategy": "evidence", "winner": "per_slot"}}, "pools the slots"),
        ({"online": {"strategy": "evidence"}}, "terms of a load model only"),
        ({"blend": {"of": ["kalman"]}}, r"no \[kalman\]"),
        ({"kalman": {"columns": ["load"]}}, "not yet known"),
        ({"intervals": {"hard_days": ["load"]}}, "not yet known"),
        ({"limits": {"lower": 2, "upper": 1}}, "must lie below"),
        ({"data": {"time": "time", "target": "load", "ahead": "7d", "horizon": "1d"}}, "Remove `horizon`"),
        ({"data": {"time": "time", "target": "load", "delay": "2h"}}, "needs `issue_time`"),
    ],
)
def test_keys_that_cannot_go_together_are_refused(tables, message, tmp_path):
    with pytest.raises(weakl.InputError, match=message):
        run(job() | tables, tmp_path, DATA)
