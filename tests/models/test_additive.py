import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import weakl
from tests.support import ridge, scaled, small_data, sobolev, waves
from weakl import AdditiveModel, Categorical, Fourier, InputError, Linear, WeaklWarning

DATA = small_data().assign(weekday=lambda own: own["time"].dt.day_of_week, trust=lambda own: 1.0 + own.index % 3)
TERMS = (
    Fourier("temperature", modes=3, penalty=1e-3) + Categorical("weekday", penalty=1e-2) + Linear("time", penalty=1e-4)
)


def test_each_slot_equals_least_squares_on_its_own_rows():
    train = DATA[:800].drop(index=range(1, 200, 4))
    model = AdditiveModel(TERMS, weight="trust", exclude=[("2021-02-01", "2021-02-10")]).fit(train)
    found = model.predict(DATA)
    for hour, rows in DATA.groupby(DATA["time"].dt.hour):
        fitted = train[
            (train["time"].dt.hour == hour) & ~train["time"].between("2021-02-01", "2021-02-10", inclusive="left")
        ]

        def phi(own, fitted=fitted):
            curve = waves(scaled(own["temperature"], fitted["temperature"]).clip(-np.pi, np.pi) / 2, 3)
            return np.column_stack(
                [np.ones(len(own)), curve, np.eye(7)[own["weekday"]], scaled(own.index, fitted.index)]
            )

        theta = ridge(
            phi(fitted),
            fitted["load"].to_numpy(),
            [0, *1e-3 * sobolev(3), *[1e-2] * 7, 1e-4],
            fitted["trust"].to_numpy(),
        )
        np.testing.assert_allclose(found[rows.index], phi(rows) @ theta, rtol=1e-9)


def test_effects_add_up_and_rows_keep_their_order():
    model, shuffled = (
        AdditiveModel(TERMS).fit(DATA.drop(columns="load"), DATA["load"]),
        DATA.sample(frac=1, random_state=0),
    )
    assert list(model.effects(shuffled)) == ["intercept", "temperature", "weekday", "time"]
    pd.testing.assert_series_equal(
        model.effects(shuffled).sum(axis=1).sort_index(), model.predict(DATA), check_names=False, check_index_type=False
    )
    np.testing.assert_allclose(model.predict(DATA.set_index("time")), model.predict(DATA))


def test_missing_constant_and_infinite_inputs_are_named():
    holed = DATA.assign(temperature=DATA["temperature"].mask(DATA.index < 3), flat=2.0)
    with pytest.warns(WeaklWarning) as warned:
        model = AdditiveModel(TERMS + Linear("flat")).fit(holed)
    assert "3 of 1,092 rows have a missing value" in str(warned[0].message)
    assert "`flat` is constant" in str(warned[1].message)
    assert list(model.predict(holed).isna()[:4]) == [True, True, True, False]
    with pytest.raises(InputError, match="`temperature` is infinite in row 5"):
        model.fit(holed.assign(temperature=holed["temperature"].mask(holed.index == 5, np.inf)))


@pytest.mark.parametrize(
    ("shape", "order", "sign"), [("increasing", 1, 1), ("decreasing", 1, -1), ("convex", 2, 1), ("concave", 2, -1)]
)
def test_a_shape_holds_and_is_the_best_fit_that_has_it(shape, order, sign):
    x = np.random.default_rng(0).uniform(0, 1, 300)
    frame, grid = (
        pd.DataFrame({"x": x, "load": sign * (x**order + 0.15 * np.sin(15 * x))}),
        np.linspace(x.min(), x.max(), 201),
    )
    free, shaped = (
        AdditiveModel(Fourier("x", modes=5, penalty=1e-7, shape=own), split_by="none").fit(frame)
        for own in (None, shape)
    )
    bends = [sign * np.diff(model.predict(pd.DataFrame({"x": grid})), order) for model in (free, shaped)]
    assert bends[0].min() < -1e-5 and bends[1].min() > -1e-9
    # At the optimum, the gradient of the risk is a non-negative mixture of the active bounds.
    phi, theta = np.column_stack([np.ones(300), waves(scaled(x, x) / 2, 5)]), shaped.coefficients_["all"]
    gradient = phi.T @ (phi @ theta - frame["load"].to_numpy()) / 300 + 1e-7 * np.array([0, *sobolev(5)]) * theta
    bounds = sign * np.diff(np.column_stack([np.ones(201), waves(scaled(grid, x) / 2, 5)]), order, axis=0)
    assert optimize.nnls(bounds[bends[1] < 1e-7].T, gradient)[1] < 1e-4 * np.linalg.norm(gradient)


def test_parameters_follow_scikit_learn():
    model = AdditiveModel(TERMS, split_by="none")
    assert AdditiveModel(**model.get_params()).get_params() == model.set_params(target="load").get_params()
    with pytest.raises(InputError, match="not fitted yet"):
        model.predict(DATA)


def test_a_saved_model_comes_back_and_a_damaged_or_newer_one_is_refused(tmp_path):
    model = AdditiveModel(TERMS).fit(DATA)
    model.save(tmp_path)
    pd.testing.assert_series_equal(weakl.load_model(tmp_path).predict(DATA), model.predict(DATA))
    manifest, (arrays,) = (tmp_path / "model.json").read_text(), tmp_path.glob("*.npz")
    for content in (manifest.replace("0.001", "0.002"), manifest[:100]):
        (tmp_path / "model.json").write_text(content)
        with pytest.warns(weakl.WeaklWarning, match="is damaged.*rebuilt"):
            pd.testing.assert_series_equal(weakl.load_model(tmp_path).predict(DATA), model.predict(DATA))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("weakl.storage.commits.FORMAT", 99)
        model.save(tmp_path / "newer")
    with pytest.raises(InputError, match="newer release"):
        weakl.load_model(tmp_path / "newer")
    (tmp_path / "model.json").write_text(manifest)
    arrays.write_bytes(arrays.read_bytes()[:-1])
    with pytest.raises(InputError, match=f"{arrays.name} is damaged"):
        weakl.load_model(tmp_path)
