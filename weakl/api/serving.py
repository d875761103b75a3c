"""The commands on a model in service. `Forecaster`, `Fleet` and the command line are views of these."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from weakl.compute.runtime.engine import morning_compute
from weakl.compute.runtime.tasks import Workers
from weakl.data.availability import length
from weakl.data.columns import as_names
from weakl.data.frames import as_sources
from weakl.data.quality.stamps import freshest
from weakl.errors import InputError, listing, warn
from weakl.migrate.models import model_of
from weakl.model import archive, saving, sent_weather, updating
from weakl.model.archive import Archive
from weakl.model.committing import commit, loaded, remove_spool, spool_folder
from weakl.model.forecasting import ForecastOptions
from weakl.model.issue import Issue, issue_of
from weakl.model.journal import Entry
from weakl.model.model import Model
from weakl.model.morning import Morning, tasks_of_held_rows, with_sent
from weakl.model.new_rows import Joined, NewData
from weakl.model.pool import BlockPool, block_pool
from weakl.model.reports import SiteReport, describe_problems, judge
from weakl.model.tasks import BlockTask
from weakl.model.updating import Update
from weakl.reading.fleet.names import site_name
from weakl.storage.commits import Place, folder_to_save_in, retried, sole_writer, stored_commit
from weakl.storage.location import Location, PathLike
from weakl.storage.outage import waiting

if TYPE_CHECKING:
    from weakl.model.monitor.monitoring import Monitoring
    from weakl.model.retuning import Comparison

RETUNE_SLOWNESS = 30

T = TypeVar("T")
Sites = str | Sequence[str]
Compute = Mapping[str, Any]
"""The flags that say where to compute."""


class Service:
    """A `model` as it was last read or changed. A stored one commits each change at once; one in memory only keeps it.

    `folder` has its archive. One in memory also keeps the weather that it has `sent`, in case it has no folder.
    """

    def __init__(self, model: Model, folder: Location | None = None) -> None:
        self.model, self.folder = model, model.folder or folder
        self.sent: tuple[tuple[int, pd.DataFrame], ...] = ()

    @staticmethod
    def of(place: Place) -> Service:
        return Service(model_of(stored_commit(place)))

    def current(self) -> Model:
        """The model as its folder has it now."""
        if self.model.commit and self.folder:
            found = stored_commit(self.folder)
            model = self.model if found == self.model.commit else model_of(found)
            self.model = dataclasses.replace(model, commit=found, tag=found.new_tag())
        return self.model

    def in_memory(self, choose: Callable[[Model], Model] = lambda model: model) -> Model:
        """A copy of the model, or of a part that is chosen, that no longer depends on the folder."""
        with self._workers({}) as pool:
            return retried(lambda: loaded(choose(self.current()), pool))

    def update(
        self,
        data: NewData | None,
        join: Joined,
        compute: Compute,
        *,
        sites: Sites = (),
        trust: bool = False,
        held: int | None = None,
        dry_run: bool = False,
        table: PathLike | None = None,
    ) -> Update:
        """It leaves the sites' warnings and problems to `judge`. Without any data, `trust` lets held rows in."""
        has_data = data is not None or bool(as_sources(join))
        if held is not None and (has_data or not trust):
            raise InputError("--held names the update whose held rows --trust lets in. Give those two, and no data.")

        def attempt() -> Update:
            model = self.current()
            if not model.index.is_series:
                from weakl.model.relisting import relisted

                model = relisted(model, pool, table, dry_run)
                self.model = self.model if dry_run else model
            if table and not has_data and not trust:
                return Update(None, {}, [])
            entry = Entry.of_update(model.journal.last + 1, data, join, trust)
            aside = None if dry_run or model.index.is_series else spool_folder(model)
            try:
                if has_data or not trust:
                    morning = Morning.of(model, data, join, _names(sites), aside, pool.each)
                    tasks, chosen = morning.update_tasks(trust), morning.chosen
                else:
                    number, tasks = tasks_of_held_rows(model, held, chosen := _names(sites))
                    entry = dataclasses.replace(entry, files=[f"the rows held in {number}"])
                tasks = tasks if dry_run else with_sent(tasks, self._sent_since(tasks))
                after, done = updating.update(model, pool, tasks, entry, chosen, dry_run)
            finally:
                remove_spool(aside)
            if done.number:
                self.model = commit(model, after, pool)
            _warn_of_new_sites(done.reports, model, dry_run)
            return done

        with self._workers(compute, writes=not dry_run) as pool:
            return retried(attempt)

    def _sent_since(self, tasks: Sequence[BlockTask]) -> pd.DataFrame | None:
        """The weather that forecasts were sent with, since the actuals of any of these blocks last moved on.

        One that is long silent has no say, or every morning would read weeks of it.
        """
        newest, floor = (
            (max(task.block.newest) for task in tasks if task.block),
            self.model.index.reached - sent_weather.LATE,
        )
        since = min((tick for tick in newest if tick >= floor), default=floor)
        stored = Archive(self.folder).issues(archive.WEATHER, sent_weather.KEYS, since) if self.folder else ()
        return sent_weather.latest(table for tick, table in (*stored, *self.sent) if tick >= since)

    def undo(self, number: int | None, compute: Compute) -> Entry:
        """Returns the undo's own entry. If another command comes between, it fails: the last entry may be another."""
        from weakl.model.undoing import undo

        with self._workers(compute, writes=True) as pool:
            model = self.current()
            after, entry, reports = undo(model, pool, number)
            self.model = commit(model, after, pool)
        self.judge(reports, "undone")
        return entry

    def retune(self, dry_run: bool, compute: Compute) -> tuple[int | None, dict[str, Comparison]]:
        """Returns the retune's number, if it was stored, and each site's outcome."""
        from weakl.model.retuning import FAILED, SKIPPED, retune

        def attempt() -> tuple[int | None, dict[str, Comparison]]:
            model = self.current()
            after, number, found = retune(model, pool, dry_run)
            self.model = commit(model, after, pool) if number else model
            return number, found

        with self._workers(compute, writes=not dry_run, slowness=RETUNE_SLOWNESS) as pool:
            number, found = retried(attempt)
        for own in found.values() if self.model.index.is_series else ():
            if own.outcome in (SKIPPED, FAILED):
                raise InputError(f"the model cannot be tuned on its rows, and stays as it is: {own.reason}")
        return number, found

    def issue(
        self, data: NewData | None, join: Joined, sites: Sites, at: object, options: ForecastOptions, compute: Compute
    ) -> Issue:
        """All that a morning writes, in one pass. Unless it is empty, it leaves the sites' problems to `judge`."""

        def attempt() -> Issue:
            model = self.current()
            is_archived = options.archive and model.index.service.archive is not None and self.folder is not None
            is_partial = bool(as_names(sites)) or model.index.is_series
            morning = Morning.of(model, data, join, _names(sites), None, pool.each)
            if new := morning.new_sites:
                warn(f"The fleet has no site {listing(new, 20)}. `weakl update` starts a site from its readings.")
            own = dataclasses.replace(options, archive=is_archived, is_partial=is_partial)
            return issue_of(model, pool, morning.forecast_tasks(), own, at)

        with self._workers(compute) as pool:
            issue = retried(attempt)
        if options.strict and (problems := describe_problems(issue.reports)):
            raise InputError(problems)
        if issue.forecasts.empty:
            self.judge(issue.reports, "forecast")
        return issue

    def forecast(
        self, data: NewData | None, join: Joined, sites: Sites, at: object, options: ForecastOptions, compute: Compute
    ) -> Issue:
        """An issue that has been judged, and archived if its options say so."""
        issue = self.issue(data, join, sites, at, options, compute)
        self.judge(issue.reports, "forecast")
        self.archive(issue, at)
        return issue

    def archive(self, issue: Issue, at: object) -> None:
        """Keep an issue that has been sent. Only a command, which has written its files, waits for an absent store."""
        index, newest = self.model.index, [own.newest for own in issue.reports.values() if own.newest is not None]
        stored = self.folder and Archive(self.folder.at_first())
        if issue.options.archive and index.service.archive and index.usual and stored:
            tables = {archive.FORECASTS: issue.forecasts, archive.DAYS: issue.days}
            tables |= {} if issue.options.is_partial else {archive.TOTALS: issue.totals}
            known_until = freshest(np.array(newest)) + length(index.usual.step)
            issued = archive.issue_tick(issue.forecasts, known_until, at is not None)
            stored.keep(tables, issued, known_until, index.service.archive.keep)
        if issue.weather is not None and newest:
            if stored:
                stored.keep({archive.WEATHER: issue.weather}, max(newest), max(newest), sent_weather.KEPT)
            if not self.model.commit:
                self.sent = (*(own for own in self.sent if own[0] >= max(newest)), (max(newest), issue.weather))[-8:]

    def judge(self, reports: Mapping[str, SiteReport], done: str) -> None:
        """Give the sites' warnings, and raise if too many could not be `done`."""
        judge(reports, done, self.model.index.fleet.max_failed)

    def monitor(self, last: str | None, compute: Compute) -> Monitoring:
        from weakl.model.monitor.sources import monitor

        with self._workers(compute) as pool:
            return retried(lambda: monitor(self.current(), pool, self.folder, last))

    def save(self, place: Place) -> Location:
        """Returns the folder that the model is now in."""
        folder = folder_to_save_in(place)
        if not (self.model.folder and self.model.folder.is_same_as(folder)):
            with self._workers({}) as pool:
                retried(lambda: saving.save(saving.elsewhere(self.current()), folder, pool, model_of))
        return folder

    def change_index(self, **changes: Any) -> None:
        with self._workers({}, writes=True) as pool:
            model = self.current()
            self.model = commit(model, model.with_index(**changes), pool)

    @contextlib.contextmanager
    def _workers(self, given: Compute, writes: bool = False, slowness: float = 1.0) -> Iterator[BlockPool]:
        """Those of one command. One series is one task, which this process does."""
        compute = morning_compute(given)
        if self.folder and "storage_wait" in given:
            self.folder = dataclasses.replace(self.folder, patience=compute.storage_wait)
        with contextlib.ExitStack() as stack:
            stack.enter_context(waiting((self.folder and self.folder.patience) or compute.storage_wait))
            each = Workers(_here() if self.model.index.is_series else compute)
            if writes and self.model.folder:
                stack.enter_context(sole_writer(self.model.folder))
            yield stack.enter_context(block_pool(stack.enter_context(each), slowness))


@functools.cache
def _here() -> Any:
    return morning_compute({"workers": 1})


def _names(sites: Sites) -> list[str]:
    return sorted({site_name(site) for site in as_names(sites)})


def _warn_of_new_sites(reports: Mapping[str, SiteReport], before: Model, dry_run: bool) -> None:
    started = "new site(s) would be started" if dry_run else "new site(s) were started"
    for event, text in ((updating.STARTED, started), (updating.FITTED, "site(s) now have a fitted model")):
        if names := [site for site, own in reports.items() if own.event == event and site]:
            warn(f"{len(names):,} {text}: {listing(names, 20)}.")
    table = before.index.table
    unlisted = [site for site, own in reports.items() if own.event == updating.STARTED and site not in table]
    if unlisted and table:
        warn(f"The table of sites does not list {listing(unlisted)}, so they have no labels. Add their rows.")
