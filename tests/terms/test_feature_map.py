"""The quick Φ of many terms equals their own columns, side by side."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest

from weakl import Categorical, Fourier, InputError, Linear
from weakl.numerics.terms import Term, as_terms, feature_map
from weakl.numerics.terms.design import Design


@dataclass(frozen=True)
class Square(Term):
    kind = "square"

    def _learn(self, columns):
        return {}

    def _basis(self, columns, state):
        return columns[self.column][:, None] ** [2, 3]

    def _unit_penalties(self, state):
        return np.ones(2)


def random_columns(random, rows, spread):
    columns = {name: random.normal(0, spread, rows) for name in "xyz"}
    columns |= {"flat": np.full(rows, 2.0 * spread), "narrow": spread + 1e-8 * random.random(rows)}
    return columns | {"day": random.integers(0, 2 + spread, rows) * 1.0, "site": random.choice(list("ab7"), rows)}


def random_term(random, name):
    def one_of(*options):
        return options[random.integers(len(options))]

    numbers = tuple(random.choice(["x", "y", "z", "flat", "narrow"], one_of(1, 1, 2, 3), replace=False))
    shared = {"name": name, "by": one_of(None, None, "day", "site", "z", ("site", "day"))}
    curve = Fourier(
        numbers,
        modes=one_of(1, 2, 7 if len(numbers) == 1 else 1),
        period=one_of(None, 1.7, {numbers[-1]: 0.3}),
        extrapolate=one_of("clamp", "linear"),
        penalty=one_of(1.0, math.inf),
        **shared,
    )
    category = Categorical(one_of("day", "site", ("day", "site")), **shared)
    return one_of(curve, curve, Linear(numbers, raw=one_of(True, False), **shared), category, Square("x", **shared))


@pytest.mark.parametrize("seed", range(40))
def test_it_equals_each_terms_own_columns(seed, monkeypatch):
    monkeypatch.setattr(feature_map, "POOL_ENTRIES", 1)
    random = np.random.default_rng(seed)
    terms = as_terms([random_term(random, str(number)) for number in range(1 + seed % 7)])
    fitted = random_columns(random, 50, spread=1)
    design = Design.learn(terms, fitted, any_width=True)
    assert design.states == tuple(term.learn(fitted) for term in terms)
    assert design.width == len(design.penalties())
    for rows in (0, 1, 150):
        columns = random_columns(random, rows, spread=2)
        parts = [term.matrix(columns, state) for term, state in zip(terms, design.states, strict=True)]
        np.testing.assert_allclose(design.matrix(columns), np.column_stack([np.ones(rows), *parts]), atol=1e-11)


def test_text_where_a_number_was_is_named_and_a_used_design_stays_small():
    design = Design.learn(Linear("x") + Fourier("y"), {"x": np.arange(3.0), "y": np.arange(3.0)})
    with pytest.raises(InputError, match='`x` holds text such as "n/a"'):
        design.matrix({"x": np.array(["n/a"]), "y": np.ones(1)})
    assert b"FeatureMap" not in pickle.dumps(design)
