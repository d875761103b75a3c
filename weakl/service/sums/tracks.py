"""Forecasts beside their actuals: what a site hands on for the totals, and the quantiles that follow from them."""

from __future__ import annotations

import dataclasses
import io
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.rows import ForecastRows
from weakl.chain.steps.intervals import Stream, extend
from weakl.chain.tables import Intervals
from weakl.chain.timeline import Timeline
from weakl.data import clock

_MINUTE, _SECOND = 60 * 10**6, 10**6


@dataclass(frozen=True)
class Track:
    """`keys` are the same for the same row of all sites. `actual` is NaN unless it is sound. All times are ticks."""

    keys: np.ndarray
    ticks: np.ndarray
    issued: np.ndarray
    known_until: np.ndarray
    streams: np.ndarray
    forecast: np.ndarray
    actual: np.ndarray

    @staticmethod
    def of(timeline: Timeline, asked: ForecastRows, forecast: np.ndarray) -> Track:
        ticks = timeline.ticks[asked.rows]
        keys = ticks
        streams = timeline.wall[asked.rows] % clock.TICKS_PER_DAY
        if timeline.layout.availability.has_leads:
            # Sites in other zones issue at the same time of their own clocks.
            wall = clock.ticks(clock.wall_clock(clock.from_ticks(asked.issued, timeline.zone)))
            keys = wall // _MINUTE * 2**32 + (ticks - wall) // _SECOND + 2**31
            streams = asked.streams
        is_sound = timeline.included & ~np.isnan(timeline.target)
        actual = np.where(is_sound, timeline.raw[timeline.layout.target], np.nan)[asked.rows]
        return Track(keys, ticks, asked.issued, asked.known_until, streams, forecast, actual)

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: np.ndarray) -> Track:
        return Track(*(values[rows] for values in vars(self).values()))

    def followed_by(self, later: Track) -> Track:
        return Track(*map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True)))

    def to_bytes(self) -> bytes:
        frame = pd.DataFrame(vars(self))
        encodings = dict.fromkeys(frame.select_dtypes("integer"), "DELTA_BINARY_PACKED")
        return frame.to_parquet(index=False, use_dictionary=False, column_encoding=encodings)

    @staticmethod
    def from_bytes(content: bytes) -> Track:
        frame = pd.read_parquet(io.BytesIO(content), use_threads=False)
        return Track(*(frame[field.name].to_numpy() for field in dataclasses.fields(Track)))

    def quantiles(self, intervals: Intervals) -> np.ndarray:
        """(rows, levels), each from the errors of its stream that were known when it was issued."""
        found = np.full((len(self), len(intervals.quantiles)), np.nan)
        order = np.lexsort((self.issued, self.ticks, self.streams))
        order = order[~np.isnan(self.forecast[order])]
        for rows in np.split(order, np.flatnonzero(np.diff(self.streams[order])) + 1) if len(order) else ():
            stream = Stream(
                ticks=self.ticks[rows],
                known_until=np.minimum.accumulate(self.known_until[rows][::-1])[::-1],
                actual=self.actual[rows],
                forecast=self.forecast[rows],
                factors=np.ones(len(rows)),
                extras=np.zeros(len(rows)),
                quantiles=found[rows],
            )
            found[rows] = extend(stream, intervals, since=int(stream.ticks[0]))
        return found
