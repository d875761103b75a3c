"""One pass of the chain over the forecast rows from some time on: what its steps read and write."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from weakl.chain.inputs import Inputs
from weakl.chain.refits import Fitting, Tools
from weakl.chain.rows import ForecastRows
from weakl.chain.spec import MAIN, ChainState, ModelSpec
from weakl.chain.timeline import Timeline
from weakl.chain.weather import IssuedWeather, issued_weather
from weakl.data import clock, features
from weakl.data.columns import Columns

KALMAN_WARM_UP = 365 * clock.TICKS_PER_DAY

Task = Callable[[Any, Tools], Any]
Workers = Callable[[Task, dict[str, Any]], list[Any]]
"""Runs a task on each of some labelled items, and returns the results in order."""


def in_this_process(task: Task, items: dict[str, Any]) -> list[Any]:
    return [task(item, Tools()) for item in items.values()]


@dataclass(kw_only=True)
class Replay:
    """A backtest opens every row, and a morning only the last ones. Earlier rows are read from the `memory`.

    `details` holds what is not remembered, by open row. Each term's effect is among it only if `explains` is set.
    """

    spec: ModelSpec
    timeline: Timeline
    asked: ForecastRows
    since: int
    memory: ChainState = field(default_factory=ChainState)
    workers: Workers = in_this_process
    explains: bool = False
    all_inputs: Inputs | None = None
    details: dict[str, np.ndarray] = field(default_factory=dict)

    @functools.cached_property
    def ticks(self) -> np.ndarray:
        return self.timeline.ticks[self.asked.rows]

    @functools.cached_property
    def open(self) -> np.ndarray:
        return self.ticks >= self.since

    @functools.cached_property
    def schedule(self) -> tuple[Fitting, ...]:
        return self.spec.periods.schedule(self.spec.tables.refit, int(self.timeline.ticks[-1]))

    @functools.cached_property
    def twins(self) -> np.ndarray:
        """The row whose lags each row may use: its own or, for an issue off the schedule, that of the one before."""
        by_time = np.full(len(self.timeline), -1)
        by_time[self.asked.rows[self.asked.last]] = np.flatnonzero(self.asked.last)
        last = by_time[self.asked.rows]
        is_usable = (self.asked.opens[last] == self.asked.opens) & (self.asked.issued[last] <= self.asked.issued)
        return np.where((last >= 0) & is_usable, last, -1)

    @functools.cached_property
    def inputs(self) -> Inputs:
        if self.all_inputs:
            return self.all_inputs
        reach = features.reach(self.spec.preparation.derived, self.timeline.layout) // clock.DAY + 3
        needed = min(self.first_needed(form) for form in self.spec.forms)
        return Inputs(self.timeline, int(np.searchsorted(self.timeline.ticks, needed - reach * clock.TICKS_PER_DAY)))

    @functools.cached_property
    def weather(self) -> IssuedWeather:
        """For the open rows."""
        return issued_weather(self.inputs, self.asked, self.open)

    def periods_of(self, opens: np.ndarray) -> np.ndarray:
        """The number of the fit that serves each of some forecasts."""
        return (np.searchsorted([fitting.start for fitting in self.schedule], opens, side="right") - 1).clip(0)

    def has_fit_due(self, form: str) -> bool:
        """Whether an open row needs a fit that is not remembered. The first one also gives the left-out forecasts."""
        asked, labels, kept = self.asked[self.open], list(self.timeline.slots), self.memory.fits.get(form, {})
        needed = np.unique(self.periods_of(asked.opens) * len(labels) + self.timeline.slot_numbers[asked.rows])
        pairs = (divmod(number, len(labels)) for number in needed.tolist())
        return any(
            not period or self.schedule[period].start not in kept.get(labels[slot], ()) for period, slot in pairs
        )

    def first_needed(self, form: str) -> int:
        """The earliest tick whose inputs a form reads: all of them if it has a fit to make."""
        asked, earliest = self.asked[self.open], int(self.timeline.ticks[0])
        if not len(asked):
            return int(self.timeline.ticks[-1])
        if self.has_fit_due(form):
            return earliest
        first = int(asked.known_until.min())
        if form == MAIN:
            days = max((adaptation.window for adaptation in self.spec.adaptations.values()), default=0)
            first -= round(days * clock.TICKS_PER_DAY)
            if self.spec.tables.kalman:
                first = min(first, self.schedule[self.periods_of(asked.opens).min()].start - KALMAN_WARM_UP)
        return max(first, earliest)

    def column(self, name: str) -> np.ndarray:
        """A column of the record, which a step may write into."""
        if name not in self.memory.record:
            self.memory.record[name] = np.full(len(self.asked), np.nan)
        return self.memory.record[name]

    def detail(self, name: str, width: int) -> np.ndarray:
        if name not in self.details:
            self.details[name] = np.full((len(self.asked), width), np.nan)
        return self.details[name]

    def as_issued(self, chosen: np.ndarray, names: Sequence[str], filled: Columns) -> tuple[Columns, np.ndarray]:
        """The inputs of some open rows, and which of those rows have just the inputs of a complete timeline row."""
        rows, weather = self.asked.rows[chosen], self.weather.columns
        plain = [name for name in names if name not in weather]
        complete = self.inputs.complete(plain)[rows]
        steady, otherwise = (self.inputs.at(columns, plain, rows) for columns in (self.inputs.steady, filled))
        columns = {name: np.where(complete, steady[name], otherwise[name]) for name in plain}
        among_open = np.cumsum(self.open)[chosen] - 1
        columns |= {name: weather[name][among_open] for name in names if name in weather}
        return columns, complete & (len(plain) == len(names))
