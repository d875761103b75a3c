"""Which rows a morning forecasts: those whose target is empty, or those of an issue."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain import notices, outputs
from weakl.chain.days import day_table, has_days
from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST
from weakl.chain.timeline import Timeline
from weakl.chain.unsound import mark_unsound
from weakl.data import clock, vintages
from weakl.data.availability import length
from weakl.data.columns import any_site, at
from weakl.data.quality import stamps
from weakl.errors import InputError, listing, warn
from weakl.model.block_model import BlockModel
from weakl.model.merging import Marks
from weakl.numerics.models.additive.new_inputs import NewInputs

NOT_YET = "none of its readings is known at this issue"
"""Such a site is no load yet, so nothing stands in for it."""


@dataclass(frozen=True)
class ForecastRequest:
    """What is wanted between the ticks `start` and `end`: the `listed` rows, or all as issued at a `moment`."""

    start: int
    end: int
    listed: Marks | None = None
    moment: int | None = None

    @staticmethod
    def of_rows(listed: Marks) -> ForecastRequest:
        return ForecastRequest(int(listed.ticks.min()), int(listed.ticks.max()) + 1, listed)

    @staticmethod
    def at(model: BlockModel, moment: int) -> ForecastRequest:
        """A model without `ahead` issues on its schedule only."""
        layout, zone = model.layout, model.zone
        availability, scheduled = layout.availability, moment
        if availability.clocks:
            issues = availability.issues(moment, moment, zone)
            scheduled = int(issues[issues <= moment].max())
            moment = moment if layout.ahead else scheduled
        start, end = (int(edge[0]) for edge in availability.covered(np.array([moment]), zone))
        if (scheduled if layout.ahead else start) < model.spec.reopens_from:
            raise InputError(f"the model can issue from {first_time(model)} on. Give a later time.")
        if start <= model.rows_from(start - 1).ticks[0]:
            raise InputError(f"{NOT_YET}. Give a later time.")
        return ForecastRequest(start, end, moment=moment)


@dataclass(frozen=True)
class Issued:
    """A replay, and which of its (sites, forecast rows) are `wanted`. The model's actuals ended at `known_until`."""

    replay: Replay
    wanted: np.ndarray
    known_until: int
    new_inputs: NewInputs

    @staticmethod
    def of(model: BlockModel, request: ForecastRequest, explains: bool = False, since: int = clock.FOREVER) -> Issued:
        """The replay is open from `since`, if that is earlier than the request."""
        replay = model.replayed(min(request.start, since), request.end, moment=request.moment, explains=explains)
        timeline, slots = replay.timeline, model.history.slots
        _warn_of_closed_rows(model, request, timeline)
        if request.listed:
            listed = request.listed.on(timeline)
            _refuse_unknown_slots(timeline, any_site(listed), slots)
            wanted = at(listed, replay.rows.positions)
        else:
            # On a fixed clock, coarse rows meet new local times after a clock change.
            if timeline.zone and timeline.step > length("1h"):
                _refuse_unknown_slots(timeline, timeline.ticks >= request.start, slots)
            has_leads = timeline.layout.availability.has_leads
            rows = replay.rows.issued == request.moment if has_leads else replay.ticks >= request.start
            if not rows.any() and not timeline.preparation.open_times:
                raise InputError("this issue has no row to forecast. Give another time, or lengthen the job's `ahead`.")
            wanted = np.broadcast_to(rows, (timeline.sites, len(rows)))
        wanted = wanted if model.spec.forms else wanted & ~np.isnan(replay.record[FORECAST])
        return Issued(replay, wanted, int(model.newest.max()) + timeline.step, mark_unsound(replay, any_site(wanted)))

    @property
    def rows(self) -> np.ndarray:
        """Those that any site wants."""
        return any_site(self.wanted)

    def table(self, names: tuple[str, ...] | None = None) -> pd.DataFrame:
        return outputs.long_table(outputs.morning_columns(self.replay, self.rows), at(self.wanted, self.rows), names)

    def days(self, names: tuple[str, ...] | None, ratings: np.ndarray | None) -> pd.DataFrame:
        if not has_days(self.replay):
            raise InputError("peaks and energy need one series with daily or finer rows. For several, use [fleet].")
        return day_table(self.replay, self.rows, names, ratings=ratings)

    def warn_of_inputs(self) -> None:
        notices.warn_of_absent_flags(self.replay, self.rows)
        self.new_inputs.warn("forecast")


