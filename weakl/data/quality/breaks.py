"""Find where a load changes its scale or its level, each break from what was known when it was found."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.carry import Carry
from weakl.data.quality.filling import Calendar

ROW, GAIN, OFFSET, ONSET, FOUND = range(5)
"""The columns of a site's changes. The last two are local times, in days since 1970, or 0 before any break."""
NO_BREAK = (1.0, 0.0, 0.0, 0.0)
MOST_SIGNALS = 6
SLOW_DAYS = 3


@dataclass(frozen=True)
class Breaks:
    """For each site that has had one, its changes: from a row on, a reading is gain × rescaled load + offset.

    The first entry says what held when the pass began.
    """

    changes: Mapping[int, np.ndarray] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.changes)

    def at(self, site: int, rows: np.ndarray) -> np.ndarray:
        """(columns, rows): the entry of a site that holds at each of some rows."""
        changes = self.changes[site]
        return changes[np.searchsorted(changes[1:, ROW], rows, side="right")].T

    def described(self, site: int) -> list[Break]:
        """Those that were found in this pass, each as it was last measured."""
        changes = self.changes.get(site, np.empty((0, FOUND + 1)))
        firsts = np.flatnonzero(np.diff(changes[:, FOUND])) + 1
        found = []
        for first, end in zip(firsts, [*firsts[1:], len(changes)], strict=False):
            before, after = changes[first - 1], changes[end - 1]
            ratio = after[GAIN] / before[GAIN]
            scaled = ratio * before[OFFSET]
            shift = 0.0 if math.isclose(after[OFFSET], scaled) else after[OFFSET] - scaled
            earlier = changes[: first - 1, GAIN:ONSET].tolist()
            has_ended = after[GAIN:ONSET].tolist() in [list(NO_BREAK[:2]), *earlier]
            found.append(
                Break(int(changes[first, ROW]), _date(after[ONSET]), _date(after[FOUND]), ratio, shift, has_ended)
            )
        return found


@dataclass(frozen=True)
class Break:
    """From the date `since` on, readings are `ratio` times what they were plus a `shift`, as `found` at a `row`."""

    row: int
    since: str
    found: str
    ratio: float
    shift: float
    ends_one: bool

    def __str__(self) -> str:
        if self.ends_one:
            return f"{self.since} (back to what it was)"
        parts = [f"{self.ratio:.3g} times as large"] * (not math.isclose(self.ratio, 1))
        parts += [f"{abs(self.shift):.3g} {'higher' if self.shift > 0 else 'lower'}"] * bool(self.shift)
        return f"{self.since} (about {' and '.join(parts or ['the same'])})"


def _date(day: float) -> str:
    return str(np.datetime64(int(np.floor(day)), "D"))


@dataclass(frozen=True)
class Days:
    """What all sites share of the days that a pass closes: their `last_rows`, `inputs`, and which are `rare`."""

    last_rows: np.ndarray
    inputs: np.ndarray
    rare: np.ndarray

    @staticmethod
    def last_rows_of(calendar: Calendar, step: int) -> np.ndarray:
        is_last = calendar.phases == len(calendar.times_of_day) - 1
        return np.flatnonzero(is_last | (calendar.wall % clock.TICKS_PER_DAY + step >= clock.TICKS_PER_DAY))

    @staticmethod
    def of(calendar: Calendar, last_rows: np.ndarray, signals: Sequence[np.ndarray], rare: np.ndarray) -> Days:
        """The inputs are the weekday and, for each of the `signals`, its mean, the square of that and a slower mean."""
        columns = list(np.eye(7)[1:, calendar.days[last_rows] % 7])
        for values in signals[:MOST_SIGNALS]:
            series = pd.Series(values, clock.from_ticks(calendar.ticks, None))
            mean, slow = (series.rolling(f"{days}D").mean().to_numpy()[last_rows] for days in (1, SLOW_DAYS))
            columns += [mean, mean**2, slow]
        return Days(last_rows, np.column_stack(columns), rare)


def rescale(
    loads: np.ndarray,
    accepted: Mapping[int, np.ndarray],
    calendar: Calendar,
    days: Days,
    only_scales: bool,
    carry: Carry,
) -> tuple[np.ndarray, Breaks]:
    """The sound `loads` on the scale that each site began with, from the carry's start on, and their breaks.

    `accepted` are the new levels that screening has taken, by site.
    """
    from weakl import compiled

    kernel, phase_count = compiled.load("data.quality.breaks_kernel"), len(calendar.times_of_day)
    size = kernel.NUMBERS + 2 * kernel.SUMS + 8 * phase_count + kernel.YEAR_DAYS + (days.inputs.shape[1] + 2) ** 2
    closed, local = np.full(len(calendar.ticks), -1), calendar.wall / clock.TICKS_PER_DAY
    closed[days.last_rows] = np.arange(len(days.last_rows))
    rescaled, changes = loads, dict[int, list[np.ndarray]]()

    def advance(states: np.ndarray, part: slice) -> None:
        nonlocal rescaled
        noted = np.empty((part.stop - part.start, FOUND + 1))
        shared = (local[part], calendar.phases[part], closed[part], days.inputs, days.rare, phase_count, only_scales)
        for site, state in enumerate(states):
            levels = accepted.get(site, np.empty((0, 4))) - [part.start, 0, 0, 0]
            values, before = loads[site, part].copy(), state[: kernel.FOUND + 1].copy()
            count = kernel.follow(values, levels[levels[:, 0] >= 0], *shared, state, noted)
            if state[kernel.FOUND]:
                first = [[part.start, *(before if before[kernel.FOUND] else NO_BREAK)]]
                changes.setdefault(site, [np.array(first)]).append(noted[:count] + np.eye(FOUND + 1)[ROW] * part.start)
                rescaled = loads.copy() if rescaled is loads else rescaled
                rescaled[site, part] = values

    carry.run("breaks", calendar.ticks, np.zeros((len(loads), size)), advance)
    return rescaled, Breaks({site: np.concatenate(parts) for site, parts in changes.items()})
