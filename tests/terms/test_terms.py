import json

import numpy as np
import pandas as pd
import pytest

from tests.support import scaled, waves
from weakl import AdditiveModel, Categorical, Fourier, InputError, Linear, WeaklWarning
from weakl.numerics.terms import term_from_dict

RANDOM = np.random.default_rng(0)
ROWS = {
    "x": RANDOM.uniform(3, 9, 200),
    "u": RANDOM.uniform(0, 1, 200),
    "day": RANDOM.integers(0, 3, 200) * 1.0,
    "site": RANDOM.choice(["a", "b"], 200),
}
TERMS = [
    Linear("x"),
    Linear(("x", "u"), raw=True, by="site"),
    Categorical(("day", "site"), penalty=np.inf),
    Categorical("day", by="u"),
    Fourier("x", modes=3, by="day", extrapolate="linear", shape="convex"),
    Fourier(("x", "u"), modes=2, period={"u": 1.0}, bounds={"x": (0, 10)}),
]


def matrix(term, rows=ROWS):
    return term.matrix(rows, term.learn(ROWS))


def test_the_real_basis_equals_the_papers_complex_formula():
    frame = pd.DataFrame(
        {"x": ROWS["x"], "u": ROWS["u"], "load": np.sin(ROWS["x"]) + ROWS["u"] ** 2 + RANDOM.normal(size=200)}
    )
    settings = {"x": (4, 1e-3, 2), "u": (3, 1e-2, 1)}
    columns, penalties = [np.ones(200)], [0.0]
    for name, (modes, penalty, smoothness) in settings.items():
        for k in (k for k in range(-modes, modes + 1) if k):
            columns.append(np.exp(1j * k * scaled(frame[name], frame[name]) / 2))
            penalties.append(penalty * (1 + abs(k) ** (2 * smoothness)))
    phi = np.column_stack(columns)
    expected = phi @ np.linalg.solve(
        phi.conj().T @ phi + 200 * np.diag(penalties), phi.conj().T @ frame["load"].to_numpy()
    )
    terms = [
        Fourier(name, modes=modes, penalty=penalty, smoothness=s) for name, (modes, penalty, s) in settings.items()
    ]
    np.testing.assert_allclose(AdditiveModel(terms, split_by="none").fit(frame).predict(frame), expected, atol=1e-10)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_a_term_round_trips_through_json(term):
    stored = json.loads(json.dumps({"term": term.to_dict(), "state": term.learn(ROWS)}, allow_nan=False))
    assert term_from_dict(stored["term"]) == term
    np.testing.assert_array_equal(term.matrix(ROWS, stored["state"]), matrix(term))
    assert len(term.penalties(stored["state"])) == matrix(term).shape[1]


@pytest.mark.parametrize("settings", [{"column": "x"}, {"column": "x", "by": "day"}, {"column": ("x", "u")}])
def test_fewer_modes_are_a_prefix_of_more(settings):
    few, many = matrix(Fourier(modes=2, **settings)), matrix(Fourier(modes=4, **settings))
    np.testing.assert_allclose(few, many[:, : few.shape[1]], atol=1e-14)


def test_outside_its_range_a_curve_is_held_or_goes_straight_on():
    top = ROWS["x"].max()
    beyond = {"x": top + np.array([-1e-6, 0, 1, 2, 50])}
    held, straight = (matrix(Fourier("x", extrapolate=way), beyond) for way in ("clamp", "linear"))
    np.testing.assert_allclose(held[2:], np.tile(held[1], (3, 1)), atol=1e-12)
    slope = (straight[1] - straight[0]) / 1e-6
    np.testing.assert_allclose(straight[2:], straight[1] + np.outer([1, 2, 50], slope), rtol=1e-4, atol=1e-2)


def test_a_cyclic_term_closes_on_itself():
    term = Fourier("u", modes=5, period=1.0)
    np.testing.assert_allclose(matrix(term), waves(2 * np.pi * ROWS["u"], 5), atol=1e-12)
    np.testing.assert_allclose(matrix(term, {"u": ROWS["u"] - 3}), matrix(term), atol=1e-12)


def test_two_columns_span_the_products_of_their_fourier_terms():
    both = np.column_stack([np.ones(200), matrix(Fourier(("x", "u"), modes=2))])
    products = (matrix(Fourier("x", modes=2))[:, :, None] * matrix(Fourier("u", modes=2))[:, None]).reshape(200, -1)
    np.testing.assert_allclose(both @ np.linalg.lstsq(both, products)[0], products, atol=1e-8)


def test_by_multiplies_by_indicators_or_by_the_scaled_number():
    z = scaled(ROWS["x"], ROWS["x"])
    np.testing.assert_allclose(
        matrix(Linear("x", by="site")), np.column_stack([z * (ROWS["site"] == site) for site in "ab"]), atol=1e-12
    )
    np.testing.assert_allclose(matrix(Linear("x", by="u"))[:, 0], z * scaled(ROWS["u"], ROWS["u"]), atol=1e-12)
    assert matrix(Linear("x", by="day")).shape[1] == 3
    assert matrix(Linear("x", by="day", by_kind="numeric")).shape[1] == 1


def test_crossed_categories_have_one_level_per_pair():
    crossed = matrix(Categorical(("day", "site")))
    assert crossed.shape[1] == 6
    assert (crossed.sum(axis=1) == 1).all()


def test_an_unseen_level_has_no_effect_and_is_named():
    frame = pd.DataFrame({"site": ROWS["site"], "load": (ROWS["site"] == "a") * 10.0})
    model = AdditiveModel(Categorical("site"), split_by="none").fit(frame)
    with pytest.warns(WeaklWarning, match="unseen level z"):
        assert model.effects(pd.DataFrame({"site": ["z"]}))["site"].item() == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Fourier("x", penalty=0), "positive"),
        (lambda: Fourier("x", penalty=np.nan), "positive"),
        (lambda: Fourier("x", modes=2.5), "whole number"),
        (lambda: Fourier(("x", "u"), modes=500), "fewer `modes`"),
        (lambda: Fourier("x", period={"y": 1}), "not a `column`"),
        (lambda: Categorical("x", shape="convex"), "cannot have a `shape`"),
        (lambda: Linear("x") + Fourier("x"), "two terms are named `x`"),
    ],
)
def test_bad_terms_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
