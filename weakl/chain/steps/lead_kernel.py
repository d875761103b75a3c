"""The compiled summaries of one site's residuals, by which its leads are corrected. Load it through `compiled.load`."""

import numpy as np
from numba import njit

WIDTH = 13
"""The summaries of a row. Its target follows them."""

_entry = {"cache": True, "nogil": True, "error_model": "numpy"}
_helper = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


@njit("void(f8[::1], i8[:, ::1], f8[:, ::1])", **_entry)
def window_means(residuals: np.ndarray, firsts: np.ndarray, means: np.ndarray) -> None:
    """(rows, windows): the mean from each of `firsts` up to the row, or NaN if nothing is there."""
    sums, counts = np.zeros(len(residuals) + 1), np.zeros(len(residuals) + 1)
    for row in range(len(residuals)):
        is_there = not np.isnan(residuals[row])
        sums[row + 1] = sums[row] + (residuals[row] if is_there else 0.0)
        counts[row + 1] = counts[row] + is_there
        for window in range(firsts.shape[1]):
            first = firsts[row, window]
            count = counts[row + 1] - counts[first]
            means[row, window] = (sums[row + 1] - sums[first]) / count if count else np.nan


@_helper
def _at(values: np.ndarray, row: int, otherwise: float) -> float:
    return values[row] if row >= 0 and not np.isnan(values[row]) else otherwise


@_helper
def _mean(means: np.ndarray, longest: np.ndarray, row: int, window: int) -> float:
    """An empty window takes the mean of a longer one. The longest keeps its last value."""
    if row < 0:
        return 0.0
    for longer in range(window, 0, -1):
        if not np.isnan(means[row, longer]):
            return means[row, longer]
    return _at(longest, row, 0.0)


@njit("void(f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], i8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1])", **_entry)
def summarise(
    residuals: np.ndarray,
    means: np.ndarray,
    longest: np.ndarray,
    by_slot: np.ndarray,
    places: np.ndarray,
    fading: np.ndarray,
    matrix: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Fills in `matrix`, with each row's own residual less their plain mean as the target, and `shifts`.

    A shift is the mean residual of the last known day, or less if the day before it was not much like it.
    `places` has for each row: its own, the newest known, the day before that, and the latest day, week and fortnight.
    """
    for number in range(len(places)):
        own, newest, before, day, week, fortnight = places[number]
        row = matrix[number]
        for window in range(4):
            row[window] = _mean(means, longest, newest, window)
        row[4] = _at(residuals, newest, row[3])
        row[5], row[6] = row[4] * fading[number, 0], row[3] * fading[number, 1]
        for half_life in range(3):
            row[7 + half_life] = _at(by_slot[half_life], day, row[1])
        row[10], row[11], row[12] = (
            _at(residuals, day, row[7]),
            _at(residuals, week, row[7]),
            _at(residuals, fortnight, row[7]),
        )
        row[WIDTH] = residuals[own] - row[:WIDTH].sum() / WIDTH
        last, earlier = row[2], _mean(means, longest, before, 2)
        shifts[number] = np.sign(last) * min(abs(last), 2 * abs(earlier)) if last * earlier > 0 else 0.0
