"""The step that says, for `lower = "auto"`, which forecasts may fall below zero: those of a site that has exported."""

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.spec import MAY_EXPORT
from weakl.data.columns import at, pick
from weakl.data.quality.filling import Calendar

FEWEST_EXPORTS = 3
"""So many sound readings below zero lift a site's floor. Fewer may be faults that screening has missed."""


def mark_exports(replay: Replay) -> None:
    timeline, limits = replay.timeline, replay.spec.tables.limits
    if limits is None or limits.lower != "auto":
        return

    def count(is_export: np.ndarray, calendar: Calendar) -> np.ndarray:
        return replay.carry.sums("exports", is_export, calendar.ticks)

    counts = timeline.along_series(count, timeline.preparation.restored(timeline.actual) < 0)
    replay.write(MAY_EXPORT, replay.open, pick(counts, replay.newest_known[replay.open]) >= FEWEST_EXPORTS)


def bounds(replay: Replay, rows: np.ndarray) -> tuple[np.ndarray | float, float]:
    """The lowest and the highest forecast of some rows. The lowest may be (sites, rows)."""
    limits = replay.spec.tables.limits
    lower, upper = (limits.lower, limits.upper) if limits else (None, None)
    upper = np.inf if upper is None else upper
    if lower == "auto":
        return np.where(at(replay.record[MAY_EXPORT], rows) > 0, -np.inf, 0.0), upper
    return -np.inf if lower is None else lower, upper
