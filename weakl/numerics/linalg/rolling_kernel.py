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


@njit("void(f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1])", **_entry)
def ml_poly(experts: np.ndarray, target: np.ndarray, states: np.ndarray, shares: np.ndarray) -> None:
    """ML-Poly's weights on the gradient of the squared loss, after each row. All arrays go by site first.

    A state holds each expert's regret, then the sums of their squares, then the largest square.
    """
    count = experts.shape[2]
    for site in range(len(experts)):
        regrets, squares, largest = states[site, :count], states[site, count:-1], states[site, -1:]
        current = np.empty(count)
        for number in range(-1, experts.shape[1]):
            if number >= 0 and not np.isnan(target[site, number]):
                mixed = _dot(experts[site, number], current, count)
                for i in range(count):
                    regret = (mixed - target[site, number]) * (mixed - experts[site, number, i])
                    regrets[i] += regret
                    squares[i] += regret * regret
                    largest[0] = max(largest[0], regret * regret)
            total = 0.0
            for i in range(count):
                current[i] = regrets[i] / (largest[0] + squares[i]) if regrets[i] > 0 else 0.0
                total += current[i]
            for i in range(count):
                current[i] = current[i] / total if total > 0 else 1 / count
                shares[site, number + 1, i] = current[i]
