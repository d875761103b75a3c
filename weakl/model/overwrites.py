"""Tell a revision of a site's readings from another meter's, or another month's, in their place."""

import warnings

import numpy as np

from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.columns import pick

DAY = clock.TICKS_PER_DAY
LEAST_CHANGE = 0.15
"""A day whose readings change by less is only ever revised."""
RECENT_DAYS, OLD_DAYS, FEWEST_ROWS = 7, 31, 7
"""It takes so many changed days to doubt a file, or one that is so old."""
SPELL_DAYS, SPELL_CHANGE = 28, 0.3
"""For so long and by so much, the weather may take a load away from its estimates."""
MOST_DAYS = 62
"""A change of more days must be clearly for the better."""
LOOKS_BACK = 49 * DAY
"""So far before the new values must the timeline reach."""


def is_another_history(timeline: Timeline, site: int, new: np.ndarray) -> bool:
    """Whether some `new` values on the timeline, NaN elsewhere, do not go on from the weeks before them.

    Settled readings do, and so does the correction of a fault. What replaces a suspect reading is never doubted.
    """
    old = np.where(np.isnan(timeline.target[site]), np.nan, timeline.raw[timeline.layout.target][site])
    rows, days = np.flatnonzero(~np.isnan(new - old)), timeline.wall // DAY - timeline.wall[0] // DAY
    change, size = (np.bincount(days[rows], np.abs(values[rows])) for values in (new - old, old))
    rows = rows[(change > LEAST_CHANGE * size)[days[rows]]]
    a_day = max(1, DAY // timeline.step) * len(timeline.series)
    is_old = timeline.ticks[rows] < timeline.ticks[~np.isnan(old)].max(initial=0) - OLD_DAYS * DAY
    if len(rows) < RECENT_DAYS * a_day and is_old.sum() < max(a_day, FEWEST_ROWS):
        return False
    start = timeline.ticks[rows[0]]
    head = rows[timeline.ticks[rows] < start + 7 * DAY]
    before = np.flatnonzero((timeline.ticks < start) & (timeline.ticks >= start - 28 * DAY))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # There may be no week before.
        usual = np.nanmedian([pick(old, timeline.earlier(7 * weeks)) for weeks in (1, 2, 3)], axis=0)
        ours, theirs, noise = (
            np.nanmean(np.abs(values - usual)[part]) for values, part in ((old, head), (new, head), (old, before))
        )
    if len(rows) >= MOST_DAYS * a_day:
        return not theirs < ours
    level, most = np.abs(old[head]).mean(), 1.5 * np.fmax(ours, noise)
    if len(rows) >= SPELL_DAYS * a_day:
        return not theirs <= most + 0.05 * level
    return bool(theirs > most + 0.05 * level and theirs > SPELL_CHANGE * level)
