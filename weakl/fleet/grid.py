"""The instants at which a fleet's totals are formed, and which sites have rows at just those."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from weakl.data.availability import length


@dataclass(frozen=True)
class StampGrid:
    """A site's stamps: their step, their zone, their `offset` within a step on its clock, and the tick of one."""

    step: str
    zone: str | None
    offset: int
    tick: int

    @staticmethod
    def of_most(grids: Sequence[StampGrid]) -> StampGrid | None:
        """The step that most sites have, and of those, the clock and offset that most have."""
        if not grids:
            return None
        ((step, _),) = Counter(grid.step for grid in grids).most_common(1)
        grids = [grid for grid in grids if grid.step == step]
        ((usual, _),) = Counter((grid.zone, grid.offset) for grid in grids).most_common(1)
        return next(grid for grid in grids if (grid.zone, grid.offset) == usual)

    def matches(self, other: StampGrid) -> bool:
        is_alike = (self.zone, self.offset) == (other.zone, other.offset)
        return self.step == other.step and (is_alike or (self.tick - other.tick) % length(self.step) == 0)
