"""From a file's stamps to instants: clock changes, settlement periods and interval ends."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from weakl.data import clock
from weakl.errors import InputError, warn
from weakl.reading.doubts import Written
from weakl.reading.file_clock import FileClock
from weakl.reading.interval import lengths_before, row_length
from weakl.reading.periods import counted_by_clock
from weakl.reading.source import AmbiguityError
from weakl.reading.stamps import Stamps

Shift: TypeAlias = pd.Timedelta | pd.TimedeltaIndex


@dataclass(frozen=True)
class Content:
    """What the rows hold: whether any value, the labels of their sites, and the target if the file has it."""

    filled: np.ndarray
    sites: list[np.ndarray]
    load: np.ndarray | None


def to_instants(file: FileClock, stamps: Stamps, content: Content) -> tuple[pd.DatetimeIndex, str | None]:
    """The instant at which each row starts, in the job's zone, and the zone of the stamps. NaT marks a row to drop."""
    times = stamps.times
    side = "start" if stamps.are_starts else file.side(stamps)
    shift = _shift(file, stamps, content.filled) if side == "end" else None
    wall = times if stamps.elapsed is None else times + stamps.elapsed
    rows = content.filled if content.filled.any() and not content.filled.all() else slice(None)
    load = None if content.load is None else content.load[rows]
    written_in, lacks_zone = None, file.zone is None
    if times.tz is None:
        stated = file.stated_zone(wall[rows], load)
        written_in = stated or file.zone
        is_unsaid = not stated and file.source.file_timezone is None
        lacks_zone = is_unsaid and (stamps.elapsed is None or _has_whole_days_only(stamps, content, written_in))
    if stamps.elapsed is not None:
        times = _periods(file, stamps, content, written_in)
    elif written_in:
        times = _localised(file, times, shift, content, written_in)
    elif shift is not None:
        times = times - shift
    if stamps.only_offsets and file.zone is None:
        warn(f"{file.cells.origin} has UTC offsets but no `timezone` is set, so slots and weekdays follow UTC.")
    times = (times.tz_convert(file.zone) if file.zone and times.tz is not None else times).as_unit("us")
    origin, is_file = file.cells.origin, file.cells.is_file
    if lacks_zone:
        file.findings.without_zone.append(Written(origin, is_file, wall[rows], times[rows], load))
    if side is None:
        file.findings.without_side.append(Written(origin, is_file, wall, times, None))
    return times, written_in


def issue_instants(stamps: Stamps, zone: str | None) -> pd.DatetimeIndex:
    """When each row was issued. In doubt at a clock change it is the later instant, so that nothing is read early."""
    times = stamps.times
    if (clock.ticks(times) % 1_000_000).any():
        times = clock.from_ticks(clock.ticks(times).round(-6), times.tz)
    if times.tz is None and zone:
        return times.tz_localize(zone, ambiguous=np.zeros(len(times), bool), nonexistent="shift_forward")
    return times


def _has_whole_days_only(stamps: Stamps, content: Content, zone: str | None) -> bool:
    assert stamps.elapsed is not None and stamps.lengths is not None
    ends = stamps.elapsed + stamps.lengths
    return zone is None or bool(counted_by_clock(stamps.times, ends, content.filled, zone, {}).any())


def _shift(file: FileClock, stamps: Stamps, filled: np.ndarray) -> Shift | None:
    """How long before its stamp each row starts."""
    times = stamps.times
    measured = times[filled] if filled.sum() > 1 else times
    length = row_length(measured, file.detected_format)
    if length is None:
        raise AmbiguityError(f"{file.cells.origin} has one stamp, which gives no interval. Give more rows.")
    if not file.source.stamps:
        if length >= clock.DAY:  # "Week ending" names the last day, and not the instant after it.
            return None
        file.findings.conclude(f"{file.cells.origin} stamps the end of each interval, so rows start a step earlier")
    return lengths_before(times, measured, length)


