"""Compiled loops over many small systems, one for each forecast. Load them through `compiled.load`."""

import numpy as np
from numba import njit

_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_helper = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
_entry = {"cache": True, "nogil": True, **_OPTIONS}


@_helper
def _dot(left: np.ndarray, right: np.ndarray, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += left[k] * right[k]
    return total


@_helper
def _add(gram: np.ndarray, row: np.ndarray, share: float) -> None:
    for i in range(len(row)):
        factor = share * row[i]
        for j in range(len(row)):
            gram[i, j] += factor * row[j]


@njit("void(f8[:, ::1], f8[::1], i8[::1], i8[::1], i8[::1], i8[::1], f8, f8[:, :, ::1], f8[::1])", **_entry)
def roll(
    matrix: np.ndarray,
    weights: np.ndarray,
    times: np.ndarray,
    ends: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    rate: float,
    grams: np.ndarray,
    totals: np.ndarray,
) -> None:
    """The Gram matrix and weight of the rows from `lows` to `highs`, for each end. `grams` arrives as zeros."""
    dropped = 0
    for number in range(len(ends)):
        gram, total, end = grams[number], 0.0, ends[number]
        low = high = lows[number]
        if number:
            dropped += lows[number] - lows[number - 1]
        # Starting afresh once per window's worth of dropped rows keeps rounding from building up.
        if number and end >= ends[number - 1] and dropped < highs[number] - lows[number]:
            low, high = lows[number - 1], highs[number - 1]
            decay = np.exp(rate * (ends[number - 1] - end))
            total = decay * totals[number - 1]
            before = grams[number - 1]
            for i in range(len(gram)):
                for j in range(len(gram)):
                    gram[i, j] = decay * before[i, j]
        else:
            dropped = 0
        for first, last, sign in ((high, highs[number], 1.0), (low, lows[number], -1.0)):
            for row in range(first, last):
                share = sign * weights[row] * np.exp(rate * (times[row] - end))
                _add(gram, matrix[row], share)
                total += share
        totals[number] = total


@njit("void(f8[:, :, ::1], f8[::1], f8[::1], i8[::1], f8, f8[:, ::1])", **_entry)
def solve(
    grams: np.ndarray, scales: np.ndarray, penalties: np.ndarray, used: np.ndarray, floor: float, solutions: np.ndarray
) -> None:
    """Ridge solutions on the `used` columns, by Cholesky's method. A system with a pivot under its floor gets NaN."""
    size, last = len(used), grams.shape[1] - 1
    lower = np.zeros((size, size))
    inverses = np.zeros(size)
    side = np.zeros(size)
    for number in range(len(grams)):
        gram, sound = grams[number], True
        for j in range(size):
            diagonal = gram[used[j], used[j]]
            pivot = diagonal + scales[number] * penalties[used[j]] - _dot(lower[j], lower[j], j)
            sound = sound and pivot > floor * diagonal
            inverses[j] = 1 / np.sqrt(pivot)
            for i in range(j + 1, size):
                lower[i, j] = (gram[used[j], used[i]] - _dot(lower[i], lower[j], j)) * inverses[j]
            side[j] = (gram[used[j], last] - _dot(lower[j], side, j)) * inverses[j]
        for i in range(size - 1, -1, -1):
            value = side[i] * inverses[i]
            solutions[number, used[i]] = value if sound else np.nan
            for j in range(i):
                side[j] -= lower[i, j] * value


@njit("void(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8, f8, f8[:, ::1])", **_entry)
def kalman(
    matrix: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    noises: np.ndarray,
    prior: float,
    robust_limit: float,
    states: np.ndarray,
) -> None:
    """A random walk on regression coefficients, in units of the noise variance. `states[k]` follows k rows."""
    width = matrix.shape[1]
    covariance = np.zeros((width, width))
    gain = np.zeros(width)
    for i in range(width):
        covariance[i, i] = prior
    usual_error = 0.0
    for number in range(len(matrix)):
        row, state = matrix[number], states[number]
        error = target[number] - _dot(row, state, width)
        # An error far beyond the usual ones counts as a noisier reading.
        variance = max(1.0, abs(error) / (robust_limit * usual_error)) if usual_error > 0 else 1.0
        usual_error += max(1 / (number + 1), 0.05) * (abs(error) - usual_error)
        for i in range(width):
            gain[i] = _dot(covariance[i], row, width)
        total = variance / weights[number] + _dot(gain, row, width)
        for i in range(width):
            states[number + 1, i] = state[i] + gain[i] * error / total
            for j in range(width):
                covariance[i, j] -= gain[i] * gain[j] / total
            covariance[i, i] += noises[i]


@njit("void(f8[:, ::1], f8[::1], f8[:, ::1])", **_entry)
def ml_poly(experts: np.ndarray, target: np.ndarray, shares: np.ndarray) -> None:
    """ML-Poly's weights on the gradient of the squared loss. `shares[k]` follows k rows; the first is given."""
    count = experts.shape[1]
    regrets = np.zeros(count)
    squares = np.zeros(count)
    largest = 0.0
    for number in range(len(experts)):
        mixed = _dot(experts[number], shares[number], count)
        for i in range(count):
            regret = (mixed - target[number]) * (mixed - experts[number, i])
            regrets[i] += regret
            squares[i] += regret * regret
            largest = max(largest, regret * regret)
        total = 0.0
        for i in range(count):
            shares[number + 1, i] = regrets[i] / (largest + squares[i]) if regrets[i] > 0 else 0.0
            total += shares[number + 1, i]
        for i in range(count):
            shares[number + 1, i] = shares[number + 1, i] / total if total > 0 else 1 / count
