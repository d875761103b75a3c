"""The compiled loss and gradient at one penalty. Load it through `compiled.load`, which caches the machine code.

With K = A₁₁ + scale·diag(p) and θ = K⁻¹A₁₂, ∂loss/∂log pⱼ = -scale·pⱼ·θⱼ·(K⁻¹∇loss)ⱼ: one more solve.
The systems are small and many, so the calls to LAPACK would cost more than its work, and hold Python's lock.
"""

import numpy as np
from numba import njit

GRAM, SQUARES, ABSOLUTE = range(3)
_helper = njit(error_model="numpy", fastmath={"reassoc", "contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_helper
def _dot(left: np.ndarray, right: np.ndarray, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += left[k] * right[k]
    return total


@_helper
def _solve(lower: np.ndarray, side: np.ndarray) -> None:
    for i in range(len(side)):
        side[i] = (side[i] - _dot(lower[i], side, i)) / lower[i, i]
    for i in range(len(side) - 1, -1, -1):
        value = side[i] = side[i] / lower[i, i]
        for j in range(i):
            side[j] -= lower[i, j] * value


@njit("f8(f8[:, :, ::1], f8[:, :, ::1], f8[::1], f8[::1], i8, i8[::1], f8[::1], f8[::1])", nogil=True, cache=True)
def add_gradient(
    gram: np.ndarray,
    validation: np.ndarray,
    scales: np.ndarray,
    floors: np.ndarray,
    loss: int,
    used: np.ndarray,
    penalties: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Returns the loss, summed over the systems. Only the `used` columns take part."""
    size, target, total = len(used), gram.shape[1] - 1, 0.0
    lower, theta, slope, padded = np.empty((size, size)), np.empty(size), np.empty(size), np.zeros(target + 1)
    padded[target] = -1
    for system in range(len(gram)):
        for i in range(size):
            row = gram[system, used[i]]
            for j in range(i):
                lower[i, j] = (row[used[j]] - _dot(lower[i], lower[j], j)) / lower[j, j]
            pivot = row[used[i]] + scales[system] * penalties[used[i]] - _dot(lower[i], lower[i], i)
            if not pivot > floors[system]:
                return np.nan
            lower[i, i], theta[i], slope[i] = np.sqrt(pivot), row[target], 0.0
        _solve(lower, theta)
        for i in range(size):
            padded[used[i]] = theta[i]
        for number in range(validation.shape[1]):
            row = validation[system, number]
            residual = _dot(row, padded, target + 1)
            if loss == GRAM:
                total, weight = total + residual * padded[number], 2 * padded[number]
            elif loss == SQUARES:
                total, weight = total + residual * residual, 2 * residual
            else:
                total, weight = total + abs(residual), np.sign(residual)
            for i in range(size):
                slope[i] += weight * row[used[i]]
        _solve(lower, slope)
        for i in range(size):
            gradient[used[i]] -= scales[system] * penalties[used[i]] * theta[i] * slope[i]
    return total
