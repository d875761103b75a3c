"""The cached matrices that a search scores, and the levels of its elimination tree."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

Array = Any
"""A NumPy array, or a tensor on a backend's device."""

Loss = Literal["gram", "squares", "absolute"]

PIVOT_FLOOR = 1e-14
"""A pivot below this share of the largest diagonal entry is rounding noise: the system cannot be factored."""


@dataclass(frozen=True)
class Blocks:
    """Systems (A₁₁ + scale·diag(p)) θ = A₁₂ that share one penalty p, each with its own validation data.

    gram: A = [Φ y]ᵀ[Φ y] on the fitted rows, (systems, width + 1, width + 1).
    scale: the number of fitted rows, (systems,).
    validation: for loss "gram", the same matrix V on the validation rows. Otherwise the rows [Φ y] themselves,
        (systems, rows, width + 1), whose residuals are summed as "squares" or in "absolute" value.
    floor: the least acceptable pivot, (systems,).
    """

    gram: Array
    scale: Array
    validation: Array
    loss: Loss
    floor: Array

    @staticmethod
    def of(gram: np.ndarray, scale: np.ndarray, validation: np.ndarray, loss: Loss) -> Blocks:
        gram, scale, validation = (np.ascontiguousarray(part, dtype=float) for part in (gram, scale, validation))
        return Blocks(gram, scale, validation, loss, pivot_floor(gram[:, :-1, :-1]))

    @property
    def nbytes(self) -> int:
        return self.gram.nbytes + self.validation.nbytes

    @property
    def systems(self) -> int:
        return self.gram.shape[0]

    @property
    def rows(self) -> int:
        """The validation rows that each system carries; none when it carries V."""
        return 0 if self.loss == "gram" else self.validation.shape[1]

    def select(self, systems: slice) -> Blocks:
        return Blocks(self.gram[systems], self.scale[systems], self.validation[systems], self.loss, self.floor[systems])

    def reordered(self, order: Array) -> Blocks:
        """With only these columns, in this order."""
        validation = self.validation[:, :, order]
        validation = validation[:, order] if self.loss == "gram" else validation
        return Blocks(self.gram[:, order[:, None], order], self.scale, validation, self.loss, self.floor)


@dataclass(frozen=True)
class Level:
    """Some columns, and their penalties under each option, (options, columns). Infinity leaves a column out."""

    columns: np.ndarray
    penalties: np.ndarray

    @property
    def options(self) -> int:
        return len(self.penalties)

    @property
    def width(self) -> int:
        return len(self.columns)


Problem = tuple[Blocks, Sequence[Level]]
"""Placed blocks, and the levels of their grid."""


