"""The times of the week at which a site has readings. A shop's nights and Sundays are no gaps."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from weakl.data import clock
from weakl.data.availability import length
from weakl.data.layout import Layout

DAY, WEEK = clock.TICKS_PER_DAY, 7 * clock.TICKS_PER_DAY
LATEST_WEEKS, FEWEST_WEEKS, FEWEST_DAYS = 13, 3, 5
SELDOM = 0.2
"""A time is closed if it has readings in no more than this share of the latest weeks."""
BY_CHANCE = 0.01
"""A meter that loses readings at random gets a closed time with no more than this probability."""
FEWEST_FOR_A_SLOT = 12
"""A little more than a fit needs, since screening may set some aside."""


@dataclass(frozen=True)
class OpenTimes:
    """When one series is open, on the local clock. Without arguments, that is always.

    `closed` has the starts and ends, in turn, of its closed times, in ticks of the week. `unmodelled` has those of the
    closed times of day that have too few readings for a fit, in ticks of the day.
    """

    closed: tuple[int, ...] = ()
    unmodelled: tuple[int, ...] = ()

    @staticmethod
    def learnt(wall: np.ndarray, is_read: np.ndarray, step: int, train: np.ndarray | None = None) -> OpenTimes:
        """As most sites of (sites, rows) have them. Only with the mask `train` can a time be `unmodelled`."""
        if DAY % step:
            return OpenTimes()
        found = Counter(_closed_edges(wall[own], step) for own in is_read if own.any())
        closed = found.most_common(1)[0][0] if found else ()
        if not closed or train is None:
            return OpenTimes(closed)
        read = wall[train & is_read.any(axis=0)]
        # A row counts only if its lags can be found.
        counts = np.bincount(read[np.isin(read - WEEK, read)] % DAY // step, minlength=DAY // step)
        never_open = OpenTimes(closed)._are_closed_all_week(np.arange(0, DAY, step))
        return OpenTimes(closed, _edges(never_open & (counts < FEWEST_FOR_A_SLOT), step))

    @staticmethod
    def seen(wall: np.ndarray, step: int) -> OpenTimes:
        """Open whenever any of some rows is, so that none of them is left out."""
        if DAY % step:
            return OpenTimes()
        cycle = WEEK if np.ptp(wall) > FEWEST_WEEKS * WEEK else DAY
        is_unseen = np.bincount(wall % cycle // step, minlength=cycle // step) == 0
        return OpenTimes(_edges(np.tile(is_unseen, WEEK // cycle), step))

    def are_closed(self, wall: np.ndarray) -> np.ndarray:
        return _are_within(self.closed, wall % WEEK)

    def are_unmodelled(self, wall: np.ndarray) -> np.ndarray:
        return _are_within(self.unmodelled, wall % DAY)

    def have_rows(self, wall: np.ndarray, read: np.ndarray, layout: Layout) -> np.ndarray:
        """Which times have a row on the timeline, if there are readings at the times `read`.

        A closed one has if it has a reading, or had one on the last two occasions that all its forecasts know.
        """
        found = ~self.are_closed(wall)
        places = np.flatnonzero(~found & ~self.are_unmodelled(wall))
        own, read = wall[places], read[self.are_closed(read)]
        lead = length(layout.ahead) + math.ceil(layout.availability.oldest_days + 1) * DAY
        cycles = np.where(self._are_closed_all_week(own), DAY, WEEK)
        last = own - -(-lead // cycles) * cycles
        found[places] = np.isin(own, read) | (np.isin(last, read) & np.isin(last - cycles, read))
        return found

    def _are_closed_all_week(self, wall: np.ndarray) -> np.ndarray:
        return self.are_closed(wall + DAY * np.arange(7)[:, None]).min(axis=0)


BySeries = Mapping[str, OpenTimes]
"""By the name of each series that is ever closed. A lone series has an empty name."""


def _closed_edges(wall: np.ndarray, step: int) -> tuple[int, ...]:
    """From one site's readings. A few weeks of them show only its hours."""
    wall = wall[-LATEST_WEEKS * WEEK // step :]
    for cycle, fewest in ((WEEK, FEWEST_WEEKS), (DAY, FEWEST_DAYS)):
        ages = (wall[-1] - wall).clip(0) // cycle
        whole = (wall[-1] - wall[0] + step) // cycle
        latest = np.flatnonzero(np.bincount(ages)[:whole])[: LATEST_WEEKS * WEEK // cycle]
        cells = wall[ages <= latest.max(initial=-1)] % cycle // step
        counts = np.bincount(cells, minlength=cycle // step).clip(max=len(latest))
        if counts.max() >= fewest:
            is_seldom, tries = counts <= SELDOM * counts.max(), float(len(latest))
            lost, seldom = 1 - counts[~is_seldom].mean() / tries, counts[is_seldom]
            # A bound on the binomial tail, over all cells.
            is_seldom[is_seldom] = len(counts) * tries**seldom * lost ** (tries - seldom) < BY_CHANCE
            return _edges(np.tile(is_seldom, WEEK // cycle), step)
    return ()


def _edges(marked: np.ndarray, step: int) -> tuple[int, ...]:
    return tuple((np.flatnonzero(np.diff(marked, prepend=False, append=False)) * step).tolist())


def _are_within(edges: tuple[int, ...], ticks: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.array(edges, np.int64), ticks, side="right") % 2 == 1
