"""Make forecasts of all nodes add up: OLS, and MinT with a shrunk covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse


def incoherence(summation: sparse.csr_array) -> sparse.csr_array:
    """For each upper node, the sum of its bottom series less its own value, (upper nodes, nodes)."""
    upper = summation.shape[0] - summation.shape[1]
    return sparse.hstack([-sparse.eye_array(upper), summation[:upper]], format="csr")


def shrinkage(errors: np.ndarray) -> float:
    """Schäfer and Strimmer's intensity towards a diagonal covariance, for errors of shape (nodes, rows)."""
    rows = errors.shape[1]
    spread = errors.std(axis=1, ddof=1)
    standard = (errors - errors.mean(axis=1, keepdims=True))[spread > 0] / spread[spread > 0, None]
    # Sums over all pairs of different nodes, through (rows, rows) matrices.
    correlations = ((standard.T @ standard / (rows - 1)) ** 2).sum() - len(standard)
    products = (((standard**2).sum(axis=0) ** 2).sum() - (standard**4).sum()) / (rows - 1)
    return float(np.clip((products - correlations) / rows / correlations, 0, 1)) if correlations > 0 else 1.0


@dataclass(frozen=True)
class Reconciler:
    """The projection on coherent forecasts in the metric of W = diag(variances) + factors·factorsᵀ."""

    variances: np.ndarray
    factors: np.ndarray

    @staticmethod
    def ols(nodes: int) -> Reconciler:
        return Reconciler(np.ones(nodes), np.zeros((nodes, 0)))

    @staticmethod
    def mint(errors: np.ndarray) -> Reconciler:
        share = shrinkage(errors)
        return Reconciler(share * (errors**2).mean(axis=1), errors * np.sqrt((1 - share) / errors.shape[1]))

    def apply(self, summation: sparse.csr_array, forecasts: np.ndarray) -> np.ndarray:
        gaps = incoherence(summation)
        weighted = gaps.multiply(self.variances).tocsr()
        factors = gaps @ self.factors
        # Least squares, since a node without errors, such as an all-zero one, makes this singular.
        multipliers = np.linalg.lstsq((weighted @ gaps.T).toarray() + factors @ factors.T, gaps @ forecasts)[0]
        adjusted = forecasts - weighted.T @ multipliers - self.factors @ (factors.T @ multipliers)
        return summation @ adjusted[gaps.shape[0] :]
