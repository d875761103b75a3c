"""The CPU backend: LAPACK for large single steps, the compiled kernel for the rest of the tree."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from weakl import compiled
from weakl.numerics.linalg import simd, solve
from weakl.numerics.linalg.blocks import Blocks, Level, Tree, step_costs, tree_cost
from weakl.numerics.linalg.dense import HostAlgebra
from weakl.numerics.linalg.posterior import Posterior, posterior
from weakl.numerics.linalg.simd import ENTRY_BYTES, LANES, aligned_zeros, padded

ROWS_AT_ONCE = 512
"""More validation rows than this would leave the processor's cache, so they take several walks."""

_LOSS_CODES = ("gram", "squares", "absolute")


class CpuBackend(HostAlgebra):
    def __init__(self, batch_bytes: int) -> None:
        self.batch_bytes = batch_bytes
        super().__init__()
        self._kernel = compiled.load("numerics.linalg.kernel", simd.variant())
        self._add_gradient = compiled.load("numerics.linalg.gradient_kernel").add_gradient

    def place_sparse(self, matrix: sparse.sparray) -> sparse.csr_array:
        self.operations.add("coupled solves")
        return sparse.csr_array(matrix)

    def fetch(self, array: np.ndarray) -> np.ndarray:
        return array

    def out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    def grid_losses(self, blocks: Blocks, levels: Sequence[Level]) -> np.ndarray:
        self.operations.add("scores")
        tree = Tree.plan(levels, blocks.rows)
        return tree.in_given_order(self._losses(blocks, tree.levels))

    def loss_and_gradient(self, blocks: Blocks, penalties: np.ndarray) -> tuple[float, np.ndarray]:
        self.operations.add("gradients")
        used, gradient = np.flatnonzero(np.isfinite(penalties)), np.zeros(len(penalties))
        arrays, code = (blocks.gram, blocks.validation, blocks.scale, blocks.floor), _LOSS_CODES.index(blocks.loss)
        return self._add_gradient(*arrays, code, used, np.ascontiguousarray(penalties), gradient), gradient

    def evidence(self, blocks: Blocks, penalties: np.ndarray) -> Posterior:
        self.operations.add("evidence")
        return posterior(blocks.gram[0], blocks.scale[0], penalties)

    def _losses(self, blocks: Blocks, levels: list[Level]) -> np.ndarray:
        """The losses of all leaves, flat."""
        if not levels:
            return _final_loss(blocks)
        places, entries = self._workspace_plan(levels, min(blocks.rows, ROWS_AT_ONCE))
        lanes_would_idle = levels[0].options * blocks.systems <= LANES // 4 or levels[0].options == blocks.systems == 1
        if lanes_would_idle or entries * ENTRY_BYTES > self.batch_bytes:
            return self._losses_below_dense_step(blocks, levels)
        if blocks.rows <= ROWS_AT_ONCE:
            return self._walk(blocks, levels, places, entries)
        chunks = np.array_split(blocks.validation, math.ceil(blocks.rows / ROWS_AT_ONCE), axis=1)
        parts = (dataclasses.replace(blocks, validation=np.ascontiguousarray(chunk)) for chunk in chunks)
        return sum((self._walk(part, levels, places, entries) for part in parts), np.zeros(1))

    def _losses_below_dense_step(self, blocks: Blocks, levels: list[Level]) -> np.ndarray:
        rest = np.concatenate([*(level.columns for level in levels[1:]), [blocks.gram.shape[1] - 1]])
        renumbered, start = [], 0
        for level in levels[1:]:
            renumbered.append(Level(np.arange(start, start + level.width), level.penalties))
            start += level.width
        losses = np.zeros((levels[0].options, math.prod(level.options for level in renumbered)))
        for system in range(blocks.systems):
            single = blocks.select(slice(system, system + 1))
            for option, penalties in enumerate(levels[0].penalties):
                used = np.isfinite(penalties)
                losses[option] += self._losses(
                    _eliminated(single, levels[0].columns[used], penalties[used], rest), renumbered
                )
        return losses.ravel()

    def _workspace_plan(self, levels: list[Level], rows: int) -> tuple[np.ndarray, int]:
        """Where each matrix of the walk starts, and the workspace's size, in entries."""
        kernel = self._kernel
        widths = [padded(level.width) for level in levels]
        remaining = [1 + sum(widths[depth:]) for depth in range(len(levels) + 1)]
        panel = max(width * rest for width, rest in zip(widths, remaining[1:], strict=True))
        sizes = np.zeros((3, max(len(remaining), kernel.TOTALS + 1)), np.int64)
        sizes[kernel.GRAMS, : len(remaining)] = [size**2 for size in remaining]
        sizes[kernel.VALIDATIONS, : len(remaining)] = [size * (rows or size) for size in remaining]
        shared = sizes[kernel.SHARED]
        shared[kernel.LOWER], shared[kernel.SOLVED] = max(widths) ** 2, panel
        shared[kernel.SCRATCH] = max(panel, kernel.LEAF_BATCH * sum(widths[-2:]))
        shared[kernel.PENALTY], shared[kernel.FLOOR], shared[kernel.TOTALS] = max(widths), 1, kernel.LEAF_BATCH
        return (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape), int(sizes.sum())

    def _walk(self, blocks: Blocks, levels: list[Level], places: np.ndarray, entries: int) -> np.ndarray:
        widths = [padded(level.width) for level in levels]
        options = [level.options for level in levels]
        starts, firsts = np.cumsum([0, *widths]), np.cumsum([0, *options])
        order = np.full(starts[-1] + 1, -1)
        order[-1] = blocks.gram.shape[1] - 1
        penalties = np.full((firsts[-1], max(widths)), np.inf)
        for level, start, first in zip(levels, starts, firsts, strict=False):
            order[start : start + level.width] = level.columns
            penalties[first : first + level.options, : level.width] = level.penalties
        sizes = padded((np.isfinite(penalties) * np.arange(1, max(widths) + 1)).max(axis=1, initial=0))
        depth = _shared_depth(list(zip(options, widths, strict=True)), blocks.systems, blocks.rows)
        kept = widths[-2] if len(levels) > 1 and _leaves_beat_carrying(options[-1], widths[-1], blocks.rows) else 0
        losses = np.zeros((math.prod(options[:depth]), math.prod(options[depth:])))
        counters = np.zeros((3, max(LANES, len(levels))), np.int64)
        self._kernel.walk(
            *(aligned_zeros(entries), places, blocks.gram, blocks.validation, blocks.scale, blocks.floor),
            *(_LOSS_CODES.index(blocks.loss), order, starts, firsts, penalties, sizes, depth, kept),
            *(losses, counters, np.zeros(LANES)),
        )
        return losses.ravel()


