"""The step that corrects each slot by the latest known day of errors."""

import dataclasses
import functools
import math

import numpy as np

from weakl.chain.refits import Tools
from weakl.chain.replay import Replay
from weakl.chain.spec import ADAPTED, REFITTED, SUBSTITUTED
from weakl.data import clock
from weakl.models.online.intraday import WINDOW_DAYS, ErrorRows, latest_days, steps_per_day


def correct_intraday(replay: Replay) -> None:
    chosen = replay.open & replay.asked.last
    corrections = np.zeros(len(replay.timeline))
    if replay.spec.intraday_penalty < math.inf and chosen.any():
        first = int(replay.asked.known_until[chosen].min()) - WINDOW_DAYS * clock.TICKS_PER_DAY
        slots = {slot.rows.label: slot for slot in error_rows(replay, first) if (slot.rows.ticks >= replay.since).any()}
        task = functools.partial(_corrections, since=replay.since, penalty=replay.spec.intraday_penalty)
        for slot, found in zip(slots.values(), replay.workers(task, slots), strict=True):
            corrections[slot.rows.positions[slot.rows.ticks >= replay.since]] = found
    replay.column(ADAPTED)[chosen] = replay.column(REFITTED)[chosen] + corrections[replay.asked.rows[chosen]]


def error_rows(replay: Replay, first: int) -> list[ErrorRows]:
    """By slot, the rows from a tick on that have a forecast. One that needed a substitute teaches nothing."""
    timeline, asked = replay.timeline, replay.asked
    forecast = asked.on_timeline(replay.column(REFITTED), len(timeline))
    target = np.where(asked.on_timeline(replay.column(SUBSTITUTED), len(timeline)) > 0, np.nan, timeline.target)
    errors, chosen = target - forecast, ~np.isnan(forecast) & (timeline.ticks >= first)
    matrix = np.empty((chosen.sum(), steps_per_day(timeline.layout) + 1))
    places = np.cumsum(chosen) - 1
    matrix[:, -1] = errors[chosen]
    for series in timeline.series:
        rows = series[chosen[series]]
        usable = np.where(timeline.included[series], errors[series], 0)
        matrix[places[rows], :-1] = latest_days(
            usable, timeline.ticks[series], timeline.known_until[rows], timeline.layout
        )
    slots = (timeline.slot_rows(label, chosen) for label in timeline.slots)
    return [
        ErrorRows(dataclasses.replace(rows, target=target[rows.positions]), matrix[places[rows.positions]])
        for rows in slots
    ]


def _corrections(slot: ErrorRows, tools: Tools, *, since: int, penalty: float) -> np.ndarray:
    return slot.corrections(slot.rows.ticks >= since, penalty)
