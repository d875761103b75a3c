"""A slot's matrix Φ, built once, and the sums over its rows from which every fit is solved."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from weakl.data.columns import Columns, take
from weakl.data.slot_rows import SlotRows
from weakl.numerics.bursts import comes_in_bursts
from weakl.numerics.linalg.gram import chunks, weighted_gram
from weakl.numerics.linalg.solve import normal_factor, solve_one
from weakl.numerics.terms import Terms
from weakl.numerics.terms.design import Design

MOST_KEPT_BYTES = 2**26
HUBER_LIMIT = 2.0
"""In robust standard deviations. A larger residual pulls on the fit no harder than one of this size."""
MAD_TO_DEVIATION = 1.4826
MOST_HUBER_ROUNDS = 10
PRELIM_PENALTY = 1e-4
LARGEST_COLUMN = 16.0
MOST_LEVERAGE = 0.95

GramOf = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""XᵀWX from X and the weights, on some device."""


@dataclass(frozen=True)
class Basis:
    """Φ on all rows of `columns`. Without `matrix`, as when it is too large, rows are built as they are needed."""

    design: Design
    columns: Columns
    matrix: np.ndarray | None = None

    @staticmethod
    def learn(terms: Terms, columns: Columns, fitted: np.ndarray, days: float | None = None) -> Basis:
        """Ranges and levels come from the `fitted` rows alone, which span so many `days`."""
        return Basis(Design.learn(terms, take(columns, fitted), days=days), columns).kept()

    def kept(self) -> Basis:
        if 8 * len(self) * self.design.width > MOST_KEPT_BYTES:
            return self
        return dataclasses.replace(self, matrix=self.design.matrix(self.columns))

    def __len__(self) -> int:
        return len(self.columns[self.design.terms[0].inputs[0]])

    @property
    def nbytes(self) -> int:
        return 2**16 if self.matrix is None else self.matrix.nbytes

    def pieces(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        for chunk in chunks(len(rows), self.design.width):
            chosen = rows[chunk]
            if self.matrix is None:
                yield chunk, self.design.matrix(take(self.columns, chosen))
            elif (np.diff(chosen) == 1).all():
                yield chunk, self.matrix[chosen[0] : chosen[-1] + 1]
            else:
                yield chunk, self.matrix[chosen]

    def times(self, rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        empty = np.empty((0, *coefficients.shape[1:]))
        return np.concatenate([empty, *(piece @ coefficients for _, piece in self.pieces(rows))])

    def augmented(self, rows: np.ndarray, target: np.ndarray) -> np.ndarray:
        """[Φ y]."""
        return np.column_stack([np.concatenate([piece for _, piece in self.pieces(rows)]), target])

    def gram(self, rows: np.ndarray, target: np.ndarray, weights: np.ndarray, gram_of: GramOf) -> np.ndarray:
        """[Φ y]ᵀW[Φ y]. Memory does not grow with the rows."""
        gram = np.zeros((self.design.width + 1,) * 2)
        for chunk, piece in self.pieces(rows):
            # Weighted as it is copied, which saves a pass over the rows.
            roots, weighted = np.sqrt(weights[chunk]), np.empty((len(piece), len(gram)))
            np.multiply(piece, roots[:, None], out=weighted[:, :-1])
            weighted[:, -1] = roots * target[chunk]
            gram += gram_of(weighted, np.ones(len(piece)))
        return gram


@dataclass(frozen=True)
class NormalSums:
    """The Gram matrix of a slot's rows under `weights`, which are zero on the rows left out.

    The target is centred: the intercept is free, so that changes no forecast and saves digits.
    """

    basis: Basis
    rows: SlotRows
    weights: np.ndarray
    centre: float
    gram: np.ndarray
    gram_of: GramOf
    huber_limit: float = np.inf

    @staticmethod
    def of(
        basis: Basis,
        rows: SlotRows,
        fitted: np.ndarray,
        shares: np.ndarray | float = 1.0,
        gram_of: GramOf = weighted_gram,
    ) -> NormalSums:
        """`shares` multiplies the weights of the `fitted` rows."""
        width = basis.design.width + 1
        empty = NormalSums(
            basis, rows, np.zeros(len(rows)), rows.target[fitted].mean(), np.zeros((width, width)), gram_of
        )
        return empty.adding(fitted, shares)

    @property
    def scale(self) -> float:
        return float(self.weights.sum())

    def adding(self, new: np.ndarray, shares: np.ndarray | float, fading: float = 1.0) -> NormalSums:
        """With some more rows, after the weights of the others have faded by a factor."""
        weights = fading * self.weights
        weights[new] = self.rows.weights[new] * shares
        return dataclasses.replace(self, weights=weights, gram=fading * self.gram + self._gram(new, weights[new]))

    def robust(self, penalties: np.ndarray) -> NormalSums:
        """With Huber's weights, found by refitting until the spread of the residuals has settled."""
        fitted, sums = np.flatnonzero(self.weights), self
        if comes_in_bursts(self.rows.target[fitted]):
            return self
        for _ in range(MOST_HUBER_ROUNDS):
            coefficients = solve_one(sums.gram, sums.scale, penalties)
            residuals = np.abs(self.rows.target[fitted] - self.centre - self.basis.times(fitted, coefficients))
            median, large = np.quantile(residuals, [0.5, 0.9]).tolist()
            limit = HUBER_LIMIT * MAD_TO_DEVIATION * median
            # A load that is mostly zero has no spread to judge the rest by.
            if not limit > 0.1 * large or limit > 0.9 * sums.huber_limit:
                break
            weights = self.weights.copy()
            weights[fitted] *= huber_shares(residuals, limit)
            lighter = np.flatnonzero(weights < self.weights)
            gram = self.gram - self._gram(lighter, (self.weights - weights)[lighter])
            sums = dataclasses.replace(self, weights=weights, gram=gram, huber_limit=limit)
        return sums

    def prelim_robust(self) -> NormalSums:
        """For a search, which weighs its outliers once: by a fit with a light penalty on every column."""
        return self.robust(PRELIM_PENALTY * (np.arange(self.basis.design.width) > 0))

    def balancing(self) -> np.ndarray:
        """A factor for each column of [Φ y]. Raw ones in large units would make all others look collinear.

        The factors are powers of two, so they change no digit.
        """
        sizes = np.sqrt(np.abs(self.gram.diagonal()[:-1]) / self.scale)
        return np.append(np.where(sizes > LARGEST_COLUMN, 2.0 ** -np.round(np.log2(np.maximum(sizes, 1))), 1), 1)

    def leverages(self, rows: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        """How much each row's own target moves its fitted value."""
        from scipy.linalg import solve_triangular

        lower, used = normal_factor(self.gram, self.scale, penalties), np.isfinite(penalties)
        found = np.zeros(len(rows))
        for chunk, piece in self.basis.pieces(rows):
            found[chunk] = (solve_triangular(lower, piece[:, used].T, lower=True, check_finite=False) ** 2).sum(axis=0)
        return np.minimum(self.weights[rows] * found, MOST_LEVERAGE)

    def _gram(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.basis.gram(rows, self.rows.target[rows] - self.centre, weights, self.gram_of)


def huber_shares(residuals: np.ndarray, limit: float | np.ndarray) -> np.ndarray:
    return 1 / np.maximum(np.abs(residuals) / limit, 1)
