"""Small ridge regressions that are solved again for every site and forecast."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakl.numerics.linalg.blocks import PIVOT_FLOOR


@dataclass(frozen=True)
class Examples:
    """The rows [x y] of a regression, for each site: row r of a site is `values[site, places[r]]`.

    `weights` are (sites, rows), and a row without weight is not read. `times` are the rows' own, in order.
    """

    values: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    times: np.ndarray

    @staticmethod
    def of(matrix: np.ndarray, weights: np.ndarray, times: np.ndarray) -> "Examples":
        """From a matrix of (sites, columns, rows)."""
        _, width, count = matrix.shape
        places = np.add.outer(np.arange(count), count * np.arange(width))
        return Examples(matrix.reshape(len(matrix), -1), places, weights, times)


def rolling_ridge(
    examples: Examples,
    ends: np.ndarray,
    window: float,
    half_life: float,
    penalties: np.ndarray,
    is_relative: bool = False,
) -> np.ndarray:
    """(sites, ends, columns): θ of (XᵀWX + scale·diag(p)) θ = XᵀWy, on the rows with end - window < time ≤ end.

    A row's weight halves with every `half_life` before the end. The scale is the sum of the weights or, if the
    penalties are relative, the mean square of [x y]. A system that cannot be factored gives NaN.
    """
    from weakl.numerics.linalg import simd

    size = simd.padded(len(penalties))
    solutions = np.empty((len(examples.values), len(ends), len(penalties)))
    arrays = (examples.values, examples.places, examples.weights, examples.times, ends)
    _kernel().roll_and_solve(
        *(np.require(array, requirements=["C", "W"]) for array in arrays),
        np.searchsorted(examples.times, ends - round(window), side="right"),
        np.searchsorted(examples.times, ends, side="right"),
        math.log(2) / half_life,
        np.concatenate([penalties, np.full(size - len(penalties), np.inf)]),
        is_relative,
        PIVOT_FLOOR,
        _workspace(len(penalties) + 1),
        solutions,
    )
    return solutions


def _workspace(width: int) -> np.ndarray:
    """Room for a Gram matrix, the rows on their way into it, its penalties, its solution and its factor."""
    from weakl.numerics.linalg import simd

    stride = simd.padded(width)
    return simd.aligned_zeros((2 * stride + 2 * _kernel().DEPTH + 3) * stride)


def _kernel() -> Any:
    from weakl import compiled
    from weakl.numerics.linalg import simd

    return compiled.load("numerics.linalg.ridge_kernel", simd.variant())