class Algebra(Protocol):
    """Large dense products and solves on one device. Matrices that many sites share stay there."""

    operations: set[str]
    """What it has done since this was cleared, such as "gram", "factors", "products" or "scores"."""

    def place(self, array: np.ndarray) -> Array: ...

    def gram(self, matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """XᵀWX, for weights that are not negative."""

    def factor(self, square: np.ndarray, floors: np.ndarray) -> Array | None:
        """The placed factor L of a matrix LLᵀ, or None if a pivot is at or below its floor. It may spoil `square`."""

    def solve(self, factor: Array, rows: np.ndarray, transposed: bool) -> np.ndarray:
        """L⁻¹r, or L⁻ᵀr, for each of the rows r."""

    def product(self, rows: np.ndarray, matrix: Array) -> np.ndarray:
        """rows @ matrix, for a placed matrix."""


class Backend(Algebra, Protocol):
    """Scores penalties against blocks on one device. A system that cannot be factored gives NaN."""

    batch_bytes: int

    def place_sparse(self, matrix: Any) -> Array:
        """A SciPy sparse matrix, ready to multiply placed arrays."""

    def grid_losses(self, blocks: Blocks, levels: Sequence[Level]) -> np.ndarray:
        """The loss, summed over systems, of every combination of options, flat: the last level varies fastest."""

    def loss_and_gradient(self, blocks: Blocks, penalties: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss at one penalty per column, and its derivative in the logarithm of each."""

    def evidence(self, blocks: Blocks, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For the one system of `blocks` and finite p, with K = A₁₁ + scale·diag(p): θ, diag(K⁻¹) and log det K."""

    def fetch(self, array: Array) -> np.ndarray: ...

    def out_of_memory(self, error: Exception) -> bool: ...


def placed(blocks: Blocks, backend: Backend) -> Blocks:
    place = backend.place
    return Blocks(place(blocks.gram), place(blocks.scale), place(blocks.validation), blocks.loss, place(blocks.floor))


def pivot_floor(normal: np.ndarray) -> np.ndarray:
    return PIVOT_FLOOR * normal.diagonal(axis1=-2, axis2=-1).max(axis=-1, initial=0.0)


@dataclass(frozen=True)
class Tree:
    """Levels in the order of elimination: first all that have one option, merged, then the cheapest order."""

    levels: list[Level]
    _varying: tuple[int, ...]
    _shape: tuple[int, ...]

    @staticmethod
    def plan(levels: Sequence[Level], rows: int) -> Tree:
        levels = [_without_absent_columns(level) for level in levels]
        fixed = [level for level in levels if level.options == 1]
        varying = [position for position, level in enumerate(levels) if level.options > 1]
        sizes = tuple((levels[position].options, levels[position].width) for position in varying)
        order = tuple(varying[position] for position in cheapest_order(sizes, rows))
        planned = [levels[position] for position in order]
        if fixed:
            columns = np.concatenate([level.columns for level in fixed])
            planned.insert(0, Level(columns, np.concatenate([level.penalties for level in fixed], axis=1)))
        return Tree(planned, order, tuple(level.options for level in levels))

    def in_given_order(self, losses: Array) -> Array:
        by_level = losses.reshape([self._shape[position] for position in self._varying])
        order = np.argsort(self._varying).tolist()
        return (by_level.transpose(order) if isinstance(losses, np.ndarray) else by_level.permute(order)).ravel()


def step_costs(sizes: Sequence[tuple[int, int]], rows: int) -> list[float]:
    """The multiply-adds to eliminate each level once, given each level's (options, width) in order."""
    costs, rest = [], 1 + sum(width for _, width in sizes)
    for _, width in sizes:
        rest -= width
        fit = width**3 / 6 + width**2 * rest + width * rest * (rest + 1) / 2
        costs.append(fit + (rows * width * rest if rows else width**2 * rest / 2 + width * rest * (rest + 1)))
    return costs


def tree_cost(sizes: Sequence[tuple[int, int]], rows: int) -> float:
    """The multiply-adds to score every leaf of one system."""
    steps = step_costs(sizes, rows)
    return sum(step * math.prod(options for options, _ in sizes[: depth + 1]) for depth, step in enumerate(steps))


@functools.lru_cache(maxsize=256)
def cheapest_order(sizes: tuple[tuple[int, int], ...], rows: int) -> tuple[int, ...]:
    """Start with few options and wide levels first, and swap pairs while that saves work."""

    def cost(order: Sequence[int]) -> float:
        return tree_cost([sizes[position] for position in order], rows)

    order = sorted(range(len(sizes)), key=lambda position: (sizes[position][0], -sizes[position][1]))
    while True:
        swaps = [
            [*order[:i], order[j], *order[i + 1 : j], order[i], *order[j + 1 :]]
            for j in range(len(order))
            for i in range(j)
        ]
        best = min([order, *swaps], key=cost)
        if best == order:
            return tuple(order)
        order = best


def _without_absent_columns(level: Level) -> Level:
    used = np.isfinite(level.penalties).any(axis=0)
    return level if used.all() else Level(level.columns[used], level.penalties[:, used])
