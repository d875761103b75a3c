"""One morning of a fleet: its data taken apart by block, and an update from there to its commit."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.chain.history import is_checkpoint_due, settled_until
from weakl.data import clock
from weakl.data.frames import as_frame, is_frame
from weakl.data.quality.stamps import freshest, late_sites
from weakl.errors import InputError, RunError, listing, suggest, warn
from weakl.fitting.site_job import SiteJob
from weakl.fleet.cohorts import MOST_BLOCK_SITES
from weakl.fleet.names import SiteNames
from weakl.fleet.shares import Share
from weakl.fleet.splitting import Split, Splitter
from weakl.fleet.spool import Spool
from weakl.fleet.sums import Sums
from weakl.service.fleets import leftovers
from weakl.service.fleets.block_pool import BlockPool
from weakl.service.fleets.index import FALLBACK, Block, Index, distinct
from weakl.service.fleets.tasks import BlockTask, SiteReport
from weakl.service.fleets.totals import StoredTotals, TotalsClock
from weakl.service.fleets.undoing import Undone, undo_block
from weakl.service.fleets.updating import Updated, UpdateRequest, settle_block, update_block
from weakl.service.journal import Entry, Journal
from weakl.service.new_rows import NewData, Paths
from weakl.storage.location import Location, as_paths
from weakl.storage.model_file import UnreadableFileError

NEW = ""
"""The bucket of the sites that have no model."""


def refuse_unknown_sites(chosen: Sequence[str], names: Sequence[str]) -> None:
    if unknown := sorted(set(chosen).difference(names)):
        raise InputError(f"the fleet has no site `{unknown[0]}`. {suggest(unknown[0], names)}")


@dataclass(frozen=True)
class Change:
    """An update's `number`, unless it was not stored; the report on each site of its data; and the `late` sites."""

    number: int | None
    reports: dict[str, SiteReport]
    late: list[str]


