"""When a site counts in its totals: once it has real history, and until it has been silent for too long."""

import numpy as np

from weakl.chain.replay import Replay
from weakl.data import clock
from weakl.data.columns import at

DAY = clock.TICKS_PER_DAY
WINDOW_DAYS, GRACE_DAYS, DAYS_A_DAY = 56, 2, 3
"""A site may be silent for the grace, and so many days more for each day of the window on which it had a reading."""
LONGEST_SILENCE = (GRACE_DAYS + DAYS_A_DAY * WINDOW_DAYS) // (1 + DAYS_A_DAY) * DAY
"""What that comes to for a site with a whole history: six weeks."""


def fewest_readings(step: int) -> int:
    """Those of real history. One mistyped row is none."""
    return max(2, DAY // step // 2)


def counted(replay: Replay, reached: int = clock.FOREVER, listed: np.ndarray | bool = False) -> np.ndarray:
    """(sites, forecast rows): where each site counts, by the readings that the issue knows or by one of that row.

    No site is silent beyond the tick that the fleet has `reached`. One that is `listed` needs only one reading.
    """
    timeline, ticks = replay.timeline, replay.timeline.ticks
    is_read = ~np.isnan(timeline.raw[timeline.layout.target])
    if timeline.step > 7 * DAY:
        return np.ones((timeline.sites, len(replay.rows)), bool)
    last_known = np.searchsorted(ticks, max(reached, timeline.last_read), side="right") - 1
    known, places = np.unique(np.minimum(replay.newest_known, last_known).clip(0), return_inverse=True)
    readings, days = _running(is_read), np.maximum.accumulate(timeline.wall // DAY)
    first = np.searchsorted(days, days[known] - WINDOW_DAYS, side="right")
    is_days_first = is_read & (readings[:, 1:] - at(readings, np.searchsorted(days, days)) == 1)
    count, day_count = (at(own, known + 1) - at(own, first) for own in (readings, _running(is_days_first)))
    newest = at(np.maximum.accumulate(np.where(is_read, np.arange(len(ticks), dtype=np.int32), 0), axis=1), known)
    is_alive = ticks[known] - ticks[newest] <= GRACE_DAYS * DAY + DAYS_A_DAY * max(
        DAY, timeline.step
    ) * day_count.astype(int)
    has_history = count >= np.where(listed, 1, fewest_readings(timeline.step)).reshape(-1, 1)
    return at(is_alive & has_history, places) | at(is_read, replay.rows.positions)


def _running(marks: np.ndarray) -> np.ndarray:
    """(sites, rows + 1): how many are set before each row."""
    return np.pad(marks, ((0, 0), (1, 0))).cumsum(axis=1, dtype=np.int32)
