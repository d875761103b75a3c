"""Put the main data on one time step."""

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.errors import InputError, warn
from weakl.reading.align import resampled
from weakl.reading.interval import RECENT_ROWS, row_length, stretches
from weakl.reading.request import Request
from weakl.reading.rows import Rows, any_filled
from weakl.reading.source import MainSource

_LEAST_SHARE = 0.1
"""A coarser stretch that is shorter than this share of the data is only a stretch with gaps."""


def keys_for_one_step(rows: Rows, time: str, target: str | None) -> dict[str, str]:
    """The keys that a source needs whose step changes within it, or none."""
    frame = rows.frame
    filled = any_filled(frame, [target if target in frame else time])
    times = pd.DatetimeIndex(frame[time])[filled]
    ticks = clock.ticks(times)
    found = stretches(times)
    if len(found) < 2:
        return {}
    starts = [stretch.start for stretch in found]
    steps = pd.TimedeltaIndex([stretch.step for stretch in found])
    spans = pd.Series(np.diff(starts, append=ticks.max())).groupby(steps).sum()
    coarsest = spans.index[spans >= _LEAST_SHARE * spans.sum()].max()
    if not coarsest > steps.min():
        return {}
    keys = {"step": clock.duration_text(coarsest)}
    if target in frame:
        # Energy, unlike power, shrinks with the step.
        row_steps = steps[np.maximum(np.searchsorted(starts, ticks, side="right") - 1, 0)]
        levels = frame[target][filled].abs().groupby(row_steps).mean()
        if levels[coarsest] > levels[steps.min()] * (coarsest / steps.min()) ** 0.6:
            keys["resample"] = "sum"
    return keys


def on_one_step(
    rows: Rows, source: MainSource, request: Request, sites: list[str], step: str | None
) -> tuple[pd.DataFrame, str]:
    frame, time = rows.frame, source.time_name
    times = pd.DatetimeIndex(frame[time])
    wall = clock.wall_clock(times)
    has_target = request.target in frame
    measured = [request.target] if has_target else [name for name in frame if name != time and name not in sites]
    filled = any_filled(frame, measured)
    if step is None and (not filled.any() or np.ptp(clock.ticks(wall)[filled]) == 0):
        raise InputError(f"{rows.files[0].origin} has fewer than two rows with values. Check `target` and `missing`.")
    found = None if step else clock.usual_step(wall[filled])
    if source.step:
        if step is None and found > clock.duration(source.step):
            raise InputError(
                f"data.step: {source.step} is finer than the step of {rows.files[0].origin}, "
                f"{clock.duration_text(found)}. Remove `step`, or give finer data."
            )
        strict = {request.target: "last" if source.cumulative else source.resample} if request.target else {}
        length = row_length(wall[filled].unique()[-RECENT_ROWS:], rows.detected_format)
        coarse = resampled(frame, time, sites, source.step, strict, length if step else None)
        if step and has_target and filled.any() and coarse[request.target].isna().all():
            warn(f"{rows.files[0].origin} holds no whole step of {step}, so it gives no `{request.target}`.")
        return coarse, source.step
    if step is None and (keys := keys_for_one_step(rows, time, request.target)):
        settings = " and ".join(f'{key} = "{value}"' for key, value in keys.items())
        warn(f"the step of {rows.files[0].origin} changes within it. To put all its rows on one, set {settings}.")
    step = step or clock.duration_text(found)
    if clock.duration(step) > 7 * clock.DAY:  # Months differ in length.
        return frame, step
    # Daily rows may keep their local time or their UTC time across a clock change.
    off_step = min((_off_step(clock.ticks(stamps), filled, step) for stamps in (wall, times)), key=np.sum)
    if (off_step & filled).any():
        row = frame.index[(off_step & filled).argmax()]
        raise InputError(
            f"{rows.place(row)}: {frame[time][row]} lies between the data's steps of {step}. "
            "Correct it, or set `step` to average the rows of each step."
        )
    if not off_step.any():
        return frame, step
    rows.notes.append(f"{off_step.sum():,} rows without a target, between the steps of {step}, were left out")
    return frame[~off_step], step


def _off_step(ticks: np.ndarray, filled: np.ndarray, step: str) -> np.ndarray:
    phases = ticks % (clock.duration(step) // pd.Timedelta(1, "us"))
    distinct, counts = np.unique(phases[filled] if filled.any() else phases, return_counts=True)
    return phases != distinct[counts.argmax()]
