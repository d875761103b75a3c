"""What a site's readings allow: the job's periods, periods of its own, or no fitted model at all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.job.schema import Periods

OK, BORROWED, SHORT, DEAD, CONSTANT, EMPTY, FAILED = STATUSES = (
    "ok",
    "borrowed",
    "short",
    "dead",
    "constant",
    "empty",
    "failed",
)
FAILURES = (EMPTY, FAILED)

FEWEST_DAYS_BEFORE_TEST, FEWEST_TEST_DAYS = 24, 2
FEWEST_DAYS = FEWEST_DAYS_BEFORE_TEST + FEWEST_TEST_DAYS
USUAL_DAYS_BEFORE_TEST = 28
YEAR_DAYS = 350
DEAD_AFTER = 14 * clock.DAY


@dataclass(frozen=True)
class OwnPeriods:
    spans: dict[str, tuple[str, str]]
    days_before_test: int

    @property
    def is_young(self) -> bool:
        return self.days_before_test < YEAR_DAYS


@dataclass(frozen=True)
class Readings:
    """The `values` of the target that are there, by local time."""

    wall: pd.DatetimeIndex
    values: np.ndarray

    @staticmethod
    def of(times: pd.Series, target: pd.Series) -> Readings:
        there = target.notna().to_numpy()
        return Readings(clock.wall_clock(pd.DatetimeIndex(times))[there], target.to_numpy(float)[there])

    @property
    def live(self) -> pd.DatetimeIndex:
        """Without the runs of one value at either end, as before a meter is connected and after it has stuck."""
        changes = np.flatnonzero(np.diff(self.values))
        return self.wall[changes[0] : changes[-1] + 2] if len(changes) else self.wall[:0]

    @property
    def days(self) -> pd.DatetimeIndex:
        return self.live.normalize().unique()

    def obstacle(self, periods: Periods) -> tuple[str, str] | None:
        """The status and the reason, if no model can be fitted."""
        if not len(self.values):
            return EMPTY, "it has no readings"
        if not len(self.live) and self.wall[-1] - self.wall[0] >= clock.DAY:
            return CONSTANT, f"all its readings are {self.values[0]:g}"
        if len(self.live) and self.live[-1] < pd.Timestamp(periods.test[0]):
            return DEAD, self.how_it_died()
        if len(self.days) < FEWEST_DAYS and not self.fill(periods):
            return SHORT, f"it has readings on {max(len(self.days), 1)} day(s), and a model needs {FEWEST_DAYS}"
        return None

    def how_it_died(self) -> str:
        if self.wall[-1] - self.live[-1] >= clock.DAY:
            return f"it has read {self.values[-1]:g} since {self.live[-1]:%Y-%m-%d}"
        return f"it has no readings after {self.wall[-1]:%Y-%m-%d}"

    def fill(self, periods: Periods) -> bool:
        """Whether they cover a year of the train period, or half of it."""
        start, end = map(pd.Timestamp, periods.train)
        days = self.days
        return ((days >= start.normalize()) & (days < end)).sum() >= max(1, min(YEAR_DAYS, (end - start).days // 2))

    def own_periods(self, periods: Periods) -> OwnPeriods | None:
        """The test never starts before the job's, so nothing that was tuned elsewhere has seen it."""
        start, end = map(pd.Timestamp, periods.test)
        days = self.days
        if len(days) < FEWEST_DAYS:
            return None
        if (days < start).sum() < FEWEST_DAYS_BEFORE_TEST:
            start = days[min(max(USUAL_DAYS_BEFORE_TEST, len(days) // 2), len(days) - FEWEST_TEST_DAYS)]
        if ((days >= start) & (days < end)).sum() < FEWEST_TEST_DAYS:
            end = days[-1] + clock.DAY
        before = days[days < start]
        edges = (before[0], before[-min(len(before) // 5, 365)], start, end)
        first, middle, test, last = (f"{edge:%Y-%m-%d %H:%M}".removesuffix(" 00:00") for edge in edges)
        return OwnPeriods({"train": (first, middle), "validation": (middle, test), "test": (test, last)}, len(before))
