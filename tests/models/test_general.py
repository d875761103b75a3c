import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import weakl
from tests.support import scaled, waves
from weakl import Differential, Fourier, GeneralModel, InputError, Linear, LinearConstraint, Transfer
from weakl.numerics.terms.design import Design

OUTPUTS = {"a": Fourier("x", modes=1), "b": Linear(("x", "u"), raw=True)}
seeds = given(st.integers(0, 10**6))


def problem(seed, rows=30):
    """A frame, Φ_t for each of its rows, and a random Λ and M."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 4)), columns=["x", "u", "a", "b"])
    curve = waves(scaled(frame["x"], frame["x"]) / 2, 1)
    phis = [block_diag([1, *curve[row]], [1, frame["x"][row], frame["u"][row]]) for row in range(rows)]
    return random, frame, phis, random.normal(size=(3, 2)), 0.2 * random.normal(size=(7, 6))


def proposition(frame, phis, loss, penalty):
    normal = sum(phi.T @ loss.T @ loss @ phi for phi in phis) + len(phis) * penalty.T @ penalty
    return np.linalg.solve(
        normal, sum(phi.T @ loss.T @ loss @ y for phi, y in zip(phis, frame[["a", "b"]].to_numpy(), strict=True))
    )


def fitted(frame, loss, penalty, *constraints):
    return (
        GeneralModel(OUTPUTS, loss_matrix=loss, penalty_matrix=penalty, constraints=constraints)
        .fit(frame)
        .coefficients_
    )


@settings(max_examples=25)
@seeds
def test_the_estimator_and_its_constraints_equal_their_formulas(seed):
    random, frame, phis, loss, penalty = problem(seed)
    np.testing.assert_allclose(fitted(frame, loss, penalty), proposition(frame, phis, loss, penalty), atol=1e-9)

    bound, basis = random.normal(size=(2, 6)), random.normal(size=(6, 3))
    soft = proposition(frame, phis, loss, np.vstack([np.sqrt(0.7) * bound, penalty]))
    np.testing.assert_allclose(fitted(frame, loss, penalty, LinearConstraint(bound, penalty=0.7)), soft, atol=1e-9)
    exact = basis @ proposition(frame, [phi @ basis for phi in phis], loss, penalty @ basis)
    np.testing.assert_allclose(fitted(frame, loss, penalty, LinearConstraint(basis=basis)), exact, atol=1e-9)
    np.testing.assert_allclose(bound @ fitted(frame, loss, penalty, LinearConstraint(bound)), 0, atol=1e-10)

    shares = np.vstack([2 * np.eye(3), -0.5 * np.eye(3)])
    away = np.eye(6) - shares @ np.linalg.inv(shares.T @ shares) @ shares.T
    transferred = proposition(frame, phis, loss, np.vstack([np.sqrt(3) * away, penalty]))
    np.testing.assert_allclose(
        fitted(frame, loss, penalty, Transfer(("a", "b"), (2, -0.5), penalty=3)), transferred, atol=1e-9
    )


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([1e-2, 1.0, 100.0, np.inf]))
def test_constrained_estimators_perform_better(seed, strength):
    random, frame, phis, _, penalty = problem(seed)
    basis = random.normal(size=(6, 2))
    truth = basis @ random.normal(size=2)
    frame[["a", "b"]] = np.array([phi @ truth for phi in phis]) + random.standard_t(2, size=(30, 2))

    def error(theta):
        return np.mean([np.sum((phi @ (truth - theta)) ** 2) for phi in phis]) + np.sum(
            (penalty @ (truth - theta)) ** 2
        )

    assert error(fitted(frame, None, penalty, LinearConstraint(basis=basis, penalty=strength))) < error(
        fitted(frame, None, penalty)
    )


def test_the_sobolev_penalty_of_a_multivariate_map_equals_the_complex_formula():
    _, frame, *_ = problem(0, rows=80)
    k = np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3)])
    phi = np.exp(0.5j * np.column_stack([scaled(frame[name], frame[name]) for name in "xu"]) @ k.T)
    penalties = 1e-3 * (1 + (k**2).sum(axis=1) ** 2) * k.any(axis=1)
    expected = phi @ np.linalg.solve(phi.conj().T @ phi + 80 * np.diag(penalties), phi.conj().T @ frame["a"].to_numpy())
    np.testing.assert_allclose(
        GeneralModel({"a": Fourier(("x", "u"), modes=2, penalty=1e-3)}).fit(frame).predict(frame)["a"],
        expected,
        atol=1e-10,
    )


@pytest.mark.parametrize("period", [None, {"x": 1.7}])
def test_the_differential_penalty_equals_quadrature(period):
    term = Fourier(("t", "x"), modes=2, period=period, bounds={"t": (0, 3), "x": (-1, 2)})
    design, step = Design.learn(weakl.numerics.terms.as_terms(term), {"t": np.zeros(1), "x": np.zeros(1)}), 1e-4
    constraint = Differential(
        "f", [(1.0, {"t": 1}), (-0.3, {"x": 2}), (2.0, {})], domain={"t": (0.5, 2.0), "x": (-0.5, 1.5)}
    )
    nodes, weights = np.polynomial.legendre.leggauss(30)
    t, x = (values.ravel() for values in np.meshgrid(1.25 + 0.75 * nodes, 0.5 + nodes))

    def at(dt=0, dx=0):
        return design.matrix({"t": t + dt, "x": x + dx})

    applied = (
        (at(dt=step) - at(dt=-step)) / (2 * step) - 0.3 * (at(dx=step) - 2 * at() + at(dx=-step)) / step**2 + 2 * at()
    )
    np.testing.assert_allclose(
        constraint.integrals(design),
        applied.T * (0.75 * np.outer(weights, weights).ravel()) @ applied,
        rtol=1e-5,
        atol=1e-4,
    )


def errors_without_and_with(term, constraint, inputs, truth, noise):
    """The fit without physics gets its best penalty, chosen with hindsight."""
    frame = inputs(np.random.default_rng(0), 40)
    frame["f"] = truth(frame) + np.random.default_rng(1).normal(0, noise, 40)
    fresh = inputs(np.random.default_rng(2), 500)
    models = [GeneralModel({"f": term(penalty)}) for penalty in np.geomspace(1e-8, 1, 9)] + [
        GeneralModel({"f": term(1e-9)}, constraints=[constraint])
    ]
    errors = [np.mean((model.fit(frame).predict(fresh)["f"] - truth(fresh)) ** 2) for model in models]
    return min(errors[:-1]), errors[-1]


def test_physics_improves_a_noisy_oscillator():
    without, physical = errors_without_and_with(
        lambda penalty: Fourier("t", modes=15, penalty=penalty, bounds={"t": (0, 10)}),
        Differential("f", [(1, {"t": 2}), (0.4, {"t": 1}), (4.04, {})]),
        lambda random, rows: pd.DataFrame({"t": random.uniform(0, 10, rows)}),
        lambda frame: np.exp(-0.2 * frame["t"]) * np.cos(2 * frame["t"]),
        0.3,
    )
    assert physical < without / 3


def test_physics_improves_a_fit_of_the_heat_equation():
    without, physical = errors_without_and_with(
        lambda penalty: Fourier(("t", "x"), modes=4, penalty=penalty, bounds={"t": (0, 1), "x": (0, np.pi)}),
        Differential("f", [(1, {"t": 1}), (-0.5, {"x": 2})], penalty=10),
        lambda random, rows: pd.DataFrame({"t": random.uniform(0, 1, rows), "x": random.uniform(0, np.pi, rows)}),
        lambda frame: np.exp(-0.5 * frame["t"]) * np.sin(frame["x"]) + np.exp(-2 * frame["t"]) * np.sin(2 * frame["x"]),
        0.1,
    )
    assert physical < without / 1.5


def test_saving_and_refusals(tmp_path):
    _, frame, _, loss, _ = problem(0)
    constraints = [
        Transfer(("a", "b")),
        Differential("a", [(1, {"x": 1})]),
        LinearConstraint(np.ones((1, 6)), penalty=2),
    ]
    model = GeneralModel(OUTPUTS, constraints=constraints, loss_matrix=loss).fit(frame)
    model.save(tmp_path)
    loaded = weakl.load_model(tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(frame), model.predict(frame))
    np.testing.assert_allclose(loaded.fit(frame).coefficients_, model.coefficients_)
    with pytest.raises(InputError, match="needs 6 entries"):
        fitted(frame, None, None, LinearConstraint(np.ones((1, 5))))
    with pytest.raises(InputError, match="one Fourier term"):
        fitted(frame, None, None, Differential("b", [(1, {"x": 1})]))
