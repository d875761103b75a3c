"""What a forecaster keeps from one morning to the next, and how a replay takes up from it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.replay import Replay
from weakl.chain.rows import ForecastRows, forecast_rows
from weakl.chain.sequence import run_chain
from weakl.chain.spec import MAIN, ChainState, Fits, ModelSpec
from weakl.chain.timeline import Timeline, pick
from weakl.data import clock

KEPT_FIT_DAYS = 14
"""Fits that serve rows this recent are kept. A revision of older rows fits them again."""
LONGEST_LAG_DAYS = 7
SECOND = 10**6


@dataclass(frozen=True)
class Past:
    """The rows and vintages as they were given, and the memory of the last replay.

    The keys say which forecast row each entry of the record belongs to, and which timeline row each entry of a trace.
    """

    rows: pd.DataFrame
    vintages: pd.DataFrame | None
    memory: ChainState
    record_keys: np.ndarray
    trace_keys: np.ndarray
    pending: int = clock.FOREVER
    """The first tick at which the rows have changed since that replay."""

    @staticmethod
    def after(replay: Replay, rows: pd.DataFrame, vintages: pd.DataFrame | None) -> Past:
        recent = replay.ticks >= replay.ticks.max(initial=0) - KEPT_FIT_DAYS * clock.TICKS_PER_DAY
        first = replay.schedule[
            replay.periods_of(replay.asked.opens[recent]).min(initial=len(replay.schedule) - 1)
        ].start
        first = max(first, replay.spec.reopens_from)
        fits = {
            form: {
                label: {start: fit for start, fit in by_start.items() if start >= first}
                for label, by_start in slots.items()
            }
            for form, slots in replay.memory.fits.items()
        }
        memory = dataclasses.replace(replay.memory, fits=fits)
        return Past(rows, vintages, memory, record_keys(replay.timeline, replay.asked), trace_keys(replay.timeline))

    def taking_in(self, replay: Replay, rows: pd.DataFrame, vintages: pd.DataFrame | None, changed: int) -> Past:
        """With new rows. The `replay` is run only if a fit is due, or the record lags by a week.

        A forecast reopens the same rows, and a few more days add next to nothing to its cost.
        """
        lag = replay.timeline.ticks[-1] - replay.since
        if lag < LONGEST_LAG_DAYS * clock.TICKS_PER_DAY and not any(map(replay.has_fit_due, replay.spec.forms)):
            return dataclasses.replace(self, rows=rows, vintages=vintages, pending=min(self.pending, changed))
        return Past.after(run_chain(replay), rows, vintages)

    @property
    def slots(self) -> list[str]:
        return list(self.memory.fits[MAIN])

    def reopened(
        self, spec: ModelSpec, timeline: Timeline, *, changed: int, wanted: int, at: int | None = None
    ) -> Replay:
        """A replay that is open from the tick of the first change, or of the first wanted or new forecast row."""
        changed = min(changed, self.pending)
        asked = forecast_rows(timeline, spec.periods.validation[0], at)
        asked = asked[np.isin(list(timeline.slots), self.slots)[timeline.slot_numbers[asked.rows]]]
        places = pd.Index(self.record_keys).get_indexer(record_keys(timeline, asked))
        ticks = timeline.ticks[asked.rows]
        new = int(ticks[(places < 0) & (ticks >= spec.reopens_from)].min(initial=clock.FOREVER))
        rows = pd.Index(self.trace_keys).get_indexer(trace_keys(timeline)) if self.memory.traces else places
        since = max(spec.reopens_from, min(changed, wanted, new))
        remembered = np.where(ticks < since, places, -1)
        memory = ChainState(
            fits=self._fits_before(changed if spec.is_refitted else clock.FOREVER),
            record={name: pick(values, remembered) for name, values in self.memory.record.items()},
            traces={name: pick(values, rows) for name, values in self.memory.traces.items()},
        )
        return Replay(spec=spec, timeline=timeline, asked=asked, since=since, memory=memory)

    def _fits_before(self, changed: int) -> Fits:
        return {
            form: {
                label: {start: fit for start, fit in by_start.items() if start <= changed}
                for label, by_start in slots.items()
            }
            for form, slots in self.memory.fits.items()
        }


def trace_keys(timeline: Timeline) -> np.ndarray:
    return timeline.ticks + timeline.series_numbers


def record_keys(timeline: Timeline, asked: ForecastRows) -> np.ndarray:
    if not timeline.layout.availability.has_leads:
        return trace_keys(timeline)[asked.rows]
    # The longest lead has fewer than 2²³ seconds.
    return asked.issued // SECOND * 2**23 + (timeline.ticks[asked.rows] - asked.issued) // SECOND
