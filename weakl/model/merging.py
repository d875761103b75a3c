"""Take a morning's rows into a model, and say what its user should know about them."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from weakl.chain.notices import Notices, describe_readings
from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows, MergedRows
from weakl.data.columns import to_columns
from weakl.errors import InputError, listing
from weakl.model import guards
from weakl.model.block_model import BlockModel
from weakl.model.journal import Entry
from weakl.model.new_rows import new_rows
from weakl.reading.table import Table

LONG_GAP = 31 * clock.TICKS_PER_DAY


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
        series = to_columns(self.keys, self.keys.columns[1:])
        ours = pd.Index(clock.ticks(pd.DatetimeIndex(self.keys.iloc[:, 0])))
        theirs = pd.Index(timeline.ticks)
        if series:
            ours = pd.MultiIndex.from_arrays([ours, *series.values()])
            theirs = pd.MultiIndex.from_arrays([theirs, *(timeline.raw[name] for name in series)])
        return np.pad(self.mask, ((0, 0), (0, 1)))[:, ours.get_indexer(theirs)]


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
        if entry and entry.trust and model.spec.preparation.screening:
            new = dataclasses.replace(new, trusted=new.is_read)
        after, merged = model.taking_in(new, entry)
        return Merge(model, after, new, merged)

    def marks(self, mask: np.ndarray) -> Marks:
        """From a mask of (sites, new rows)."""
        return Marks(self.new.frame[[self.new.time, *self.model.spec.preparation.sites]], mask)

    def describe(self, repeats: bool = False) -> Notices:
        """By site, all that an update should say. With `repeats`, that is also of readings that it had already."""
        kinds = self.describe_readings(repeats=repeats), self.describe_gaps()
        overwrites = guards.describe_overwrites(self.before, self.new, self.merged)
        return [[*itertools.chain(*own)] for own in zip(*kinds, overwrites, strict=True)]

    def describe_readings(self, timeline: Timeline | None = None, repeats: bool = False) -> Notices:
        """The suspect ones among the changed rows and vintages, and rows that come too late.

        A `timeline` that is given is looked at as far as it goes.
        """
        spec, vintages = self.model.spec, self.merged.new_vintages
        changed = self.marks(self.merged.changed | (repeats & self.new.is_read))
        if not len(changed.ticks) and vintages is None:
            return [[] for _ in self.model.names]
        timeline = timeline or self.model.timeline_from(int(changed.ticks.min(initial=clock.FOREVER)))
        wild = [] if vintages is None else guards.describe_wild_vintages(vintages, timeline)
        notices = [[*own, *wild] for own in describe_readings(timeline, spec.tables.limits, changed.on(timeline))]
        early = self.merged.changed & (self.new.ticks < spec.reopens_from) & spec.has_final_fits
        for site in np.flatnonzero(early.any(axis=1)):
            notices[site].append(
                f"{early[site].sum():,} new or revised rows, from {self.new.times[early[site]].min()} on, lie before "
                "the test period. The fit and the errors that the intervals learnt there stay as they were: run the "
                "job again on the corrected data, or give it [refit]."
            )
        return notices

    def describe_gaps(self) -> Notices:
        """Columns that the new actuals lack, and a long silence before them."""
        rows, ticks = self.merged.rows[self.merged.positions], self.new.ticks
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
            gap = ticks[actuals[site]].min() - self.before.last[site]
            if gap > LONG_GAP + length(str(self.model.layout.step)):
                first, days = self.new.times[actuals[site]].min(), gap // clock.TICKS_PER_DAY
                notices[site].append(f"The new actuals begin at {first}, {days} days on. Check their dates.")
        return notices


def rows_for(model: BlockModel, table: Table, loads: np.ndarray, entry: Entry | None) -> CohortRows:
    """A table as a model's new rows, less those with wrong dates. An update's, which has an `entry`, must bring any."""
    preparation, are_kept = model.spec.preparation, entry is not None
    rows = new_rows(table, loads, model.recent, preparation)
    target, has_keys_alone = model.layout.target, rows.frame.shape[1] == 1 + len(preparation.sites)
    if are_kept and has_keys_alone and target not in table.frame and not table.vintages:
        names = model.reading.request.columns or ()
        raise InputError(f"the data has none of the model's columns: {listing(names)}. Check its header.")
    if model.ledger.first_row > clock.BEGINNING:  # The job keeps no earlier ones.
        rows = rows.since(model.ledger.first_row)
    if are_kept or model.layout.availability.has_leads:
        rows = guards.without_strays(rows, model)
    if entry and entry.trust:
        return rows
    return guards.without_wild_vintages(guards.without_the_future(rows, model, are_kept), model)


def no_rows(model: BlockModel) -> CohortRows:
    return dataclasses.replace(model.recent[:0], vintages=None)
