"""Compiled ridge regressions on a moving window, one for each site and forecast. `linalg/ridge.py` calls them.

Each lane of a vector follows one site or, if there are too few sites, one stretch of a site's forecasts.
"""

import numpy as np
from numba import njit

from weakl.numerics.linalg.simd import ENTRY_BYTES, LANES, TILE
from weakl.numerics.linalg.tiles import at, backward, factor, forward, helper, inlined, subtract_products, view_of

DEPTH = 16
"""So many rows are added at a time."""
MOST_GROWTH = 50.0
"""New rows get more weight, where old ones would lose it. The sums start afresh before that passes e to this power."""

_entry = {"cache": True, "nogil": True, "error_model": "numpy"}


@inlined
def _padded(width: int) -> int:
    return -(-width // TILE) * TILE


@inlined
def _add_pending(work: np.ndarray, stride: int, depth: int) -> None:
    """The workspace starts with the Gram matrix. Then come DEPTH rows, and the same times minus their weights."""
    rows = view_of(work, stride**2, 1)[0], ENTRY_BYTES, stride * ENTRY_BYTES
    subtract_products(view_of(work, 0, stride), rows, at(rows, 0, DEPTH), stride, depth)


@helper
def _move_windows(
    work: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    times: np.ndarray,
    rate: float,
    moves: np.ndarray,
    counts: np.ndarray,
) -> None:
    """`moves` has for each lane: its site, the time of weight 1, and the ranges of the rows to add and to drop.

    `counts` has the sum of each lane's weights, and the number of its rows.
    """
    width, stride, most = places.shape[1], _padded(places.shape[1]), 0
    for lane in range(LANES):
        most = max(most, moves[lane, 3] - moves[lane, 2] + moves[lane, 5] - moves[lane, 4])
    for start in range(0, most, DEPTH):
        depth = min(DEPTH, most - start)
        for lane in range(LANES):
            site, added = moves[lane, 0], moves[lane, 3] - moves[lane, 2]
            for number in range(start, start + depth):
                sign = 1 if number < added else -1
                row = moves[lane, 2] + number if sign > 0 else moves[lane, 4] + number - added
                plain = np.uint64(stride * (stride + number - start))
                weighted = plain + np.uint64(DEPTH * stride)
                if (sign < 0 and row >= moves[lane, 5]) or not weights[site, row] > 0:
                    for column in range(width):
                        work[plain + np.uint64(column), lane] = work[weighted + np.uint64(column), lane] = 0
                    continue
                share = sign * weights[site, row] * (np.exp(rate * (times[row] - moves[lane, 1])) if rate else 1.0)
                for column in range(width):
                    value = values[site, np.uint64(places[row, column])]
                    work[plain + np.uint64(column), lane] = value
                    work[weighted + np.uint64(column), lane] = -share * value
                counts[lane, 0] += share
                counts[lane, 1] += sign
        _add_pending(work, stride, depth)


@helper
def _clear(work: np.ndarray, stride: int, lane: int, counts: np.ndarray) -> None:
    for entry in range(stride**2):
        work[entry, lane] = 0
    counts[lane, 0] = counts[lane, 1] = 0


@helper
def _solve(work: np.ndarray, width: int, penalties: np.ndarray, scales: np.ndarray, floor: float) -> int:
    """Returns the entry at which the solutions start."""
    stride, size = _padded(width), len(penalties)
    penalty = stride * (stride + 2 * DEPTH)
    solved, least, lower = penalty + stride, penalty + 2 * stride, penalty + 3 * stride
    for lane in range(LANES):
        largest = 0.0
        for i in range(width - 1):
            largest = max(largest, work[np.uint64(i * (stride + 1)), lane])
        for i in range(size):
            work[np.uint64(penalty + i), lane] = scales[lane] * penalties[i]
        work[least, lane] = floor * largest
    gram, factored = view_of(work, 0, stride), view_of(work, lower, size)
    factor(factored, gram, view_of(work, penalty, 0), view_of(work, least, 0), size)
    forward(view_of(work, solved, size), at(gram, width - 1, 0), factored, 1, size)
    backward(view_of(work, solved, size), factored, 1, size)
    return solved


@njit(
    "void(f8[:, ::1], i8[:, ::1], f8[:, ::1], i8[::1], i8[::1], i8[::1], i8[::1], f8, f8[::1], b1, f8, f8[:, ::1],"
    " f8[:, :, ::1])",
    **_entry,
)
def roll_and_solve(
    values: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    times: np.ndarray,
    ends: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    rate: float,
    penalties: np.ndarray,
    is_relative: bool,
    floor: float,
    work: np.ndarray,
    solutions: np.ndarray,
) -> None:
    """For each site and end, the coefficients on the rows from `lows` to `highs`. `penalties` fill whole tiles."""
    width, stride, sites = places.shape[1], _padded(places.shape[1]), len(values)
    stretches = max(1, LANES // sites)
    steps = -(-len(ends) // stretches)
    moves, counts = np.zeros((LANES, 6), np.int64), np.zeros((LANES, 2))
    scales, numbers, replaced_at = np.ones(LANES), np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    for first in range(0, sites * stretches, LANES):
        for step in range(steps):
            for lane in range(LANES):
                site, number = (first + lane) // stretches, (first + lane) % stretches * steps + step
                numbers[lane] = number if site < sites and number < len(ends) else -1
                moves[lane, 2] = moves[lane, 3] = moves[lane, 4] = moves[lane, 5] = 0
                if numbers[lane] < 0:
                    continue
                # Starting afresh once per window keeps rounding from building up.
                goes_on = step and ends[number] >= ends[number - 1] and lows[number] < replaced_at[lane]
                if goes_on and rate * (ends[number] - moves[lane, 1]) < MOST_GROWTH:
                    moves[lane, 2], moves[lane, 3] = highs[number - 1], highs[number]
                    moves[lane, 4], moves[lane, 5] = lows[number - 1], lows[number]
                else:
                    _clear(work, stride, lane, counts)
                    moves[lane, 0], moves[lane, 1], replaced_at[lane] = site, ends[number], highs[number]
                    moves[lane, 2], moves[lane, 3] = lows[number], highs[number]
            _move_windows(work, values, places, weights, times, rate, moves, counts)
            for lane in range(LANES):
                if not counts[lane, 1] and numbers[lane] >= 0:
                    _clear(work, stride, lane, counts)
                scale = counts[lane, 0]
                if is_relative and scale > 0:
                    trace = 0.0
                    for i in range(width):
                        trace += work[np.uint64(i * (stride + 1)), lane]
                    scale = trace / width / scale * np.exp(rate * (ends[numbers[lane]] - moves[lane, 1]))
                # With no row known, the penalty alone leaves the coefficients at zero.
                scales[lane] = scale if scale > 0 else 1.0
            solved = _solve(work, width, penalties, scales, floor)
            for lane in range(LANES):
                for i in range(width - 1 if numbers[lane] >= 0 else 0):
                    solutions[moves[lane, 0], numbers[lane], i] = work[np.uint64(solved + i), lane]
