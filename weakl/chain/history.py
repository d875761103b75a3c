"""What a model keeps of a replay, so that the next one need only run over the recent rows."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.replay import KALMAN_WARM_UP, Fits, Replay, drift_reach, feature_reach
from weakl.chain.rows import ForecastRows, forecast_rows
from weakl.chain.shared_refits import CohortFit
from weakl.chain.spec import LEAD_FREE, LEAD_FREE_BASE, MAIN, ModelSpec
from weakl.chain.steps import lead_correction
from weakl.chain.steps.additive import GUESSES
from weakl.chain.steps.intraday import ERRORS
from weakl.chain.timeline import EarlierRows, Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.carry import Carry, HistoryNeededError
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import at, pick
from weakl.numerics.models.online import intraday

DAY = clock.TICKS_PER_DAY
LATE_DAYS = 7
"""A checkpoint stays so many days behind the newest actual, so that late rows cost no more than new ones."""
LONGEST_WINDOW_GROWTH = 90 * DAY
"""The recent rows are cut again, from all rows, once they have grown by so much."""
SHORTEST_WINDOW = 60 * DAY

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Checkpoint:
    """Three ticks. Forecast rows before `since` are settled, and the loops along time take up from `carry`.

    The window of recent rows was cut when `carry` stood at `base`. Without a `carry`, all rows are kept.
    """

    since: int
    carry: int = clock.BEGINNING
    base: int = clock.BEGINNING

    @property
    def has_carry(self) -> bool:
        return self.carry > clock.BEGINNING

    def moved(self, spec: ModelSpec, since: int, first_row: int, recut: bool) -> Checkpoint:
        """The checkpoint with a later `since`, for rows from a tick on. `recut` also moves the window up to it."""
        since = max(since, spec.reopens_from, self.since)
        carry = max(since - _longest_lead(spec), self.carry)
        is_young = since <= spec.periods.validation[0] or carry < first_row + LATE_DAYS * DAY
        if spec.preparation.layout.site_columns or (is_young and not self.has_carry):
            return Checkpoint(since)
        return Checkpoint(since, carry, carry if recut or not self.has_carry else self.base)

    @property
    def has_outgrown_its_window(self) -> bool:
        return self.carry - self.base > LONGEST_WINDOW_GROWTH


def settled_until(newest_actual: int) -> int:
    return newest_actual - LATE_DAYS * DAY


def is_checkpoint_due(since: int, newest_actual: int) -> bool:
    return settled_until(newest_actual) - since >= LATE_DAYS * DAY


def has_any_fit_due(replay: Replay) -> bool:
    spec = replay.spec
    corrects = LEAD_FREE in spec.forms and any(lead_correction.due_corrections(replay).values())
    return corrects or any(map(replay.has_fit_due, spec.forms))


def _longest_lead(spec: ModelSpec) -> int:
    """How long before its time a forecast's summaries of the past can lie."""
    layout = spec.preparation.layout
    return length(layout.ahead) + math.ceil(layout.availability.oldest_days + 2) * DAY + 2 * length(layout.step)


def _trace_reaches(spec: ModelSpec) -> dict[str, int]:
    """How far before the carry's start each trace is read."""
    return {GUESSES: feature_reach(spec), ERRORS: intraday.WINDOW + 3 * DAY, LEAD_FREE_BASE: lead_correction.REACH}


def _window_start(replay: Replay, base: int) -> int:
    """The first tick that any step reads, apart from a refit."""
    spec, reaches = replay.spec, _trace_reaches(replay.spec)
    first = base - drift_reach(spec)
    if spec.tables.kalman:
        first = min(first, replay.schedule[replay.periods_of(np.array([base]))[0]].start - KALMAN_WARM_UP)
    # Coarse rows on a fixed clock show all their local times only within a year.
    shortest = 370 * DAY if replay.timeline.zone and replay.timeline.step > length("1h") else SHORTEST_WINDOW
    return min(first - feature_reach(spec), base - max([shortest, *(reaches[name] for name in replay.traces)]))


