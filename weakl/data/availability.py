"""When forecasts are issued, and what is known by then. Nothing else decides either."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import AfterValidator

from weakl.data import clock
from weakl.errors import InputError
from weakl.limits import MOST_ISSUE_TIMES

DEFAULT_HORIZON = "1d"
MIDNIGHT = "00:00"
LONGEST_AHEAD_DAYS = 62


def _checked_duration(text: str) -> str:
    clock.duration(text)
    return text


Duration = Annotated[str, AfterValidator(_checked_duration)]
"""A key of a job, such as "7d"."""


def length(duration: str | None) -> int:
    """A duration in ticks. None and a zero such as "0h" give 0."""
    if duration is None or re.fullmatch(r"\s*0+\s*(s|min|h|d|w)\s*", duration):
        return 0
    return clock.duration(duration) // pd.Timedelta(1, "us")


@dataclass(frozen=True)
class Availability:
    """Each row is forecast `horizon` before its time, or at the clock times of `issue_times`.

    An issue covers the span `ahead` or, without one, all of tomorrow. An actual arrives `delay` after its step ends.
    """

    horizon: str | None
    issue_times: tuple[str, ...]
    ahead: str | None
    delay: str | None
    step: str | None

    def __post_init__(self) -> None:
        if self.horizon and self.issue_times:
            raise InputError("give `horizon` or `issue_time`, not both.")
        if self.horizon and self.ahead:
            raise InputError("`ahead` counts from an issue, so it goes with `issue_time`. Remove `horizon`.")
        if length(self.delay) and not self.clocks:
            raise InputError("`delay` needs `issue_time` or `ahead`. With a `horizon`, lengthen that instead.")
        if self.horizon:
            clock.duration(self.horizon)
        if len(self.issue_times) > MOST_ISSUE_TIMES:
            raise InputError(
                f"`issue_time` lists {len(self.issue_times):,} times, and the limit is {MOST_ISSUE_TIMES}. List fewer: "
                "`forecast --at` issues at any moment."
            )
        for text in self.issue_times:
            if not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d", str(text)):
                raise InputError(f'`issue_time` must be a clock time such as "08:00", not {text!r}.')
        if self.ahead and clock.duration_days(self.ahead) > LONGEST_AHEAD_DAYS:
            raise InputError(f"`ahead` is {self.ahead}, and the limit is {LONGEST_AHEAD_DAYS} days. Shorten it.")

    def __str__(self) -> str:
        if not self.clocks:
            return f"horizon {self.horizon or DEFAULT_HORIZON}"
        return f"issue_time {', '.join(self.issue_times or [MIDNIGHT])}" + (
            f", delay {self.delay}" if self.delay else ""
        )

    @property
    def clocks(self) -> list[int]:
        """The times of day of the issues, in ticks. There are none with a horizon."""
        texts = self.issue_times or ((MIDNIGHT,) if self.ahead else ())
        return sorted({pd.Timedelta(f"{text}:00") // pd.Timedelta(1, "us") for text in texts})

    @property
    def has_leads(self) -> bool:
        """Whether a time may be forecast by several issues."""
        return bool(self.ahead) or len(self.clocks) > 1

    @property
    def forecasts_a_row(self) -> float:
        """How many issues forecast each time, on average."""
        return len(self.clocks) * (clock.duration_days(self.ahead) if self.ahead else 1) if self.has_leads else 1

    @property
    def oldest_days(self) -> float:
        """At most how long before a row the newest actual lies, at the last issue that forecasts the row."""
        if not self.clocks:
            return clock.duration_days(self.horizon or DEFAULT_HORIZON)
        if self.ahead:
            wait = int(np.diff([*self.clocks, self.clocks[0] + clock.TICKS_PER_DAY]).max())
        else:
            wait = 2 * clock.TICKS_PER_DAY - self.clocks[-1]
        return (wait + length(self.delay)) / clock.TICKS_PER_DAY

    def issues(self, first: int, last: int, zone: object) -> np.ndarray:
        """The issues from the day before one tick to the day of another, in ticks."""
        days = clock.local_days(clock.from_ticks(np.array([first, last]), zone))
        wall = np.add.outer(np.arange(days[0] - 1, days[1] + 1) * clock.TICKS_PER_DAY, self.clocks).ravel()
        return np.unique(clock.ticks(clock.from_wall_clock(clock.from_ticks(wall, None), zone)))

    def covered(self, issued: np.ndarray, zone: object) -> tuple[np.ndarray, np.ndarray]:
        """The [start, end) that each issue forecasts, in ticks."""
        wall = clock.wall_clock(clock.from_ticks(issued, zone))
        if not self.ahead and self.clocks:
            start, end = (clock.from_wall_clock(wall.normalize() + days * clock.DAY, zone) for days in (1, 2))
            return clock.ticks(start), clock.ticks(end)
        span = clock.duration(self.ahead or self.horizon or DEFAULT_HORIZON)
        if span % clock.DAY:
            return issued, issued + span // pd.Timedelta(1, "us")
        return issued, clock.ticks(clock.from_wall_clock(wall + span, zone))

    def last_issue(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The last issue that forecasts each time, in ticks."""
        if not self.clocks:
            return clock.ticks(clock.earlier(times, self.horizon or DEFAULT_HORIZON))
        if not self.ahead:
            eve = clock.wall_clock(times).normalize() - clock.DAY
            return clock.ticks(clock.from_wall_clock(eve + pd.Timedelta(self.clocks[-1], "us"), times.tz))
        ticks = clock.ticks(times)
        if not len(ticks):
            return ticks
        issues = self.issues(ticks.min(), ticks.max(), times.tz)
        return issues[np.searchsorted(issues, ticks, side="right") - 1]

    def known_at(self, moments: np.ndarray, zone: object) -> np.ndarray:
        """The latest stamp whose actual is known at each moment: its step has ended, and the delay has passed."""
        assert self.step, "what is known at a moment depends on the step"
        return clock.ticks(clock.earlier(clock.from_ticks(moments - length(self.delay), zone), self.step))

    def known_until(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The latest stamp whose actual is known at each time's last issue."""
        issued = self.last_issue(times)
        return self.known_at(issued, times.tz) if self.clocks else issued
