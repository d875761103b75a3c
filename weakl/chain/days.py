"""Each day's peak, its time and its energy, with quantiles from whole paths of past errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from weakl.chain.outputs import long_table, published
from weakl.chain.replay import Replay
from weakl.chain.spec import FORECAST
from weakl.chain.tables import FEWEST_ERRORS
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.columns import at

MOST_PATHS = 365
SPARE_DAYS = 70
"""More issues are kept than are used: those of the longest lead are not yet known."""
RECENT_DAYS = 14
"""The half-life of the weights by which a path counts as recent."""
MEASURES = ("peak", "peak_time", "energy")
_PARTS = ("issued", "ticks", "errors", "widths")


def has_days(replay: Replay) -> bool:
    return bool(replay.timeline.layout.availability.clocks) and len(replay.timeline.series) == 1


def remember_paths(replay: Replay) -> None:
    """The chain's last step: carry the error paths of the settled rows over."""
    if replay.carry.next_start is not None and replay.spec.tables.intervals and has_days(replay):
        _ErrorPaths(replay).remember(replay.carry.next_start)


def day_table(
    replay: Replay, chosen: np.ndarray, names: Sequence[str] | None = None, actual: np.ndarray | None = None
) -> pd.DataFrame:
    """A row for each site, issue and local day of the chosen rows. Energy is in the target's units times hours.

    With the sites' `names` it has a column `site`, and with the `actual` of each forecast row, their measures too.
    """
    timeline, intervals = replay.timeline, replay.spec.tables.intervals
    hours, quantiles = timeline.step / length("1h"), intervals.names if intervals else []
    dates = timeline.wall[replay.rows.positions] // clock.TICKS_PER_DAY
    rows = np.flatnonzero(chosen)
    breaks = np.flatnonzero((np.diff(replay.rows.issued[rows]) != 0) | (np.diff(dates[rows]) != 0)) + 1
    days = np.split(rows, breaks) if len(rows) else []
    paths = _ErrorPaths(replay) if intervals else None
    found = np.full((len(MEASURES), 2 + len(quantiles), timeline.sites, len(days)), np.nan)
    for number, day in enumerate(days):
        found[:, 0, :, number] = _measures(published(replay, day))
        if actual is not None:
            found[:, 1, :, number] = _measures(at(actual, day))
        if paths:
            found[:, 2:, :, number] = paths.quantiles(day)
        places = found[1, :, :, number]
        found[1, :, :, number] = np.where(
            np.isnan(places), np.nan, replay.ticks[day][np.nan_to_num(places).astype(int)]
        )
    found[2] *= hours
    first = np.array([day[0] for day in days], int)
    columns = {
        "issued": clock.from_ticks(replay.rows.issued[first], timeline.zone),
        "date": clock.from_ticks(dates[first] * clock.TICKS_PER_DAY, None),
        "hours": hours * np.array([len(day) for day in days]),
    }
    for measure, by_kind in zip(MEASURES, found, strict=True):
        labels = [
            measure,
            None if actual is None else f"actual_{measure}",
            *(f"{measure}_{name}" for name in quantiles),
        ]
        columns |= {label: values for label, values in zip(labels, by_kind, strict=True) if label}
    table = long_table(columns, ~np.isnan(found[0, 0]), names)
    for name in (name for name in table if "peak_time" in name):
        ticks = table[name].to_numpy()
        table[name] = clock.from_ticks(np.nan_to_num(ticks).astype(np.int64), timeline.zone).where(~np.isnan(ticks))
    return table


def _measures(values: np.ndarray) -> np.ndarray:
    """(3, sites): the peak of (sites, rows), its row and the sum; NaN if any is missing."""
    peaks = values.max(axis=1)
    return np.where(np.isnan(peaks), np.nan, [peaks, values.argmax(axis=1), values.sum(axis=1)])


