import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.data.holiday_calendar import INSTALLED, HolidayCalendar
from weakl.data.layout import Layout
from weakl.data.public_holidays import Place


@dataclass(frozen=True)
class Series:
    """One site's instants, in order. `foreseen` has some columns as they were forecast when each row's day began."""

    times: pd.DatetimeIndex
    layout: Layout
    late: frozenset[str]
    foreseen: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    calendar: HolidayCalendar = INSTALLED
    is_closed: np.ndarray | None = None
    """Which rows lie at closed times. If it is given, every gap has its empty row, so a time without one is closed."""
    lags: dict[Any, np.ndarray] = dataclasses.field(default_factory=dict)
    """The rows that each lag reads, which many features share."""

    @cached_property
    def ticks(self) -> np.ndarray:
        return clock.ticks(self.times)

    @cached_property
    def known_until(self) -> np.ndarray:
        return self.layout.known_until(self.times)

    @cached_property
    def wall(self) -> pd.DatetimeIndex:
        return clock.wall_clock(self.times)

    @cached_property
    def days(self) -> np.ndarray:
        """The local date of each instant, in days since 1970."""
        return clock.ticks(self.wall) // clock.TICKS_PER_DAY


@dataclass(frozen=True)
class Paths:
    """For each issue, the rows of a series from the first that it does not know: (issues, steps)."""

    series: Series
    rows: np.ndarray
    step: int

    def before(self, values: np.ndarray, count: int) -> np.ndarray:
        """The last `count` values that each issue knows."""
        rows = self.rows[:, :1] - np.arange(count, 0, -1)
        return np.where(rows >= 0, values[rows.clip(0)], np.nan)


@dataclass(frozen=True)
class Continued:
    """A column as it came true, and along each path as it was expected at that issue."""

    past: np.ndarray
    ahead: np.ndarray


@dataclass(frozen=True)
class Feature(ABC):
    kind: ClassVar[str]

    @property
    def inputs(self) -> tuple[str, ...]:
        column = getattr(self, "column", None)
        return (column,) if column else ()

    @property
    def needed_inputs(self) -> tuple[str, ...]:
        """The inputs whose gaps leave a gap in the feature."""
        return self.inputs

    @property
    def lookahead(self) -> int:
        """How far ahead a value looks, in ticks. None looks beyond its local day."""
        return 0

    @abstractmethod
    def values(self, series: Series, *inputs: np.ndarray) -> np.ndarray: ...

    def continued(self, paths: Paths, past: np.ndarray, *inputs: Continued) -> np.ndarray:
        """The feature along each path, given its own `past`. This serves one that reads its own row only."""
        return self.values(paths.series, *(column.ahead for column in inputs))

    def reach(self, layout: Layout) -> pd.Timedelta:
        """How far back a value looks."""
        return pd.Timedelta(0)

    def calendar_parts(self, layout: Layout) -> tuple[Place | None, tuple[str, ...]]:
        """Whose holiday calendar it reads, and which parts of that. A model holds these."""
        return None, ()

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, **dataclasses.asdict(self)}
