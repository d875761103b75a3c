"""The model of a fleet's run: all its sites, for every morning."""

from __future__ import annotations

import contextlib
import dataclasses
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from weakl.data.availability import length
from weakl.data.columns import as_names
from weakl.data.frames import as_sources
from weakl.data.quality.stamps import freshest
from weakl.data.text import TEXT
from weakl.errors import InputError, RunError, listing, warn
from weakl.fleet.names import site_name
from weakl.fleet.spool import Spool
from weakl.job.service_tables import RatingsTable, ServiceTables
from weakl.runtime.engine import morning_compute
from weakl.runtime.tasks import Workers
from weakl.service import stored
from weakl.service.age import check_age
from weakl.service.archive import DAYS, FORECASTS, TOTALS, Archive
from weakl.service.backtested import Backtested
from weakl.service.fleets import undoing
from weakl.service.fleets.block_pool import BlockPool, block_pool
from weakl.service.fleets.copying import copy_fleet
from weakl.service.fleets.forecasting import ForecastOptions
from weakl.service.fleets.index import Block, Index
from weakl.service.fleets.issue import Issue, issue_of
from weakl.service.fleets.morning import Change, Morning, refuse_unknown_sites
from weakl.service.fleets.relisting import relisted
from weakl.service.fleets.staging import publish
from weakl.service.fleets.state import FleetState
from weakl.service.fleets.tasks import SiteReport
from weakl.service.fleets.updating import FITTED, STARTED, UpdateRequest
from weakl.service.forecaster import Forecaster
from weakl.service.journal import Entry, Journal
from weakl.service.new_rows import Joined, NewData
from weakl.storage.fleet_folder import SPOOL, site_model
from weakl.storage.lease import taken_over
from weakl.storage.location import Location, PathLike
from weakl.storage.model_file import MissingFileError, Place, model_folder, sole_writer
from weakl.storage.outage import waiting

if TYPE_CHECKING:
    from weakl.service.monitor.monitoring import Monitoring
    from weakl.service.retuning import Comparison

MOST_WARNINGS = 10
RETUNE_SLOWNESS = 30
Sites = str | Sequence[str]


