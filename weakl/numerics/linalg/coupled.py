"""Many small regressions that are coupled through sums of their forecasts: the normal equations of a hierarchy.

    (Φᵀ(identity·I + RᵀWR)Φ + diag(p) + transfer·(I - P)) θ = sides

Φ is block-diagonal by node, R is sparse, W is diagonal, and P projects on the θ with θᵢ ∝ αᵢ.
The matrix is never formed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from weakl.numerics.linalg.blocks import Array, Backend
from weakl.numerics.linalg.conjugate import conjugate_gradients

TOLERANCE = 1e-9
MOST_STEPS = 20_000


@dataclass(frozen=True)
class Coupled:
    """features: (nodes, rows, width). penalties: (nodes, width). shares: α, (nodes,), zero outside the transfer.

    sizes: (nodes, width), the scale of each column, against which a direction counts as undecided.
    """

    features: np.ndarray
    penalties: np.ndarray
    coupling: sparse.csr_array
    identity: float
    shares: np.ndarray
    sizes: np.ndarray

    def solve(
        self,
        weights: np.ndarray,
        transfer: np.ndarray,
        targets: np.ndarray,
        backend: Backend | None = None,
        tolerance: float = TOLERANCE,
    ) -> np.ndarray:
        """θ, (nodes, width, systems); NaN where it did not converge.

        weights: the diagonal of W, (couplings, systems). targets: what Φᵀ multiplies, (nodes, rows, systems).
        """
        nodes, rows, _ = self.features.shape
        place: Callable[[Any], Array] = backend.place if backend else np.ascontiguousarray
        place_sparse: Callable[[Any], Array] = backend.place_sparse if backend else sparse.csr_array
        grams = self.features.transpose(0, 2, 1) @ self.features

        # A row of R with one entry couples nothing, and is cheaper as a multiple of that node's Gram matrix.
        single = np.diff(self.coupling.indptr) <= 1
        alone = self.identity + self.coupling[single].power(2).T @ weights[single]
        shared = self.coupling[~single]
        in_transfer = (self.shares != 0)[:, None, None]
        ridge = self.penalties[:, :, None] + in_transfer * transfer
        unit = (self.shares / (np.linalg.norm(self.shares) or 1))[:, None, None]
        inverses, correction = self._preconditioner(grams, alone + shared.power(2).T @ weights[~single], unit, transfer)

        forward = place_sparse(shared)
        backward = place_sparse(shared.T)
        features = place(self.features)
        transposed = place(self.features.transpose(0, 2, 1))
        grams, alone, ridge, unit, pull = map(place, (grams, alone[:, None], ridge, unit, transfer))
        summed_weights, inverses, correction = map(place, (weights[~single][:, None], inverses, correction))

        def multiply(theta: Array) -> Array:
            sums = (forward @ (features @ theta).reshape(nodes, -1)).reshape(-1, rows, theta.shape[2])
            sums *= summed_weights
            spread = (backward @ sums.reshape(-1, rows * theta.shape[2])).reshape(nodes, rows, -1)
            return transposed @ spread + alone * (grams @ theta) + ridge * theta - unit * (pull * (unit * theta).sum(0))

        def by_block(values: Array) -> Array:
            return (inverses @ values.swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)

        def precondition(residual: Array) -> Array:
            first = by_block(residual)
            if not transfer.any():
                return first
            common = (correction @ (unit * first).sum(0).swapaxes(0, 1)[..., None])[..., 0].swapaxes(0, 1)
            return first + by_block(unit * common)

        sides = transposed @ place(targets)
        theta, converged = conjugate_gradients(multiply, precondition, sides, tolerance, MOST_STEPS)
        fetch = backend.fetch if backend else np.asarray
        return np.where(fetch(converged), fetch(theta), np.nan)

    def _preconditioner(
        self, grams: np.ndarray, multiples: np.ndarray, unit: np.ndarray, transfer: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of each node's own block, and the Woodbury term that takes the transfer's P into account."""
        identity = np.eye(grams.shape[1])
        ridge = self.penalties[:, :, None] * identity
        pull = transfer[:, None, None]
        pulled = (unit[:, None] != 0) * pull
        scales = self.sizes[:, :, None] * self.sizes[:, None, :]
        blocks = (multiples[:, :, None, None] * grams[:, None] + ridge[:, None] + pulled * identity) / scales[:, None]
        # A constant or all-zero series leaves directions that nothing decides. Made stiff, they stay at zero.
        values, vectors = np.linalg.eigh((grams + ridge) / scales)
        undecided = vectors * (values <= 1e-13 * values[:, -1:])[:, None] @ vectors.transpose(0, 2, 1)
        blocks += blocks.max(axis=(2, 3), keepdims=True) * (pulled == 0) * undecided[:, None]
        blocks += np.where(blocks > 0, 1e-13 * blocks, 1) * identity
        inverses = np.linalg.inv(blocks) / scales[:, None]
        seen = np.einsum("n,nsij->sij", unit.ravel() ** 2, inverses)
        return inverses, pull * np.linalg.pinv(identity - pull * seen, rtol=1e-13, hermitian=True)
