"""Random ragged problems, and their losses by least squares on the raw rows."""

import itertools
from dataclasses import dataclass

import numpy as np

from weakl.numerics.linalg.blocks import Blocks, Level


@dataclass
class Problem:
    fitted: list
    held_out: np.ndarray
    levels: list
    loss: str

    @property
    def blocks(self):
        gram = np.array([rows.T @ rows for rows in self.fitted])
        validation = self.held_out.transpose(0, 2, 1) @ self.held_out if self.loss == "gram" else self.held_out
        return Blocks.of(gram, np.array([len(rows) for rows in self.fitted]), validation, self.loss)

    def slow_loss(self, penalties):
        used, total = np.isfinite(penalties), 0.0
        for rows, held_out in zip(self.fitted, self.held_out, strict=True):
            stacked = np.vstack([rows[:, :-1][:, used], np.diag(np.sqrt(len(rows) * penalties[used]))])
            theta = np.linalg.lstsq(stacked, np.concatenate([rows[:, -1], np.zeros(used.sum())]))[0]
            errors = held_out[:, :-1][:, used] @ theta - held_out[:, -1]
            total += np.abs(errors).sum() if self.loss == "absolute" else (errors**2).sum()
        return total

    def slow_losses(self):
        losses = np.empty([level.options for level in self.levels])
        for choice in itertools.product(*map(range, losses.shape)):
            penalties = np.empty(self.held_out.shape[2] - 1)
            for level, option in zip(self.levels, choice, strict=True):
                penalties[level.columns] = level.penalties[option]
            losses[choice] = self.slow_loss(penalties)
        return losses


def random_problem(seed, sizes, systems, rows, loss):
    """`sizes` lists each level's (options, width). Some options use only a few columns, or none."""
    random = np.random.default_rng(seed)
    width = sum(width for _, width in sizes)
    columns = np.split(random.permutation(width), np.cumsum([width for _, width in sizes])[:-1])
    levels = []
    for (options, level_width), own in zip(sizes, columns, strict=True):
        penalties = 10 ** random.uniform(-6, 1, (options, level_width))
        for option in penalties:
            if random.random() < 0.3:
                option[random.integers(level_width) :] = np.inf
            if random.random() < 0.2:
                option[random.integers(level_width)] = np.inf
        levels.append(Level(own, penalties))
    fitted = [random.normal(size=(random.integers(5, 60), width + 1)) for _ in range(systems)]
    return Problem(fitted, random.normal(size=(systems, rows, width + 1)), levels, loss)
