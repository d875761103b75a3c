"""A loop along time that learns from each row, and answers each open forecast from what it knew at its issue."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakl.chain.replay import Replay
from weakl.data.quality.filling import Calendar


@dataclass(frozen=True)
class Stretch:
    """A `part` of one series' `calendar` to learn from, and the open forecasts that are answered on the way.

    `positions` are its rows on the timeline, and `sources` the forecast row of each one's last issue, or -1.
    The `asked` forecast rows come in the order of the newest row of the part that they have `known`, which may be -1.
    `places` are their own rows in the calendar.
    """

    calendar: Calendar
    part: slice
    positions: np.ndarray
    sources: np.ndarray
    asked: np.ndarray
    known: np.ndarray
    places: np.ndarray


def follow_issues(
    replay: Replay, name: str, state_size: Callable[[Calendar], int], advance: Callable[[np.ndarray, Stretch], None]
) -> None:
    """Run the loop over each series. `advance` moves the sites' states, which start as zeros, over a stretch."""
    timeline, rows = replay.timeline, replay.rows
    sources = np.full(len(timeline), -1)
    sources[rows.positions[rows.last]] = np.flatnonzero(rows.last)

    def run(number: int, states: np.ndarray, part: slice) -> None:
        series, calendar = timeline.series[number], timeline.calendars[number]
        known = np.searchsorted(calendar.ticks, rows.known_until, side="right") - 1 - part.start
        is_answered = (known >= -1) & (known < part.stop - part.start)
        asked = np.flatnonzero(replay.open & is_answered & (timeline.series_numbers[rows.positions] == number))
        asked = asked[np.argsort(known[asked], kind="stable")]
        places = np.searchsorted(series, rows.positions[asked])
        advance(states, Stretch(calendar, part, series[part], sources[series[part]], asked, known[asked], places))

    for number, calendar in enumerate(timeline.calendars):
        blank = np.zeros((timeline.sites, state_size(calendar)))
        replay.carry.run(name, calendar.ticks, blank, functools.partial(run, number))
