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
    gram = None
    for rows in chunks(len(weights), width):
        matrix = augmented(rows)
        if (weights[rows] != 1).any():
            matrix = matrix * np.sqrt(weights[rows])[:, None]
        gram = matrix.T @ matrix if gram is None else gram + matrix.T @ matrix
    return np.zeros((width, width)) if gram is None else gram


def weighted_gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return chunked_gram(matrix.__getitem__, weights, matrix.shape[1])


def rolling_grams(
    matrix: np.ndarray, weights: np.ndarray, times: np.ndarray, ends: np.ndarray, window: float, half_life: float
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each end, XᵀWX and the sum of weights over the rows with end - window < time ≤ end.

    A row's weight halves with every `half_life` before the end. Yields batches: (which ends, matrices, sums).
    Rows are added and dropped as the window moves, so an end costs the same whatever the window.
    """
    from weakl import compiled

    roll = compiled.load("numerics.linalg.rolling_kernel").roll
    matrix, weights, times, ends = (
        np.require(part, requirements=["C", "W"]) for part in (matrix, weights, times, ends)
    )
    width = matrix.shape[1]
    lows = np.searchsorted(times, ends - round(window), side="right")
    highs = np.searchsorted(times, ends, side="right")
    for batch in chunks(len(ends), width * width):
        grams = np.zeros((len(ends[batch]), width, width))
        totals = np.empty(len(grams))
        roll(matrix, weights, times, ends[batch], lows[batch], highs[batch], math.log(2) / half_life, grams, totals)
        yield batch, grams, totals
