"""Numbered hours and settlement periods: their length, and how they count on the day of a clock change."""

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.reading.cells import Cells
from weakl.reading.source import FOR_MODEL, AmbiguityError, DetectedFormat

PERIOD_LENGTHS = {24: "1h", 48: "30min", 96: "15min", 288: "5min"}


def period_lengths(
    cells: Cells, days: pd.DatetimeIndex, numbers: np.ndarray, detected_format: DetectedFormat
) -> pd.TimedeltaIndex:
    """The length of each row. `numbers` count from 1."""
    by_day = pd.Series(numbers).groupby(days.to_numpy())
    highest = by_day.max()
    usual = highest.mode().max()
    # One day of 24 periods may be half a day of 48, so it takes two to overrule another file.
    found, known = PERIOD_LENGTHS.get(usual), detected_format.get("period")
    length = (found or known) if (by_day.nunique() == usual).sum() > 1 else (known or found)
    if length is None:
        raise AmbiguityError(
            f"{cells.place(cells.frame.index[numbers.argmax()])}: the days have {usual} numbered periods, "
            "not 24, 48, 96 or 288. Give whole days, or clock times."
        )
    detected_format["period"] = length
    # A market may move from hours to quarters within a file. Three days in a row tell that from days cut short.
    whole = highest.where(highest.isin(PERIOD_LENGTHS))
    runs = whole.groupby((whole != whole.shift()).cumsum()).transform("size")
    lasting = whole.where(runs >= 3)
    if lasting.nunique() < 2:
        return pd.TimedeltaIndex(np.full(len(days), clock.duration(length).to_timedelta64()))
    earlier, later = lasting.ffill().bfill(), lasting.bfill().ffill()
    fewer = np.minimum(earlier, later)
    counts = fewer.where(highest <= fewer * 25 / 24, np.maximum(earlier, later))
    detected_format["period"] = PERIOD_LENGTHS[counts.iloc[-1]]
    return pd.to_timedelta(86_400 // counts[days].to_numpy(dtype=int), unit="s")


def counted_by_clock(
    days: pd.DatetimeIndex,
    ends: pd.TimedeltaIndex,
    filled: np.ndarray,
    zone: str | None,
    detected_format: DetectedFormat,
) -> np.ndarray:
    """Which rows lie on a day of clock change whose numbers follow the clock, so that it too ends at the 24th hour.

    On the others, periods count the time since midnight, up to 23 or 25 hours. `ends` are numbers times lengths.
    """
    if zone is None:
        return np.zeros(len(days), bool)
    lengths = clock.from_wall_clock(days + clock.DAY, zone) - clock.from_wall_clock(days, zone)
    changing = np.asarray(lengths != clock.DAY)
    if not (changing & filled).any():
        return np.zeros(len(days), bool)
    rows = pd.DataFrame({"end": ends, "length": lengths})[changing & filled]
    by_day = rows.groupby(days[changing & filled]).max()
    elapsed = by_day["end"] == by_day["length"]
    full = by_day["end"] == clock.DAY
    is_short = by_day["length"] < clock.DAY
    if elapsed.any() != full.any() and not (FOR_MODEL in detected_format and "numbering" in detected_format):
        detected_format["numbering"] = "elapsed" if elapsed.any() else "clock"
    # A long day that stops at the 24th hour may only lack its last one.
    usual = detected_format.get("numbering", "clock" if (full & is_short).any() else "elapsed")
    by_clock = (full & is_short) | ((usual == "clock") & (by_day["end"] <= clock.DAY))
    return days.isin(by_day.index[by_clock])
