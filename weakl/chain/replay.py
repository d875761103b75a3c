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
from weakl.chain.shared_refits import CohortFit
from weakl.chain.spec import LEAD_FREE, MAIN, ModelSpec
from weakl.chain.timeline import Timeline
from weakl.chain.weather import IssuedWeather, issued_weather
from weakl.data import clock, features
from weakl.data.carry import Carry, HistoryNeededError
from weakl.data.columns import Columns, as_slice, at
from weakl.numerics.models.slot_fits import Base

KALMAN_WARM_UP = 365 * clock.TICKS_PER_DAY

Task = Callable[[Any, Tools], Any]
Workers = Callable[[Task, dict[str, Any]], list[Any]]
"""Runs a task on each of some labelled items, and returns the results in order."""

Fit = Base | CohortFit
Fits = dict[str, dict[str, dict[int, Fit]]]
"""By form, slot, and the tick from which each serves."""


def in_process(tools: Tools | None = None) -> Workers:
    """Workers that are this process."""
    return lambda task, items: [task(item, tools or Tools()) for item in items.values()]


def feature_reach(spec: ModelSpec) -> int:
    """How far back the inputs of a row look, in ticks."""
    preparation = spec.preparation
    return (features.reach(preparation.derived, preparation.layout) // clock.DAY + 3) * clock.TICKS_PER_DAY


def drift_reach(spec: ModelSpec) -> int:
    """How far back the drifts look from the newest known row, in ticks."""
    return round(max((adaptation.window for adaptation in spec.adaptations.values()), default=0) * clock.TICKS_PER_DAY)


@dataclass(kw_only=True)
class Replay:
    """A backtest opens every forecast row, and a morning only those from the tick `since` on.

    The `record` has (sites, forecast rows) by name, and arrives with the rows that are not open. `traces` are
    (sites, rows of the timeline). The steps' loops along time take up from the `carry`.
    `details` holds what is not remembered. Each term's effect is among it only if `explains` is set.
    """

    spec: ModelSpec
    timeline: Timeline
    rows: ForecastRows
    since: int
    fits: Fits = field(default_factory=dict)
    record: dict[str, np.ndarray] = field(default_factory=dict)
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    carry: Carry = field(default_factory=Carry)
    workers: Workers = field(default_factory=in_process)
    explains: bool = False
    all_inputs: Inputs | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def ticks(self) -> np.ndarray:
        return self.timeline.ticks[self.rows.positions]

    @functools.cached_property
    def open(self) -> np.ndarray:
        return self.ticks >= self.since

    @functools.cached_property
    def actual(self) -> np.ndarray:
        """(sites, forecast rows): the screened actual, outside the excluded periods."""
        return self.on_rows(self.timeline.actual)

    def on_rows(self, values: np.ndarray) -> np.ndarray:
        """From the timeline's rows to the forecast rows, with NaN in the excluded periods."""
        positions = self.rows.positions
        return np.where(self.timeline.included[positions], at(values, positions), np.nan)

    @functools.cached_property
    def newest_known(self) -> np.ndarray:
        """The position of the newest row that each forecast knows, or -1."""
        return self.timeline.newest_known(self.rows.positions, self.rows.known_until)

    @functools.cached_property
    def schedule(self) -> tuple[Fitting, ...]:
        return self.spec.schedule(int(self.timeline.ticks[-1]))

    @functools.cached_property
    def lag_source(self) -> np.ndarray:
        """The row whose lags each row may use: its own or, for an issue off the schedule, that of the one before."""
        rows, by_time = self.rows, np.full(len(self.timeline), -1)
        by_time[rows.positions[rows.last]] = np.flatnonzero(rows.last)
        last = by_time[rows.positions]
        is_usable = (rows.opens[last] == rows.opens) & (rows.issued[last] <= rows.issued)
        return np.where((last >= 0) & is_usable, last, -1)

    @functools.cached_property
    def inputs(self) -> Inputs:
        if self.all_inputs:
            return self.all_inputs
        needed = min(map(self.first_needed, self.spec.forms), default=self.since)
        if self.spec.tables.intervals and self.spec.tables.intervals.inputs:  # They are learnt from along time.
            needed = min(needed, max(self.carry.start, int(self.timeline.ticks[0])))
        return Inputs(self.timeline, int(np.searchsorted(self.timeline.ticks, needed - feature_reach(self.spec))))

    @functools.cached_property
    def weather(self) -> IssuedWeather:
        """The weather of the open rows, as it was forecast."""
        return issued_weather(self.inputs, self.rows, self.open, self.carry) if self.spec.forms else IssuedWeather()

    def periods_of(self, opens: np.ndarray) -> np.ndarray:
        """The number of the fit that serves each of some forecasts."""
        return (np.searchsorted([fitting.start for fitting in self.schedule], opens, side="right") - 1).clip(0)

    def has_fit_due(self, form: str) -> bool:
        """Whether an open row needs a fit that is not remembered. The first one also gives the left-out forecasts."""
        if form == LEAD_FREE and self.since <= self.spec.periods.validation[0]:
            return True
        rows, labels, kept = self.rows[self.open], list(self.timeline.slots), self.fits.get(form, {})
        needed = np.unique(self.periods_of(rows.opens) * len(labels) + self.timeline.slot_numbers[rows.positions])
        pairs = (divmod(number, len(labels)) for number in needed.tolist())
        return any(self.schedule[period].start not in kept.get(labels[slot], ()) for period, slot in pairs)

    def first_needed(self, form: str) -> int:
        """The earliest tick whose inputs a form reads: all of them if it has a fit to make."""
        rows, earliest = self.rows[self.open], int(self.timeline.ticks[0])
        if not len(rows):
            return int(self.timeline.ticks[-1])
        if self.has_fit_due(form):
            self.require_all_rows()
            return earliest
        first = int(rows.known_until.min())
        if form == MAIN:
            first -= drift_reach(self.spec)
            if self.spec.tables.kalman:
                first = min(first, self.schedule[self.periods_of(rows.opens).min()].start - KALMAN_WARM_UP)
        return max(first, earliest)

    def require_all_rows(self) -> None:
        if self.timeline.earlier_rows is not None:
            raise HistoryNeededError

    def write(self, name: str, rows: np.ndarray, values: np.ndarray | float) -> None:
        """Fill in a column of the record, on the rows of a mask or at some positions."""
        if name not in self.record:
            self.record[name] = np.full((self.timeline.sites, len(self.rows)), np.nan)
        self.record[name][:, as_slice(np.flatnonzero(rows) if rows.dtype == bool else rows)] = values

    def trace(self, name: str) -> np.ndarray:
        """A trace that a step may write into."""
        if name not in self.traces:
            self.traces[name] = np.full(self.timeline.target.shape, np.nan)
        return self.traces[name]

    def traced(self, name: str, values: np.ndarray) -> np.ndarray:
        """A trace, with the values of each time's last issue written into it from the carry's start on."""
        trace, first = self.trace(name), self.carry.first(self.timeline.ticks)
        trace[:, first:] = self.rows.on_timeline(values, len(self.timeline))[:, first:]
        return trace

    def write_detail(self, name: str, rows: np.ndarray, values: np.ndarray) -> None:
        """Keep (sites, some rows, width) for this pass only."""
        if name not in self.details:
            self.details[name] = np.full((self.timeline.sites, len(self.rows), values.shape[2]), np.nan)
        self.details[name][:, rows] = values

    def as_issued(self, chosen: np.ndarray, names: Sequence[str], filled: Columns) -> Columns:
        """The inputs of some open rows. Those that lack any take them from `filled`."""
        inputs, positions, weather = self.inputs, self.rows.positions[chosen], self.weather.columns
        plain = [name for name in names if name not in weather]
        by_site = np.atleast_2d(at(inputs.complete(plain), positions))
        shared = inputs.complete(inputs.shared(plain))[positions] if self.spec.shares_fits else by_site[0]
        columns = inputs.at(inputs.for_fitting, plain, positions)
        for name, values in columns.items():
            if filled[name] is not inputs.for_fitting[name]:
                otherwise = at(filled[name], positions - inputs.first)
                columns[name] = np.where(by_site if values.ndim == 2 else shared, values, otherwise)
        among_open = np.cumsum(self.open)[chosen] - 1
        return columns | {name: weather[name][among_open] for name in names if name in weather}
