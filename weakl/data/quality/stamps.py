"""Wrong dates: stamps that lie far from all others, and which actual counts as the newest."""

import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from weakl.data import clock

DAY = clock.TICKS_PER_DAY
NEIGHBOUR_DAYS, CURRENT_DAYS = 7, 3
FRESHEST_SHARE = 0.1
FARTHEST_WEATHER = 62 * DAY


class Distance(NamedTuple):
    """Stamps are stray if they lie so many `days` and `steps` from the rest.

    They must be few: at most `most` of them and their `share` of all, among at least `fewest` stamps.
    """

    days: int
    steps: int
    most: int
    share: float = 1.0
    fewest: int = 0


IN_A_FILE = Distance(366, 100, 3, fewest=21)
FOR_PERIODS = Distance(14, 100, 3, fewest=21)
"""`init` leaves more out of the periods than a reader may leave out of the data."""
SCREENED = Distance(180, 10, 24, share=0.01)


def is_in_the_future(ticks: np.ndarray) -> np.ndarray:
    """Which stamps lie over two months after the machine's clock."""
    return ticks > now() + FARTHEST_WEATHER


def now() -> int:
    """The machine's clock, as a tick."""
    return time.time_ns() // 1000


def local_now(zone: object) -> pd.Timestamp:
    """The machine's clock in a zone, or else in its own."""
    return pd.Timestamp.fromtimestamp(now() // 10**6, zone)


def latest_possible(newest: int, zone: object) -> int:
    """The last tick of which there can be an actual by now. Without a zone, the stamps may be any clock's.

    A model whose `newest` actual lies beyond that is a simulation's, which the machine's clock cannot judge.
    """
    latest = now() + (DAY // 24 if zone else 14 * DAY // 24)
    return latest if newest <= latest else clock.FOREVER // 2


def leaps_ahead(ticks: np.ndarray, newest: int) -> np.ndarray:
    """Which stamps lie beyond a long gap after the `newest` known one, and yet are not of these days."""
    ordered = np.union1d(ticks[ticks > newest], [newest])
    beyond = ordered[1:][np.diff(ordered) > SCREENED.days * DAY]
    return (ticks >= beyond.min(initial=clock.FOREVER)) & (ticks.max(initial=newest) < now() - FARTHEST_WEATHER)


def first_leap(ticks: np.ndarray, newest: int, step: int) -> int:
    """The first of some readings' stamps that leap from the `newest` one over a gap, or else the end of time.

    Readings that reach these days are no leap, and neither are those that last longer than their gap.
    """
    ordered = np.unique(ticks[ticks >= newest])
    gaps = np.diff(ordered)
    is_leap = (gaps > max(NEIGHBOUR_DAYS * DAY, 2 * step)) & (ordered[-1] - ordered[1:] + step < gaps)
    are_current = abs(ordered[-1] - now()) <= CURRENT_DAYS * DAY + step
    return int(ordered[1:][is_leap & ~are_current].min(initial=clock.FOREVER))


def stray_stamps(ticks: np.ndarray, distance: Distance = SCREENED) -> np.ndarray:
    """Which stamps lie in a handful at either end, far from all the rest."""
    ordered = np.sort(ticks)
    gaps = np.diff(ordered)
    if not (gaps > distance.days * DAY).any():
        return np.zeros(len(ticks), bool)
    distinct, gaps = ordered[np.append(True, gaps > 0)], gaps[gaps > 0]
    far = max(distance.days * DAY, distance.steps * np.median(gaps))
    edges = np.flatnonzero(gaps > far) + 1
    few = min(distance.most, max(1, distance.share * len(distinct))) * (len(distinct) >= distance.fewest)
    first = max(edges[edges <= few], default=0)
    end = min(edges[(len(distinct) - edges <= few) & (edges > first)], default=len(distinct))
    return (ticks < distinct[first]) | (ticks > distinct[end - 1])


def newest_actual(ticks: np.ndarray, step: int) -> int:
    """The newest of a site's sorted stamps that has a neighbour, so that one mistyped date moves no issue."""
    gaps = np.diff(ticks)
    near = np.flatnonzero((gaps > 0) & (gaps <= max(NEIGHBOUR_DAYS * DAY, 2 * step)))
    return int(ticks[near[-1] + 1] if len(near) else ticks.max(initial=clock.BEGINNING))


def freshest(moments: np.ndarray) -> int:
    """The newest moment that a tenth of the sites have reached."""
    return int(np.sort(moments)[::-1][int(FRESHEST_SHARE * len(moments))])


def late_sites(newest: Mapping[str, int]) -> list[str]:
    """The sites whose newest actual is a day or more behind the freshest ones'. A day may have 23 hours."""
    usual = freshest(np.array(list(newest.values()) or [clock.BEGINNING]))
    return sorted(site for site, tick in newest.items() if tick <= usual - 23 * DAY // 24)
