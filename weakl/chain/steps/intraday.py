"""The step that corrects each slot by the latest known day of errors."""

import dataclasses
import functools
import math

import numpy as np

from weakl.chain.refits import Tools
from weakl.chain.replay import Replay
from weakl.chain.spec import ADAPTED, MAIN, REFITTED, SUBSTITUTED
from weakl.data.columns import at
from weakl.numerics.models.online.intraday import WINDOW, ErrorRows, latest_days, steps_per_day

ERRORS = "errors"
"""The trace of the errors before this correction. A forecast that needed a substitute has none."""


def correct_intraday(replay: Replay) -> None:
    if MAIN not in replay.spec.forms:
        return
    chosen = np.flatnonzero(replay.open & replay.rows.last)
    adapted, penalty = at(replay.record[REFITTED], chosen), replay.spec.intraday_penalty
    if penalty < math.inf:
        wanted = np.zeros(len(replay.timeline), bool)
        wanted[replay.rows.positions[chosen]] = True
        first = int(replay.rows.known_until[chosen].min(initial=replay.since)) - WINDOW
        slots = [(slot, wanted[slot.rows.positions]) for slot in error_rows(replay, first)]
        tasks = {slot.rows.label: (slot, rows) for slot, rows in slots if rows.any()}
        corrections = np.zeros(replay.timeline.target.shape)
        results = replay.workers(functools.partial(_corrections, penalty=penalty), tasks)
        for (slot, rows), found in zip(tasks.values(), results, strict=True):
            corrections[:, slot.rows.positions[rows]] = found
        adapted += at(corrections, replay.rows.positions[chosen])
    replay.write(ADAPTED, chosen, adapted)


def error_rows(replay: Replay, first: int) -> list[ErrorRows]:
    """By slot, the rows from a tick on, each with the latest day of errors that it knows."""
    timeline, record = replay.timeline, replay.record
    errors = np.where(record[SUBSTITUTED] > 0, np.nan, at(timeline.target, replay.rows.positions) - record[REFITTED])
    errors = replay.traced(ERRORS, errors)
    missing = np.isnan(errors)
    usable = np.zeros((timeline.sites, len(timeline) + 1))
    np.copyto(usable[:, :-1], errors, where=~missing & timeline.included)
    chosen = timeline.ticks >= max(first, replay.spec.periods.validation[0])
    places = np.zeros((len(timeline), steps_per_day(timeline.layout) + 1), int)
    for series in timeline.series:
        rows = series[chosen[series]]
        latest = latest_days(timeline.ticks[series], timeline.known_until[rows], timeline.layout)
        places[rows] = np.column_stack([np.where(latest >= 0, series[latest], len(timeline)), rows])
    found = []
    for rows in (timeline.slot_rows(label, chosen) for label in timeline.slots):
        target = np.where(at(missing, rows.positions), np.nan, rows.target)
        found.append(ErrorRows(dataclasses.replace(rows, target=target), usable, places[rows.positions]))
    return found


def _corrections(task: tuple[ErrorRows, np.ndarray], tools: Tools, *, penalty: float) -> np.ndarray:
    slot, wanted = task
    return slot.corrections(wanted, penalty)
