"""Small problems whose answers are known, by which a worker checks every operation before it takes a task."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np

from weakl.errors import RunError
from weakl.numerics.linalg.blocks import Backend, Blocks, Level, Loss, placed

TOLERANCE = 1e-8
FITTED_ROWS, VALIDATION_ROWS = 90, 3

Answers = Iterator[tuple[str, Any, Any]]
"""Each has an operation's name, its result and NumPy's."""


def wrong_operation(backend: Backend, widths: Sequence[int] = (3,)) -> str | None:
    """A clause on the first operation that the backend gets wrong, if any. Trees get levels of each of the `widths`."""
    return first_wrong(itertools.chain(_trees(backend, widths), _single_solves(backend), _algebra(backend)))


def first_wrong(answers: Answers) -> str | None:
    for operation, found, expected in answers:
        gap = np.abs(found - expected).max() / np.abs(expected).max()
        if not gap <= TOLERANCE:
            return f"got a known solve wrong ({operation}), by {gap:.1e} of the answer"
    return None


def refuse_wrong(clause: str | None, device: str) -> None:
    if clause:
        raise RunError(f"its {device} device {clause}.")


class _Known:
    """One system of so many columns, with its losses by plain solves."""

    def __init__(self, width: int, loss: Loss) -> None:
        rows = np.sin(np.arange((FITTED_ROWS + VALIDATION_ROWS) * (width + 1.0)) ** 2).reshape(-1, width + 1)
        self.fitted, self.held_out = rows[:FITTED_ROWS], rows[FITTED_ROWS:]
        self.gram = self.fitted.T @ self.fitted
        validation = self.held_out.T @ self.held_out if loss == "gram" else self.held_out
        self.blocks = Blocks.of(self.gram[None], np.ones(1), validation[None], loss)

    def solved(self, penalties: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.gram[:-1, :-1] + np.diag(penalties), self.gram[:-1, -1])

    def loss(self, penalties: np.ndarray) -> Any:
        """For a complex penalty too, whose imaginary part then gives the derivative."""
        errors = self.held_out[:, :-1] @ self.solved(penalties) - self.held_out[:, -1]
        return errors @ (np.sign(errors.real) if self.blocks.loss == "absolute" else errors)


def _trees(backend: Backend, widths: Sequence[int]) -> Answers:
    for width, loss in itertools.product(widths, get_args(Loss)):
        known, options = _Known(3 * width, loss), np.outer([0.1, 3.0, 50.0], np.linspace(1, 2, width))
        levels = [Level(columns, options) for columns in np.arange(3 * width).reshape(3, width)]
        expected = np.array([known.loss(np.concatenate(choice)) for choice in itertools.product(options, repeat=3)])
        yield f"{loss} losses of {width} columns", backend.grid_losses(placed(known.blocks, backend), levels), expected


def _single_solves(backend: Backend) -> Answers:
    penalties, step = np.linspace(1, 9, 5), 1e-20
    for loss in get_args(Loss):
        known = _Known(len(penalties), loss)
        blocks = placed(known.blocks, backend)
        value, gradient = backend.loss_and_gradient(blocks, penalties)
        slopes = [known.loss(penalties * (1 + 1j * step * unit)).imag / step for unit in np.eye(len(penalties))]
        yield f"one {loss} loss", value, known.loss(penalties)
        yield f"the gradient of the {loss} loss", gradient, np.array(slopes)
    normal = known.gram[:-1, :-1] + np.diag(penalties)
    expected = known.solved(penalties), np.linalg.inv(normal).diagonal(), np.linalg.slogdet(normal)[1]
    for pair in zip(backend.evidence(blocks, penalties), expected, strict=True):
        yield "evidence", *pair


def _algebra(backend: Backend) -> Answers:
    from scipy import sparse  # Commands that start no worker import this file too.

    known, weights = _Known(5, "gram"), np.linspace(0, 2, FITTED_ROWS)
    rows, lower = known.held_out, np.linalg.cholesky(known.gram)
    yield "a Gram matrix", backend.gram(known.fitted, weights), known.fitted.T * weights @ known.fitted
    factor = backend.factor(known.gram.copy(), np.zeros(len(lower)))
    for sides, transposed in itertools.product((rows, rows[:1]), (False, True)):
        found = np.nan if factor is None else backend.solve(factor, sides.copy(), transposed)
        yield "a factor and its solves", found, np.linalg.solve(lower.T if transposed else lower, sides.T).T
    yield "a product", backend.product(rows, backend.place(lower)), rows @ lower
    product = backend.place_sparse(sparse.csr_array(lower)) @ backend.place(known.gram)
    yield "a sparse product", backend.fetch(product), lower @ known.gram
