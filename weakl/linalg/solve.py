"""Penalised least squares from Gram matrices, in NumPy."""

import numpy as np

from weakl.linalg.blocks import pivot_floor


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


def penalised_solve(gram: np.ndarray, scale: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """θ of (A₁₁ + scale·diag(p)) θ = A₁₂, (systems, width): 0 where p is infinite, NaN if it cannot be factored."""
    used = np.isfinite(penalties)
    normal = normal_matrices(gram, scale, penalties)
    sound = ~np.isnan(cholesky(normal, pivot_floor(gram[:, :-1, :-1]))).any(axis=(1, 2))
    coefficients = np.zeros((len(gram), len(penalties)))
    coefficients[np.ix_(sound, used)] = np.linalg.solve(normal[sound], gram[:, :-1, -1:][sound][:, used])[:, :, 0]
    coefficients[~sound] = np.nan
    return coefficients
