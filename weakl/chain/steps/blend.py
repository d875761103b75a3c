"""The step that makes one forecast of the model's forms, or takes the calendar's where none has any."""

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST, LEAD_FREE, SUBSTITUTED, WIDENING
from weakl.chain.steps.quality import FALLBACK, OLD_ACTUALS, PROFILE, QUALITY
from weakl.data.columns import at, first_of, pick


def blend(replay: Replay) -> None:
    spec = replay.spec
    forecast = blended(replay, online=spec.tables.blend is not None and spec.tables.blend.weights == "online")
    if LEAD_FREE in spec.forms:
        forecast = first_of(forecast, replay.record[LEAD_FREE])
    lacking = replay.open & np.isnan(forecast)
    if lacking.any():
        forecast = np.where(lacking, _calendar_profile(replay), forecast)
        quality = replay.details[QUALITY]
        is_old = lacking & quality.has(OLD_ACTUALS)
        quality.replace(lacking, PROFILE if spec.forms else FALLBACK)
        quality.add(is_old, OLD_ACTUALS)
        if spec.forms:  # A fallback's intervals have learnt the errors of this very profile.
            replay.record[SUBSTITUTED][lacking] = replay.record[WIDENING][lacking] = 1
    replay.write(FORECAST, replay.open, at(forecast, replay.open))


def member(replay: Replay, name: str) -> np.ndarray:
    return replay.record[name] if name == LEAD_FREE else pick(replay.record[name], replay.lag_source)


def blended(replay: Replay, online: bool) -> np.ndarray:
    """The mean of the members that have a forecast. With `online`, ML-Poly weighs them where all have one."""
    experts = [member(replay, name) for name in replay.spec.members]
    total, counts = np.zeros((2, replay.timeline.sites, len(replay.rows)))
    for values in experts:
        present = ~np.isnan(values)
        np.add(total, values, out=total, where=present)
        counts += present
    with np.errstate(invalid="ignore"):
        forecast = total / counts
    return first_of(_weighted_online(replay, np.stack(experts, axis=2)), forecast) if online and experts else forecast


def _weighted_online(replay: Replay, experts: np.ndarray) -> np.ndarray:
    """`experts` are (sites, forecast rows, members). Each slot has its own weights."""
    target = np.where(np.isnan(experts).any(axis=2), np.nan, replay.on_rows(replay.timeline.target))
    slots = replay.timeline.slot_numbers[replay.rows.positions]
    forecast = np.empty(target.shape)
    for slot in np.unique(slots):
        rows = np.flatnonzero(slots == slot)
        scored = rows[replay.rows.last[rows]]
        shares = _shares(replay, f"blend {slot}", experts[:, scored], at(target, scored), replay.ticks[scored])
        known = np.searchsorted(replay.ticks[scored], replay.rows.known_until[rows], side="right")
        forecast[:, rows] = (shares[:, known] * experts[:, rows]).sum(axis=2)
    return forecast


def _shares(replay: Replay, name: str, experts: np.ndarray, target: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """(sites, rows + 1, members): the weights once so many rows are known."""
    from weakl import compiled

    sites, rows, count = experts.shape
    shares = np.empty((sites, rows + 1, count))

    def advance(state: np.ndarray, part: slice) -> None:
        found = np.empty((sites, part.stop - part.start + 1, count))
        given = (np.ascontiguousarray(values[:, part]) for values in (experts, target))
        compiled.load("numerics.linalg.rolling_kernel").ml_poly(*given, state, found)
        shares[:, part.start : part.stop + 1] = found

    replay.carry.run(name, ticks, np.zeros((sites, 2 * count + 1)), advance)
    return shares


def _calendar_profile(replay: Replay) -> np.ndarray:
    """The same time of the latest known week or, failing that, day; gaps there have their usual value."""
    timeline, rows = replay.timeline, replay.rows
    filled = timeline.filled(timeline.layout.target)
    profile = pick(filled, replay.newest_known)
    for days in (1, 7):
        profile = first_of(pick(filled, timeline.latest_cycle(rows.positions, rows.known_until, days)), profile)
    return profile
