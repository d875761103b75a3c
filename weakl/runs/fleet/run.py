"""A fleet's run: hand out the sites, and gather what they report."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from weakl.errors import InputError, listing, warn
from weakl.fleet.splitting import Split
from weakl.fleet.spool import Spool
from weakl.runs.fleet import standing
from weakl.runs.fleet.donors import SHAPE, Donors
from weakl.runs.fleet.index import Index
from weakl.runs.fleet.modelling import Usual
from weakl.runs.fleet.plan import FleetPlan
from weakl.runs.fleet.record import Record
from weakl.runs.fleet.site_task import Shared, SiteOrder, run_site
from weakl.runs.fleet.summary import describe_data, describe_fleet, site_table, with_the_dead_marked
from weakl.runs.fleet.totals import write_totals
from weakl.runs.progress import StageProgress
from weakl.runs.session import Session
from weakl.search.search import Crash
from weakl.storage import fleet_folder, run_folder
from weakl.storage.fleet_folder import SiteFiles, file_name
from weakl.storage.model_file import MANIFEST, model_kind, sole_writer

PROGRESS_SECONDS = 1.0


class FleetRun:
    def __init__(self, plan: FleetPlan, session: Session) -> None:
        self.plan, self.session = plan, session
        self.folder = session.folder.location
        self.records: dict[str, Record] = {}
        self._progress = StageProgress("sites", "", None)
        self._statuses: Counter[str] = Counter()
        self._written = 0.0

    def results(self) -> dict[str, Any]:
        plan, session = self.plan, self.session
        spooled = self.folder / fleet_folder.SPOOL
        for left in spooled.names():
            (spooled / left).delete()
        with contextlib.closing(Spool(spooled)) as spool:
            with session.doing("splitting the data"):
                split = plan.split(spool)
            (self.folder / run_folder.SUMMARY).delete()  # It marks a finished run.
            with session.doing("sites"):
                self._run_sites(split)
        records = with_the_dead_marked([self.records[name] for name in split.names])
        self._refuse_common_slip(records)
        with session.doing("writing results"):
            index = self._store_index(records)
            self._remove_others(split.names)
            table = site_table(records, plan.table, plan.fleet.totals)
            (self.folder / run_folder.SITES).write(table.to_parquet(index=False))
        with session.doing("totals"):
            summed = [record for record in records if record.model != "none" and record.site not in index.odd_steps]
            totals = write_totals(plan, session, summed)
        plan.data = describe_data(records, plan.job, index.usual)
        return describe_fleet(records, plan.fleet.max_failed) | {"totals": totals}

    def _run_sites(self, split: Split) -> None:
        """Young sites come second, when those that they borrow from are ready."""
        plan = self.plan
        self._progress = StageProgress("sites", "", len(split.names))
        self._report(always=True)
        shared = Shared(
            content=plan.content,
            folder=self.folder,
            form=plan.form,
            most_configs=plan.most_configs,
            borrows=plan.fleet.borrow,
        )
        longest_first = sorted(split.names, key=lambda name: -split.sizes[name])
        orders = [SiteOrder(name, split.share(name), plan.table.of(name)) for name in longest_first]
        orders = self._round("first", orders, shared)
        donors = self._donors()
        keys = {name: self.records[name].key for name in donors.names}
        shared = dataclasses.replace(shared, donors=donors, donor_keys=keys, usual=self._usual())
        for name in ("second", "third"):
            orders = self._round(name, orders, shared)
        for order in orders:
            self._lose(order)
        self._progress.ended = time.monotonic()
        self._report(always=True)

    def _round(self, name: str, orders: Sequence[SiteOrder], shared: Shared) -> list[SiteOrder]:
        """Returns the sites that need another: those that wait, and those that crashed, for a fallback."""
        pool = self.session.pool(f"sites, {name} round", [order.name for order in orders], orders)
        left = []
        for number, outcome in pool.each(functools.partial(run_site, shared=shared)):
            if isinstance(outcome, Record):
                self._take(outcome)
            elif isinstance(outcome, Crash):
                left.append(dataclasses.replace(orders[number], crash=outcome.reason))
            else:
                left.append(orders[number])
        return left

    def _lose(self, order: SiteOrder) -> None:
        files = SiteFiles(self.folder, order.name)
        for file in (files.record, *map(files.table, fleet_folder.TABLES)):
            file.delete()
        self._take(Record(site=order.name, status=standing.FAILED, reason=f"it crashed: {order.crash}"))

    def _take(self, record: Record) -> None:
        if record.shape is not None:
            record = dataclasses.replace(record, shape=np.array(record.shape, float).astype(np.float16))
        self.records[record.site] = record
        self._statuses[record.status] += 1
        if record.is_reused:
            self._progress.reused += 1
        else:
            self._progress.worked += 1
        self._report()

    def _report(self, always: bool = False) -> None:
        progress = self._progress
        self.session.observer.progress(progress)
        if always or time.monotonic() - self._written > PROGRESS_SECONDS:
            self._written = time.monotonic()
            counts = {"total": progress.total, "done": len(self.records), "reused": progress.reused}
            pace = {"rate": progress.rate, "statuses": dict(self._statuses)}
            (self.folder / fleet_folder.PROGRESS).write_json(counts | pace)

    def _donors(self) -> Donors:
        able = (self.records[name] for name in sorted(self.records) if self.plan.fleet.borrow)
        records = [record for record in able if record.shape is not None]
        shapes = np.array([record.shape for record in records], np.float16).reshape(-1, np.prod(SHAPE))
        names, kinds = [record.site for record in records], [record.kind for record in records]
        return Donors(self.folder / run_folder.MODEL, names, kinds, shapes)

    def _usual(self) -> Usual | None:
        records = [self.records[name] for name in sorted(self.records)]
        records = [record for record in records if record.habits] or [record for record in records if record.step]
        if not records:
            return None
        ((step, _),) = Counter(str(record.step) for record in records).most_common(1)
        return Usual(step, next(record.habits for record in records if record.step == step))

    def _refuse_common_slip(self, records: Sequence[Record]) -> None:
        """What every site refuses alike is a slip in the job."""
        tried = [record for record in records if record.model == "fitted" or record.status == standing.FAILED]
        if tried and all(record.is_refusal for record in tried) and len({record.reason for record in tried}) == 1:
            raise InputError(tried[0].reason)
        start, end = self.plan.job.periods.test
        if any(record.status == standing.DEAD for record in records) and not tried:
            raise InputError(f"periods.test: no site has readings from {start} to {end}. Move the period.")

    def _store_index(self, records: Sequence[Record]) -> Index:
        plan, folder = self.plan, self.folder / run_folder.MODEL
        usual = self._usual()
        odd_steps = [record.site for record in records if usual and record.step not in (None, usual.step)]
        if usual and odd_steps:
            warn(f"The step of {listing(odd_steps)} is not {usual.step}, so no total includes them. Set `step`.")
        with sole_writer(folder):
            replaces_one_series = False
            known: list[str] = []
            started: list[str] = []
            with contextlib.suppress(InputError):
                if (folder / MANIFEST).is_file():
                    replaces_one_series = model_kind(folder) != fleet_folder.KIND
                    before = Index.read(folder)
                    known, started = before.sites, before.started
            # One that failed this time goes on with the model that it had.
            sites = {record.site for record in records if record.model != "none"} | (set(known) & set(self.records))
            started = [name for name in started if name not in self.records]
            if gone := sorted(set(known) - sites - set(started)):
                warn(f"The data no longer has {listing(gone)}, so the fleet no longer forecasts them.")
            index = Index(
                content=plan.content,
                fleet=plan.fleet,
                in_utc=plan.form.in_utc,
                table=plan.table.rows,
                sites=sorted([*sites, *started]),
                started=started,
                odd_steps=odd_steps,
                usual=usual,
                donors=self._donors(),
            )
            if not replaces_one_series:
                index.write(folder)
        if replaces_one_series:
            self.session.folder.store_model(index.write, fleet_folder.KIND)
        return index

    def _remove_others(self, names: Sequence[str]) -> None:
        """The results of sites that the data no longer has. Their models stay."""
        ours = {file_name(name) for name in names}
        for folder in (self.folder / name for name in (*fleet_folder.TABLES, fleet_folder.SITES)):
            for name in folder.names():
                if name.partition(".")[0] not in ours and name != fleet_folder.NO_ROWS:
                    (folder / name).delete()
        self._keep_readable()

    def _keep_readable(self) -> None:
        """A table that no site has rows of is still there to open."""
        time = pd.DatetimeIndex([])
        columns = {"site": pd.array([], "str"), "time": time, "column": pd.array([], "str")}
        empty = pd.DataFrame(columns | {"value": np.empty(0), "reason": pd.array([], "str")})
        folder = self.folder / run_folder.SUSPECT
        if set(folder.names()) - {fleet_folder.NO_ROWS} or not self.plan.job.screening:
            (folder / fleet_folder.NO_ROWS).delete()
        else:
            (folder / fleet_folder.NO_ROWS).write(empty.to_parquet(index=False))
