"""The running reduction of a search. Its size does not depend on the grid's."""

from dataclasses import dataclass, field

import numpy as np

from weakl.search.box import Box, Config
from weakl.search.parts import TOP, Part


@dataclass(frozen=True, order=True)
class Scored:
    """Ties go to the first in grid order."""

    score: float
    rank: tuple[int, ...]
    config: Config = field(compare=False)


class Tally:
    def __init__(self, grid: Box) -> None:
        self.grid = grid
        self.top: list[Scored] = []
        self.scored = 0
        self.failed = 0
        self._slot_best: dict[int, Scored] = {}
        self._slot_bounds: dict[int, float] = {}

    def add(self, part: Part, piece: Box | None = None) -> None:
        """Take in a part, or only what it has in `piece`."""
        own = part.header.boxes[0]
        piece = None if piece is None or piece.size == own.size else piece
        rows = np.arange(len(part.indices)) if piece is None else np.flatnonzero(part.within(piece))
        self.scored += piece.size if piece else sum(box.size for box in part.header.boxes)
        if part.header.complete:
            self.failed += int(np.isnan(part.scores[rows]).sum())
        elif piece is None or piece.holds(own.config(0)):
            self.failed += part.failed
        worst = self.top[-1].score if len(self.top) == TOP else np.inf
        rows_to_beat = rows[part.scores[rows] <= worst]
        distinct = {tuple(entry.config.values()): entry for entry in self.best_of(part, part.scores, rows_to_beat, TOP)}
        distinct |= {tuple(entry.config.values()): entry for entry in self.top}
        self.top = sorted(distinct.values())[:TOP]
        for slot, (index, lowest) in enumerate(zip(part.slot_best.tolist(), part.slot_lowest.tolist(), strict=True)):
            if np.isnan(lowest) or (slot in self._slot_best and lowest > self._slot_best[slot].score):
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