@dataclass(frozen=True, kw_only=True)
class History:
    """The settled part of a replay. Each array goes by site first, or has one entry there if the sites share it.

    `record` covers the forecast rows of `record_keys`. Each of the `traces` covers the last rows of `row_keys`.
    `slots` are those that the model forecasts. `times_of_day` are the timeline's, by which the states are laid out.
    """

    checkpoint: Checkpoint
    slots: tuple[str, ...] | None = None
    times_of_day: tuple[int, ...] = ()
    fits: Fits = field(default_factory=dict)
    record_keys: np.ndarray = field(default_factory=lambda: np.empty((3, 0), np.int64))
    record: Arrays = field(default_factory=dict)
    row_keys: np.ndarray = field(default_factory=lambda: np.empty((2, 0), np.int64))
    traces: Arrays = field(default_factory=dict)
    timeline_states: Arrays = field(default_factory=dict)
    step_states: Arrays = field(default_factory=dict)
    earlier_rows: EarlierRows | None = None

    def reopened(
        self,
        spec: ModelSpec,
        rows: CohortRows,
        since: int,
        *,
        are_recent: bool = False,
        older: History | None = None,
        moment: int | None = None,
        next_carry: int | None = None,
        end: int = clock.FOREVER,
    ) -> Replay:
        """A replay that is open from the tick `since` and stops before `end`, on all `rows` or only on the recent ones.

        `older` has the traces from before the recent rows. It raises `HistoryNeededError` if it does not fit the rows.
        """
        start = self.checkpoint.carry
        if are_recent:
            timeline = Timeline(
                rows, spec.preparation, Carry(start, self.timeline_states, next_carry), self.earlier_rows
            )
        else:
            timeline = Timeline(rows, spec.preparation, Carry(next_start=next_carry))
        return self.on(spec, timeline, since, older, moment, end)

    def on(
        self,
        spec: ModelSpec,
        timeline: Timeline,
        since: int,
        older: History | None = None,
        moment: int | None = None,
        end: int = clock.FOREVER,
    ) -> Replay:
        """As `reopened`, on a timeline that is built already."""
        checkpoint = self.checkpoint
        rows = forecast_rows(timeline, max(spec.periods.validation[0], checkpoint.carry - _longest_lead(spec)), moment)
        is_forecast = np.isin(list(timeline.slots), self.slots or list(timeline.slots))[timeline.slot_numbers]
        rows = rows[(is_forecast & (timeline.ticks >= checkpoint.carry) & (timeline.ticks < end))[rows.positions]]
        ticks = timeline.ticks[rows.positions]
        since = max(spec.reopens_from if self.fits else clock.BEGINNING, min(since, checkpoint.since))
        places = _places(self.record_keys, record_keys(timeline, rows), ticks < since)
        first_new = int(ticks[(places < 0) & (ticks >= spec.reopens_from)].min(initial=since))
        if checkpoint.has_carry and (min(since, first_new) < checkpoint.since or not self._fits(timeline)):
            raise HistoryNeededError
        since = min(since, first_new)
        return Replay(
            spec=spec,
            timeline=timeline,
            rows=rows,
            since=since,
            fits={form: {label: dict(fits) for label, fits in slots.items()} for form, slots in self.fits.items()},
            record={name: pick(values, np.where(ticks < since, places, -1)) for name, values in self.record.items()},
            traces=self._traces_on(timeline, older._traces_on(timeline, {}) if older else {}),
            carry=Carry(checkpoint.carry, self.step_states, timeline.carry.next_start),
        )

    def _fits(self, timeline: Timeline) -> bool:
        """Whether the timeline has the very rows and times of day for which the states were made."""
        settled = row_keys(timeline)[:, timeline.ticks < self.checkpoint.since]
        if timeline.earlier_rows is None:
            settled = settled[:, -self.row_keys.shape[1] :]
        return np.array_equal(settled, self.row_keys) and _times_of_day(timeline) == self.times_of_day

    def _traces_on(self, timeline: Timeline, traces: Arrays) -> Arrays:
        places = _places(row_keys(timeline), self.row_keys)
        for name, values in self.traces.items():
            own = places[len(places) - values.shape[1] :]
            trace = traces.setdefault(name, np.full(timeline.target.shape, np.nan))
            trace[:, own[own >= 0]] = values if (own >= 0).all() else at(values, own >= 0)
        return traces

    def after(self, replay: Replay, checkpoint: Checkpoint) -> History:
        """What is kept of a replay that began from this history. Its carries must have moved to the checkpoint's."""
        timeline, spec = replay.timeline, replay.spec
        if checkpoint.has_carry:
            timeline.run_all_loops()
        moves = checkpoint.has_carry and timeline.carry.can_move
        if not moves:
            checkpoint = dataclasses.replace(self.checkpoint, since=checkpoint.since)
        first = 0
        if checkpoint.has_carry:  # The window starts at a row that was given, so that its gaps are filled alike.
            given = timeline.ticks[timeline.given]
            after = int(np.searchsorted(given, _window_start(replay, checkpoint.base), "right"))
            first = timeline.given[max(after - 1, 0)]
        end = int(np.searchsorted(timeline.ticks, checkpoint.since))
        starts = {
            name: np.searchsorted(timeline.ticks, checkpoint.base - reach)
            for name, reach in _trace_reaches(spec).items()
        }
        kept = (replay.ticks >= checkpoint.carry) & (replay.ticks < checkpoint.since)
        history = dataclasses.replace(
            self,
            checkpoint=checkpoint,
            slots=self.slots or (tuple(replay.fits[MAIN]) if spec.forms else None),
            times_of_day=_times_of_day(timeline),
            fits=_serving(replay, checkpoint.since),
            record_keys=at(record_keys(timeline, replay.rows), kept),
            record={name: at(values, kept) for name, values in replay.record.items()},
            row_keys=row_keys(timeline)[:, first:end],
            traces={name: values[:, max(first, starts[name]) : end].copy() for name, values in replay.traces.items()},
        )
        if not moves:
            return history
        days = (LONGEST_WINDOW_GROWTH + 2 * _longest_lead(spec)) // DAY + 4 * LATE_DAYS
        return dataclasses.replace(
            history,
            timeline_states=timeline.carry.next_states,
            step_states=replay.carry.next_states,
            earlier_rows=timeline.summarised(first, checkpoint.base // DAY - 1, days),
        )

    @staticmethod
    def older_part(replay: Replay, checkpoint: Checkpoint) -> History:
        """The trace from before the recent rows, which only a refit of the lead correction reads."""
        ticks = replay.timeline.ticks
        rows = (ticks > replay.spec.periods.validation[0] - lead_correction.WINDOW) & (ticks < checkpoint.base)
        traces = {name: at(values, rows) for name, values in replay.traces.items() if name == LEAD_FREE_BASE}
        return History(
            checkpoint=Checkpoint(checkpoint.base), row_keys=at(row_keys(replay.timeline), rows), traces=traces
        )

    @staticmethod
    def final_part(replay: Replay) -> History | None:
        """What no revised row can change, of a backtest. A model with refits has nothing of the kind."""
        spec = replay.spec
        if not spec.has_final_fits:
            return None
        blank = History(checkpoint=Checkpoint(clock.BEGINNING))
        return blank.after(replay, Checkpoint(spec.reopens_from)).without_fits_after(spec.reopens_from)

    def without_fits_after(self, tick: int) -> History:
        """A fit may have read any row before its start."""
        fits = {
            form: {label: {start: fit for start, fit in own.items() if start <= tick} for label, own in slots.items()}
            for form, slots in self.fits.items()
        }
        return dataclasses.replace(self, fits=fits)

    @property
    def latest_fit(self) -> int:
        starts = (start for slots in self.fits.values() for fits in slots.values() for start in fits)
        return max(starts, default=clock.BEGINNING)

    def of_sites(self, sites: np.ndarray, count: int) -> History:
        """The part of some of its `count` sites."""
        return self._combined(self, lambda values, _: values[sites] if len(values) == count else values)

    def with_sites(self, sites: np.ndarray, count: int, other: History) -> History:
        """With the part of some of its `count` sites replaced. It raises `HistoryNeededError` if that does not fit."""

        def replaced(values: np.ndarray, others: np.ndarray) -> np.ndarray:
            if values.shape[1:] != others.shape[1:]:
                raise HistoryNeededError
            if len(values) != count:
                return values
            values = values.copy()
            values[sites] = others
            return values

        if (other.checkpoint, other.times_of_day) != (self.checkpoint, self.times_of_day):
            raise HistoryNeededError
        return self._combined(other, replaced)

    def _combined(self, other: History, combine: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> History:
        def tables(ours: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Arrays:
            if ours.keys() != theirs.keys():
                raise HistoryNeededError
            return {name: combine(values, theirs[name]) for name, values in ours.items()}

        def fit(ours: Any, theirs: Any) -> Any:
            if isinstance(ours, CohortFit):
                return dataclasses.replace(
                    ours,
                    ranges=combine(ours.ranges, theirs.ranges),
                    coefficients=combine(ours.coefficients, theirs.coefficients),
                    moments=combine(ours.moments, theirs.moments),
                )
            return combine(ours, theirs) if isinstance(ours, np.ndarray) else ours

        fits = {
            form: {
                label: {start: fit(one, theirs[start]) for start, one in own.items() if start in theirs}
                for label, own in slots.items()
                for theirs in [other.fits.get(form, {}).get(label, {})]
            }
            for form, slots in self.fits.items()
        }

        def with_tables(ours: Any, theirs: Any, names: Sequence[str]) -> Any:
            changes = {name: tables(getattr(ours, name), getattr(theirs, name)) for name in names}
            return dataclasses.replace(ours, **changes)

        earlier = self.earlier_rows and with_tables(self.earlier_rows, other.earlier_rows, EARLIER_TABLES)
        return dataclasses.replace(with_tables(self, other, TABLES), fits=fits, earlier_rows=earlier)


TABLES = ("record", "traces", "timeline_states", "step_states")
EARLIER_TABLES = ("verdicts", "stand_ins", "extremes", "seasons")
"""The fields of a history, and of its earlier rows, that hold arrays by name."""


def _serving(replay: Replay, since: int) -> Fits:
    """The fits that serve the rows from a tick on."""
    opens = np.array([replay.rows.opens[replay.ticks >= since].min(initial=since)])
    period = replay.periods_of(np.maximum(opens, replay.spec.reopens_from))[0]
    firsts = {lead_correction.CORRECTION: lead_correction.correction_starts(replay, opens)[0]}
    # A fit that is final serves for ever, and the first one may serve the first rows of a lead.
    usual = replay.schedule[min(period, replay.periods_of(opens)[0])].start
    return {
        form: {
            label: {start: fit for start, fit in fits.items() if start >= firsts.get(form, usual)}
            for label, fits in slots.items()
        }
        for form, slots in replay.fits.items()
    }


def _times_of_day(timeline: Timeline) -> tuple[int, ...]:
    return tuple(timeline.calendars[0].times_of_day.tolist())


def row_keys(timeline: Timeline) -> np.ndarray:
    """(2, rows): each row's tick and series."""
    return np.array([timeline.ticks, timeline.series_numbers])


def record_keys(timeline: Timeline, rows: ForecastRows) -> np.ndarray:
    """(3, forecast rows): each one's tick, series and issue."""
    return np.vstack([at(row_keys(timeline), rows.positions), rows.issued])


def _places(keys: np.ndarray, wanted: np.ndarray, needed: np.ndarray | None = None) -> np.ndarray:
    """Where each of the wanted keys is among some others, or -1. Those that are not `needed` may get -1 too."""
    places = np.full(wanted.shape[1], -1)
    chosen = np.arange(len(places)) if needed is None else np.flatnonzero(needed)
    if not len(chosen) or not keys.shape[1]:
        return places
    wanted = at(wanted, chosen)
    first = int(np.argmax(keys[0] == wanted[0, 0]))
    if np.array_equal(keys[:, first : first + len(chosen)], wanted):  # As on most mornings.
        places[chosen] = first + np.arange(len(chosen))
    else:
        places[chosen] = pd.MultiIndex.from_arrays(keys).get_indexer(pd.MultiIndex.from_arrays(wanted))
    return places