def _periods(file: FileClock, stamps: Stamps, content: Content, zone: str | None) -> pd.DatetimeIndex:
    days, elapsed, lengths = stamps.times, stamps.elapsed, stamps.lengths
    assert elapsed is not None and lengths is not None
    times = clock.from_wall_clock(days, zone) + elapsed
    beyond = np.asarray(times >= clock.from_wall_clock(days + clock.DAY, zone))
    by_clock = counted_by_clock(days, elapsed + lengths, content.filled, zone, file.detected_format)
    if zone and by_clock.any():
        ends = (days + elapsed + lengths).where(by_clock)
        times = times.where(~by_clock, _localised(file, ends, lengths, content, zone))
        beyond = beyond & ~by_clock
    if (beyond & content.filled).any():
        row = (beyond & content.filled).argmax()
        remedy = (
            "Check `timezone`" if zone else 'If the clocks change that day, set `timezone`, such as "Europe/London"'
        )
        place = file.cells.place(file.cells.frame.index[row])
        raise InputError(f"{place}: {days[row].date()} has too many periods. {remedy}.")
    return times.where(~beyond)


def _localised(
    file: FileClock, wall: pd.DatetimeIndex, shift: Shift | None, content: Content, zone: str
) -> pd.DatetimeIndex:
    """A repeated hour is taken in file order. A row whose `wall` is NaT stays so."""
    given = wall.notna()
    if not (clock.ticks(wall) % clock.TICKS_PER_DAY).any():  # Dates, some of which may have no midnight.
        return clock.from_wall_clock(wall if shift is None else wall - shift, zone)
    if shift is None:
        times = wall.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        if not times.hasnans:
            return times
    steps = np.sign(np.diff(clock.ticks(wall[given])))
    backwards = steps.sum() < -len(steps) / 2
    first = ~_keyed(wall, content).duplicated(keep="last" if backwards else "first")

    def localise(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return times.tz_localize(zone, ambiguous=first, nonexistent="NaT")

    def faults(times: pd.DatetimeIndex) -> int:
        return int(((times.isna() | _keyed(times, content).duplicated()) & content.filled).sum())

    # At a clock change, some publishers stamp an interval's end by the clock at its start and some by the new one.
    # Others take the new one in spring, and the old one in autumn.
    if shift is None:
        times = localise(wall)
    else:
        by_start, by_end = localise(wall - shift), localise(wall) - shift
        times = min(by_start, by_end, by_start.where(by_start.notna(), by_end), key=faults)
    _drop_or_refuse_skipped(file, wall if shift is None else wall - shift, times.isna() & given & content.filled, zone)
    repeated = ~first & ~_keyed(times, content).duplicated(keep=False) & times.notna()
    if repeated.any() and not content.sites and abs(steps.sum()) < len(steps) / 2:
        warn(
            f"{file.cells.place(file.cells.frame.index[repeated.argmax()])}: the rows are unsorted, so the two "
            f"{wall[repeated.argmax()]} of the clock change were taken in file order. Sort the file to be sure."
        )
    return times


def _keyed(times: pd.DatetimeIndex, content: Content) -> pd.Index:
    return pd.MultiIndex.from_arrays([times, *content.sites]) if content.sites else times


def _drop_or_refuse_skipped(file: FileClock, wall: pd.DatetimeIndex, skipped: np.ndarray, zone: str) -> None:
    if not skipped.any():
        return
    cells = file.cells
    problem = f"{cells.place(cells.frame.index[skipped.argmax()])}: {wall[skipped.argmax()]} does not exist in {zone}"
    remedy = 'If the stamps are in another zone, set `file_timezone`, such as "UTC".'
    if file.side() is None and not cells.is_wide:
        remedy += ' If they mark the end of their interval, set stamps = "end".'
    # A column for each step leaves no way to omit an hour.
    if (file.source.skipped_times or ("drop" if cells.is_wide else "error")) == "error":
        raise InputError(f'{problem}. {remedy} If every day is padded to one length, set skipped_times = "drop".')
    warn(f"{problem}; {skipped.sum():,} such rows were dropped. {remedy}")
