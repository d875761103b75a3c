"""Stand-ins for missing values, each from earlier rows only, so that a backtest and a morning agree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.carry import Carry
from weakl.data.columns import first_of, is_missing

SEASON_DAYS, SEASON_YEARS, FEWEST_SEASON_DAYS = 21, 3, 3


@dataclass(frozen=True)
class Calendar:
    """One series' rows, in time order, as cells of a table of local days by times of day."""

    ticks: np.ndarray
    wall: np.ndarray

    @cached_property
    def days(self) -> np.ndarray:
        """Each row's local date, in days since 1970."""
        return self.wall // clock.TICKS_PER_DAY

    @cached_property
    def times_of_day(self) -> np.ndarray:
        return np.unique(self.wall % clock.TICKS_PER_DAY)

    @cached_property
    def phases(self) -> np.ndarray:
        """Each row's place among the times of day."""
        return np.searchsorted(self.times_of_day, self.wall % clock.TICKS_PER_DAY)

    @cached_property
    def is_first(self) -> np.ndarray:
        """Which rows are the first in their cell. An hour that a clock change repeats keeps its first value."""
        first = np.zeros(len(self.wall), bool)
        first[np.unique(self.wall, return_index=True)[1]] = True
        return first

    def table(self, values: np.ndarray, first_day: int, count: int) -> np.ndarray:
        """The values of `count` days, as (…, days, times of day)."""
        rows = np.flatnonzero(self.is_first & (self.days >= first_day) & (self.days < first_day + count))
        table = np.full((*values.shape[:-1], count, len(self.times_of_day)), np.nan)
        table[..., self.days[rows] - first_day, self.phases[rows]] = values.take(rows, axis=-1)
        return table

    def seasons(self, values: np.ndarray, first_day: int, count: int) -> np.ndarray:
        """For each of `count` days and each time of day, the mean of earlier years around that date."""
        total = years = np.zeros((*values.shape[:-1], count, len(self.times_of_day)))
        for year in range(1, SEASON_YEARS + 1):
            start = first_day - 365 * year
            if start + count <= self.days[0]:
                break
            table = self.table(values, start - SEASON_DAYS // 2 - 1, count + SEASON_DAYS)
            sums, counts = (
                running[..., SEASON_DAYS:, :] - running[..., :-SEASON_DAYS, :]
                for running in (np.nancumsum(table, axis=-2), np.cumsum(~np.isnan(table), axis=-2))
            )
            known = (counts >= FEWEST_SEASON_DAYS) & (start + np.arange(count) >= self.days[0])[:, None]
            total = total + np.where(known, sums / counts.clip(1), 0)
            years = years + known
        return total / np.where(years > 0, years, np.nan)


def last_present(values: np.ndarray) -> np.ndarray:
    """The position of the last value up to each row, or -1."""
    return np.maximum.accumulate(np.where(is_missing(values), -1, np.arange(values.shape[-1])), axis=-1)


def filled_measurements(
    values: np.ndarray,
    calendar: Calendar,
    weekly: bool,
    season: Callable[[int, slice], np.ndarray],
    carry: Carry,
    name: str,
) -> np.ndarray:
    """(sites, rows) with stand-ins: the usual value plus the last reading's fading deviation from it.

    A long gap fades toward the season's value, which `season` gives for a site and some rows.
    """
    from weakl import compiled

    kernel, count = compiled.load("data.quality.filling_kernel"), len(calendar.times_of_day)
    weekly_cells = (2 + calendar.days % 7) * count + calendar.phases if weekly else np.full(len(calendar.days), -1)
    ticks = np.array(calendar.ticks)
    filled = values.copy()

    def advance(states: np.ndarray, part: slice) -> None:
        columns = (ticks[part], calendar.phases[part], weekly_cells[part], calendar.is_first[part])
        for site, state in enumerate(states):
            before = state.copy()
            if kernel.fill(filled[site, part], *columns, count, np.empty(0), state):
                state[:], filled[site, part] = before, values[site, part]
                kernel.fill(filled[site, part], *columns, count, season(site, part), state)

    carry.run(name, calendar.ticks, np.zeros((len(values), 2 + (9 if weekly else 2) * count, 3)), advance)
    return filled


def filled_labels(values: np.ndarray, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """The commonest label of the last weeks at this weekday and time; failing that, the last one.

    It also returns which of the stand-ins had fewer than three weeks to go by.
    """
    missing = is_missing(values)
    labels, codes = np.unique(values[~missing], return_inverse=True)
    if not len(labels):
        return values, missing
    numbers = np.full(len(values), np.nan)
    numbers[~missing] = codes
    days = calendar.days - calendar.days[0]
    table = calendar.table(numbers, calendar.days[0], 7 * (days.max() // 7 + 1))
    weeks = pd.DataFrame(table.reshape(-1, 7 * table.shape[1])).ffill()
    one, two, three = (weeks.shift(back).to_numpy().reshape(table.shape)[days, calendar.phases] for back in (1, 2, 3))
    last = last_present(values)
    chosen = first_of(np.where(two == three, two, one), np.where(last >= 0, numbers[last], np.nan))
    filled = np.where(missing & ~np.isnan(chosen), labels[np.nan_to_num(chosen).astype(int)], values)
    return filled, missing & np.isnan(three)
