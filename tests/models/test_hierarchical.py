import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import weakl
from tests.support import scaled, sobolev, waves
from weakl import Fourier, HierarchicalModel, Hierarchy, InputError, RunError, WeaklWarning
from weakl.numerics.linalg import coupled
from weakl.numerics.models.hierarchy.node_models import METHODS
from weakl.numerics.models.hierarchy.reconciliation import shrinkage

SERIES = ["Aa", "Ab", "Ba", "Bb", "Bc"]
TREE = Hierarchy.from_prefixes(SERIES, {"state": 1})
S = np.vstack([np.ones(5), [1, 1, 0, 0, 0], [0, 0, 1, 1, 1], np.eye(5)])


def wide(seed=0, rows=40):
    values = 5 + np.random.default_rng(seed).normal(size=(rows, 5)).cumsum(axis=0)
    return pd.DataFrame(values, columns=SERIES).assign(time=pd.date_range("2000-01-01", periods=rows, freq="MS"))


def literal(frame, method, weights, transfer, shares):
    """The paper's formulas, dense. Each node has an intercept, two lags under a ridge, and a curve in its first lag."""
    y = frame[SERIES].to_numpy() @ S.T
    n, nodes = len(y) - 2, range(3, 8) if method in ("bottom_up", "weakl_bu", "weakl_t") else range(8)
    own = [
        np.column_stack([np.ones(n), y[1:-1, i], y[:-2, i], waves(scaled(y[1:-1, i], y[1:-1, i]) / 2, 1)])
        for i in nodes
    ]
    phis, y = [block_diag(*(matrix[row] for matrix in own)) for row in range(n)], y[2:]
    normal, weight = (
        n * np.diag(np.tile([0, 0.01, 0.01, *0.1 * sobolev(1)], len(nodes))),
        np.diag(np.repeat(weights, [1, 2, 5])),
    )
    out = S if len(nodes) == 5 else np.eye(8)
    loss = {"bottom_up": np.eye(8)[3:], "weakl_bu": weight, "weakl_t": weight}.get(method, np.eye(8))
    normal += sum(phi.T @ out.T @ loss.T @ loss @ out @ phi for phi in phis)
    if method == "weakl_g":
        gap = weight @ (S @ np.eye(8)[3:] - np.eye(8))
        normal += sum(phi.T @ gap.T @ gap @ phi for phi in phis)
    if method == "weakl_t":
        alike, chosen = np.kron(np.array(list(shares.values()))[:, None], np.eye(5)), np.eye(25)[:15]
        normal += transfer * chosen.T @ (np.eye(15) - alike @ np.linalg.inv(alike.T @ alike) @ alike.T) @ chosen
    theta = np.linalg.solve(normal, sum(phi.T @ out.T @ loss.T @ loss @ row for phi, row in zip(phis, y, strict=True)))
    forecasts = np.array([out @ phi @ theta for phi in phis])
    if method not in ("ols", "mint"):
        return forecasts
    errors, others = y - forecasts, ~np.eye(8, dtype=bool)
    standard, covariance = (errors - errors.mean(axis=0)) / errors.std(axis=0, ddof=1), errors.T @ errors
    squares = np.corrcoef(errors.T) ** 2
    share = np.clip(
        (((standard**2).T @ standard**2 / (n - 1) - squares) / n)[others].sum() / squares[others].sum(), 0, 1
    )
    inverse = (
        np.eye(8) if method == "ols" else np.linalg.inv(share * np.diag(np.diag(covariance)) + (1 - share) * covariance)
    )
    return forecasts @ (S @ np.linalg.solve(S.T @ inverse @ S, S.T @ inverse)).T


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_each_method_equals_its_formula(method, seed):
    frame, weights, shares = (
        wide(seed),
        np.random.default_rng(seed).uniform(0.1, 3, 3),
        {"Aa": 1.0, "Ab": 2.0, "Ba": -0.5},
    )
    transfer = {"transfer": 20.0, "transfer_weights": shares} if method == "weakl_t" else {}
    curve = Fourier("lag_1", modes=1, penalty=0.1)
    model = HierarchicalModel(
        TREE, method, lags=2, terms=curve, intercept=True, ridge=0.01, weights=weights, **transfer
    )
    np.testing.assert_allclose(
        model.fit(frame).predict(frame)[2:], literal(frame, method, weights, 20.0, shares), atol=1e-7
    )


