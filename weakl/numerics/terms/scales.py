"""What a term learns from the fitted rows: the range of a number, the gaps in a cycle, or the levels of a category."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from weakl.data.columns import Columns, is_text, label
from weakl.errors import InputError

MOST_LEVELS = 2_000
HARDLY = 1e-5
"""An input hardly moved if its range is below this share of its size."""
FARTHEST = 3
"""Such an input is followed for this many ranges beyond its own. Its slope is mostly noise."""

Scaling = tuple[float, float, float]
"""A centre, a rate, and the largest size of the result."""
RAW: Scaling = (0.0, 1.0, math.inf)

Learnt = TypeVar("Learnt")


class SharedColumns(dict[str, np.ndarray]):
    """Columns that remember what was learnt from them, since many terms read the same ones."""

    @functools.cached_property
    def learnt(self) -> dict[Any, Any]:
        return {}


def _remembered(learn: Callable[..., Learnt]) -> Callable[..., Learnt]:
    @functools.wraps(learn)
    def remembering(columns: Columns, *arguments: Any) -> Learnt:
        if not isinstance(columns, SharedColumns):
            return learn(columns, *arguments)
        key = (learn, *arguments)
        if key not in columns.learnt:
            columns.learnt[key] = learn(columns, *arguments)
        return columns.learnt[key]

    return remembering


def numbers(columns: Columns, name: str) -> np.ndarray:
    values = columns[name]
    if is_text(values):
        raise InputError(
            f'column `{name}` holds text such as "{values[0]}", where a number is needed. '
            'Correct it, or give its term kind = "categorical".'
        )
    return values


def stacked(columns: Columns, names: Sequence[str]) -> np.ndarray:
    """Columns of numbers, as (names, rows)."""
    values = np.array([columns[name] for name in names])
    return np.array([numbers(columns, name) for name in names]) if is_text(values) else values


@_remembered
def learn_range(columns: Columns, name: str) -> list[float]:
    values = numbers(columns, name)
    return [float(values.min()), float(values.max())]


def hardly_moved(bounds: Sequence[float]) -> bool:
    low, high = bounds
    return 0 < high - low < HARDLY * abs(high)


def scaling(bounds: Sequence[float]) -> Scaling:
    low, high = bounds
    rate = 2 * math.pi / (high - low) if high > low else 0.0
    return (low + high) / 2, rate, (1 + 2 * FARTHEST) * math.pi if hardly_moved(bounds) else math.inf


def rescaled(values: np.ndarray, centre: Any, rate: Any, largest: Any) -> np.ndarray:
    return np.minimum(np.maximum((values - centre) * rate, -largest), largest)


def scaled(values: np.ndarray, bounds: Sequence[float]) -> np.ndarray:
    """The range mapped onto [-π, π]. An input that was constant carries no information, and maps to 0."""
    return rescaled(values, *scaling(bounds))


@functools.lru_cache(maxsize=256)
def _scalings(bounds: bytes) -> np.ndarray:
    """(3, ranges, 1)."""
    return np.array([scaling(pair) for pair in np.frombuffer(bounds).reshape(-1, 2).tolist()]).T[:, :, None]


def scaled_by_row(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """As `scaled`, with a range of its own for each row of `values`."""
    centres, rates, largest = _scalings(bounds.tobytes())
    return rescaled(values, centres, rates, largest) if np.isfinite(largest).any() else (values - centres) * rates


@_remembered
def _phases(columns: Columns, name: str, period: float) -> np.ndarray:
    """In order, as shares of the period, and the first again a turn later."""
    turns = numbers(columns, name) / period
    phases = np.sort(turns - np.floor(turns))
    return np.append(phases, phases[0] + 1)


def learn_gaps(columns: Columns, name: str, period: float, shortest: float) -> list[list[float]]:
    """The arcs of a cycle that hold no row and exceed `shortest`: (start, length), all as shares of the period."""
    phases = _phases(columns, name, period)
    lengths = phases[1:] - phases[:-1]
    return [[float(phases[gap]), float(lengths[gap])] for gap in np.flatnonzero(lengths > shortest)]


def depth_in_gaps(values: np.ndarray, period: float, gaps: Sequence[Sequence[float]]) -> np.ndarray:
    """How far inside a gap each value lies, as a share of the period."""
    depths = np.zeros(len(values))
    for start, length in gaps:
        along = (values / period - start) % 1
        depths = np.maximum(depths, np.minimum(along, length - along))
    return depths


@_remembered
def distinct(columns: Columns, name: str) -> np.ndarray:
    # NumPy's `unique` hashes, which is slower than sorting.
    ordered = np.sort(columns[name])
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


@_remembered
def learn_levels(columns: Columns, names: tuple[str, ...]) -> list[list[Any]]:
    """The combinations of values that occur, in sorted order."""
    if len(names) == 1:
        levels = list(zip(distinct(columns, names[0]).tolist()))
    else:
        levels = sorted(set(zip(*(columns[name].tolist() for name in names), strict=True)))
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"`{' × '.join(names)}` has {len(levels):,} levels, and the limit is {MOST_LEVELS:,}. "
            'If it is a measurement, give its term kind = "linear" or "fourier".'
        )
    return [list(level) for level in levels]


def matches(columns: Columns, names: Sequence[str], levels: Sequence[Sequence[Any]]) -> np.ndarray:
    """Whether each row has each level, (levels, rows)."""
    found = None
    for position, name in enumerate(names):
        values = columns[name]
        seen = np.array([level[position] for level in levels])
        if is_text(values) != is_text(seen):
            # A later file may hold only those levels of a text column that look like numbers.
            values, seen = (np.array([label(value) for value in side.tolist()], str) for side in (values, seen))
        equal = seen[:, None] == values
        found = equal if found is None else found & equal
    assert found is not None
    return found


def indicators(columns: Columns, names: Sequence[str], levels: Sequence[Sequence[Any]]) -> np.ndarray:
    """One column per level, (rows, levels). A row of an unseen level is all zero."""
    return matches(columns, names, levels).T.astype(float, order="C")


def unseen_levels(columns: Columns, names: Sequence[str], levels: Sequence[Sequence[Any]]) -> list[str]:
    """The level of each row that has none of the fitted ones."""
    rows = np.flatnonzero(~matches(columns, names, levels).any(axis=0))
    return [" × ".join(label(columns[name][row].item()) for name in names) for row in rows]