@dataclass(frozen=True)
class Morning:
    """`serving` gives each site's block. `chosen` are the only sites that are asked for, if any are."""

    folder: Location
    index: Index
    serving: Mapping[str, Block]
    split: Split
    chosen: Sequence[str]

    @staticmethod
    @contextlib.contextmanager
    def of(
        folder: Location, index: Index, data: NewData | None, join: Paths, chosen: Sequence[str]
    ) -> Iterator[Morning]:
        source, paths = SiteJob(index.content).job.data, as_paths(join)
        if paths and len(paths) != len(source.joined):
            raise InputError(
                f"the model joins {len(source.joined)} source(s), but {len(paths)} were given. Give each, in order."
            )
        given = as_frame(data) if is_frame(data) else None
        joined = tuple(
            other.model_copy(update={"path": path}) for other, path in zip(source.joined, paths, strict=False)
        )
        files = as_paths(data) if given is None and data is not None else ()
        buckets = {site: block.name for block in index.blocks for site in block.sites}
        buckets = {site: site for site in index.sites} | buckets
        names = SiteNames([*index.sites, *index.table], index.fleet.files)
        chosen = sorted(set(map(names.site_of, chosen)))
        with tempfile.TemporaryDirectory() as spooled:
            splitter = Splitter(
                fleet=index.fleet,
                target=str(source.target),
                spool=Spool(Location.of(spooled)),
                bucket_of=lambda site: buckets.get(site, NEW),
                only=set(chosen) or None,
                site_of=names.site_of,
            )
            split = splitter.split(source.model_copy(update={"path": files, "join": joined}), given)
            names.warn_of_matches()
            refuse_unknown_sites(chosen, sorted({*index.sites, *split.names}))
            yield Morning(folder, index, index.serving(folder, set(split.names) - set(index.sites)), split, chosen)

    @property
    def new_sites(self) -> list[str]:
        return [site for site in self.split.names if site not in self.serving]

    def tasks(self, whole_blocks: bool) -> list[BlockTask]:
        """Without `whole_blocks`, only the chosen sites of each are opened."""
        tasks, new = [], self.new_sites
        for block in distinct(self.serving):
            part = block.only(self.chosen) if self.chosen else block
            if part.sites:
                tasks.append(self._task(block if whole_blocks else part, self.split.share(part.sites)))
        for first in range(0, len(new), MOST_BLOCK_SITES):
            tasks.append(self._task(None, self.split.share(new[first : first + MOST_BLOCK_SITES])))
        return tasks

    def _task(self, block: Block | None, share: Share) -> BlockTask:
        index, sites = self.index, block.sites if block else share.sites
        return BlockTask(
            block=block,
            share=share,
            table={site: index.table[site] for site in sites if site in index.table},
            totals={site: index.totals_of(site) for site in sites},
            content=index.content,
            fleet=index.fleet,
            usual=index.usual,
            grid=index.grid,
            models=self.folder,
            since=index.totals.since,
            in_utc=index.in_utc,
            ceiling=index.ceiling,
        )

    def update(self, pool: BlockPool, tasks: Sequence[BlockTask], request: UpdateRequest) -> Change:
        """Take the data in, and commit it if it changes anything."""
        with contextlib.nullcontext() if request.is_dry_run else leftovers.marked(self.folder, self.index):
            results = pool.results(functools.partial(update_block, request=request), tasks, Updated)
            reports = _reports(results)
            if request.is_dry_run or not any(own.changed for own in reports.values()):
                if self.folder.is_local:  # Elsewhere the next commit clears them, for the reason that `marked` gives.
                    leftovers.remove_unused(self.folder, self.index, _block_names(results))
                return Change(None, reports, self._late(reports))
            after = self._after(results)
            self._commit(*after._settled(pool, results, reports, request.entry))
            return Change(request.entry.number, reports, after._late(reports))

    def undo(self, pool: BlockPool, entry: Entry) -> None:
        """Rebuild the blocks that have rows of the update. Unless all can be, nothing is committed."""
        undone = Journal.read(self.index.journal).with_entry(entry).undone_updates

        def undone_in(blocks: Sequence[Block], is_dormant: bool) -> list[Undone]:
            work = functools.partial(undo_block, undone=undone, is_dormant=is_dormant)
            found = pool.results(work, [self._task(block, Share(block.sites, ())) for block in blocks], Undone)
            if failed := {site: own.problem for site, own in _reports(found).items() if own.problem}:
                raise RunError(f"nothing was undone: {listing(failed)} failed. {next(iter(failed.values()))}")
            return found

        with leftovers.marked(self.folder, self.index):
            woken = undone_in(self.index.dormant, is_dormant=True)
            if twice := [site for site in _reports(woken) if site in self.serving]:
                raise InputError(f"a later update or run has started {listing(twice)} again. Give `update` the file.")
            results = [*woken, *undone_in(distinct(self.serving), is_dormant=False)]
            asleep = [block for result in results for block in result.dormant]
            dormant = [block for block, own in zip(self.index.dormant, woken, strict=True) if not own.blocks]
            after = self._after(results, {site for block in asleep for site in block.sites})
            after = dataclasses.replace(after, index=dataclasses.replace(after.index, dormant=[*dormant, *asleep]))
            self._commit(*after._settled(pool, results, _reports(results), entry))

    def _newest(self, reports: Mapping[str, SiteReport]) -> dict[str, int]:
        """By site, the tick of its newest actual. That of a site which is stored apart is known only from a report."""
        newest = {
            site: tick
            for block in distinct(self.serving)
            for site, tick in zip(block.sites, block.newest, strict=False)
        }
        return newest | {site: own.newest for site, own in reports.items() if own.newest is not None}

    def _late(self, reports: Mapping[str, SiteReport]) -> list[str]:
        newest = self._newest(reports)
        return late_sites({site: newest.get(site, clock.BEGINNING) for site in self.chosen or self.serving})

    def _settled(
        self, pool: BlockPool, results: Sequence[Updated], reports: Mapping[str, SiteReport], entry: Entry
    ) -> tuple[Index, set[str]]:
        """What to commit: the entry in the journal, the totals mended, and the checkpoint moved on if that is due."""
        after, since, newest = self, self.index.totals.since, self._newest(reports)
        established = [
            tick for site, tick in newest.items() if site in self.serving and self.serving[site].rank > FALLBACK
        ]
        ticks = np.array(established or list(newest.values()) or [since])
        # The sites that were left out may be about to come.
        moment = int(np.quantile(ticks, 0.5, method="lower")) if self.chosen else freshest(ticks)
        summed = list(results)
        if entry.undoes is not None and moment < since:  # What was undone had settled rows that are yet to come.
            after = dataclasses.replace(self, index=dataclasses.replace(self.index, totals=StoredTotals()))
            since, summed = clock.BEGINNING, []
        settled = []
        if is_checkpoint_due(since, moment):
            since = settled_until(moment)
            every = [after._task(block, Share(block.sites, ())) for block in distinct(after.serving)]
            settled = pool.results(functools.partial(settle_block, since=since), every, Updated)
            if failed := [site for site, own in _reports(settled).items() if own.problem]:
                warn(
                    f"The models of {listing(failed)} could not be replayed, so the totals' intervals do without "
                    "their errors."
                )
            after, summed = after._after(settled), [*summed, *settled]
        index = after._with_totals(summed, pool.sums(summed), since)
        journal = Journal.read(index.journal).with_entry(entry.with_counts([own.changed for own in reports.values()]))
        return dataclasses.replace(index, journal=journal.file()), _block_names([*results, *settled])

    def _after(self, results: Sequence[Updated], gone: Collection[str] = ()) -> Morning:
        """With the blocks that these results have stored, and without the sites that are `gone`."""
        new = [block for result in results for block in result.blocks]
        moved = {site for block in new for site in block.sites}.union(gone)
        old = [
            block if moved.isdisjoint(block.sites) else block.only(set(block.sites) - moved)
            for block in distinct(self.serving)
        ]
        blocks = sorted((block for block in [*old, *new] if block.sites), key=lambda block: block.name)
        serving = {site: block for block in blocks for site in block.sites}
        started = sorted(set(serving).difference(self.index.sites))
        odd = [site for result in results for site in result.odd_steps]
        if odd:
            warn(f"The stamps of {listing(odd)} are not those of the other sites, so no total includes them.")
        index = dataclasses.replace(
            self.index,
            sites=sorted(serving),
            blocks=[block for block in blocks if block.manifest],
            started=[site for site in (*self.index.started, *started) if site in serving],
            odd_steps=[*self.index.odd_steps, *odd],
        )
        return dataclasses.replace(self, index=index, serving=serving)

    def _with_totals(self, results: Sequence[Updated], sums: Sums, since: int) -> Index:
        index = self.index
        if not sums.by_total or not index.usual:
            return index
        zones = {index.totals.zone, *(zone for result in results for zone in result.zones)}
        try:
            totals, _ = index.totals.settled(TotalsClock.of(index.content, index.usual.step, zones), sums, since)
        except UnreadableFileError as error:
            warn(f"{error.file} is missing or damaged, so the totals' past will be summed again from the sites.")
            totals = StoredTotals()
        return dataclasses.replace(index, totals=totals)

    def _commit(self, index: Index, stored: set[str]) -> None:
        """`stored` names the blocks that were written on the way to the index."""
        if not self.folder.is_local and Index.read(self.folder) != self.index:  # An object store has no lock.
            raise InputError(f"another command has written {self.folder} meanwhile. Run this one again.")
        index.write(self.folder)
        replaced = {block.name for block in self.index.stored_blocks} - {block.name for block in index.stored_blocks}
        leftovers.remove_unused(self.folder, index, replaced | stored)


def _block_names(results: Sequence[Updated]) -> set[str]:
    return {block.name for result in results for block in result.blocks}


def _reports(results: Sequence[Updated]) -> dict[str, SiteReport]:
    return dict(sorted({site: own for result in results for site, own in result.reports.items()}.items()))
