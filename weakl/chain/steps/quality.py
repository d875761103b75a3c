"""The step that says what each forecast had to do without, and how much that should widen its intervals."""

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.spec import DOUBT, MAIN, SUBSTITUTED
from weakl.chain.timeline import Timeline, pick
from weakl.data import clock
from weakl.data.quality.filling import last_present

QUALITY, OK = "quality", "ok"
OLD_ACTUALS, PROFILE = "old actuals", "calendar profile"
OLD_DAYS = 2.0
# Doubt runs from 0, for a forecast with all its inputs, to 1, for one that is no better informed than last week's load.
LEAST_DOUBT, WEATHER_DOUBT = 0.1, 0.7
WEATHER_MEMORY_DAYS, LOAD_MEMORY_DAYS = 0.5, 14.0


def mark_quality(replay: Replay) -> None:
    timeline, inputs, weather = replay.timeline, replay.inputs, replay.weather
    rows, has_lags = replay.asked.rows[replay.open], replay.twins[replay.open] >= 0
    gaps: dict[str, np.ndarray] = {}
    for form in replay.spec.forms:
        for name in replay.spec.inputs(form):
            lacking = ~inputs.complete([name])[rows] & (has_lags | (form != MAIN))
            for root in inputs.roots(name):
                missing = (
                    weather.unforecast[root] if root in weather.unforecast else lacking & (name not in weather.columns)
                )
                gaps[root] = gaps.get(root, False) | missing

    ages = _ages_of_actuals(timeline, rows, replay.asked.known_until[replay.open])
    aged = ages / (ages + LOAD_MEMORY_DAYS)
    doubts = {OLD_ACTUALS: np.where(ages > OLD_DAYS, aged, 0)}
    for root, missing in gaps.items():
        if not missing.any():
            continue
        if root in weather.unforecast:
            doubt = np.full(len(rows), WEATHER_DOUBT)
        elif root in timeline.preparation.late:
            doubt = aged
        else:
            doubt = -WEATHER_DOUBT * np.expm1(-_ages(timeline, root)[rows] / WEATHER_MEMORY_DAYS)
        doubts[f"filled {root}"] = missing * np.maximum(doubt, LEAST_DOUBT)

    replay.column(SUBSTITUTED)[replay.open] = np.logical_or.reduce([np.zeros(len(rows), bool), *gaps.values()])
    replay.column(DOUBT)[replay.open] = np.minimum(np.sqrt(sum(doubt**2 for doubt in doubts.values())), 1)
    texts = np.full(len(rows), OK, object)
    for cause, doubt in doubts.items():
        texts[doubt > 0] = [cause if text == OK else f"{text}; {cause}" for text in texts[doubt > 0]]
    replay.details[QUALITY] = np.full(len(replay.asked), OK, object)
    replay.details[QUALITY][replay.open] = texts


def _ages(timeline: Timeline, name: str) -> np.ndarray:
    ages = np.empty(len(timeline))
    for rows, calendar in zip(timeline.series, timeline.calendars, strict=True):
        ages[rows] = calendar.ages(timeline.sound[name][rows])
    return ages


def _ages_of_actuals(timeline: Timeline, rows: np.ndarray, known_until: np.ndarray) -> np.ndarray:
    """How many days' worth of rows each forecast should know, but does not."""
    lacking = np.zeros(len(timeline))
    for series in timeline.series:
        lacking[series] = np.arange(len(series)) - last_present(timeline.target[series])
    return np.nan_to_num(pick(lacking, timeline.newest_known(rows, known_until))) * timeline.step / clock.TICKS_PER_DAY
