"""Stand-ins for missing values, each from earlier rows only, so that a backtest and a morning agree."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.columns import is_missing

HALF_LIFE_CYCLES = 2.0
DEVIATION_DAYS = 0.75
"""How long the last reading's deviation from the usual takes to fade."""
SEASON_DAYS, SEASON_YEARS = 21, 3
RECENT_DAYS = 10.0
"""How long the last days say more than the same season of earlier years."""


@dataclass(frozen=True)
class Calendar:
    """One site's rows, in time order, as cells of a table of local days by times of day."""

    ticks: np.ndarray
    wall: np.ndarray

    @cached_property
    def days(self) -> np.ndarray:
        return self.wall // clock.TICKS_PER_DAY - self.wall[0] // clock.TICKS_PER_DAY

    @cached_property
    def phases(self) -> np.ndarray:
        return np.unique(self.wall % clock.TICKS_PER_DAY, return_inverse=True)[1]

    def table(self, values: np.ndarray) -> np.ndarray:
        """(days, times of day), in whole weeks. An hour that a clock change repeats keeps its first value."""
        table = np.full((7 * (self.days.max() // 7 + 1), self.phases.max() + 1), np.nan)
        table[self.days[::-1], self.phases[::-1]] = values[::-1]
        return table

    def usual(self, values: np.ndarray, cycle_days: int) -> np.ndarray:
        """The recent mean of earlier days, or weeks, at each row's place in the cycle."""
        table = self.table(values)
        by_cycle = table.reshape(-1, cycle_days * table.shape[1])
        means = faded_means(by_cycle, HALF_LIFE_CYCLES)
        earlier = np.vstack([np.full((1, means.shape[1]), np.nan), means[:-1]])
        return earlier.reshape(table.shape)[self.days, self.phases]

    def seasonal(self, values: np.ndarray) -> np.ndarray:
        """The mean of earlier years, around each row's date and at its time of day."""
        around = pd.DataFrame(self.table(values)).rolling(SEASON_DAYS, center=True, min_periods=3).mean().to_numpy()
        total, count = np.zeros(len(values)), np.zeros(len(values))
        for year in range(1, SEASON_YEARS + 1):
            days = self.days - 365 * year
            earlier = np.where(days >= 0, around[days.clip(0), self.phases], np.nan)
            total += np.nan_to_num(earlier)
            count += ~np.isnan(earlier)
        return np.where(count > 0, total / count.clip(1), np.nan)

    def ages(self, values: np.ndarray) -> np.ndarray:
        """The days since the last value: 0 where there is one, and infinite before the first."""
        last = last_present(values)
        return np.where(last >= 0, (self.ticks - self.ticks[last]) / clock.TICKS_PER_DAY, np.inf)


def last_present(values: np.ndarray) -> np.ndarray:
    """The position of the last value up to each row, or -1."""
    return np.maximum.accumulate(np.where(is_missing(values), -1, np.arange(len(values))))


def faded_means(table: np.ndarray, half_life: float, prior: float = 0.0) -> np.ndarray:
    """Exponential means down the rows, over the values that are there. `prior` adds so many rows of zeros."""
    from weakl import compiled

    means = np.empty(table.shape)
    compiled.load("data.quality.filling_kernel").fade(np.array(table, order="C"), 0.5 ** (1 / half_life), prior, means)
    return means


def filled_measurements(values: np.ndarray, calendar: Calendar, weekly: bool) -> np.ndarray:
    """The usual value plus the last reading's fading deviation from it; in a long gap, the season's value."""
    last, ages = last_present(values), calendar.ages(values)
    daily = calendar.usual(values, 1)
    usual = _first_of(calendar.usual(values, 7), daily) if weekly else daily
    # Deviations carry over in proportion, so that a cloudy noon does not darken the night.
    spread = calendar.usual(np.abs(values - usual), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        carried = np.nan_to_num((values - usual)[last] * np.fmin(spread / spread[last], 2))
    expected = usual + carried * np.exp(-ages / DEVIATION_DAYS)
    long = np.isfinite(ages) & (ages > 2)
    if long.any():
        season = calendar.seasonal(values) + np.nan_to_num(usual - daily)
        share = -np.expm1(-(ages.clip(2) - 2) / RECENT_DAYS)
        expected = expected + np.nan_to_num(share * (season - expected))
    expected = _first_of(expected, np.where(last >= 0, values[last], np.nan))
    return _first_of(values, expected.clip(np.fmin.accumulate(values), np.fmax.accumulate(values)))


def filled_labels(values: np.ndarray, calendar: Calendar) -> np.ndarray:
    """The commonest label of the last weeks at this weekday and time; failing that, the last one."""
    missing = is_missing(values)
    labels, codes = np.unique(values[~missing], return_inverse=True)
    if not len(labels):
        return values
    numbers = np.full(len(values), np.nan)
    numbers[~missing] = codes
    table = calendar.table(numbers)
    weeks = pd.DataFrame(table.reshape(-1, 7 * table.shape[1])).ffill()
    one, two, three = (weeks.shift(back).to_numpy().reshape(table.shape) for back in (1, 2, 3))
    commonest = np.where(two == three, two, one)[calendar.days, calendar.phases]
    last = last_present(values)
    chosen = _first_of(commonest, np.where(last >= 0, numbers[last], np.nan))
    return np.where(missing & ~np.isnan(chosen), labels[np.nan_to_num(chosen).astype(int)], values)


def _first_of(preferred: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(preferred), otherwise, preferred)
