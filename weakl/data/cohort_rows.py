"""The rows of a cohort: sites that share their stamps and every column but the target."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.data import clock, kept_rows, vintages
from weakl.data.columns import at, is_text, to_columns
from weakl.data.layout import Layout
from weakl.data.register import Register
from weakl.data.vintages import SENT
from weakl.errors import InputError


@dataclass(frozen=True)
class CohortRows:
    """`frame` has the time and then the shared columns, in time order. `loads` are the targets, (sites, rows).

    `trusted` marks the loads that the user vouches for. `vintages` are forecasts of some shared columns.
    With a `register`, the loads follow from its readings.
    """

    frame: pd.DataFrame
    loads: np.ndarray
    trusted: np.ndarray
    vintages: pd.DataFrame | None = None
    register: Register | None = None

    @staticmethod
    def of(
        frame: pd.DataFrame, loads: np.ndarray, issued: pd.DataFrame | None = None, register: Register | None = None
    ) -> CohortRows:
        """The readings of a `register` with one site stand for all."""
        register = register and register.with_readings(np.array(np.broadcast_to(register.readings, loads.shape)))
        return CohortRows(frame.reset_index(drop=True), loads, np.zeros(loads.shape, bool), issued, register)

    @staticmethod
    def of_series(frame: pd.DataFrame, target: str, issued: pd.DataFrame | None = None) -> CohortRows:
        """One series, as a cohort of one. The time is the frame's first column."""
        load = to_columns(frame, [target])[target] if target in frame else np.full(len(frame), np.nan)
        if is_text(load):
            raise InputError(f"the target `{target}` holds text. It must hold numbers.")
        return CohortRows.of(frame.drop(columns=target, errors="ignore"), np.array(load[None]), issued)

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: np.ndarray | slice) -> CohortRows:
        frame = self.frame.iloc[rows].reset_index(drop=True)
        register = self.register and self.register.with_readings(at(self.readings, rows))
        return CohortRows(frame, at(self.loads, rows), at(self.trusted, rows), self.vintages, register)

    @property
    def readings(self) -> np.ndarray:
        """Those of the register, or NaN."""
        return self.register.readings if self.register else np.full(self.loads.shape, np.nan)

    @property
    def is_read(self) -> np.ndarray:
        """(sites, rows): where there is an actual. A register's first reading is one, though it gives no load yet."""
        return ~np.isnan(self.loads) | (self.register is not None and ~np.isnan(self.readings))

    def without_actuals(self, unwanted: np.ndarray) -> CohortRows:
        register = self.register and self.register.with_readings(np.where(unwanted, np.nan, self.readings))
        loads, trusted = np.where(unwanted, np.nan, self.loads), self.trusted & ~unwanted
        return dataclasses.replace(self, loads=loads, trusted=trusted, register=register)

    def with_register(self, register: Register) -> CohortRows:
        """With every load that its readings give."""
        return dataclasses.replace(self, loads=register.loads(self.times, self.loads), register=register)

    @property
    def time(self) -> str:
        """The name of the time column."""
        return self.frame.columns[0]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the frame's columns, and of the vintages'."""
        issued = vintages.published(self.vintages)
        return (*self.frame, *(() if issued is None else issued))

    @functools.cached_property
    def times(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.frame[self.time])

    @functools.cached_property
    def ticks(self) -> np.ndarray:
        return clock.ticks(self.times)

    @property
    def first_time(self) -> int:
        """The earliest tick that a row or a vintage is for."""
        issued = self.frame[:0] if self.vintages is None else self.vintages
        return min(
            int(clock.ticks(pd.DatetimeIndex(frame.iloc[:, 0])).min(initial=clock.FOREVER))
            for frame in (self.frame, issued)
        )

    def of_sites(self, sites: np.ndarray | Sequence[int]) -> CohortRows:
        register = self.register and self.register.with_readings(self.readings[sites])
        return dataclasses.replace(self, loads=self.loads[sites], trusted=self.trusted[sites], register=register)

    def since(self, tick: int) -> CohortRows:
        """The rows and vintages from a tick on. Each column's first vintage stays, to say when its archive began."""
        rows = self[int(np.searchsorted(self.ticks, tick)) :]
        if self.vintages is None:
            return rows
        time, available, *names = self.vintages.columns
        kept = clock.ticks(pd.DatetimeIndex(self.vintages[time])) >= tick
        releases = clock.ticks(pd.DatetimeIndex(self.vintages[available]))
        for name in names if len(kept) else ():
            kept[np.where(self.vintages[name].notna(), releases, clock.FOREVER).argmin()] = True
        return dataclasses.replace(rows, vintages=self.vintages[kept].reset_index(drop=True))

    def with_columns(self, names: Collection[str]) -> CohortRows:
        """Without the shared columns that are not named."""
        issued = self.vintages
        if issued is not None:
            issued = issued.drop(columns=[own for own in issued.columns[2:] if own.removeprefix(SENT) not in names])
        frame = self.frame[[self.time, *(name for name in self.frame.columns[1:] if name in names)]]
        return dataclasses.replace(
            self, frame=frame, vintages=issued if issued is not None and issued.shape[1] > 2 else None
        )

    def before(self, end: int) -> CohortRows:
        count = int(np.searchsorted(self.ticks, end))
        return self if count == len(self) else self[:count]

    def until(self, end: int) -> CohortRows:
        """As `before`, and without the vintages for later times."""
        issued = self.vintages
        if issued is not None:
            issued = issued[clock.ticks(pd.DatetimeIndex(issued.iloc[:, 0])) < end]
        return dataclasses.replace(self.before(end), vintages=issued)

    def through(self, end: int, layout: Layout, series_columns: Sequence[str] = ()) -> CohortRows:
        """With an empty row for each step from the last one until just before a tick."""
        times = self.times
        if end <= self.ticks[-1] + 1:
            return self
        coming = clock.steps_after(times[-1], str(layout.step), clock.from_ticks(np.array([end - 1]), times.tz)[0])
        if not len(coming):
            return self
        frame = pd.DataFrame({self.time: coming})
        if series_columns and not times.is_unique:
            frame = frame.merge(self.frame[list(series_columns)].drop_duplicates(), how="cross")
        padding = ((0, 0), (0, len(frame)))
        return CohortRows(
            pd.concat([self.frame, frame], ignore_index=True),
            np.pad(self.loads, padding, constant_values=np.nan),
            np.pad(self.trusted, padding),
            self.vintages,
            self.register and self.register.with_readings(np.pad(self.readings, padding, constant_values=np.nan)),
        )


