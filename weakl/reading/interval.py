"""How long a source's rows are, which a short or sparse file cannot tell by itself, and which may change within it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.reading.source import FOR_MODEL, DetectedFormat

RECENT_ROWS = 500
_FEWEST_IN_STRETCH = 12
_FEWEST_SKIPPED = 8
"""Gaps hardly leave out so many steps, in a regular pattern, by chance."""


@dataclass(frozen=True)
class StepStretch:
    """From `start`, in ticks, rows follow each other at `step`."""

    start: int
    step: pd.Timedelta


def row_length(times: pd.DatetimeIndex, detected_format: DetectedFormat) -> pd.Timedelta | None:
    """The usual gap between rows, which `detected_format` then remembers.

    A model's new rows may be scattered revisions, so only finer rows overrule what it knows.
    """
    known = clock.duration(detected_format["interval"]) if "interval" in detected_format else None
    if times.nunique() < (3 if known else 2):
        return known
    found = clock.usual_step(times)
    length = min(found, known) if known and FOR_MODEL in detected_format else found
    detected_format["interval"] = clock.duration_text(length)
    return length


def stretches(times: pd.DatetimeIndex) -> list[StepStretch]:
    """Each stretch at another step than the one before. It takes a day, and a dozen rows, to make one."""
    ticks = _distinct(times)
    gaps = np.diff(ticks)
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    counts = np.diff(starts, append=len(gaps))
    lasting = (counts >= _FEWEST_IN_STRETCH) & ((counts + 1) * gaps[starts] >= clock.TICKS_PER_DAY)
    starts = starts[lasting & (gaps[starts] <= clock.TICKS_PER_DAY)]
    starts = starts[np.diff(gaps[starts], prepend=0) != 0]
    return [StepStretch(int(ticks[start]), pd.Timedelta(int(gaps[start]), "us")) for start in starts]


def lengths_before(
    ends: pd.DatetimeIndex, measured: pd.DatetimeIndex, usual: pd.Timedelta
) -> pd.Timedelta | pd.TimedeltaIndex:
    """The length of the rows that stop at `ends`, by the stretch of `measured` that each lies in."""
    found = stretches(measured)
    if len(found) < 2:
        return usual
    positions = np.searchsorted([stretch.start for stretch in found[1:]], clock.ticks(ends))
    return pd.TimedeltaIndex([stretch.step for stretch in found])[positions]


def lengths_of_sparse_rows(
    wall: pd.DatetimeIndex, filled: np.ndarray, length: pd.Timedelta, are_ends: bool
) -> pd.TimedeltaIndex:
    """Each row's length: the expected one, but for a run of `filled` rows that keeps to a longer step of the day.

    Scattered revisions keep to none. Stamps that `are_ends` may have been moved back by the expected `length`.
    """
    ticks, short = clock.ticks(wall), length // pd.Timedelta(1, "us")
    lengths, given = np.full(len(ticks), short), _distinct(wall[filled])
    gaps = np.diff(given)
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    counts = np.diff(starts, append=len(gaps))
    steps = gaps[starts]
    is_lasting = ((counts == len(gaps)) & (counts > 1)) | (
        (counts > 2) & (counts * (steps / short - 1) >= _FEWEST_SKIPPED)
    )
    were_ends = are_ends & ((given[starts] + short) % steps == 0)
    is_of_day = (clock.TICKS_PER_DAY % steps == 0) & (were_ends | (given[starts] % steps == 0))
    for run in np.flatnonzero((steps > short) & is_lasting & is_of_day):
        first, last = starts[run], starts[run] + counts[run]
        # The row at which shorter ones stop, or begin, is one of those.
        first += were_ends[run] and first > 0 and gaps[first - 1] < steps[run]
        last -= not were_ends[run] and last < len(gaps) and gaps[last] < steps[run]
        lengths[filled & (ticks >= given[first]) & (ticks <= given[last])] = steps[run]
    return pd.TimedeltaIndex(lengths.astype("timedelta64[us]"))


def _distinct(times: pd.DatetimeIndex) -> np.ndarray:
    ticks = np.sort(clock.ticks(times))
    return ticks[np.diff(ticks, prepend=ticks[:1] - 1) > 0]