class Fleet(Backtested):
    """The models of a job with [fleet]. `weakl.fit`, `weakl.load_model` and `Run.model` return one.

    They stay in their folder, and each is opened when it is needed. So `update` stores what it learns at once.
    The folder of one that `weakl.fit` made without `out` is temporary: `save` it.

    Parameters
    ----------
    folder
        A path or a URI: the run folder, or its `model` folder.

    Examples
    --------
    >>> import pandas as pd, weakl
    >>> one = weakl.simulated_load(days=100, step="6h")
    >>> data = pd.concat([one.assign(site="north"), one.assign(site="south", load=one["load"] / 2)])
    >>> periods = {"train": ["2021-01-01", "2021-03-01"], "validation": ["2021-03-01", "2021-03-20"],
    ...            "test": ["2021-03-20", "2021-04-01"]}
    >>> job = {"data": {"time": "time", "target": "load"}, "fleet": {"site": "site"}, "periods": periods,
    ...        "terms": {"temperature": {"kind": "linear"}}}
    >>> fleet = weakl.run(job, "run", data=data[data["time"] < "2021-04-09"], workers=1).model
    >>> int(fleet.update(data[data["time"] < "2021-04-10"])["changed"].sum())
    8
    >>> tomorrow = data[data["time"] >= "2021-04-10"].drop(columns="load")
    >>> fleet.forecast(tomorrow)["site"].unique().tolist()
    ['north', 'south']
    """

    kind = "fleet"
    _folder: Location
    _scratch: tempfile.TemporaryDirectory[str] | None = None

    def __init__(self, folder: Place) -> None:
        self._folder = model_folder(folder)
        self._index = Index.read(self._folder)

    def __repr__(self) -> str:
        return f"<fleet of {len(self._index.sites):,} sites{'' if self._scratch else f' in {self._folder}'}>"

    def _stored_job(self) -> dict[str, Any]:
        index = self._index
        fleet = index.fleet.model_dump(mode="json", exclude_defaults=True)
        fleet |= {"sites": index.table_place.absolute} if index.table_place else {}
        return index.content | {"fleet": fleet} | index.service.to_stored()

    @property
    def backtest_sites(self) -> pd.DataFrame:
        """Each site's `status` in its run, the `reason` for it, and its test errors."""
        return self._run().sites

    @property
    def backtest_totals(self) -> pd.DataFrame:
        """The test rows of its run's totals."""
        return self._run().totals

    def save(self, folder: Place) -> None:
        """Copy the fleet, with its archive, to a folder or a URI. It goes on storing its changes where it was."""
        with sole_writer(self._folder):
            copy_fleet(self._folder, self._read(), Location.of(folder))

    @property
    def sites(self) -> list[str]:
        """The names of the sites that have a model, and are not retired."""
        return [site for site in self._index.sites if site not in self._index.retired]

    def site_folder(self, site: str) -> str:
        """A folder that holds this site's model alone: the place to `save` it. The fleet serves it from there."""
        block = self._block_of(site)
        folder = site_model(self._folder, block.sites[0])
        if block.manifest:
            with sole_writer(self._folder):
                self.site(site).save(folder)
        elif block.staged:
            publish(block, self._folder)
        return str(folder)

    def site(self, site: str) -> Forecaster:
        """A copy of one site's model, which takes that site's rows alone."""
        model = stored.in_memory((block := self._block_of(site)).opened(self._folder))
        ratings = self._index.ratings.of_site(block.sites[0])
        return Forecaster(dataclasses.replace(model, service=ServiceTables(ratings=RatingsTable(**ratings))))

    def update(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        sites: Sites = (),
        trust: bool = False,
        dry_run: bool = False,
        table: PathLike | None = None,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """Take in and store new rows. A site that the fleet has never seen is started.

        Parameters
        ----------
        data, join, trust, dry_run
            As for `Forecaster.update`, with the rows of any sites.
        sites
            Only these. By default, all.
        table
            The table of sites, if it is no longer where the job had it. Every update reads it again.
        workers
            How many. By default, one process for each core that the fleet can keep busy.
        **compute
            The other flags of `run` that say where to compute, such as `address` or `client`, and `storage_wait`.
            The fleet's other methods take them too.

        Returns
        -------
        For each site: how many rows `changed`, its `last_actual`, any `problem`, and all its `warnings`.
        """
        change = self._update(
            data, join=join, sites=sites, trust=trust, dry_run=dry_run, table=table, workers=workers, **compute
        )
        reports = change.reports
        self._judge(reports, "updated")
        return pd.DataFrame(
            {
                "site": list(reports),
                "changed": [own.changed for own in reports.values()],
                "last_actual": pd.to_datetime([own.last_actual for own in reports.values()], utc=self._index.in_utc),
                "problem": pd.array([own.problem for own in reports.values()], TEXT),
                "warnings": pd.array(["\n".join(dict.fromkeys(own.warnings)) for own in reports.values()], TEXT),
            }
        )

    def _update(
        self,
        data: NewData | None,
        *,
        join: Joined,
        sites: Sites,
        trust: bool,
        dry_run: bool,
        table: PathLike | None,
        **compute: Any,
    ) -> Change:
        with self._working(compute, writes=not dry_run) as pool:
            index = relisted(self._folder, self._read(), table, dry_run, pool.each)
            if table and data is None and not as_sources(join):
                self._read()
                return Change(None, {}, [])
            entry = Entry.of_update(Journal.read(index.journal).last + 1, data, join, trust)
            aside = None if dry_run else self._folder / SPOOL
            with contextlib.closing(Spool(aside)):
                morning = Morning.of(self._folder, index, data, join, _names(sites), aside, pool.each)
                tasks = [task for task in morning.tasks(whole_blocks=True) if task.share.has_cells]
                if not tasks and morning.chosen:
                    raise InputError("the data has no rows of these sites. Check their names.")
                if not tasks:
                    raise InputError("the data has no rows. Export it again.")
                change = morning.update(pool, tasks, UpdateRequest(entry, dry_run, repeats=bool(morning.chosen)))
            self._read()
        started = "new site(s) would be started" if dry_run else "new site(s) were started"
        for event, text in ((STARTED, started), (FITTED, "site(s) now have a fitted model")):
            if names := [site for site, own in change.reports.items() if own.event == event]:
                warn(f"{len(names):,} {text}: {listing(names, 20)}.")
        unlisted = [site for site, own in change.reports.items() if own.event == STARTED and site not in index.table]
        if unlisted and index.table:
            warn(f"The table of sites does not list {listing(unlisted)}, so they have no labels. Add their rows.")
        return change

    def history(self) -> pd.DataFrame:
        """As `Forecaster.history`. An update has one number for all its sites."""
        return Journal.read(self._read().journal).table()

    def undo(self, number: int | None = None, *, workers: int | None = None, **compute: Any) -> int:
        """As `Forecaster.undo`, and stored at once. A site that is left without a reading leaves the fleet."""
        with self._working(compute | {"workers": workers}, writes=True) as pool:
            state = FleetState.of(self._folder, self._read())
            entry = state.journal.undo_of(number, state.journal.last + 1)
            reports = undoing.undo(state, pool, entry)
            self._read()
        self._judge(reports, "undone")
        return entry.number

    def retune(self, *, dry_run: bool = False, workers: int | None = None, **compute: Any) -> pd.DataFrame:
        """As `Forecaster.retune`, with a row for each `site`, and stored at once. A site that fails keeps its model."""
        from weakl.service.retuning import comparison_table

        return comparison_table(self._retune(dry_run, workers=workers, **compute)[1])

    def _retune(self, dry_run: bool, **compute: Any) -> tuple[int | None, dict[str, Comparison]]:
        from weakl.service.fleets.retuning import retune

        with self._working(compute, writes=not dry_run, slowness=RETUNE_SLOWNESS) as pool:
            found = retune(FleetState.of(self._folder, self._read()), pool, dry_run)
            self._read()
        return found

    def monitor(self, last: str | None = None, *, workers: int | None = None, **compute: Any) -> Monitoring:
        """As `Forecaster.monitor`, for all sites in service."""
        from weakl.service.monitor.sources import monitor_fleet

        with self._working(compute | {"workers": workers}) as pool:
            return monitor_fleet(FleetState.of(self._folder, self._read()), last, pool.each)

    def forecast(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        sites: Sites = (),
        contributions: bool = False,
        at: object = None,
        strict: bool = False,
        max_age: str | None = None,
        archive: bool = True,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """As `Forecaster.forecast`, for all sites or the chosen `sites`. The result has a column `site`."""
        wishes = ForecastOptions(contributions=contributions, strict=strict, max_age=max_age, archive=archive)
        issue = self.issue(data, join=join, sites=sites, at=at, wishes=wishes, workers=workers, **compute)
        self.judge(issue)
        self._archive(issue, at)
        return issue.forecasts

    def forecast_totals(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        at: object = None,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """The sums of the same forecasts, for the whole fleet and by each label, with their own quantiles."""
        issue = self.issue(
            data, join=join, sites=(), at=at, wishes=ForecastOptions(totals=True), workers=workers, **compute
        )
        self.judge(issue)
        return issue.totals

    def forecast_days(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        sites: Sites = (),
        at: object = None,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """As `Forecaster.forecast_days`, for all sites or the chosen `sites`."""
        issue = self.issue(
            data, join=join, sites=sites, at=at, wishes=ForecastOptions(days=True), workers=workers, **compute
        )
        self.judge(issue)
        return issue.days

    def forecast_total_days(
        self,
        data: NewData | None = None,
        *,
        join: Joined = (),
        at: object = None,
        workers: int | None = None,
        **compute: Any,
    ) -> pd.DataFrame:
        """For each day of each total: its peak, the peak's time and its energy, each with its quantiles."""
        issue = self.issue(
            data, join=join, sites=(), at=at, wishes=ForecastOptions(days=True, totals=True), workers=workers, **compute
        )
        self.judge(issue)
        return issue.total_days

    def issue(
        self,
        data: NewData | None,
        *,
        join: Joined,
        sites: Sites,
        at: object,
        wishes: ForecastOptions,
        workers: int | None = None,
        **compute: Any,
    ) -> Issue:
        """All that a morning writes, in one pass. The command stores it first, and then calls `judge`."""
        with self._working(compute | {"workers": workers}) as pool:
            issue = None
            while issue is None:
                index = self._read()
                issue = self._issue_unless_overtaken(index, pool, data, join, _names(sites), at, wishes)
        if wishes.strict and (failed := _failed(issue.reports)):
            raise InputError(_problems(failed))
        if issue.forecasts.empty:
            self.judge(issue)
        elif index.usual:
            check_age(issue.forecasts, index.usual.step, at is not None, wishes.max_age)
        return issue

    def _issue_unless_overtaken(
        self,
        index: Index,
        pool: BlockPool,
        data: NewData | None,
        join: Joined,
        sites: list[str],
        at: object,
        wishes: ForecastOptions,
    ) -> Issue | None:
        """None if a change has landed meanwhile, and may have reached some sites but not others."""
        is_archived = wishes.archive and index.service.archive is not None
        wishes = dataclasses.replace(wishes, archive=is_archived, is_partial=bool(sites))
        morning = Morning.of(self._folder, index, data, join, sites, None, pool.each)
        if new := morning.new_sites:
            warn(f"The fleet has no site {listing(new, 20)}. `weakl update` starts a site from its readings.")
        if not (tasks := morning.tasks(whole_blocks=False)):
            raise InputError("every site of the fleet is retired. Change that in the table of sites, and update.")
        try:
            issue = issue_of(index, pool, tasks, wishes, at)
        except MissingFileError:
            if self._read() == index:
                raise
            return None
        has_own_folders = not all(block.manifest for block in morning.state.serving.values())
        return None if (issue.lost_a_file or has_own_folders) and self._read() != index else issue

    @contextlib.contextmanager
    def _working(self, given: Mapping[str, Any], writes: bool = False, slowness: float = 1.0) -> Iterator[BlockPool]:
        """The workers of one command. One that `writes` has the folder to itself."""
        compute = morning_compute(given)
        if "storage_wait" in given:
            self._folder = dataclasses.replace(self._folder, patience=compute.storage_wait)
        with contextlib.ExitStack() as stack:
            stack.enter_context(waiting(self._folder.patience or compute.storage_wait))
            each = Workers(compute)
            if writes:
                stack.enter_context(sole_writer(self._folder))
                stack.callback(setattr, self, "_folder", self._folder)
                self._folder = stack.enter_context(taken_over(self._folder))
            yield stack.enter_context(block_pool(stack.enter_context(each), slowness))

    def judge(self, issue: Issue) -> None:
        """Warn of the sites that have no forecast, and raise `RunError` if they are too many."""
        self._judge(issue.reports, "forecast")

    def _archive(self, issue: Issue, at: object) -> None:
        """Keep an issue that has been sent."""
        index, newest = self._index, [own.newest for own in issue.reports.values() if own.newest is not None]
        if issue.options.archive and index.service.archive and index.usual:
            tables = {FORECASTS: issue.forecasts, DAYS: issue.days}
            tables |= {} if issue.options.is_partial else {TOTALS: issue.totals}
            known_until = freshest(np.array(newest)) + length(index.usual.step)
            Archive(self._folder).keep(tables, known_until, at is not None, index.service.archive)

    def _keep_while_alive(self, scratch: tempfile.TemporaryDirectory[str]) -> None:
        """Its temporary folder goes when it does, or when Python ends."""
        self._scratch = scratch
        weakref.finalize(self, scratch.cleanup)

    def _forget_table_place(self) -> None:
        """For a table of sites that had no file of its own: no update looks for it."""
        with sole_writer(self._folder):
            dataclasses.replace(self._read(), table_place=None).write(self._folder)

    def _read(self) -> Index:
        self._index = Index.read(self._folder)
        return self._index

    def _block_of(self, site: str) -> Block:
        index = self._read()
        name = index.renamed.get(site_name(site), site_name(site))
        refuse_unknown_sites([name], index.sites)
        return index.serving(self._folder)[name].only([name])

    def _judge(self, reports: Mapping[str, SiteReport], done: str) -> None:
        by_text: dict[str, list[str]] = {}
        for site, own in reports.items():
            for text in dict.fromkeys(own.warnings):
                by_text.setdefault(text, []).append(site)
        for text, sites in list(by_text.items())[:MOST_WARNINGS]:
            warn(f"{listing(sites, 4)}: {text}")
        if rest := {site for sites in list(by_text.values())[MOST_WARNINGS:] for site in sites}:
            warn(f"There are more warnings for {listing(sorted(rest))}. Repeat this for those sites, or add --json.")
        failed = _failed(reports)
        if not failed:
            return
        if len(failed) == len(reports) and all(own.is_refusal for own in failed.values()):
            raise InputError(_problems(failed))
        sentence = f"{len(failed):,} of {len(reports):,} sites could not be {done}. {_problems(failed)}"
        if len(failed) == len(reports) or len(failed) > self._index.fleet.max_failed * len(reports):
            raise RunError(sentence)
        warn(sentence)


def _names(sites: Sites) -> list[str]:
    return sorted({site_name(site) for site in as_names(sites)})


def _failed(reports: Mapping[str, SiteReport]) -> dict[str, SiteReport]:
    return {site: own for site, own in reports.items() if own.problem}


def _problems(failed: Mapping[str, SiteReport]) -> str:
    by_text: dict[str, list[str]] = {}
    for site, own in failed.items():
        by_text.setdefault(str(own.problem), []).append(site)
    sentences = [f"{listing(sites, 4)}: {text}" for text, sites in by_text.items()]
    rest = [site for sites in list(by_text.values())[MOST_WARNINGS:] for site in sites]
    return " ".join([*sentences[:MOST_WARNINGS], *([f"Also: {listing(rest, 20)}."] if rest else [])])
