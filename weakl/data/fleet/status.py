"""What a site's readings allow: the job's periods, periods of its own, or no fitted model at all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.layout import Span

OK, PROFILE, BORROWED, SHORT, DEAD, CONSTANT, EMPTY, FAILED = STATUSES = (
    "ok",
    "profile",
    "borrowed",
    "short",
    "dead",
    "constant",
    "empty",
    "failed",
)
FAILURES = (EMPTY, FAILED)

DAY = clock.TICKS_PER_DAY
FEWEST_DAYS_BEFORE_TEST, FEWEST_TEST_DAYS = 24, 2
FEWEST_DAYS = FEWEST_DAYS_BEFORE_TEST + FEWEST_TEST_DAYS
USUAL_DAYS_BEFORE_TEST = 28
YEAR_DAYS = 350
DEAD_AFTER = 14 * DAY

Periods = Mapping[str, Span]
"""Train, validation and test, on the local clock."""


@dataclass(frozen=True)
class Choice:
    """One way to model a site, and the `status` and `reason` that it gives. Unless it `is_fitted`, it is the fallback.

    `periods` stand in place of the job's.
    """

    status: str
    reason: str = ""
    periods: Periods | None = None
    is_fitted: bool = True

    @property
    def is_young(self) -> bool:
        return self.is_fitted and self.status in (BORROWED, SHORT)


class Choices:
    """The ways that are left to model each site, best first. `refusals` has why each one's best choice was refused."""

    def __init__(self, by_site: Mapping[str, Sequence[Choice]]) -> None:
        self._left = {site: list(choices) for site, choices in by_site.items() if choices}
        self.refusals: dict[str, str] = {}

    def __getitem__(self, site: str) -> Choice:
        return self._left[site][0]

    def best(self) -> dict[str, Choice]:
        """Of the sites that still wait for a model."""
        return {site: left[0] for site, left in self._left.items()}

    def take_next(self, site: str, reason: str) -> bool:
        """Drop a choice that was refused. Returns whether the site has another."""
        self.refusals.setdefault(site, reason)
        del self._left[site][0]
        if not self._left[site]:
            del self._left[site]
        return site in self._left

    def close(self, site: str, last: Choice | None = None) -> None:
        """Drop all its choices, or all for a `last` one."""
        self._left.pop(site, None)
        self._left |= {site: [last]} if last else {}


def fallback(status: str, reason: str) -> Choice:
    return Choice(status, reason, is_fitted=False)


@dataclass(frozen=True)
class SiteReadings:
    """The `values` of a site's target that are there, and their local times as ticks."""

    wall: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(wall: np.ndarray, load: np.ndarray) -> SiteReadings:
        there = ~np.isnan(load)
        return SiteReadings(wall[there], load[there])

    @cached_property
    def live(self) -> np.ndarray:
        """The times without the runs of one value at either end, as before a meter is connected and after it sticks."""
        changes = np.flatnonzero(np.diff(self.values))
        return self.wall[changes[0] : changes[-1] + 2] if len(changes) else self.wall[:0]

    @cached_property
    def days(self) -> np.ndarray:
        """The midnights of the days with live readings."""
        days = self.live // DAY
        return DAY * days[np.diff(days, prepend=days[:1] - 1) > 0]

    def choices(self, periods: Periods, borrows: bool) -> list[Choice]:
        """The ways to model the site, best first. An empty site has none."""
        if not len(self.values):
            return []
        if not len(self.live) and self.wall[-1] - self.wall[0] >= DAY:
            return [fallback(CONSTANT, f"all its readings are {self.values[0]:g}")]
        if len(self.live) and self.live[-1] < _tick(periods["test"][0]):
            return [fallback(DEAD, self.how_it_died())]
        choices = [Choice(OK)] if self._covers_train(periods) else []
        if len(self.days) < FEWEST_DAYS:
            reason = f"it has readings on {max(len(self.days), 1)} day(s), and a model needs {FEWEST_DAYS}"
            return choices or [fallback(SHORT, reason)]
        own, days_before_test = self._own_periods(periods)
        if days_before_test >= YEAR_DAYS:
            return [*choices, Choice(OK, f"it has periods of its own, from {own['train'][0]}", own)]
        since = f"it has {days_before_test} days of readings before its test period"
        return [
            *choices,
            *[Choice(BORROWED, since, own)] * borrows,
            Choice(SHORT, f"{since}, and is fitted alone", own),
        ]

    def how_it_died(self) -> str:
        if self.wall[-1] - self.live[-1] >= DAY:
            return f"it has read {self.values[-1]:g} since {shown(self.live[-1])[:10]}"
        return f"it has no readings after {shown(self.wall[-1])[:10]}"

    def _covers_train(self, periods: Periods) -> bool:
        """Whether they cover a year of the train period, or half of it."""
        start, end = map(_tick, periods["train"])
        covered = ((self.days >= start // DAY * DAY) & (self.days < end)).sum()
        return covered >= max(1, min(YEAR_DAYS, (end - start) // DAY // 2))

    def _own_periods(self, periods: Periods) -> tuple[Periods, int]:
        """Its own periods, and the days before their test. That starts with the job's or later: no tuning saw it."""
        (start, end), days = map(_tick, periods["test"]), self.days
        if (days < start).sum() < FEWEST_DAYS_BEFORE_TEST:
            start = days[min(max(USUAL_DAYS_BEFORE_TEST, len(days) // 2), len(days) - FEWEST_TEST_DAYS)]
        if ((days >= start) & (days < end)).sum() < FEWEST_TEST_DAYS:
            end = days[-1] + DAY
        before = days[days < start]
        edges = (before[0], before[-min(len(before) // 5, 365)], start, end)
        first, middle, test, last = (shown(edge)[:16].removesuffix(" 00:00") for edge in edges)
        return {"train": (first, middle), "validation": (middle, test), "test": (test, last)}, len(before)


def have_died(last_changes: Sequence[str | None]) -> list[bool]:
    """By site, whether its readings stopped changing long before those of most others."""
    changes = pd.Series(last_changes, dtype="datetime64[us]")
    return list(changes < changes.dropna().quantile(0.75, interpolation="higher") - pd.Timedelta(DEAD_AFTER, "us"))


def shown(wall: int) -> str:
    """A local time as text."""
    return str(pd.Timestamp(int(wall), unit="us"))


def _tick(stamp: str) -> int:
    return int(np.datetime64(stamp, "us").astype(np.int64))
