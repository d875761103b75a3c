"""Give a table a row for each step at which its site is open, so that each gap can be given a stand-in."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import any_site
from weakl.data.layout import Layout
from weakl.data.quality.open_times import WEEK, BySeries

LONGEST_FILLED_DAYS = 400


class Unbroken(NamedTuple):
    """The `frame` has empty rows in the gaps. Of the rows that came in, those that are `kept` went to `given`.

    `series` has each series' positions, and `is_closed` marks the rows at times that are usually closed.
    """

    frame: pd.DataFrame
    kept: np.ndarray
    given: np.ndarray
    series: list[np.ndarray]
    is_closed: np.ndarray


def named_series(frame: pd.DataFrame, layout: Layout, sites: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The positions of each series' rows, by the name under which its open times are held."""
    layout = dataclasses.replace(layout, split_by=sites)
    series = layout.series(frame)
    return layout.slots(frame) if len(series) > 1 else dict(zip([""], series, strict=False))


def unbroken(rows: CohortRows, layout: Layout, sites: tuple[str, ...], open_times: BySeries) -> Unbroken:
    """From rows in time order."""
    frame = rows.frame.reset_index(drop=True)
    series, times = named_series(frame, layout, sites), layout.times(frame)
    kept, is_closed = np.ones(len(frame), bool), np.zeros(len(frame), bool)
    added, added_closed = [], []
    for name, positions in series.items():
        absent = _absent(times[positions], layout.step or "1d")
        closed = np.zeros(len(absent), bool)
        if own := open_times.get(name):
            wall, lacking = (clock.ticks(clock.wall_clock(part)) for part in (times[positions], absent))
            read = wall[any_site(rows.is_read)[positions]]
            kept[positions], is_closed[positions] = own.have_rows(wall, read, layout), own.are_closed(wall)
            is_wanted = own.have_rows(lacking, read, layout)
            absent, closed = absent[is_wanted], own.are_closed(lacking[is_wanted])
        if len(absent):
            site = {column: frame[column].iloc[positions[0]] for column in sites if len(series) > 1}
            added.append(pd.DataFrame({str(layout.time): absent, **site}))
            added_closed.append(closed)
    if not added and kept.all():
        return Unbroken(frame, kept, np.arange(len(frame)), list(series.values()), is_closed)
    keys = [str(layout.time), *(sites if len(series) > 1 else ())]
    frame = pd.concat([frame[kept], *added], ignore_index=True).sort_values(keys, kind="stable")
    order, frame = frame.index.to_numpy(), frame.reset_index(drop=True)
    is_closed = np.concatenate([is_closed[kept], *added_closed])[order]
    positions_by_series = dataclasses.replace(layout, split_by=sites).series(frame)
    return Unbroken(frame, kept, np.argsort(order)[: kept.sum()], positions_by_series, is_closed)


def _absent(times: pd.DatetimeIndex, step: str) -> pd.DatetimeIndex:
    """The steps that a series lacks."""
    span, ticks = length(step), clock.ticks(times)
    wall = clock.ticks(clock.wall_clock(times))
    by_wall = span >= clock.TICKS_PER_DAY or (span > length("1h") and len(np.unique(wall % span)) == 1)
    stamps = wall if by_wall else ticks
    gaps = np.flatnonzero(np.diff(stamps) > 1.5 * span)
    if span > WEEK or not len(gaps):
        return times[:0]
    most = LONGEST_FILLED_DAYS * clock.TICKS_PER_DAY // span
    counts = np.minimum(np.round(np.diff(stamps)[gaps] / span).astype(int) - 1, most)
    back = np.concatenate([np.arange(count, 0, -1) for count in counts])
    lacking = np.repeat(stamps[gaps + 1], counts) - back * span
    return (
        clock.from_wall_clock(clock.from_ticks(lacking, None), times.tz)
        if by_wall
        else clock.from_ticks(lacking, times.tz)
    )