class _ErrorPaths:
    """Every forecast's time, error and interval width, in tables of issues by leads. Single precision is ample."""

    def __init__(self, replay: Replay) -> None:
        timeline, rows, record, intervals = replay.timeline, replay.rows, replay.record, replay.spec.tables.intervals
        assert intervals
        self.replay, self.levels = replay, np.array(intervals.quantiles)
        has_leads = timeline.layout.availability.has_leads
        self.leads = rows.streams if has_leads else timeline.calendars[0].phases[rows.positions]
        self.own_widths = record[intervals.names[-1]] - record[intervals.names[0]]
        issued, ticks, errors, widths = (
            replay.carry.states.get(f"paths {part}", np.empty((1, 0, 0), int)) for part in _PARTS
        )
        self.issued = np.union1d(issued, rows.issued)
        self.issues = np.searchsorted(self.issued, rows.issued)
        self._shape = len(self.issued), max(self.leads.max(initial=0) + 1, ticks.shape[2])
        self.ticks = self._table(ticks, replay.ticks[None], np.float64)[0]
        self.errors = self._table(errors, replay.actual - record[FORECAST], np.float32)
        self.widths = self._table(widths, self.own_widths, np.float32)

    def quantiles(self, day: np.ndarray) -> np.ndarray:
        """(measures, levels, sites) of one day's rows, from the known paths at their leads."""
        from weakl import compiled

        replay, limits = self.replay, self.replay.spec.tables.limits
        leads, known_until = self.leads[day], replay.rows.known_until[day[0]]
        earlier = np.flatnonzero(self.ticks[: self.issues[day[0]], leads[-1]] <= known_until)[-MOST_PATHS:]
        earlier = earlier[(self.ticks[earlier[:, None], leads] <= known_until).all(axis=1)]
        found = np.empty((replay.timeline.sites, len(MEASURES), len(earlier)))
        if len(earlier) < FEWEST_ERRORS:
            return np.array(np.nan)
        ages = (known_until - self.issued[earlier]) / clock.TICKS_PER_DAY
        recency = 0.5 ** (ages / RECENT_DAYS) * replay.spec.follows_day_errors
        compiled.load("chain.days_kernel").outcomes(
            *(at(replay.record[FORECAST], day), at(self.own_widths, day).sum(axis=1), self.errors, self.widths),
            *(earlier, leads, recency, replay.spec.preparation.log),
            -np.inf if limits is None or limits.lower is None else limits.lower,
            np.inf if limits is None or limits.upper is None else limits.upper,
            found,
        )
        counts = (~np.isnan(found[:, :1])).sum(axis=2, keepdims=True)
        ranks = np.round(self.levels * (counts + 1) - 1).astype(int).clip(0, np.maximum(counts - 1, 0))
        picked = np.take_along_axis(np.sort(found), ranks, axis=2)
        return np.where(counts >= FEWEST_ERRORS, picked, np.nan).transpose(1, 2, 0)

    def remember(self, until: int) -> None:
        """Hand the paths of the rows before a tick to the carry."""
        settled = self.ticks < until
        most = (MOST_PATHS + SPARE_DAYS) * len(self.replay.timeline.layout.availability.clocks)
        kept = np.flatnonzero(settled.any(axis=1))[-most:]
        tables = (
            np.where(settled[kept], table[:, kept], np.nan) for table in (self.ticks[None], self.errors, self.widths)
        )
        parts = (self.issued[None, kept, None], *tables)
        self.replay.carry.next_states |= {f"paths {name}": part for name, part in zip(_PARTS, parts, strict=True)}

    def _table(self, carried: np.ndarray, values: np.ndarray, dtype: type) -> np.ndarray:
        """A lead that a clock change repeats keeps its first value."""
        table = np.full((len(values), *self._shape), np.nan, dtype)
        table[:, self.issues[::-1], self.leads[::-1]] = values[:, ::-1]
        if carried.size:
            place = np.s_[:, : carried.shape[1], : carried.shape[2]]
            np.copyto(table[place], carried, where=~np.isnan(self.replay.carry.states["paths ticks"]))
        return table
