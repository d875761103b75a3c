"""Many forecasts of one time, and which of them a moment knows.

A table of vintages has the time, the moment from which the row is available, and then its values.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock

AVAILABLE = "weakl_available"
"""The column that says when a forecast could first be read: its issue time plus the publication delay."""
SENT = "weakl_sent:"
"""The prefix of a column with the weather that a forecast was sent with. Such a row is `AVAILABLE` at its issue."""


def published(table: pd.DataFrame | None) -> pd.DataFrame | None:
    """The part of some vintages that a source has published, if any has."""
    return _part(table, is_sent=False)


def sent(table: pd.DataFrame | None) -> pd.DataFrame | None:
    """The part that forecasts were sent with, under the names of the observed columns."""
    part = _part(table, is_sent=True)
    return None if part is None else part.rename(columns=lambda name: name.removeprefix(SENT))


def _part(table: pd.DataFrame | None, is_sent: bool) -> pd.DataFrame | None:
    if table is None:
        return None
    names = [name for name in table.columns[2:] if name.startswith(SENT) == is_sent]
    if len(names) == table.shape[1] - 2 and not is_sent:
        return table
    return table[[*table.columns[:2], *names]].dropna(subset=names, how="all") if names else None


def combined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame | None:
    """One sorted table. A later table's value replaces an earlier one's of the same vintage; an empty cell does not."""
    tables = list(tables)
    if not tables:
        return None
    keys = list(tables[0].columns[:2])
    return pd.concat(tables).groupby(keys, sort=True).last().reset_index()


@dataclass(frozen=True)
class Vintages:
    """The forecasts of one column, sorted by time and then by availability, in ticks."""

    ticks: np.ndarray
    available: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(table: pd.DataFrame, name: str) -> Vintages:
        ticks, available = (clock.ticks(pd.DatetimeIndex(table[key])) for key in table.columns[:2])
        values = table[name].to_numpy(float)
        return Vintages(ticks, available, values)[~np.isnan(values)]

    def __getitem__(self, chosen: np.ndarray) -> Vintages:
        return Vintages(self.ticks[chosen], self.available[chosen], self.values[chosen])

    def newest(self, ticks: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """The newest forecast of each tick that is available at its moment; NaN if there is none."""
        if not len(self.ticks):
            return np.full(ticks.shape, np.nan)
        releases, ranks = np.unique(self.available, return_inverse=True)
        # One sortable number for a time and a release.
        keys = np.searchsorted(self.ticks, self.ticks) * len(releases) + ranks
        wanted = np.searchsorted(self.ticks, ticks) * len(releases) + np.searchsorted(releases, moments, "right") - 1
        found = np.searchsorted(keys, wanted, "right") - 1
        hit = (found >= 0) & (self.ticks[found] == ticks) & (self.available[found] <= moments)
        return np.where(hit, self.values[found], np.nan)
