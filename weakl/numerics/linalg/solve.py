"""Penalised least squares from Gram matrices, in NumPy."""

import numpy as np

from weakl.numerics.linalg.blocks import PIVOT_FLOOR
from weakl.numerics.linalg.posterior import factor_in_place


def cholesky(matrices: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """The lower factors of (systems, n, n); all NaN for a system with a pivot at or below its floor."""
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate(
            [cholesky(matrix[None], floor[None]) for matrix, floor in zip(matrices, floors, strict=True)]
        )
    lower[(lower.diagonal(axis1=1, axis2=2) ** 2 <= floors[:, None]).any(axis=1)] = np.nan
    return lower


def normal_matrices(gram: np.ndarray, scale: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """A₁₁ + scale·diag(p) on the columns whose penalty is finite."""
    used = np.flatnonzero(np.isfinite(penalties))
    normal = gram[:, :-1, :-1].copy() if len(used) == len(penalties) else gram[:, used[:, None], used]
    np.einsum("sii->si", normal)[:] += scale[:, None] * penalties[used]
    return normal


def normal_factor(gram: np.ndarray, scale: float, penalties: np.ndarray) -> np.ndarray:
    """The lower factor of one system's normal matrix, with waste above its diagonal; all NaN if it has none.

    Each pivot is judged against its own column, so that the units of the others do not matter.
    """
    factor = np.ascontiguousarray(normal_matrices(gram[None], np.array([scale]), penalties)[0])
    floors = PIVOT_FLOOR * gram.diagonal()[:-1][np.isfinite(penalties)]
    is_sound = factor_in_place(factor) and (factor.diagonal() ** 2 > floors).all()
    return factor.T if is_sound else np.full_like(factor, np.nan)


def solve_one(gram: np.ndarray, scale: float, penalties: np.ndarray) -> np.ndarray:
    """θ of (A₁₁ + scale·diag(p)) θ = A₁₂: 0 where p is infinite, NaN if it cannot be factored."""
    from scipy.linalg import cho_solve

    used = np.isfinite(penalties)
    lower = normal_factor(gram, scale, penalties)
    coefficients = np.zeros(len(penalties))
    coefficients[used] = cho_solve((lower, True), gram[:-1, -1][used], check_finite=False)
    return coefficients
