"""Totals: each is the sum of its sites' forecasts, so all levels add up, with intervals from its own errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from weakl.chain.tables import Intervals
from weakl.data import clock
from weakl.service.sums.tracks import Track

LEAST_MEASURED = 0.9
"""A total has an actual if sites with this share of its forecast have one. Their forecasts stand in for the others."""
UNLABELLED = "(none)"
_COLUMNS = ("forecast", "error", "size", "measured", "sites", "read")


class Group(NamedTuple):
    """The sites whose `label` has this `name`."""

    label: str
    name: str

    @property
    def rank(self) -> tuple[bool, Group]:
        return self != WHOLE_FLEET, self


WHOLE_FLEET = Group("fleet", "all")


def groups_of(labels: Mapping[str, str], totals: Sequence[str]) -> list[Group]:
    return [WHOLE_FLEET, *(Group(label, labels.get(label, UNLABELLED)) for label in totals)]


@dataclass(frozen=True)
class Total:
    """`sites` counts those in each row. For the intervals, the `track` takes unread sites to err as the others do."""

    track: Track
    sites: np.ndarray
    actual: np.ndarray

    def followed_by(self, later: Total) -> Total:
        sites, actual = np.concatenate([self.sites, later.sites]), np.concatenate([self.actual, later.actual])
        return Total(self.track.followed_by(later.track), sites, actual)


class Sum:
    """Tracks, added one at a time."""

    def __init__(self) -> None:
        self._keys = np.empty(0, np.int64)
        self._ticks, self._issued, self._known_until, self._streams = np.empty((4, 0), np.int64)
        self._sums = np.empty((len(_COLUMNS), 0))

    def add(self, track: Track) -> None:
        track = track[~np.isnan(track.forecast)]
        rows = self._places(track)
        self._issued[rows] = np.maximum(self._issued[rows], track.issued)
        self._known_until[rows] = np.minimum(self._known_until[rows], track.known_until)
        size, read = np.abs(track.forecast), ~np.isnan(track.actual)
        errors = np.nan_to_num(track.actual - track.forecast)
        self._sums[:, rows] += [track.forecast, errors, size, size * read, np.ones(len(rows)), read]

    def total(self) -> Total:
        forecast, error, size, measured, sites, read = self._sums
        shares = np.divide(measured, size, out=read / np.maximum(sites, 1), where=size > 0)
        likely = forecast + error / np.where(shares > 0, shares, np.nan)
        track = Track(self._keys, self._ticks, self._issued, self._known_until, self._streams, forecast, likely)
        return Total(track, sites.astype(int), np.where(shares >= LEAST_MEASURED, forecast + error, np.nan))

    def _places(self, track: Track) -> np.ndarray:
        if np.array_equal(track.keys, self._keys):
            return np.arange(len(track))
        new = track[pd.Index(self._keys).get_indexer(track.keys) < 0]
        order = np.argsort(np.concatenate([self._keys, new.keys]), kind="stable")
        for name in ("keys", "ticks", "issued", "known_until", "streams"):
            setattr(self, f"_{name}", np.concatenate([getattr(self, f"_{name}"), getattr(new, name)])[order])
        self._sums = np.hstack([self._sums, np.zeros((len(_COLUMNS), len(new)))])[:, order]
        return np.searchsorted(self._keys, track.keys)


@dataclass(frozen=True, kw_only=True)
class TotalsForm:
    """How a fleet's totals are shown. No quantile of a total lies below zero if none of a site does."""

    zone: object
    has_leads: bool
    intervals: Intervals | None
    never_negative: bool

    def table(self, group: Group, total: Total, shown: np.ndarray) -> pd.DataFrame:
        track = total.track
        columns = {**group._asdict(), "time": clock.from_ticks(track.ticks, self.zone)}
        if self.has_leads:
            columns["issued"] = clock.from_ticks(track.issued, self.zone)
            columns["lead_hours"] = (track.ticks - track.issued) / (60 * 60 * 10**6)
        columns |= {"sites": total.sites, "actual": total.actual, "forecast": track.forecast}
        if self.intervals:
            quantiles = np.maximum(track.quantiles(self.intervals), 0 if self.never_negative else -np.inf)
            columns |= dict(zip(self.intervals.names, quantiles.T, strict=True))
        return pd.DataFrame(columns)[shown].reset_index(drop=True)