def _warn_of_closed_rows(model: BlockModel, request: ForecastRequest, timeline: Timeline) -> None:
    """Only of those that the sites' own data lists. A fleet also asks for the times of its other sites."""
    if timeline.kept.all():
        return
    rows = timeline.rows
    is_asked = (rows.ticks >= request.start) & (rows.ticks < request.end) & ~any_site(rows.is_read)
    is_asked &= np.isin(rows.ticks, model.rows_from(request.start).ticks)
    if len(times := rows.times[is_asked & ~timeline.kept]):
        warn(
            f"{len(times):,} row(s), from {times[0]} on, get no forecast, since the site is usually closed then. "
            "If its hours have changed, send their readings."
        )


def _refuse_unknown_slots(timeline: Timeline, rows: np.ndarray, slots: tuple[str, ...] | None) -> None:
    labels = np.array([*timeline.slots, "(none)"])[timeline.slot_numbers[rows]]
    if slots and (unknown := sorted(set(labels).difference(slots))):
        raise InputError(
            f"the model has no slot {listing(unknown)}; it has {listing(slots, 4)}. Give rows of those, or fit it "
            "again. If a clock change has moved the rows, set the job's `timezone` to that of their stamps."
        )


def first_time(model: BlockModel) -> pd.Timestamp:
    """The earliest that it can forecast."""
    return clock.from_ticks(np.array([model.spec.reopens_from]), model.zone)[0]


def nothing_listed(model: BlockModel) -> InputError:
    return InputError(
        f"no row from {first_time(model)} on has an empty `{model.layout.target}`. "
        "Add the rows to forecast, and leave it empty."
    )


def newest_moments(model: BlockModel) -> np.ndarray:
    """By site, when its newest actual or vintage became known."""
    layout, issued = model.layout, vintages.published(model.recent.vintages)
    newest, places = np.unique(model.newest, return_inverse=True)
    step = str(layout.step)
    ended = [
        clock.steps_after(last, step, last + 2 * clock.duration(step))[:1]
        for last in clock.from_ticks(newest, model.zone)
    ]
    moments = np.concatenate([clock.ticks(own) for own in ended])[places] + length(layout.delay)
    if issued is None:
        return moments
    ticks, available = (clock.ticks(pd.DatetimeIndex(issued.iloc[:, key])) for key in (0, 1))
    return np.maximum(moments, available[available <= ticks].max(initial=clock.BEGINNING))


def awaited_after_closing(model: BlockModel) -> list[int]:
    """When the next actual is due, if the sites closed after their newest."""
    if not (times := model.spec.preparation.open_times.get("")):
        return []
    step = length(model.layout.step)
    ticks = int(model.newest.max()) + np.arange(step, 8 * clock.TICKS_PER_DAY, step)
    first = times.are_closed(clock.ticks(clock.wall_clock(clock.from_ticks(ticks, model.zone)))).argmin()
    return [int(ticks[first]) + step + length(model.layout.delay)] if first else []


def moment_of(at: object, zone: object) -> int:
    try:
        times = pd.DatetimeIndex([pd.Timestamp.fromisoformat(at) if isinstance(at, str) else at])
        if times.hasnans or not 1800 < times[0].year < 2200:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f'--at: {at!r} is not a time. Write "2024-03-01 08:00", on the local clock.') from None
    if times.tz is not None and zone is None:
        raise InputError(f"--at: {at} has a time zone, but the model's times have none. Leave it out.")
    return int(clock.ticks(times if times.tz else clock.from_wall_clock(times, zone))[0])


def last_scheduled(model: BlockModel) -> int:
    """The last issue before the machine's clock. Without a schedule, that is the start of the day."""
    now = moment_of(stamps.local_now(model.zone), model.zone)
    issues = dataclasses.replace(model.layout.availability, horizon=None, ahead="1d").issues(now, now, model.zone)
    return int(issues[issues <= now].max())
