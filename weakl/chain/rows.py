"""The rows to forecast. Each is a time together with an issue, from which follows what it knows."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.columns import as_slice, at

DAY = clock.TICKS_PER_DAY


@dataclass(frozen=True)
class ForecastRows:
    """The rows to forecast, in order of issue and then of time. `positions` are those of their times on the timeline.

    `opens` is the first tick that the issue covers. `last` marks each time's last issue: only that one may read lags.
    Rows of one of the `streams` share a slot and a lead, and so their past errors.
    """

    positions: np.ndarray
    issued: np.ndarray
    known_until: np.ndarray
    opens: np.ndarray
    last: np.ndarray
    streams: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: np.ndarray | slice) -> ForecastRows:
        return ForecastRows(*(getattr(self, field.name)[chosen] for field in dataclasses.fields(self)))

    def on_timeline(self, values: np.ndarray, size: int) -> np.ndarray:
        """The value of each time's last issue, and NaN where it has none."""
        spread = np.full((*values.shape[:-1], size), np.nan)
        last = np.flatnonzero(self.last)
        spread[..., as_slice(self.positions[last])] = at(values, as_slice(last))
        return spread


def forecast_rows(timeline: Timeline, start: int, moment: int | None = None) -> ForecastRows:
    """Those of the issues that open from the tick `start` on. With a `moment`, the last issue is just then."""
    availability, zone = timeline.layout.availability, timeline.zone
    if not availability.has_leads:
        rows = np.flatnonzero((timeline.ticks >= start) & (timeline.slot_numbers >= 0))
        return ForecastRows(
            positions=rows,
            issued=availability.last_issue(timeline.times[rows]),
            known_until=timeline.known_until[rows],
            opens=timeline.ticks[rows],
            last=np.ones(len(rows), bool),
            streams=timeline.slot_numbers[rows],
        )
    scheduled = availability.issues(max(start, timeline.ticks[0]), timeline.ticks[-1], zone)
    scheduled = scheduled[availability.covered(scheduled, zone)[0] >= start]
    issued = scheduled
    if moment is not None:
        scheduled = scheduled[scheduled <= moment]
        issued = np.union1d(scheduled, [moment]) if len(scheduled) else scheduled
    # An issue off the schedule takes its fits and its streams from the one before it.
    usual = scheduled[np.searchsorted(scheduled, issued, side="right") - 1]
    first, end = (np.searchsorted(timeline.ticks, edge) for edge in availability.covered(issued, zone))
    counts = end - first
    issue = np.repeat(np.arange(len(issued)), counts)
    rows = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts - first, counts)
    found = ForecastRows(
        positions=rows,
        issued=issued[issue],
        known_until=availability.known_at(issued, zone)[issue],
        opens=availability.covered(usual, zone)[0][issue],
        last=issued[issue] == availability.last_issue(timeline.times)[rows],
        streams=_streams(timeline, clock.ticks(clock.wall_clock(clock.from_ticks(usual, zone))), issue, rows),
    )
    return found[timeline.slot_numbers[rows] >= 0]


def _streams(timeline: Timeline, issue_walls: np.ndarray, issue: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One for each time of day of the issues, and each lead on the local clock."""
    availability, step = timeline.layout.availability, timeline.step
    clocks = np.array(availability.clocks)
    number = np.abs(issue_walls[:, None] % DAY - clocks).argmin(axis=1)
    lead = timeline.wall[rows] - (issue_walls // DAY * DAY + clocks[number])[issue]
    span = length(availability.ahead or "2d")
    # A lead beyond the schedule's has no past errors, so it borrows those of the day before.
    lead = np.where((lead >= span) & (span >= DAY), lead - DAY, lead).clip(0, span - 1)
    return lead // step * len(clocks) + number[issue]