def test_labels_prefixes_and_a_matrix_agree_on_wide_and_long_data_in_any_order():
    frame = wide()
    long = (
        frame.melt("time", var_name="name", value_name="trips")
        .assign(state=lambda own: own["name"].str[0])
        .sample(frac=1, random_state=0)
    )
    matrix = pd.DataFrame(S, ["total", "A", "B", *SERIES], SERIES).iloc[::-1, ::-1]
    expected = HierarchicalModel(TREE, lags=2, weights=[2, 1, 0.5]).fit(frame).predict(frame)
    for tree in (Hierarchy.from_labels(long, ["state"], "name"), Hierarchy.from_matrix(matrix)):
        model = HierarchicalModel(tree, lags=2, weights=[2, 1, 0.5], series="name", target="trips")
        pd.testing.assert_frame_equal(model.fit(long).predict(long), expected)
    shuffled = frame.iloc[::-1, ::-1]
    pd.testing.assert_frame_equal(
        HierarchicalModel(TREE, lags=2, weights=[2, 1, 0.5]).fit(shuffled).predict(shuffled), expected
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_or_zero_series_is_named_and_forecast_and_the_model_saves(tmp_path, method):
    frame = wide().assign(Aa=0.0, Bc=3.0)
    with pytest.warns(WeaklWarning, match="Aa, Bc are constant or all zero"):
        HierarchicalModel(TREE, method, lags=3).fit(frame[:35]).save(tmp_path)
    found = weakl.load_model(tmp_path).predict(frame[35:])
    assert np.isfinite(found.to_numpy()).all()
    np.testing.assert_allclose(found[["Aa", "Bc"]], np.tile([0, 3], (5, 1)), atol=0.7)


def test_gaps_and_missing_series_are_named():
    with pytest.warns(WeaklWarning, match="have gaps, which leave 35 complete rows"):
        HierarchicalModel(TREE, lags=2).fit(wide().drop(index=20))
    with pytest.raises(InputError, match="the series Ab have no value"):
        HierarchicalModel(TREE, lags=2).fit(wide().assign(Ab=np.nan))
    with pytest.raises(InputError, match="no column `Bb`"):
        HierarchicalModel(TREE, lags=2).fit(wide().drop(columns="Bb"))


def test_a_solve_that_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr(coupled, "MOST_STEPS", 2)
    with pytest.raises(RunError, match="did not converge"):
        HierarchicalModel(TREE, lags=3, weights=[10, 1, 0.1]).fit(wide())


@pytest.fixture(scope="module")
def tourism(real_data):
    return weakl.read_table(real_data / "TourismData_v3.csv", time=["Year", "Month"])[:216]


def tourism_errors(tourism, method, rows=slice(172, None), **own):
    tree = Hierarchy.from_prefixes(tourism.columns[1:], {"states": 1, "zones": 2, "regions": 3})
    forecasts = HierarchicalModel(tree, method, lags=24, **own).fit(tourism[:172]).predict(tourism[rows])
    return tree, forecasts - (tree.summation @ tourism[list(tree.bottom)][rows].to_numpy().T).T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "own", "expected"),
    [
        ("bottom_up", {}, [5.2461, 2.0363, 1.3675, 1.1943, 1.1734]),
        ("independent", {}, [3.5674, 1.7744, 1.4240, 1.2325, 1.1734]),
        ("ols", {}, [3.4868, 1.7489, 1.3477, 1.1803, 1.1699]),
        ("weakl_bu", {"weights": [0.4, 0.6, 0.9, 1, 10]}, [4.4523, 1.9124, 1.3395, 1.1874, 1.1742]),
        ("weakl_g", {"weights": [1, 1, 1, 1, 0]}, [3.5452, 1.7534, 1.3677, 1.1884, 1.1469]),
        ("weakl_t", {"weights": [0.3, 0.1, 0.1, 0.03, 1], "transfer": 1e6}, [3.0623, 1.6595, 1.2711, 1.1521, 1.1260]),
    ],
)
def test_the_tourism_table(tourism, method, own, expected):
    tree, errors = tourism_errors(tourism, method, **own)
    np.testing.assert_allclose(
        (errors**2).mean().groupby(np.array(tree.node_levels), sort=False).sum() / 1e6, expected, rtol=5e-4
    )


@pytest.mark.slow
def test_mint_on_tourism_has_the_authors_shrinkage_and_nearly_their_error(tourism):
    """The authors recorded 8.9182; the formula, checked densely above, gives 0.3 % more at the same shrinkage."""
    assert shrinkage(tourism_errors(tourism, "independent", slice(24, 172))[1].to_numpy().T) == pytest.approx(
        0.716, abs=5e-4
    )
    assert (tourism_errors(tourism, "mint")[1] ** 2).mean().sum() / 1e6 == pytest.approx(8.9182, rel=3.5e-3)
