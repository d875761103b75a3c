"""The bases of many Fourier terms at once, from one cosine and one sine for each input."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from weakl.data.columns import Columns
from weakl.numerics.terms import scales
from weakl.numerics.terms.fourier import Fourier, frequencies
from weakl.numerics.terms.term import State


@dataclass(frozen=True)
class _Recipe:
    """How each wave comes from the powers of the inputs' unit numbers exp(i·angle), which lie in one table.

    The table's first row is 1. Then come the first powers of all inputs, the squares of those that need them, and so
    on. `order` puts the inputs with most modes first, so that each power's inputs are the first `counts` of them.
    """

    order: list[int]
    counts: list[int]
    first: np.ndarray
    """For each wave, the row of its first input's power."""
    further: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    """For each further input: the waves that have one, the rows of its powers, and the signs of its frequencies."""
    frequencies: np.ndarray
    """(waves, inputs)."""


@functools.lru_cache(maxsize=64)
def _recipe(shapes: tuple[tuple[int, int], ...]) -> _Recipe:
    """For terms of these (modes, dimensions). All slots of a model share it."""
    modes = np.array([term_modes for term_modes, dimensions in shapes for _ in range(dimensions)])
    order = np.argsort(-modes, kind="stable")
    place = np.argsort(order)
    counts = [int((modes >= power).sum()) for power in range(1, modes.max() + 1)]
    starts = np.cumsum([0, 1, *counts])
    most_dimensions = max(dimensions for _, dimensions in shapes)
    padded = []
    inputs = []
    first_input = 0
    for term_modes, dimensions in shapes:
        k = frequencies(term_modes, dimensions).astype(int)
        padded.append(np.pad(k, [(0, 0), (0, most_dimensions - dimensions)]))
        numbers = np.minimum(np.arange(most_dimensions), dimensions - 1) + first_input
        inputs.append(np.tile(place[numbers], (len(k), 1)))
        first_input += dimensions
    k = np.concatenate(padded)
    input_of = np.concatenate(inputs)
    rows = np.where(k == 0, 0, starts[np.abs(k)] + input_of)
    by_input = np.zeros((len(k), len(modes)))
    np.add.at(by_input, (np.arange(len(k))[:, None], input_of), k)
    further = []
    for dimension in range(1, most_dimensions):
        waves = np.flatnonzero(k[:, dimension])
        further.append((waves, rows[waves, dimension], np.sign(k[waves, dimension])[:, None]))
    return _Recipe(order.tolist(), counts, rows[:, 0], further, by_input)


class Waves:
    """`size` counts the columns of all the bases, which follow each other in the order of the terms."""

    def __init__(self, curves: Sequence[tuple[Fourier, State]]) -> None:
        self._recipe = _recipe(tuple((term.modes, len(term.own_inputs)) for term, _ in curves))
        self.size = 2 * len(self._recipe.first)
        listed = [(name, term, state) for term, state in curves for name in term.own_inputs]
        inputs = [listed[number] for number in self._recipe.order]
        self._names = [name for name, _, _ in inputs]
        self._scalings = np.array([scales.scaling(state["ranges"][name]) for name, _, state in inputs]).T[:, :, None]
        periods = np.array([term.periods.get(name, 0) for name, term, _ in inputs], dtype=float)
        self._cyclic = np.flatnonzero(periods)
        self._periods = periods[self._cyclic, None]
        self._continued = np.array([[term.extrapolate == "linear"] for _, term, _ in inputs]) & (periods == 0)[:, None]

    def fill(self, out: np.ndarray, columns: Columns) -> None:
        """`out` is (size, rows)."""
        values = scales.stacked(columns, self._names)
        free = scales.rescaled(values, *self._scalings) / 2
        angles = np.minimum(np.maximum(free, -np.pi / 2), np.pi / 2)
        overshoots = (free - angles) * self._continued
        if len(self._cyclic):
            turns = values[self._cyclic] / self._periods
            angles[self._cyclic] = 2 * np.pi * (turns - np.floor(turns))
        waves = self._waves(angles)
        beyond = np.flatnonzero(overshoots.any(axis=0))
        if len(beyond):
            # A missing input must spoil only its own term.
            waves[:, beyond] *= 1 + 1j * (self._recipe.frequencies @ np.nan_to_num(overshoots[:, beyond]))
        np.multiply(waves.real, np.sqrt(2), out=out[::2])
        np.multiply(waves.imag, np.sqrt(2), out=out[1::2])

    def _waves(self, angles: np.ndarray) -> np.ndarray:
        """exp(i⟨k, angle⟩), (waves, rows)."""
        recipe = self._recipe
        powers = np.empty((1 + sum(recipe.counts), angles.shape[1]), complex)
        powers[0] = 1
        units = last = powers[1 : 1 + len(angles)]
        np.cos(angles, out=units.real)
        np.sin(angles, out=units.imag)
        start = 1 + len(angles)
        for count in recipe.counts[1:]:
            last = np.multiply(last[:count], units[:count], out=powers[start : start + count])
            start += count
        waves = powers[recipe.first]
        for chosen, rows, signs in recipe.further:
            factors = powers[rows]
            factors.imag *= signs
            waves[chosen] *= factors
        return waves
