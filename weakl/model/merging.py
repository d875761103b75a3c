"""Take a morning's rows into a model, and say what its user should know about them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.forecast_weather import describe_wild_vintages
from weakl.chain.notices import Notices, describe_readings, describe_unmodelled
from weakl.chain.timeline import Timeline
from weakl.data import clock, vintages
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows, MergedRows
from weakl.data.columns import to_columns
from weakl.data.quality.screening import RESET, UNIT_SLIP
from weakl.errors import InputError, listing
from weakl.model import overwrites
from weakl.model.block_model import BlockModel
from weakl.model.journal import Entry
from weakl.model.new_rows import new_rows
from weakl.reading.table import Table

DAY = clock.TICKS_PER_DAY


@dataclass(frozen=True)
class Marks:
    """Some rows of each site. `mask` is (sites, rows of `keys`). Keys with the time alone stand for all its series."""

    keys: pd.DataFrame
    mask: np.ndarray

    @property
    def ticks(self) -> np.ndarray:
        """Of the rows that any site marks."""
        return clock.ticks(pd.DatetimeIndex(self.keys.iloc[:, 0]))[self.mask.any(axis=0)]

    def on(self, timeline: Timeline) -> np.ndarray:
        """(sites, rows of the timeline)."""
        return np.pad(self.mask, ((0, 0), (0, 1)))[:, self.places(timeline)]

    def places(self, timeline: Timeline) -> np.ndarray:
        """For each row of the timeline, its place among the keys, or -1."""
        series = to_columns(self.keys, self.keys.columns[1:])
        ours = pd.Index(clock.ticks(pd.DatetimeIndex(self.keys.iloc[:, 0])))
        theirs = pd.Index(timeline.ticks)
        if series:
            ours = pd.MultiIndex.from_arrays([ours, *series.values()])
            theirs = pd.MultiIndex.from_arrays([theirs, *(timeline.raw[name] for name in series)])
        return ours.get_indexer(theirs)


@dataclass(frozen=True)
class Merge:
    """The `model` after some `new` rows, the one `before` them, and what they changed."""

    before: BlockModel
    model: BlockModel
    new: CohortRows
    merged: MergedRows

    @staticmethod
    def of(model: BlockModel, new: CohortRows, entry: Entry | None) -> Merge:
        """Without an `entry`, the rows are only for one forecast."""
        if entry and entry.trust:
            new = dataclasses.replace(new, trusted=new.is_read)
        after, merged = model.taking_in(new, entry)
        return Merge(model, after, new, merged)

    def marks(self, mask: np.ndarray) -> Marks:
        """From a mask of (sites, new rows)."""
        return Marks(self.new.frame[[self.new.time, *self.model.spec.preparation.sites]], mask)

    @functools.cached_property
    def timeline(self) -> Timeline:
        """The model's, from the first row that has changed on."""
        return self.model.timeline_from(int(self.marks(self.merged.changed).ticks.min(initial=clock.FOREVER)))

    def describe(self, repeats: bool = False) -> Notices:
        """By site, all that an update should say. With `repeats`, that is also of readings that it had already."""
        timeline = self.model.timeline_from(self.new.first_time) if repeats else None
        kinds = self.describe_readings(timeline, repeats), self._describe_gaps(), self._describe_overwrites()
        unmodelled = describe_unmodelled(self.new, self.model.spec.preparation)
        return [[*itertools.chain(*own)] for own in zip(*kinds, unmodelled, strict=True)]

    def describe_readings(self, timeline: Timeline | None = None, repeats: bool = False) -> Notices:
        """The suspect ones among the changed rows and vintages, and rows that come too late.

        A `timeline` that is given is looked at as far as it goes.
        """
        spec, issued = self.model.spec, vintages.published(self.merged.new_vintages)
        changed = self.marks(self.merged.changed | (repeats & self.new.is_read))
        if not len(changed.ticks) and issued is None:
            return [[] for _ in self.model.names]
        timeline = timeline or self.timeline
        wild = [] if issued is None else describe_wild_vintages(issued, timeline)
        notices = [[*own, *wild] for own in describe_readings(timeline, spec.tables.limits, changed.on(timeline))]
        early = self.merged.changed & (self.new.ticks < spec.reopens_from) & spec.has_final_fits
        for site in np.flatnonzero(early.any(axis=1)):
            notices[site].append(
                f"{early[site].sum():,} new or revised rows, from {self.new.times[early[site]].min()} on, lie before "
                "the test period. The fit and the errors that the intervals learnt there stay as they were: run the "
                "job again on the corrected data, or give it [refit]."
            )
        return notices

    def has_slipped(self) -> np.ndarray:
        """By site, whether it has sent readings, and screening sets those of its last day aside for their unit."""
        is_given, target = self.new.is_read.any(axis=1), self.model.layout.target
        if not is_given.any() or target not in self.timeline.verdicts:
            return np.zeros(len(self.model.names), bool)
        timeline = self.timeline
        rows = timeline.ticks >= self.model.last[is_given].min() - DAY
        verdicts, loads = (values[target][:, rows] for values in (timeline.verdicts, timeline.raw))
        first = self.model.last[:, None] - max(DAY - timeline.step, timeline.step)
        is_recent = (timeline.ticks[rows] >= first) & (np.nan_to_num(loads) != 0)
        count, aside, slips = (
            (is_recent & marked).sum(axis=1) for marked in (True, verdicts > 0, np.isin(verdicts, [UNIT_SLIP, RESET]))
        )
        return is_given & (slips > 1) & (aside >= 0.75 * count)

    def _describe_overwrites(self) -> Notices:
        """Whether a day's worth of old readings is replaced. The door has found that they may well be."""
        notices: Notices = [[] for _ in self.model.names]
        is_old = self.merged.loads_replaced & (self.new.ticks < self.before.newest[:, None] - overwrites.OLD_DAYS * DAY)
        for site in np.flatnonzero(is_old.sum(axis=1) >= max(1, DAY // length(str(self.model.layout.step)))):
            times = self.new.times[is_old[site]]
            notices[site].append(
                f"Other values replace {len(times):,} old readings, from {times.min()} to {times.max()}. If their "
                "dates are wrong, `weakl undo` takes this update out."
            )
        return notices

    def _describe_gaps(self) -> Notices:
        """Columns that the new actuals lack."""
        rows = self.merged.rows[self.merged.positions]
        actuals = self.merged.changed & ~np.isnan(rows.loads)
        given = {*self.new.frame, *(() if rows.vintages is None else rows.vintages)}
        lacking = {
            name: rows.frame[name].isna().to_numpy()
            for name in rows.frame
            if name not in given and self.model.spec.forms
        }
        notices: Notices = [[] for _ in self.model.names]
        for site in np.flatnonzero(actuals.any(axis=1)):
            if absent := [f"`{name}`" for name, empty in lacking.items() if empty[actuals[site]].any()]:
                notices[site].append(
                    f"The data has no {listing(absent)}. No fit reads a row until it has all its columns."
                )
        return notices


def rows_for(model: BlockModel, table: Table, loads: np.ndarray, entry: Entry | None) -> CohortRows:
    """A table as a model's new rows. An update's, which has an `entry`, must bring any."""
    preparation, are_kept = model.spec.preparation, entry is not None
    rows = new_rows(table, loads, model.recent, preparation)
    target, has_keys_alone = model.layout.target, rows.frame.shape[1] == 1 + len(preparation.sites)
    if are_kept and has_keys_alone and target not in table.frame and not table.vintages:
        names = model.reading.request.columns or ()
        raise InputError(f"the data has none of the model's columns: {listing(names)}. Check its header.")
    # The job may keep no earlier rows.
    return rows.since(model.ledger.first_row) if model.ledger.first_row > clock.BEGINNING else rows


def no_rows(model: BlockModel) -> CohortRows:
    return dataclasses.replace(model.recent[:0], vintages=None)
