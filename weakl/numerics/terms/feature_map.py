"""Build the columns of many terms at once. `Term.matrix` says what they are; this gives the same, quickly.

Each column of Φ is one row of a pool, or the product of two. The pool holds the intercept, the scaled numbers, the
indicators, the waves, and the basis of any other kind of term. Each of those parts is a few array operations.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from weakl.data.columns import Columns, as_names, take
from weakl.numerics.terms import scales
from weakl.numerics.terms.categorical import Categorical
from weakl.numerics.terms.fourier import Fourier
from weakl.numerics.terms.linear import Linear
from weakl.numerics.terms.term import WAITING, State, Term
from weakl.numerics.terms.waves import Waves

POOL_ENTRIES = 2**17
"""Rows are built in pieces that stay in the cache."""


class FeatureMap:
    """Φ for some terms and what they learnt."""

    def __init__(self, terms: Sequence[Term], states: Sequence[State]) -> None:
        pairs = list(zip(terms, states, strict=True))
        curves = [(term, state) for term, state in pairs if type(term) is Fourier and state != WAITING]
        self._waves = Waves(curves) if curves else None
        self._size = 1 + (self._waves.size if self._waves else 0)
        self._numbers: list[tuple[int, str, scales.Scaling]] = []
        self._indicators: dict[Any, tuple[range, tuple[str, ...], list[list[Any]]]] = {}
        self._others: list[tuple[range, Term, State]] = []
        left = [0]
        right = [0]
        next_wave = 1
        self._zeros: list[int] = []
        for term, state in pairs:
            basis: Sequence[int]
            if state == WAITING:
                self._zeros += self._reserve(1)
                left.append(self._zeros[-1])
                right.append(0)
                continue
            if type(term) is Fourier:
                basis = range(next_wave, next_wave + term.basis_width(state))
                next_wave += len(basis)
            else:
                basis = self._add_basis(term, state)
            factors = self._add_factors(term, state)
            left += basis if len(factors) == 1 else [row for row in basis for _ in factors]
            right += list(factors) * len(basis)
        self._left = np.array(left)
        self._products = np.flatnonzero(right)
        self._right = np.array(right)[self._products]
        self._number_rows = [row for row, _, _ in self._numbers]
        self._scalings = np.array([scaling for _, _, scaling in self._numbers]).reshape(-1, 3).T[:, :, None]
        self._inputs = list(dict.fromkeys(name for term in terms for name in term.inputs))

    def matrix(self, columns: Columns, order: Literal["C", "F"] = "C") -> np.ndarray:
        count = len(columns[self._inputs[0]])
        matrix = np.empty((count, len(self._left)), order=order)
        piece = max(64, POOL_ENTRIES // self._size)
        inputs = {name: columns[name] for name in self._inputs}
        for start in range(0, count, piece):
            rows = slice(start, start + piece)
            pool = self._pool(take(inputs, rows) if count > piece else inputs)
            if order == "F":
                self._fill_by_column(matrix[rows], pool)
                continue
            block = pool[self._left]
            block[self._products] *= pool[self._right]
            matrix[rows] = block.T
        return matrix

    def _fill_by_column(self, matrix: np.ndarray, pool: np.ndarray) -> None:
        """For few columns of many rows, one pass for each column beats gathering them."""
        factors = dict(zip(self._products.tolist(), self._right.tolist(), strict=True))
        for column, left in enumerate(self._left.tolist()):
            np.multiply(pool[left], pool[factors.get(column, 0)], out=matrix[:, column])

    def _pool(self, columns: Columns) -> np.ndarray:
        pool = np.empty((self._size, len(columns[self._inputs[0]])))
        pool[0] = 1
        pool[self._zeros] = 0
        if self._waves:
            self._waves.fill(pool[1 : 1 + self._waves.size], columns)
        if self._numbers:
            values = scales.stacked(columns, [name for _, name, _ in self._numbers])
            pool[self._number_rows] = scales.rescaled(values, *self._scalings)
        for rows, names, levels in self._indicators.values():
            pool[rows.start : rows.stop] = scales.matches(columns, names, levels)
        for rows, term, state in self._others:
            pool[rows.start : rows.stop] = term._basis(columns, state).T
        return pool

    def _add_basis(self, term: Term, state: State) -> Sequence[int]:
        if type(term) is Linear:
            return [self._add_number(name, None if term.raw else state["ranges"][name]) for name in term.own_inputs]
        if type(term) is Categorical:
            return self._add_indicators(term.own_inputs, state["levels"])
        rows = self._reserve(term.basis_width(state))
        self._others.append((rows, term, state))
        return rows

    def _add_factors(self, term: Term, state: State) -> Sequence[int]:
        by = as_names(term.by)
        if "by_levels" in state:
            return self._add_indicators(by, state["by_levels"])
        return [self._add_number(by[0], state["ranges"][by[0]])] if by else [0]

    def _add_number(self, name: str, bounds: Sequence[float] | None) -> int:
        (row,) = self._reserve(1)
        self._numbers.append((row, name, scales.RAW if bounds is None else scales.scaling(bounds)))
        return row

    def _add_indicators(self, names: tuple[str, ...], levels: list[list[Any]]) -> range:
        """Terms that are crossed with one category share its indicators."""
        key = (names, *map(tuple, levels))
        if key not in self._indicators:
            self._indicators[key] = (self._reserve(len(levels)), names, levels)
        return self._indicators[key][0]

    def _reserve(self, count: int) -> range:
        self._size += count
        return range(self._size - count, self._size)
