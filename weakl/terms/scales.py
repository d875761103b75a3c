"""What a term learns from the fitted rows: the range of a number, or the levels of a category."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from weakl.data.columns import Columns, is_text, label
from weakl.errors import InputError

MOST_LEVELS = 2_000


def numbers(columns: Columns, name: str) -> np.ndarray:
    values = columns[name]
    if is_text(values):
        raise InputError(
            f'column `{name}` holds text such as "{values[0]}", where a number is needed. '
            'Correct it, or give its term kind = "categorical".'
        )
    return values


def learn_range(columns: Columns, name: str) -> list[float]:
    values = numbers(columns, name)
    return [float(values.min()), float(values.max())]


def scaled(values: np.ndarray, bounds: Sequence[float]) -> np.ndarray:
    """The range mapped onto [-π, π]. An input that was constant carries no information, and maps to 0."""
    low, high = bounds
    return (values - (low + high) / 2) * (2 * np.pi / (high - low) if high > low else 0.0)


def learn_levels(columns: Columns, names: Sequence[str]) -> list[list[Any]]:
    """The combinations of values that occur, in sorted order."""
    levels = sorted(set(zip(*(columns[name].tolist() for name in names), strict=True)))
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"`{' × '.join(names)}` has {len(levels):,} levels, and the limit is {MOST_LEVELS:,}. "
            'If it is a measurement, give its term kind = "linear" or "fourier".'
        )
    return [list(level) for level in levels]


def indicators(columns: Columns, names: Sequence[str], levels: Sequence[Sequence[Any]]) -> np.ndarray:
    """One column per level, (rows, levels). A row of an unseen level is all zero."""
    matches = np.ones((len(columns[names[0]]), len(levels)), bool)
    for position, name in enumerate(names):
        values, seen = columns[name], np.array([level[position] for level in levels])
        if is_text(values) != is_text(seen):
            # A later file may hold only those levels of a text column that look like numbers.
            values, seen = (np.array([label(value) for value in side.tolist()]) for side in (values, seen))
        matches &= values[:, None] == seen
    return matches.astype(float)


def unseen_levels(columns: Columns, names: Sequence[str], levels: Sequence[Sequence[Any]]) -> list[str]:
    """The level of each row that has none of the fitted ones."""
    rows = np.flatnonzero(~indicators(columns, names, levels).any(axis=1))
    return [" × ".join(label(columns[name][row].item()) for name in names) for row in rows]