@dataclass(frozen=True)
class MergedRows:
    """All `rows` after a merge. `positions` says where the new ones went.

    By new row, `shared_changed` marks those that changed a shared column, and `loads_changed` each site's changes.
    `loads_replaced` are those of them that had another value. `new_vintages` are the vintages that changed anything.
    """

    rows: CohortRows
    positions: np.ndarray
    shared_changed: np.ndarray
    loads_changed: np.ndarray
    loads_replaced: np.ndarray
    new_vintages: pd.DataFrame | None

    @property
    def changed(self) -> np.ndarray:
        """(sites, new rows): which rows changed anything for each site."""
        return self.loads_changed | self.shared_changed

    @property
    def counts(self) -> np.ndarray:
        """How many rows and published vintages changed, by site."""
        issued = vintages.published(self.new_vintages)
        return self.changed.sum(axis=1) + (0 if issued is None else len(issued))

    @property
    def first_changes(self) -> np.ndarray:
        """By site, the earliest tick whose forecasts may differ."""
        first = np.where(self.changed, self.rows.ticks[self.positions], clock.FOREVER).min(
            axis=1, initial=clock.FOREVER
        )
        return np.minimum(first, first_tick(self.new_vintages))


def first_tick(issued: pd.DataFrame | None) -> int:
    """The earliest tick that some vintages bear on: one issued after its own time may stand in for a gap there."""
    if issued is None or issued.empty:
        return clock.FOREVER
    return min(int(clock.ticks(pd.DatetimeIndex(issued[key])).min()) for key in issued.columns[:2])


def merged(old: CohortRows, new: CohortRows, series_columns: Sequence[str] = ()) -> MergedRows:
    """A new value replaces an old one; an empty cell does not. `series_columns` tell rows of one instant apart."""
    issued, new_vintages = _merged_vintages(old.vintages, new.vintages)
    if not len(new):
        nothing = np.zeros(new.loads.shape, bool)
        return MergedRows(
            dataclasses.replace(old, vintages=issued), np.empty(0, int), nothing[0], nothing, nothing, new_vintages
        )
    keys = [old.time, *series_columns]
    # Only the rows from the first new one on can move or change.
    first = int(np.searchsorted(old.ticks, new.ticks.min()))
    recent, moved, positions = kept_rows.merged(old.frame[first:], new.frame, keys)
    before = old.frame[first:].set_axis(moved).reindex(recent.index)
    shared_changed = ((recent != before) & recent.notna()).drop(columns=keys).any(axis=1).to_numpy()[positions]
    frame = pd.concat([old.frame[:first], recent], ignore_index=True)
    moved, positions = first + moved, first + positions

    loads, trusted = np.full((len(old.loads), len(frame)), np.nan), np.zeros((len(old.loads), len(frame)), bool)
    for values, earlier in ((loads, old.loads), (trusted, old.trusted)):
        values[:, :first], values[:, moved] = earlier[:, :first], earlier[:, first:]
    differs, replaced = _overwrite(loads, positions, new.loads)
    newly_trusted = new.trusted & ~trusted[:, positions]
    trusted[:, positions] |= new.trusted
    rows = CohortRows(frame, loads, trusted, issued)
    if register := old.register or new.register:
        readings = np.full(loads.shape, np.nan)
        readings[:, :first], readings[:, moved] = old.readings[:, :first], old.readings[:, first:]
        differs |= _overwrite(readings, positions, new.readings)[0]
        rows = rows.with_register(register.with_readings(readings))
    return MergedRows(rows, positions, shared_changed, differs | newly_trusted, replaced, new_vintages)


def _overwrite(values: np.ndarray, positions: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put in the new values that are not empty. Returns which of them differ, and which of those replace another."""
    known = values[:, positions]
    differs = ~np.isnan(new) & (new != known)
    values[:, positions] = np.where(differs, new, known)
    return differs, differs & ~np.isnan(known)


def _merged_vintages(
    old: pd.DataFrame | None, new: pd.DataFrame | None
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """All vintages, and those that changed."""
    if new is None or new.empty:
        return old, None
    old = new[:0] if old is None else old.reindex(columns=old.columns.union(new.columns, sort=False))
    keys, names = list(old.columns[:2]), old.columns[2:]
    first = old[keys[0]].searchsorted(new[keys[0]].min())
    recent = vintages.combined([old[first:], new])
    assert recent is not None
    before = old[first:].set_index(keys).reindex(pd.MultiIndex.from_frame(recent[keys]))
    differs = (recent[names].notna() & (recent[names] != before.to_numpy())).any(axis=1)
    return pd.concat([old[:first], recent], ignore_index=True), recent[differs] if differs.any() else None
