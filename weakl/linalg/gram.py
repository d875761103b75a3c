"""Gram matrices: summed in chunks, and rolled through time."""

import math
from collections.abc import Callable, Iterator

import numpy as np

CHUNK_BYTES = 2**23


def chunks(rows: int, width: int) -> Iterator[slice]:
    size = max(1, CHUNK_BYTES // (8 * width))
    return (slice(start, start + size) for start in range(0, rows, size))


def chunked_gram(augmented: Callable[[slice], np.ndarray], weights: np.ndarray, width: int) -> np.ndarray:
    """XᵀWX, where `augmented` builds some rows of the `width` columns of X. Memory does not grow with the rows."""
    gram = np.zeros((width, width))
    for rows in chunks(len(weights), width):
        matrix = augmented(rows)
        if (weights[rows] != 1).any():
            matrix = matrix * np.sqrt(weights[rows])[:, None]
        gram += matrix.T @ matrix
    return gram


def rolling_grams(
    matrix: np.ndarray, weights: np.ndarray, times: np.ndarray, ends: np.ndarray, window: float, half_life: float
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each end, XᵀWX and the sum of weights over the rows with end - window < time ≤ end.

    A row's weight halves with every `half_life` before the end. Yields batches: (which ends, matrices, sums).
    Rows are added and dropped as the window moves, so an end costs the same whatever the window.
    """
    width = matrix.shape[1]
    lows = np.searchsorted(times, ends - round(window), side="right").tolist()
    highs = np.searchsorted(times, ends, side="right").tolist()
    rate = math.log(2) / half_life

    def summed(low: int, high: int, end: int) -> tuple[np.ndarray, float]:
        share = weights[low:high] * np.exp(rate * (times[low:high] - end)) if rate else weights[low:high]
        return np.dot(matrix[low:high].T * share, matrix[low:high]), share.sum()

    gram, total, low, high, end, dropped = np.zeros((width, width)), 0.0, 0, 0, 0, math.inf
    for batch in chunks(len(ends), width * width):
        grams, totals = np.empty((len(ends[batch]), width, width)), np.empty(len(ends[batch]))
        for row, (new_low, new_high, new_end) in enumerate(
            zip(lows[batch], highs[batch], ends[batch].tolist(), strict=True)
        ):
            dropped += new_low - low
            # Rebuilding once per window's worth of dropped rows keeps rounding from building up.
            if new_end < end or dropped >= new_high - new_low:
                (gram, total), dropped = summed(new_low, new_high, new_end), 0
            else:
                (added, gained), (removed, lost) = summed(high, new_high, new_end), summed(low, new_low, new_end)
                decay = math.exp(rate * (end - new_end))
                gram *= decay
                gram += added
                gram -= removed
                total = total * decay + gained - lost
            grams[row], totals[row], low, high, end = gram, total, new_low, new_high, new_end
        yield batch, grams, totals
