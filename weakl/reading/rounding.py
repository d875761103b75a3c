"""Put stamps that are a few seconds off, as a logger's are, on their step."""

import math

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.reading.source import FOR_MODEL, DetectedFormat
from weakl.reading.stamps import Stamps

ROUNDED = "stamps rounded to"
"""The key of a detected format that gives the unit, in seconds, on which its stamps lie."""
_LAST_SECONDS = "last seconds of days"
_SECOND = 1_000_000
_USUAL_UNIT = 300
_UNITS = np.array([1, 2, 5, 10, 15, 30, 60, 300, 600, 900])
"""In seconds. Longer steps may start at any quarter of an hour."""
_FARTHEST = 90


def round_stamps(stamps: Stamps, detected_format: DetectedFormat, are_ends: bool, has_step: bool) -> np.ndarray | None:
    """Rounds `stamps` in place, and returns how far each has moved, if any has.

    Stamps that keep to no step go to their second, unless the source `has_step`, which gathers them.
    """
    ticks, is_for_model = clock.ticks(stamps.times), FOR_MODEL in detected_format
    if not (ticks % (_USUAL_UNIT * _SECOND)).any():
        if not is_for_model:
            _remember(detected_format, _USUAL_UNIT)
        return None
    is_last_second = clock.ticks(clock.wall_clock(stamps.times)) % clock.TICKS_PER_DAY >= clock.TICKS_PER_DAY - _SECOND
    if is_last_second.all() and not are_ends and ROUNDED not in detected_format:  # It names the day that it is in.
        if not is_for_model:
            detected_format[_LAST_SECONDS] = "kept"
        if _LAST_SECONDS in detected_format:  # Any other model has had 23:59:59.999 as midnight.
            return None
    if is_for_model:  # Its new rows may be too few to show their step.
        units = [int(detected_format[ROUNDED])] if ROUNDED in detected_format else []
    else:
        units = _units(stamps, ticks)
    for unit in [*units, *([] if has_step else [1])]:
        moves = unit * _SECOND // 2 - (ticks + unit * _SECOND // 2) % (unit * _SECOND)
        is_near = np.abs(moves) <= min(max(unit / 5, 0.5), _FARTHEST) * _SECOND
        if (~is_near).sum() <= max(0.02 * len(ticks), len(ticks) >= 10):
            if not is_for_model:
                _remember(detected_format, unit)
            moves = np.where(is_near, moves, 0)
            stamps.times = stamps.times + moves.astype("timedelta64[us]")
            return moves if moves.any() else None
    return None


def with_near_rows_averaged(values: pd.DataFrame, keys: list[np.ndarray], moves: np.ndarray) -> pd.DataFrame:
    """Rows that only rounding has given one stamp all get their mean, and so are no conflict."""
    is_repeated = pd.MultiIndex.from_arrays(keys).duplicated(keep=False)
    if not is_repeated.any():
        return values
    rows, groups = values[is_repeated].select_dtypes(float), [key[is_repeated] for key in keys]
    differ = pd.Series(moves[is_repeated], rows.index).groupby(groups).transform("nunique") > 1
    values.update(rows.groupby(groups).transform("mean")[differ])
    return values


def _units(stamps: Stamps, ticks: np.ndarray) -> list[int]:
    """Those that a file's stamps may be near, the longest first."""
    gaps = np.diff(np.sort(ticks)) / _SECOND
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return [60]
    # Sites, or a repeated reading, give gaps of a few seconds, so each gap counts by its length. Outages do not.
    gaps = np.sort(gaps[gaps <= 2 * np.quantile(gaps, 0.99, method="lower")])
    step = gaps[np.searchsorted(gaps.cumsum(), gaps.sum() / 4)]
    longest = int(_UNITS[max(1.1 * step + 0.5, 1) >= _UNITS][-1])
    units = [int(unit) for unit in _UNITS[::-1] if unit == longest or 60 <= unit < longest]
    offsets, counts = np.unique(ticks % (longest * _SECOND), return_counts=True)
    is_steady = offsets[counts.argmax()] and 2 * counts.max() > len(ticks)
    if is_steady and not (offsets % (60 * _SECOND)).any():  # Such as each hour's 51st minute.
        return [60]
    if len(offsets) == 1 and offsets[0] >= (longest - 1) * _SECOND and longest >= 60:  # 00:14:59, 00:29:59…
        stamps.are_ends = True
    return units


def _remember(detected_format: DetectedFormat, unit: int) -> None:
    detected_format[ROUNDED] = str(math.gcd(unit, int(detected_format.get(ROUNDED, unit))))
