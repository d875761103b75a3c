"""What a table's columns mean: its clock, its slots, and what is known when."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator

from weakl.data import clock
from weakl.data.availability import Availability
from weakl.data.columns import as_names, label, require_columns, require_frame, to_columns
from weakl.errors import InputError

TIME_OF_DAY = "time_of_day"
SINGLE_SLOT = "all"
Span = tuple[str, str]
"""[start, end) on the local clock."""


def _stamp(value: Any) -> str:
    text = value.isoformat() if isinstance(value, datetime.date) else value
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", text) and 1800 < pd.Timestamp(text).year < 2200:
            return text
    except (TypeError, ValueError):
        pass
    raise InputError(f'{text!r} is not a date. Write "2022-09-01" or "2022-09-01 06:00", on the local clock.')


def _not_empty(span: Span) -> Span:
    if pd.Timestamp(span[0]) >= pd.Timestamp(span[1]):
        raise InputError(f"the period from {span[0]} to {span[1]} is empty. Write [start, end), with the end later.")
    return span


Stamp = Annotated[str, BeforeValidator(_stamp)]
Period = Annotated[tuple[Stamp, Stamp], AfterValidator(_not_empty)]


@dataclass(frozen=True)
class Layout:
    """`observed` lists the columns that, like the target, are known only after the fact."""

    target: str
    time: str | None = "time"
    split_by: str | tuple[str, ...] = TIME_OF_DAY
    timezone: str | None = None
    horizon: str | None = None
    issue_time: str | tuple[str, ...] | None = None
    step: str | None = None
    observed: tuple[str, ...] = ()
    weight: str | None = None
    exclude: tuple[Span, ...] = ()
    country: str | None = None
    region: str | None = None
    ahead: str | None = None
    delay: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.split_by, str):
            object.__setattr__(self, "split_by", tuple(self.split_by))
        if any(isinstance(span, str) or len(span) != 2 for span in self.exclude):
            raise InputError('`exclude` must list periods, such as [("2020-03-17", "2020-05-11")].')
        object.__setattr__(self, "exclude", tuple((str(start), str(end)) for start, end in self.exclude))
        if self.timezone:
            clock.checked_zone(self.timezone)
        if isinstance(self.issue_time, list):
            object.__setattr__(self, "issue_time", tuple(self.issue_time))
        _ = self.availability  # It checks its own keys.

    @functools.cached_property
    def availability(self) -> Availability:
        issue_times = as_names(self.issue_time or None)
        return Availability(self.horizon, issue_times, ahead=self.ahead, delay=self.delay, step=self.step)

    @property
    def site_columns(self) -> list[str]:
        return site_columns(self.split_by)

    @property
    def by_time_of_day(self) -> bool:
        return TIME_OF_DAY in as_names(self.split_by)

    def with_step_of(self, frame: pd.DataFrame) -> Layout:
        if self.step:
            return self
        return dataclasses.replace(self, step=clock.duration_text(clock.usual_step(self.times(frame))))

    def with_time_column(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with its times in the time column, on the local clock. They may come from its index."""
        return frame if self.time is None else frame.assign(**{self.time: self.times(frame)})

    def times(self, frame: pd.DataFrame) -> pd.DatetimeIndex:
        if self.time is None:
            raise InputError('this needs the time of each row. Name its column with `time`, or use split_by="none".')
        require_frame(frame)
        if self.time not in frame.columns and isinstance(frame.index, pd.DatetimeIndex):
            times = frame.index
        else:
            require_columns(frame, [self.time], "time")
            if not pd.api.types.is_datetime64_any_dtype(frame[self.time]):
                raise InputError(
                    f"column `{self.time}` does not hold times. Use `weakl.read_table` or `pd.to_datetime`."
                )
            times = pd.DatetimeIndex(frame[self.time])
        if times.hasnans:
            raise InputError(f"row {frame.index[times.isna().argmax()]} has no time. Give it one, or drop the row.")
        if self.timezone is None or times.tz is not None:
            return (times.tz_convert(self.timezone) if self.timezone else times).as_unit("us")
        sites = [frame[name].to_numpy() for name in self.site_columns if name in frame.columns]
        first = ~pd.MultiIndex.from_arrays([times, *sites]).duplicated()
        local = times.tz_localize(self.timezone, ambiguous=first, nonexistent="NaT").as_unit("us")
        if local.hasnans:
            raise InputError(
                f"{times[local.isna().argmax()]} does not exist in {self.timezone}. "
                "Give the times their own zone with `tz_localize`, or leave `timezone` out."
            )
        return local

    def slots(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The positions of each slot's rows, by the slot's label, in sorted order."""
        keys = to_columns(frame, self.site_columns)
        if self.by_time_of_day:
            keys[TIME_OF_DAY] = clock.ticks(clock.wall_clock(self.times(frame))) % clock.TICKS_PER_DAY // 1_000_000
        return _groups(keys, len(frame))

    def series(self, frame: pd.DataFrame) -> list[np.ndarray]:
        """The positions of each site's rows, in time order.

        Where no instant repeats, `split_by` names a property of the time, such as an hour column: it is one series.
        """
        times = self.times(frame)
        groups = _groups({} if times.is_unique else to_columns(frame, self.site_columns), len(frame)).values()
        ordered = [rows[np.argsort(clock.ticks(times[rows]), kind="stable")] for rows in groups]
        for rows in ordered:
            if not times[rows].is_unique:
                raise InputError(
                    f"{times[rows][times[rows].duplicated()][0]} appears twice. "
                    "If these are local times, set `timezone`; if they are sites, name their column in `split_by`."
                )
        return ordered

    def known_until(self, times: pd.DatetimeIndex) -> np.ndarray:
        """For a forecast of each time, the latest stamp whose target is known at its issue, in ticks."""
        return self.availability.known_until(times)

    def included(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows lie outside the excluded periods."""
        included = np.ones(len(frame), bool)
        for span in self.exclude:
            included &= ~within(self.times(frame), span)
        return included

    def weights(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's weight in a fit; zero where it is excluded or has none."""
        weights = self.included(frame).astype(float)
        if self.weight is None:
            return weights
        given = to_columns(frame, [self.weight])[self.weight]
        if given.dtype != float or (given < 0).any():
            raise InputError(f"the `weight` column `{self.weight}` must hold numbers of zero or more.")
        return weights * np.nan_to_num(given)


def site_columns(split_by: str | Sequence[str]) -> list[str]:
    return [name for name in as_names(split_by) if name not in (TIME_OF_DAY, "none")]


def instants(stamps: Sequence[object], zone: object) -> pd.DatetimeIndex:
    """Dates or times from a job file. They are on the local clock, unless they state an offset."""
    given = [pd.Timestamp(stamp) for stamp in stamps]
    if any(stamp.tz for stamp in given) and zone is not None:
        return pd.to_datetime(
            [stamp if stamp.tz else instants([stamp], zone)[0] for stamp in given], utc=True
        ).tz_convert(zone)
    return clock.from_wall_clock(pd.DatetimeIndex([stamp.tz_localize(None) for stamp in given]), zone)


def within(times: pd.DatetimeIndex, span: Span) -> np.ndarray:
    start, end = instants(span, times.tz)
    return np.asarray((times >= start) & (times < end))


def _groups(keys: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    if not keys:
        return {SINGLE_SLOT: np.arange(count)}
    found = pd.DataFrame(keys).replace("", None).groupby(list(keys), sort=True).indices
    labelled = {}
    for values, rows in sorted(found.items()):
        parts = zip(keys, values if isinstance(values, tuple) else [values], strict=True)
        name = " ".join(_clock_label(value) if key == TIME_OF_DAY else label(value) for key, value in parts)
        if name in labelled:
            raise InputError(f"`split_by` gives two slots the name `{name}`. Replace the spaces in its columns.")
        labelled[name] = rows
    return labelled


def _clock_label(seconds: int) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")
