"""Penalised least squares under linear equalities, whatever the units of the coefficients."""

import numpy as np

from weakl.numerics.linalg.blocks import PIVOT_FLOOR

RANK_TOLERANCE = 1e-10


def null_basis(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Columns that span the θ with rows·θ = 0. `sizes` say how much a unit of each coefficient weighs.

    Some coefficients are written in terms of the others. An orthonormal basis would mix large ones with small.
    """
    from scipy import linalg

    rows = _unit_rows(rows[rows.any(axis=1)])
    if not len(rows):
        return np.diag(1 / sizes)
    triangle, order = linalg.qr(rows.T, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > RANK_TOLERANCE).sum())
    triangle, order = linalg.qr(_unit_rows(rows[order[:rank]] / sizes), mode="r", pivoting=True)
    basis = np.empty((len(sizes), len(sizes) - rank))
    basis[order[:rank]] = -linalg.solve_triangular(triangle[:, :rank], triangle[:, rank:])
    basis[order[rank:]] = np.eye(len(sizes) - rank)
    return basis / sizes[:, None]


def constrained_solve(normal: np.ndarray, side: np.ndarray, rows: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The θ with rows·θ = 0 that minimises θᵀ·normal·θ - 2·sideᵀθ; NaN if that is not unique.

    `squares` is the part of the diagonal that comes from the data. A pivot far below its own is rounding noise.
    """
    from scipy import linalg

    failed = np.full(len(side), np.nan)
    basis = None
    if rows.any():
        sizes = np.sqrt(normal.diagonal())
        basis = null_basis(rows, np.where(sizes > 0, sizes, 1))
        normal = basis.T @ normal @ basis
        side = basis.T @ side
        squares = squares @ basis**2
    try:
        lower = np.linalg.cholesky(normal)
    except np.linalg.LinAlgError:
        return failed
    if (lower.diagonal() ** 2 <= PIVOT_FLOOR * squares).any():
        return failed
    theta = linalg.cho_solve((lower, True), side, check_finite=False)
    return theta if basis is None else basis @ theta


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.abs(rows).max(axis=1, keepdims=True)
