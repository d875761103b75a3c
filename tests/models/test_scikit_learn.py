"""scikit-learn drives the estimators."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import weakl
from weakl import AdditiveModel, CombinationModel, Drift, Fourier, GeneralModel, InputError, Linear, OnlineModel

pytestmark = pytest.mark.filterwarnings("ignore::weakl.WeaklWarning")

DATA = weakl.simulated_load(500, "1d").assign(good=lambda rows: rows["load"].round(-1), poor=1000.0)
X, Y = DATA.drop(columns="load"), DATA["load"]
CURVE = Fourier("temperature", modes=2)
MODELS = {
    "terms__temperature__penalty": AdditiveModel(CURVE + Linear("poor")),
    "additive__terms__temperature__penalty": OnlineModel(AdditiveModel(CURVE), Drift("level", penalty=1e3)),
    "penalty": CombinationModel(["good", "poor"], modes=0),
    "outputs__load__penalty": GeneralModel({"load": CURVE}),
}


@pytest.mark.parametrize("key", MODELS)
def test_cross_validation_and_a_nested_search_in_a_pipeline(key):
    model = MODELS[key]
    before = repr(model)
    folds = TimeSeriesSplit(2, test_size=60)
    by_hand = [
        r2_score(Y[test], clone(model).fit(DATA.iloc[train]).predict(X.iloc[test])) for train, test in folds.split(X)
    ]
    np.testing.assert_allclose(cross_val_score(model, X, Y, cv=folds), by_hand)

    scaler = make_column_transformer(
        (StandardScaler(), ["temperature"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = Pipeline([("scale", scaler), ("model", model)])
    search = GridSearchCV(pipeline, {f"model__{key}": [1e4, 1e-5]}, cv=folds, error_score="raise").fit(X, Y)
    assert search.best_index_ == 1
    assert len(search.predict(X)) == len(X)
    assert repr(model) == before


def test_a_hierarchy_is_searched_by_its_score():
    model = weakl.HierarchicalModel(weakl.Hierarchy.from_prefixes(["load", "good"], {}), lags=7)
    search = GridSearchCV(model, {"ridge": [1e12, 1.0]}, cv=TimeSeriesSplit(2), error_score="raise").fit(DATA)
    assert search.best_params_ == {"ridge": 1.0}


def test_nested_parameters_are_listed_and_can_be_passed_back():
    model = OnlineModel(AdditiveModel(CURVE)).set_params(additive__split_by="none", drifts__level__modes=1)
    assert model.get_params()["additive__split_by"] == "none"
    assert model.drifts == [Drift("level", modes=1)]
    assert repr(OnlineModel(**model.get_params())) == repr(model)
    with pytest.raises(InputError, match="Did you mean `temperature`"):
        model.set_params(additive__terms__temprature__modes=3)


def test_the_score_takes_weights_and_leaves_out_rows_without_an_actual():
    model = AdditiveModel(CURVE).fit(DATA)
    weights = 1.0 + np.arange(len(X)) % 3
    with pytest.warns(weakl.WeaklWarning, match="1 of 500 rows"):
        found = model.score(X, Y.mask(Y.index == 0), weights)
    assert found == pytest.approx(r2_score(Y[1:], model.predict(X)[1:], sample_weight=weights[1:]))


# These demand scikit-learn's own wording about odd matrices, or a frame whose columns have no names.
NOT_FOR_FRAMES = {
    "check_complex_data", "check_estimators_empty_data_messages", "check_estimator_sparse_tag",
    "check_estimator_sparse_array", "check_estimator_sparse_matrix", "check_regressor_data_not_an_array",
    "check_supervised_y_2d", "check_fit2d_1sample", "check_fit2d_predict1d",
}  # fmt: skip
ON_MATRICES = AdditiveModel(Linear("x0"), split_by="none")
CHECKS = [check for _, check in estimator_checks_generator(ON_MATRICES, legacy=True)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "check",
    [check for check in CHECKS if check.func.__name__ not in NOT_FOR_FRAMES],
    ids=lambda check: check.func.__name__,
)
def test_its_own_estimator_checks(check):
    needs_the_informative_column = check.func.__name__ == "check_regressors_train"
    check(AdditiveModel(Linear("x4"), split_by="none") if needs_the_informative_column else ON_MATRICES)


@pytest.mark.slow
def test_neither_it_nor_narwhals_is_imported_without_need():
    code = (
        "import sys, weakl; data = weakl.simulated_load(30, '1d');"
        "weakl.AdditiveModel(weakl.Linear('temperature')).fit(data).score(data);"
        "sys.exit(bool({'sklearn', 'narwhals', 'polars'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
