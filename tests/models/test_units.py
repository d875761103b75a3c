"""Watts or gigawatts: the fit is the same."""

import numpy as np
import pandas as pd
import pytest

import weakl
from tests.models.test_hierarchical import SERIES, TREE, wide
from weakl import Categorical, Fourier, GeneralModel, Linear, LinearConstraint, Transfer
from weakl.numerics.models.hierarchy.node_models import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")
units = pytest.mark.parametrize("unit", [1e-9, 1e9])

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(RANDOM.normal(3, 1, (60, 4)), columns=["x", "u", "a", "b"]).assign(day=np.arange(60) % 3)


@units
@pytest.mark.parametrize("method", METHODS)
def test_a_hierarchy(method, unit):
    frame = wide()
    model = weakl.HierarchicalModel(TREE, method, lags=2, intercept=True, terms=Fourier("lag_1", modes=1, penalty=0.1))
    expected = model.fit(frame).predict(frame)[2:]
    frame[SERIES] *= unit
    np.testing.assert_allclose(model.fit(frame).predict(frame)[2:] / unit, expected, rtol=1e-7, atol=1e-7)


@units
@pytest.mark.parametrize("form", ["free", "matrix", "basis"])
def test_a_raw_input_of_the_general_model(form, unit):
    """The constraint ties the slope of x to that of u and to the intercept."""
    basis = np.delete(np.eye(6), 1, axis=1)
    basis[1, :2] = [1, 2]

    def forecast(unit):
        scales = np.array([1, unit, 1, 1, 1, 1])
        constraints = {
            "free": [],
            "matrix": [LinearConstraint(np.array([[-1, 1, -2, 0, 0, 0]]) * scales * 1e-20)],
            "basis": [LinearConstraint(basis=basis / scales[:, None])],
        }[form]
        terms = Linear("x", raw=True, penalty=1e-3 * unit**2) + Linear("u", raw=True) + Categorical("day")
        frame = ROWS.assign(x=ROWS["x"] * unit)
        return GeneralModel({"a": terms}, constraints=constraints).fit(frame).predict(frame)

    np.testing.assert_allclose(forecast(unit), forecast(1.0), rtol=1e-6)


@units
def test_outputs_of_unlike_size_under_an_exact_transfer(unit):
    def forecast(unit):
        outputs = {"a": Fourier("x", modes=2, penalty=1e-3), "b": Fourier("x", modes=2, penalty=1e-3 / unit**2)}
        transfer = Transfer(("a", "b"), (1, 2 * unit))
        model = GeneralModel(outputs, constraints=[transfer, transfer], loss_matrix=np.diag([1, 1 / unit]))
        return model.fit(ROWS.assign(b=ROWS["b"] * unit)).predict(ROWS) / [1, unit]

    np.testing.assert_allclose(forecast(unit), forecast(1.0), rtol=1e-8)


@units
@pytest.mark.parametrize("shape", ["increasing", "concave"])
def test_a_shape(shape, unit):
    model = weakl.AdditiveModel(Fourier("x", modes=4, shape=shape), target="a", split_by="none")
    expected = model.fit(ROWS).predict(ROWS)
    frame = ROWS.assign(a=ROWS["a"] * unit, x=ROWS["x"] / unit)
    np.testing.assert_allclose(model.fit(frame).predict(frame) / unit, expected, rtol=1e-5)


def test_a_model_that_is_singular_in_any_units_is_still_refused():
    model = GeneralModel({"a": Linear(("x", "twice"), raw=True)}, penalty_matrix=np.zeros((1, 3)))
    with pytest.raises(weakl.InputError, match="singular"):
        model.fit(ROWS.assign(twice=2e6 * ROWS["x"]))
