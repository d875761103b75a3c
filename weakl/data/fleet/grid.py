"""The stamps that a fleet's sites share, and the zone that its tables are in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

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


def in_fleet_zone(table: pd.DataFrame, in_utc: bool) -> pd.DataFrame:
    """Where sites have zones of their own, all times are `in_utc`."""
    aware = [name for name, dtype in table.dtypes.items() if in_utc and isinstance(dtype, pd.DatetimeTZDtype)]
    return table.assign(**{name: table[name].dt.tz_convert("UTC") for name in aware}) if aware else table
