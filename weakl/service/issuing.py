"""Which rows a morning forecasts: those whose target is empty, or those of an issue."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.replay import Replay
from weakl.chain.spec import ModelSpec
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.layout import Layout
from weakl.errors import InputError, listing
from weakl.service.merge import Arrival


@dataclass(frozen=True)
class Order:
    """`rows` reach just as far as the forecast does; the first `kept` of them are the model's and the new ones.

    Either the `listed` ones are wanted, or all from the tick `start` on as they are issued `at` a moment.
    """

    rows: pd.DataFrame
    kept: int
    start: int
    listed: np.ndarray | None = None
    at: int | None = None

    def among(self, replay: Replay, slots: list[str]) -> np.ndarray:
        timeline, asked = replay.timeline, replay.asked
        if self.listed is None:
            has_leads = timeline.layout.availability.has_leads
            rows = asked.issued == self.at if has_leads else replay.ticks >= self.start
            # On a fixed clock, coarse rows meet new local times after a clock change.
            if timeline.zone and timeline.step > length("1h"):
                _refuse_unknown_slots(timeline, np.flatnonzero(timeline.ticks >= self.start), slots)
            if not rows.any():
                raise InputError("this issue has no row to forecast. Give another time, or lengthen the job's `ahead`.")
            return rows
        times = timeline.given[self.listed]
        _refuse_unknown_slots(timeline, times, slots)
        return np.isin(asked.rows, times)


def _refuse_unknown_slots(timeline: Timeline, rows: np.ndarray, slots: list[str]) -> None:
    labels = np.array([*timeline.slots, "(none)"])[timeline.slot_numbers[rows]]
    if unknown := sorted(set(labels).difference(slots)):
        raise InputError(
            f"the model has no slot {listing(unknown)}; it has {listing(slots, 4)}. Give rows of those, or fit it "
            "again. If a clock change has moved the rows, set the job's `timezone` to that of their stamps."
        )


def last_actual(rows: pd.DataFrame, layout: Layout) -> pd.Timestamp:
    return rows[layout.time][rows[layout.target].notna()].max()


def order(spec: ModelSpec, arrival: Arrival, new: pd.DataFrame, at: object) -> Order:
    layout, rows = spec.preparation.layout, arrival.rows
    ticks, zone = clock.ticks(layout.times(rows)), rows[layout.time].dt.tz
    first = spec.reopens_from
    shown = clock.from_ticks(np.array([first]), zone)[0]
    if at is None and not layout.availability.has_leads:
        empty = new[layout.target].isna().to_numpy() if layout.target in new else np.ones(len(new), bool)
        listed = arrival.positions[empty & (ticks[arrival.positions] >= first)]
        if len(listed):
            kept = int(np.searchsorted(ticks, ticks[listed].max(), side="right"))
            return Order(rows[:kept], kept, int(ticks[listed].min()), listed=listed)
        if arrival.vintages is None:
            raise InputError(
                f"no row from {shown} on has an empty `{layout.target}`. Add the rows to forecast, and leave it empty."
            )

    moment = _newest_moment(arrival, layout) if at is None else moment_of(at, zone)
    availability = layout.availability
    if availability.clocks:
        issues = availability.issues(moment, moment, zone)
        scheduled = int(issues[issues <= moment].max())
        moment = moment if layout.ahead else scheduled
    start, end = (int(edge[0]) for edge in availability.covered(np.array([moment]), zone))
    if (scheduled if layout.ahead else start) < first:
        raise InputError(f"the model can issue from {shown} on. Give a later time.")
    if start - ticks[-1] > length("400d"):
        raise InputError(
            f"{at} lies more than 400 days after the model's rows, which end at {rows[layout.time].max()}. Update it."
        )
    kept = int(np.searchsorted(ticks, end))
    coming = clock.steps_after(
        rows[layout.time].iloc[kept - 1], str(layout.step), clock.from_ticks(np.array([end - 1]), zone)[0]
    )
    future = pd.DataFrame({layout.time: coming})
    if spec.preparation.sites and not rows[layout.time].is_unique:
        future = future.merge(rows[list(spec.preparation.sites)].drop_duplicates(), how="cross")
    return Order(pd.concat([rows[:kept], future], ignore_index=True), kept, start, at=moment)


def _newest_moment(arrival: Arrival, layout: Layout) -> int:
    """When the newest actual or vintage became known. One mistyped stamp must not move every later issue."""
    times = arrival.rows[layout.time][arrival.rows[layout.target].notna()].drop_duplicates()
    has_neighbour = times.diff() <= max(7 * clock.DAY, 2 * clock.duration(str(layout.step)))
    last = times[has_neighbour].max() if has_neighbour.any() else times.max()
    ended = clock.steps_after(last, str(layout.step), last + 2 * clock.duration(str(layout.step)))[:1]
    moment = int(clock.ticks(ended)[0]) + length(layout.delay)
    if arrival.vintages is None:
        return moment
    ticks, available = (clock.ticks(pd.DatetimeIndex(arrival.vintages.iloc[:, key])) for key in (0, 1))
    return int(available[available <= ticks].max(initial=moment))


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
