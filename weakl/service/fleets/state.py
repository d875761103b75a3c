"""A fleet as one command sees it: its index and who serves each site, from the first task to the commit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.chain.history import is_checkpoint_due, settled_until
from weakl.data import clock
from weakl.data.quality.stamps import freshest
from weakl.errors import InputError, RunError, listing, warn
from weakl.fleet.shares import Share
from weakl.service.fleets import leftovers
from weakl.service.fleets.block_pool import BlockPool
from weakl.service.fleets.index import FALLBACK, Block, Index, distinct
from weakl.service.fleets.staging import publish_all
from weakl.service.fleets.tasks import BlockTask, SiteReport, TaskResult
from weakl.service.fleets.totals import StoredTotals, TotalsClock
from weakl.service.fleets.updating import Updated, finalise_block, settle_block
from weakl.service.journal import UNDO, Entry, Journal
from weakl.storage.location import Location
from weakl.storage.model_file import UnreadableFileError


@dataclass(frozen=True)
class FleetState:
    """`serving` gives each site's block. Blocks with the names `written` were stored since the last commit."""

    folder: Location
    index: Index
    serving: Mapping[str, Block]
    written: frozenset[str] = frozenset()

    @staticmethod
    def of(folder: Location, index: Index, others: Collection[str] = ()) -> FleetState:
        """`others` are sites that the index does not have, but that may have a folder of their own."""
        return FleetState(folder, index, index.serving(folder, others))

    @functools.cached_property
    def journal(self) -> Journal:
        return Journal.read(self.index.journal)

    def with_index(self, **changes: object) -> FleetState:
        return dataclasses.replace(self, index=dataclasses.replace(self.index, **changes))  # type: ignore[arg-type]

    def task(self, block: Block | None, share: Share) -> BlockTask:
        index, sites = self.index, block.sites if block else share.sites
        return BlockTask(
            block=block,
            share=share,
            table={site: index.table[site] for site in sites if site in index.table},
            totals={site: index.totals_of(site) for site in sites},
            ratings=index.ratings.only(sites),
            content=index.content,
            fleet=index.fleet,
            usual=index.usual,
            grid=index.grid,
            models=self.folder,
            since=index.totals.since,
            in_utc=index.in_utc,
            ceiling=index.ceiling,
        )

    def tasks(self, blocks: Iterable[Block] | None = None) -> list[BlockTask]:
        """Without any data: for some blocks, or for all that serve."""
        return [
            self.task(block, Share(sites=block.sites))
            for block in (distinct(self.serving) if blocks is None else blocks)
        ]

    def newest(self, reports: Mapping[str, SiteReport]) -> dict[str, int]:
        """By site, the tick of its newest actual. That of a site which is stored apart is known only from a report."""
        blocks = distinct(self.serving)
        newest = {site: tick for block in blocks for site, tick in zip(block.sites, block.newest, strict=False)}
        return newest | {site: own.newest for site, own in reports.items() if own.newest is not None}

    def after(self, results: Sequence[Updated], gone: Collection[str] = ()) -> FleetState:
        """With the blocks that these results have stored, and without the sites that are `gone`."""
        index, new = self.index, [block for result in results for block in result.blocks]
        moved = {site for block in new for site in block.sites}.union(gone)
        old = [
            block if moved.isdisjoint(block.sites) else block.only(set(block.sites) - moved)
            for block in distinct(self.serving)
        ]
        blocks = sorted((block for block in [*old, *new] if block.sites), key=lambda block: block.name)
        serving = {site: block for block in blocks for site in block.sites}
        started = sorted(set(serving).difference(index.sites))
        newest = {site: tick for block in new for site, tick in zip(block.sites, block.newest, strict=True)}
        started_at = {**index.started_at, **{site: newest[site] for site in started if site in newest}}
        odd = [site for result in results for site in result.odd_steps]
        if odd:
            warn(f"The stamps of {listing(odd)} are not those of the other sites, so no total includes them.")
        index = dataclasses.replace(
            index,
            sites=sorted(serving),
            blocks=[block for block in blocks if block.manifest],
            started=[site for site in (*index.started, *started) if site in serving],
            started_at={site: tick for site, tick in started_at.items() if site in serving},
            odd_steps=[*index.odd_steps, *odd],
            staged={own.sites[0]: [own.staged, str(own.replaces)] for own in blocks if own.staged},
        )
        return FleetState(self.folder, index, serving, self.written | block_names(results))

    def with_entry(
        self, pool: BlockPool, results: Sequence[Updated], entry: Entry, is_partial: bool = False
    ) -> FleetState:
        """What to commit: the entry in the journal, the totals mended, and whatever else is due.

        `is_partial` says that only some sites were asked for. The others may be about to come.
        """
        state, since, newest = self, self.index.totals.since, self.newest(reports_of(results))
        fitted = [tick for site, tick in newest.items() if site in self.serving and self.serving[site].rank > FALLBACK]
        ticks = np.array(fitted or list(newest.values()) or [since])
        moment = int(np.quantile(ticks, 0.5, method="lower")) if is_partial else freshest(ticks)
        if entry.kind == UNDO and moment < since:  # What was undone had settled rows that are yet to come.
            state, since, results = self.with_index(totals=StoredTotals()), clock.BEGINNING, []
        if is_checkpoint_due(since, moment):
            since = settled_until(moment)
            settled = pool.results(functools.partial(settle_block, since=since), state.tasks(), Updated)
            if failed := list(problems_of(settled)):
                warn(
                    f"The models of {listing(failed)} could not be replayed, so the totals' intervals do without "
                    "their errors."
                )
            state, results = state.after(settled), [*results, *settled]
        return state.with_totals(pool, results, since)._with_journal(pool, self.journal.with_entry(entry))

    def with_totals(self, pool: BlockPool, results: Sequence[Updated], since: int) -> FleetState:
        """With what some results add to the totals' rows, which are then settled before a tick."""
        index, sums = self.index, pool.sums(results)
        if not sums.by_total or not index.usual:
            return self
        zones = {index.totals.zone, *(zone for result in results for zone in result.zones)}
        try:
            totals, _ = index.totals.settled(TotalsClock.of(index.content, index.usual.step, zones), sums, since)
        except UnreadableFileError as error:
            warn(f"{error.file} is missing or damaged, so the totals' past will be summed again from the sites.")
            totals = StoredTotals()
        return self.with_index(totals=totals)

    def _with_journal(self, pool: BlockPool, journal: Journal) -> FleetState:
        """Entries that are older than the job keeps its history for become final."""
        last = journal.due_to_be_final(self.index.service.history_limits.final_after)
        if last is None:
            return self.with_index(journal=journal.file())
        results = pool.results(functools.partial(finalise_block, last=last), self.tasks(), Updated)
        if failed := problems_of(results):
            warn(f"The old updates of {listing(failed)} could not be made final: {next(iter(failed.values()))}")
        journal = journal.final_until(last)
        can_wake = any(entry.kind == UNDO and not entry.is_final for entry in journal.entries)
        return self.after(results).with_index(journal=journal.file(), dormant=self.index.dormant if can_wake else ())

    def commit(self, after: FleetState, pool: BlockPool) -> None:
        """Replace this state's index with a later one's, and delete the files that no longer serve."""
        if not self.folder.is_local and Index.read(self.folder) != self.index:  # An object store has no lock.
            raise InputError(f"another command has written {self.folder} meanwhile. Run this one again.")
        after.index.write(self.folder)
        changed = {site for site, own in after.index.staged.items() if own != self.index.staged.get(site)}
        publish_all(distinct(after.serving), self.folder, pool.each, changed)
        before, now = ({block.name for block in state.index.stored_blocks} for state in (self, after))
        leftovers.remove_unused(self.folder, after.index, (before - now) | after.written)

    def discard(self, results: Sequence[Updated], pool: BlockPool, is_dry_run: bool) -> None:
        """Delete what some results have stored in vain. On an object store the next commit does, as `marked` says.

        An update that changes nothing may be the repetition of one that was killed after its commit.
        """
        if not is_dry_run:
            publish_all(distinct(self.serving), self.folder, pool.each, set())
        if self.folder.is_local:
            leftovers.remove_unused(self.folder, self.index, block_names(results))


def block_names(results: Sequence[Updated]) -> set[str]:
    return {block.name for result in results for block in result.blocks if block.manifest}


def reports_of(results: Sequence[TaskResult]) -> dict[str, SiteReport]:
    return dict(sorted({site: own for result in results for site, own in result.reports.items()}.items()))


def problems_of(results: Sequence[TaskResult]) -> dict[str, str]:
    return {site: own.problem for site, own in reports_of(results).items() if own.problem}


def refuse_failures(results: Sequence[TaskResult], consequence: str) -> None:
    """For a change that must hold for all sites or for none."""
    if failed := problems_of(results):
        is_refusal = all(own.is_refusal for own in reports_of(results).values() if own.problem)
        raise (InputError if is_refusal else RunError)(
            f"{consequence}: {listing(failed)}: {next(iter(failed.values()))}"
        )
