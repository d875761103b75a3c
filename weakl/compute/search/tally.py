"""The running reduction of a search. Its size does not depend on the grid's."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from weakl.compute.search.box import Box, Config
from weakl.compute.search.parts import TOP, Part

MOST_ASIDE = 256


@dataclass(frozen=True, order=True)
class Scored:
    """Ties go to the first in grid order."""

    score: float
    rank: tuple[int, ...]
    config: Config = field(compare=False)


class Tally:
    """Parts that kept only their best are put aside, and taken in many at a time: most then need no second look."""

    def __init__(self, grid: Box) -> None:
        self.grid = grid
        self.scored = 0
        self.failed = 0
        self.lowest = np.inf
        self._top: list[Scored] = []
        self._slot_best: dict[int, Scored] = {}
        self._slot_bounds: dict[int, float] = {}
        self._aside: list[tuple[float, Part]] = []

    @property
    def top(self) -> list[Scored]:
        self._settle()
        return self._top

    def add(self, part: Part, piece: Box | None = None) -> None:
        """Take in a part, or only what it has in `piece`."""
        box = part.header.boxes[0]
        piece = None if piece is None or piece.size == box.size else piece
        rows = np.arange(len(part.indices)) if piece is None else np.flatnonzero(part.within(piece))
        self.scored += piece.size if piece else sum(box.size for box in part.header.boxes)
        if part.header.complete:
            self.failed += int(np.isnan(part.scores[rows]).sum())
        elif piece is None or piece.holds(box.config(0)):
            self.failed += part.failed
        lowest = float(np.fmin.reduce(part.scores[rows], initial=np.inf))
        self.lowest = min(self.lowest, lowest)
        if part.header.complete or piece:
            self._add_to_top(part, rows)
            self._add_to_slots(part, rows, piece, range(len(part.slot_best)))
            return
        self._aside.append((lowest, part))
        if len(self._aside) == MOST_ASIDE:
            self._settle()

    def _settle(self) -> None:
        if not self._aside:
            return
        parts = [part for _, part in sorted(self._aside, key=lambda entry: entry[0])]
        self._aside = []
        # Such parts come from a grid search, whose boxes do not overlap.
        scores = np.sort(np.concatenate([part.scores for part in parts]))
        limit = np.fmin(scores[:TOP][-1], np.inf)
        slot_lowest = np.fmin.reduce([part.slot_lowest for part in parts])
        for part in parts:
            self._add_to_top(part, np.flatnonzero(part.scores <= limit))
            leads = np.flatnonzero(part.slot_lowest == slot_lowest).tolist()
            self._add_to_slots(part, np.arange(len(part.indices)), None, leads)

    def _add_to_top(self, part: Part, rows: np.ndarray) -> None:
        worst = self._top[-1].score if len(self._top) == TOP else np.inf
        rows = rows[part.scores[rows] <= worst]
        if len(rows):
            entries = [*self.best_of(part, part.scores, rows, TOP), *self._top]
            self._top = sorted({tuple(entry.config.values()): entry for entry in entries}.values())[:TOP]

    def _add_to_slots(self, part: Part, rows: np.ndarray, piece: Box | None, slots: Iterable[int]) -> None:
        for slot in slots:
            index = int(part.slot_best[slot])
            lowest = float(part.slot_lowest[slot])
            if math.isnan(lowest) or (slot in self._slot_best and lowest > self._slot_best[slot].score):
                continue
            if part.slot_scores is not None:
                found = self.best_of(part, part.slot_scores[slot], rows, 1)
            elif piece is None or piece.holds(part.config(index)):
                found = [self._scored(lowest, part.config(index))]
            else:
                self._slot_bounds[slot] = min(lowest, self._slot_bounds.get(slot, np.inf))
                found = []
            for entry in found:
                self._slot_best[slot] = min(entry, self._slot_best.get(slot, entry))

    def slot_best(self, slot: int) -> Scored | None:
        """Nothing if the slot has no score, or if a narrowed grid has left its stored best outside."""
        self._settle()
        best = self._slot_best.get(slot)
        return best if best and best.score <= self._slot_bounds.get(slot, np.inf) else None

    def best_of(self, part: Part, scores: np.ndarray, rows: np.ndarray, count: int) -> list[Scored]:
        rows = rows[np.isfinite(scores[rows])]
        if len(rows) > count:
            rows = rows[scores[rows] <= np.partition(scores[rows], count - 1)[count - 1]]
        if len(rows) > count:  # Ties, perhaps very many: order them as arrays.
            positions = [
                (part.column(axis, part.indices[rows])[:, None] == self.grid[axis]).argmax(axis=1)
                for axis in reversed(self.grid.varying)
            ]
            rows = rows[np.lexsort([*positions, scores[rows]])[:count]]
        return sorted(self._scored(float(scores[row]), part.config(int(part.indices[row]))) for row in rows)

    def _scored(self, score: float, config: Config) -> Scored:
        return Scored(score, self.grid.rank(config), config)
