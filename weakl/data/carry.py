"""How a loop along time stops at one tick, and takes up from there another morning."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from weakl.data import clock

Advance = Callable[[np.ndarray, slice], None]
"""Moves a state on over some rows, in place."""


class HistoryNeededError(Exception):
    """The recent rows and the carried states do not suffice. The caller tries again with all rows."""


@dataclass
class Carry:
    """The `states` of some loops, by name, as they were after all rows before the tick `start`.

    Each loop runs from there. With a `next_start`, it leaves its state at that tick in `next_states`.
    A state's first axis is the sites', or has length 1 if they share it. Results hold only from `start` on.
    """

    start: int = clock.BEGINNING
    states: dict[str, np.ndarray] = field(default_factory=dict)
    next_start: int | None = None
    next_states: dict[str, np.ndarray] = field(default_factory=dict)
    can_move: bool = True

    @property
    def is_moving(self) -> bool:
        """Whether every loop must run, even one whose results nobody reads now."""
        return self.next_start is not None

    def first(self, ticks: np.ndarray) -> int:
        """The position of the first row that the loops run over."""
        return int(np.searchsorted(ticks, self.start))

    def keep_together(self, first: int, last: int | None) -> None:
        """Says that the rows between two ticks are judged as one, so no state lies between them. None is open."""
        if self.next_start is not None and first < self.next_start and (last is None or last >= self.next_start):
            self.can_move = False

    def run(self, name: str, ticks: np.ndarray, blank: np.ndarray, advance: Advance) -> None:
        """Run one loop over rows with these ticks. `blank` is its state before any row."""
        first = self.first(ticks)
        state = self.states.get(name, blank).copy()
        if self.next_start is not None:
            cut = max(first, int(np.searchsorted(ticks, self.next_start)))
            advance(state, slice(first, cut))
            self.next_states[name] = state.copy()
            first = cut
        advance(state, slice(first, len(ticks)))

    def faded_means(
        self,
        name: str,
        values: np.ndarray,
        ticks: np.ndarray,
        half_life: float,
        cells: np.ndarray | None = None,
        prior: float = 0.0,
    ) -> np.ndarray:
        """The exponential mean of (sites, rows) up to each row, over the values that are there.

        With `cells`, each has a mean of its own. `prior` adds so many rows of zeros.
        """
        from weakl import compiled

        fade = compiled.load("data.running_kernel").fade
        cells = np.zeros(len(ticks), int) if cells is None else cells
        values, means = np.require(values, float, ["C", "W"]), np.full(values.shape, np.nan)

        def advance(state: np.ndarray, part: slice) -> None:
            fade(values, cells, part.start, part.stop, 0.5 ** (1 / half_life), prior, state, means)

        self.run(name, ticks, np.zeros((len(values), cells.max(initial=0) + 1, 2)), advance)
        return means

    def held(self, name: str, values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """The last of (sites, rows) that is there, up to each row."""
        from weakl import compiled

        hold = compiled.load("data.running_kernel").hold
        values, held = np.require(values, float, ["C", "W"]), np.full(values.shape, np.nan)
        blank = np.full(len(values), np.nan)
        self.run(name, ticks, blank, lambda state, part: hold(values, part.start, part.stop, state, held))
        return held

    def sums(self, name: str, values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """The sum of (sites, rows) up to each row."""
        sums = np.full(values.shape, np.nan)

        def advance(state: np.ndarray, part: slice) -> None:
            running = np.cumsum(np.column_stack([state, values[:, part]]), axis=1)
            sums[:, part], state[:] = running[:, 1:], running[:, -1]

        self.run(name, ticks, np.zeros(len(values)), advance)
        return sums