def _shared_depth(sizes: list[tuple[int, int]], systems: int, rows: int) -> int:
    """More levels of prefixes fill the lanes better, but every group of lanes repeats those levels."""
    steps = step_costs(sizes, rows)

    def cost(depth: int) -> float:
        groups = math.ceil(systems * math.prod(options for options, _ in sizes[:depth]) / LANES)
        return groups * (sum(steps[:depth]) + tree_cost(sizes[depth:], rows))

    return min(range(len(sizes)), key=cost)


def _leaves_beat_carrying(leaves: int, width: int, rows: int) -> bool:
    """Is it cheaper for each leaf to apply a column of the level above than to eliminate it from the rows?"""
    return padded(leaves) * (rows + width) < rows * (width + 1)


def _eliminated(single: Blocks, columns: np.ndarray, penalties: np.ndarray, rest: np.ndarray) -> Blocks:
    """One system with `columns` solved for, in terms of the `rest`."""
    gram, validation = single.gram[0], single.validation[0]
    lower = solve.cholesky((gram[np.ix_(columns, columns)] + np.diag(single.scale * penalties))[None], single.floor)[0]
    whitened = solve_triangular(lower, gram[np.ix_(columns, rest)], lower=True, check_finite=False)
    solved = solve_triangular(lower, whitened, lower=True, trans="T", check_finite=False)
    if single.loss == "gram":
        half = validation[np.ix_(rest, columns)] - 0.5 * solved.T @ validation[np.ix_(columns, columns)]
        change = half @ solved
        validation = validation[np.ix_(rest, rest)] - change - change.T
    else:
        validation = np.ascontiguousarray(validation[:, rest] - validation[:, columns] @ solved)
    gram = gram[np.ix_(rest, rest)] - whitened.T @ whitened
    return dataclasses.replace(single, gram=gram[None], validation=validation[None])


def _final_loss(blocks: Blocks) -> np.ndarray:
    left = blocks.validation
    return np.array([(left**2 if blocks.loss == "squares" else np.abs(left)).sum()])
