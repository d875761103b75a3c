"""The step that takes the forecast from the scale on which the load began to the one that it has at the issue."""

from collections.abc import Iterator

import numpy as np

from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST, LEAD_FREE, LEAD_FREE_BASE
from weakl.chain.steps.quality import NEW_LEVEL, QUALITY
from weakl.data import clock
from weakl.data.quality.breaks import FOUND, GAIN, OFFSET, ONSET

SETTLING_DAYS = 7
"""For so long after a break is found, the lags reach the days on which it was not yet known."""


def follow_breaks(replay: Replay) -> None:
    if not replay.timeline.breaks:
        return
    opened = np.flatnonzero(replay.open)
    replay.write(FORECAST, opened, on_actual_scale(replay, replay.record[FORECAST][:, opened], opened))
    timeline, known = replay.timeline, replay.newest_known[opened]
    is_settling = np.zeros(replay.record[FORECAST].shape, bool)
    for site in timeline.breaks.changes:
        found = timeline.breaks.at(site, known)[FOUND]
        rows = opened[timeline.wall[known] / clock.TICKS_PER_DAY < found + SETTLING_DAYS]
        is_settling[site, rows] = True
        if LEAD_FREE in replay.spec.members and len(rows):
            forecast = _without_lags(replay, site, rows)
            replay.record[FORECAST][site, rows[~np.isnan(forecast)]] = forecast[~np.isnan(forecast)]
    replay.details[QUALITY].add(is_settling, NEW_LEVEL)


def on_actual_scale(replay: Replay, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Rescaled (sites, some open rows) on the scale that each one's issue knows. Logarithms stay logarithms."""
    values = values.copy() if replay.timeline.breaks else values
    for site, gain, offset in scales(replay, replay.newest_known[rows]):
        values[site] = gain * values[site] + offset
    return values


def of_one_scale(replay: Replay, actual: np.ndarray) -> np.ndarray:
    """Without the actuals whose forecast was issued before a break was found: its error may be of any size."""
    breaks, positions = replay.timeline.breaks, replay.rows.positions
    actual = actual.copy() if breaks else actual
    for site in breaks.changes:
        known = replay.timeline.wall[positions] - (replay.ticks - replay.rows.known_until)
        actual[site, known / clock.TICKS_PER_DAY < breaks.at(site, positions)[FOUND]] = np.nan
    return actual


def gains(replay: Replay, positions: np.ndarray) -> np.ndarray:
    """(sites, positions): how many times as large as at first each load is, at some rows of the timeline."""
    found = np.ones((replay.timeline.sites, len(positions)))
    for site, gain, _ in scales(replay, positions):
        found[site] = gain
    return found


def scales(replay: Replay, positions: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each site with a break, the gain and the offset at some rows of the timeline."""
    for site in replay.timeline.breaks.changes:
        yield site, *_scale(replay, replay.timeline.breaks.at(site, positions))


def _scale(replay: Replay, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if replay.spec.preparation.log:
        return np.ones(entries.shape[1]), np.log(entries[GAIN])
    return entries[GAIN], entries[OFFSET]


def _without_lags(replay: Replay, site: int, rows: np.ndarray) -> np.ndarray:
    """The lead-free base, moved by how far off it has been in the last day since the break."""
    timeline, known = replay.timeline, replay.newest_known[rows]
    entries, day_rows = timeline.breaks.at(site, known), max(1, clock.TICKS_PER_DAY // timeline.step)
    gain, offset = _scale(replay, entries)
    recent = (known[:, None] - np.arange(day_rows)).clip(0)
    misses = (
        timeline.actual[site, recent] - gain[:, None] * replay.traces[LEAD_FREE_BASE][site, recent] - offset[:, None]
    )
    misses[timeline.wall[recent] / clock.TICKS_PER_DAY < entries[ONSET, :, None]] = np.nan
    # A few rows say little of a whole day.
    shift = np.nansum(misses, axis=1) / day_rows
    return gain * replay.record[LEAD_FREE_BASE][site, rows] + offset + shift
