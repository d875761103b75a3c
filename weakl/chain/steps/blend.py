"""The step that makes one forecast of the model's forms, or falls back on the calendar where none has any."""

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.spec import DOUBT, FORECAST, LEAD_FREE, SUBSTITUTED
from weakl.chain.steps.quality import PROFILE, QUALITY
from weakl.chain.timeline import pick


def blend(replay: Replay) -> None:
    settings = replay.spec.tables.blend
    forecast = blended(replay, online=settings is not None and settings.weights == "online")
    if LEAD_FREE in replay.spec.forms:
        forecast = np.where(np.isnan(forecast), replay.column(LEAD_FREE), forecast)
    lacking = replay.open & np.isnan(forecast)
    if lacking.any():
        forecast[lacking] = _calendar_profile(replay, lacking)
        replay.details[QUALITY][lacking] = PROFILE
        replay.column(SUBSTITUTED)[lacking] = replay.column(DOUBT)[lacking] = 1
    replay.column(FORECAST)[replay.open] = forecast[replay.open]


def member(replay: Replay, name: str) -> np.ndarray:
    return replay.column(name) if name == LEAD_FREE else pick(replay.column(name), replay.twins)


def blended(replay: Replay, online: bool) -> np.ndarray:
    """The mean of the members that have a forecast. With `online`, ML-Poly weighs them where all have one."""
    experts = np.column_stack([member(replay, name) for name in replay.spec.members])
    counts = (~np.isnan(experts)).sum(axis=1)
    forecast = np.nansum(experts, axis=1) / np.where(counts, counts, np.nan)
    if not online:
        return forecast
    from weakl import compiled

    asked, timeline = replay.asked, replay.timeline
    target = np.where(timeline.included, timeline.target, np.nan)[asked.rows]
    whole = np.flatnonzero(counts == experts.shape[1])
    slots = timeline.slot_numbers[asked.rows[whole]]
    for slot in np.unique(slots):
        rows = whole[slots == slot]
        scored = rows[asked.last[rows] & ~np.isnan(target[rows])]
        shares = np.full((len(scored) + 1, experts.shape[1]), 1 / experts.shape[1])
        compiled.load("linalg.rolling_kernel").ml_poly(experts[scored], target[scored], shares)
        known = np.searchsorted(replay.ticks[scored], asked.known_until[rows], side="right")
        forecast[rows] = (shares[known] * experts[rows]).sum(axis=1)
    return forecast


def _calendar_profile(replay: Replay, chosen: np.ndarray) -> np.ndarray:
    """The same time of the latest known week or, failing that, day; gaps there have their usual value."""
    timeline, asked = replay.timeline, replay.asked[chosen]
    filled = timeline.filled(timeline.layout.target)
    profile = pick(filled, timeline.newest_known(asked.rows, asked.known_until))
    for days in (1, 7):
        values = pick(filled, timeline.latest_cycle(asked.rows, asked.known_until, days))
        profile = np.where(np.isnan(values), profile, values)
    return profile
