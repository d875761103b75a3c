"""Compiled running statistics of arrays by site and row, with gaps. Load them through `compiled.load`."""

import numpy as np
from numba import njit

_entry = {"cache": True, "nogil": True, "error_model": "numpy"}


@njit("void(f8[:, ::1], i8[::1], i8, i8, f8, f8, f8[:, :, ::1], f8[:, ::1])", **_entry)
def fade(
    values: np.ndarray,
    cells: np.ndarray,
    first: int,
    end: int,
    decay: float,
    prior: float,
    states: np.ndarray,
    means: np.ndarray,
) -> None:
    """Exponential means by cell. A state holds each cell's sum and weight. A gap ages nothing."""
    for site in range(len(values)):
        for row in range(first, end):
            total, weight = states[site, cells[row], 0], states[site, cells[row], 1]
            if not np.isnan(values[site, row]):
                total, weight = decay * total + values[site, row], decay * weight + 1
                states[site, cells[row], 0], states[site, cells[row], 1] = total, weight
            means[site, row] = total / (weight + prior)


@njit("void(f8[:, ::1], i8, i8, f8[::1], f8[:, ::1])", **_entry)
def hold(values: np.ndarray, first: int, end: int, states: np.ndarray, held: np.ndarray) -> None:
    """The last value that is there."""
    for site in range(len(values)):
        last = states[site]
        for row in range(first, end):
            last = last if np.isnan(values[site, row]) else values[site, row]
            held[site, row] = last
        states[site] = last


@njit("void(f8[:, ::1], i8[::1], f8[:, ::1])", **_entry)
def window_means(values: np.ndarray, firsts: np.ndarray, means: np.ndarray) -> None:
    """The mean from each row's entry in `firsts` up to it; NaN where its own value is missing."""
    for site in range(len(values)):
        total, count, low, fresh, run, previous = 0.0, 0, 0, 0, 0, np.nan
        for row in range(values.shape[1]):
            # Summing afresh once a window leaves nothing of a huge reading after it has gone.
            if firsts[row] >= fresh:
                total, count, low, fresh = 0.0, 0, firsts[row], row + 1
                for old in range(low, row):
                    if not np.isnan(values[site, old]):
                        total, count = total + values[site, old], count + 1
            while low < firsts[row]:
                if not np.isnan(values[site, low]):
                    total, count = total - values[site, low], count - 1
                low += 1
            value = values[site, row]
            if not np.isnan(value):
                total, count = total + value, count + 1
                run, previous = run + 1 if value == previous else 1, value
            # The mean of equal values is exactly that value, so a constant input stays constant.
            means[site, row] = value if np.isnan(value) or run >= count else total / count
