"""Add empty rows where a table lacks some, so that each can be given a stand-in."""

import dataclasses

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.layout import Layout

LONGEST_FILLED_DAYS = 400
WEEK_TICKS = 7 * clock.TICKS_PER_DAY
SELDOM_OPEN = 0.2
"""A day of the week that has rows in no more than this share of the weeks counts as closed."""


def unbroken(
    rows: pd.DataFrame, layout: Layout, sites: tuple[str, ...]
) -> tuple[pd.DataFrame, np.ndarray, list[np.ndarray]]:
    """The rows, which are in time order, with empty ones in their gaps; where they went; and each site's positions."""
    layout = dataclasses.replace(layout, split_by=sites)
    rows = rows.reset_index(drop=True)
    series, times = layout.series(rows), layout.times(rows)
    added = []
    for positions in series:
        if len(absent := _absent(times[positions], layout.step or "1d")):
            site = {name: rows[name].iloc[positions[0]] for name in sites if len(series) > 1}
            added.append(pd.DataFrame({str(layout.time): absent, **site}))
    if not added:
        return rows, np.arange(len(rows)), series
    keys = [str(layout.time), *(sites if len(series) > 1 else ())]
    frame = pd.concat([rows, *added], ignore_index=True).sort_values(keys, kind="stable")
    given = np.argsort(frame.index.to_numpy())[: len(rows)]
    frame = frame.reset_index(drop=True)
    return frame, given, layout.series(frame)


def open_weekdays(wall: np.ndarray) -> np.ndarray:
    """By days since 1970 modulo 7: which days of the week usually have rows."""
    counts = np.bincount(np.unique(wall // clock.TICKS_PER_DAY) % 7, minlength=7)
    return counts > SELDOM_OPEN * counts.max()


def _absent(times: pd.DatetimeIndex, step: str) -> pd.DatetimeIndex:
    """The steps that a series lacks, but not those that it never has, such as a shop's nights or Sundays."""
    span, ticks = length(step), clock.ticks(times)
    wall = clock.ticks(clock.wall_clock(times))
    by_wall = span >= clock.TICKS_PER_DAY or (span > length("1h") and len(np.unique(wall % span)) == 1)
    stamps = wall if by_wall else ticks
    gaps = np.flatnonzero(np.diff(stamps) > 1.5 * span)
    if span > WEEK_TICKS or not len(gaps):
        return times[:0]
    most = LONGEST_FILLED_DAYS * clock.TICKS_PER_DAY // span
    counts = np.minimum(np.round(np.diff(stamps)[gaps] / span).astype(int) - 1, most)
    back = np.concatenate([np.arange(count, 0, -1) for count in counts])
    lacking = np.repeat(stamps[gaps + 1], counts) - back * span
    absent = (
        clock.from_wall_clock(clock.from_ticks(lacking, None), times.tz)
        if by_wall
        else clock.from_ticks(lacking, times.tz)
    )
    cycle = WEEK_TICKS if len(np.unique(wall // clock.TICKS_PER_DAY)) > 21 else clock.TICKS_PER_DAY
    usual = np.isin(clock.ticks(clock.wall_clock(absent)) % cycle, wall % cycle)
    if cycle == WEEK_TICKS:  # One Saturday of stocktaking does not make a gap of all the others.
        usual &= open_weekdays(wall)[clock.local_days(absent) % 7]
    if not by_wall:  # Coarse rows on a UTC clock meet new local times at their first clock change.
        usual |= np.isin(lacking % cycle, ticks % cycle) & (span > length("1h"))
    return absent[usual]
