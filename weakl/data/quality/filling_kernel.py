"""The compiled exponential mean of a table with gaps. Load it through `compiled.load`."""

import numpy as np
from numba import njit


@njit("void(f8[:, ::1], f8, f8, f8[:, ::1])", cache=True, nogil=True, error_model="numpy")
def fade(table: np.ndarray, decay: float, prior: float, means: np.ndarray) -> None:
    """A gap ages nothing: the mean stays as it was."""
    sums = np.zeros(table.shape[1])
    weights = np.zeros(table.shape[1])
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            if not np.isnan(table[row, column]):
                sums[column] = decay * sums[column] + table[row, column]
                weights[column] = decay * weights[column] + 1
            means[row, column] = sums[column] / (weights[column] + prior)
