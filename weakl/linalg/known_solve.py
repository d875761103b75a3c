"""A small problem whose answers are known, by which a worker checks its device before it takes any task."""

import itertools

import numpy as np

from weakl.linalg.blocks import Backend, Blocks, Level, placed

TOLERANCE = 1e-8


def known_solve_error(backend: Backend) -> float:
    """The largest relative gap between the backend's answers and plain NumPy's. NaN counts as infinite."""
    rows = np.sin(np.arange(40 * 7.0) ** 2).reshape(40, 7)
    fitted, held_out = rows[:30], rows[30:]
    gram = fitted.T @ fitted
    blocks = placed(Blocks.of(gram[None], np.ones(1), (held_out.T @ held_out)[None], "gram"), backend)
    options = np.array([[0.1] * 3, [1.0] * 3, [10.0] * 3])

    def solved(penalties: np.ndarray) -> np.ndarray:
        return np.linalg.solve(gram[:-1, :-1] + np.diag(penalties), gram[:-1, -1])

    grid = [np.concatenate(choice) for choice in itertools.product(options, options)]
    losses = np.array([((held_out[:, :-1] @ solved(penalties) - held_out[:, -1]) ** 2).sum() for penalties in grid])
    pairs = [
        (backend.grid_losses(blocks, [Level(np.arange(3), options), Level(np.arange(3, 6), options)]), losses),
        (backend.loss_and_gradient(blocks, grid[1])[0], losses[1]),
        (backend.evidence(blocks, grid[1])[0], solved(grid[1])),
        (backend.gram(fitted, np.ones(30)), gram),
    ]
    gaps = [np.abs(found - expected).max() / np.abs(expected).max() for found, expected in pairs]
    return float(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max())
