"""A model as one command sees it: its index and its journal, from the first task to the commit."""

from __future__ import annotations

import dataclasses
import functools
import json
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakl.errors import listing, warn
from weakl.model.block_model import BlockModel
from weakl.model.door import DoorRules
from weakl.model.index import Block, Index
from weakl.model.journal import Journal
from weakl.model.rebuilding import Remains, rebuilt
from weakl.model.tasks import BlockTask, TaskResult
from weakl.reading.fleet.shares import SiteInput
from weakl.storage.commits import Commit, OvertakenError
from weakl.storage.location import Location
from weakl.storage.stored_files import StoredFile, UnreadableFileError


@dataclass(frozen=True)
class Model:
    """An `index`, as of the `commit` that it was read from, or with changes for the next. Without one it is in memory.

    Its tasks write their files under the `tag`. `reopen` reads its folder again. `leftovers` are paths in that folder
    that the next commit makes needless. A `refusal` says why there can be none.
    """

    index: Index
    commit: Commit | None = None
    tag: str = ""
    reopen: Callable[[], Model] | None = None
    leftovers: Sequence[str] = ()
    refusal: str = ""

    @staticmethod
    def of_commit(commit: Commit) -> Model:
        index = Index.from_described(commit.content, functools.partial(StoredFile.at, commit.folder))
        return Model(index, commit, commit.new_tag())

    @property
    def folder(self) -> Location | None:
        return self.commit.folder if self.commit else None

    @functools.cached_property
    def journal(self) -> Journal:
        file = self.index.journal
        try:
            entries = json.loads(file.read()) if file else []
        except UnreadableFileError as error:
            assert self.commit
            self.refuse_if_overtaken()
            warn(f"{error.problem}, so it is rebuilt from the ledger.")
            entries = self.commit.entries()
        return Journal.of(entries, self.index.final_until)

    def history(self) -> Journal:
        """The journal for a user to read, with a warning of any updates in it that do not serve."""
        journal = self.journal
        if lost := sorted(self.index.lost - journal.undone):
            warn(
                f"A lost file had rows of these updates: {listing(lost)}. Restore it from a copy, or give those rows "
                "again and undo the lost updates."
            )
        if self.index.absent:
            sites = listing(site for block in self.index.absent for site in block.sites if site)
            warn(
                f"A run has set aside the earlier updates{f' of {sites}' if sites else ''}. They come back with a run "
                "on data that continues them."
            )
        return journal

    def held(self) -> list[dict[str, Any]]:
        """The held rows that still wait, oldest first."""
        return [own.listed(self.journal.undone) for own in self.index.held if own.waiting(self.journal.undone)]

    def history_table(self) -> pd.DataFrame:
        """The journal as Python gives it, with the rows of each update that are still `held`."""
        table, held = self.history().table(), self.held()
        counts = [sum(own["rows"] for own in held if own["number"] == number) for number in table["number"]]
        return table.assign(held=np.array(counts, int))

    def refuse_if_overtaken(self) -> None:
        """A file that is missing may only have been replaced by a later commit's."""
        if self.commit and self.commit.is_overtaken():
            raise OvertakenError.of(self.commit.folder)

    def with_index(self, **changes: Any) -> Model:
        return dataclasses.replace(self, index=dataclasses.replace(self.index, **changes))

    def with_journal(self, journal: Journal) -> Model:
        return self.with_index(journal=journal.file(), final_until=journal.final_until)

    def task(self, block: Block | None, share: SiteInput | None = None) -> BlockTask:
        """For a block and its `share` of a fleet's new rows, if any. Without a block, it is for new sites."""
        index = self.index
        share = share or SiteInput(sites=block.sites if block else ())
        sites = block.sites if block else share.sites
        levels = [] if block else [level for site, level in index.levels.items() if index.totals_of(site)]
        return BlockTask(
            block=block,
            share=share,
            folder=self.folder,
            tag=self.tag,
            reopen=self.reopen,
            is_series=index.is_series,
            table={site: index.table[site] for site in sites if site in index.table},
            totals={site: index.totals_of(site) for site in sites},
            ratings=index.ratings.only(sites),
            content=index.content,
            fleet=index.fleet,
            usual=index.usual,
            grid=index.grid,
            since=index.totals.since,
            ceiling=index.ceiling,
            in_utc=index.in_utc,
            door=DoorRules(reached=index.reached, levels=levels, sums=index.fleet.sums),
        )

    def tasks(self, blocks: Iterable[Block] | None = None) -> list[BlockTask]:
        """Without any data: for some blocks, or for all that serve."""
        return [self.task(block) for block in (self.index.blocks if blocks is None else blocks)]

    def remains(self, block: Block) -> Remains:
        assert self.commit
        return Remains(
            folder=block.folder(self.commit.folder),
            manifest=None if block.source else block.manifest,
            sites=block.sites,
            parts=block.parts,
            is_complete=block.manifest is not None and not block.lost,
            commit=dataclasses.replace(self.commit, content={}),
            undone=self.journal.undone,
            since=self.index.totals.since,
        )

    def rebuilding(self, block: Block, problem: str) -> Block:
        """The same block, to be rebuilt from its ledger when it is opened."""
        if block.source:
            source = functools.partial(_rebuilt_source, block.source, problem, self.index.totals.since)
            return dataclasses.replace(block, source=source)
        return dataclasses.replace(block, source=functools.partial(self.remains(block).rebuilt, problem))

    def checked(self, block: Block) -> Block:
        """The same block, which opens whole whatever has become of its caches. All its files are read for that."""
        problem = self.folder and block.problem(self.folder)
        return self.rebuilding(block, problem) if problem else block

    def after(self, results: Sequence[TaskResult], gone: Collection[str] = ()) -> Model:
        """With the blocks that these results have made, and without the sites that are `gone`."""
        index, new = self.index, [block for result in results for block in result.blocks]
        moved = {site for block in new for site in block.sites}.union(gone)
        old = [own if moved.isdisjoint(own.sites) else own.only(set(own.sites) - moved) for own in index.blocks]
        if odd := [site for result in results for site in result.odd_steps]:
            warn(f"The stamps of {listing(odd)} are not those of the other sites, so no total includes them.")
        after = self.with_index(blocks=in_order([*old, *new]), odd_steps=[*index.odd_steps, *odd])
        newest = after.index.newest
        started = {**{site: tick for site, tick in newest.items() if site not in index.serving}, **index.started_at}
        return after.with_index(started_at={site: tick for site, tick in started.items() if site in newest})


def in_order(blocks: Iterable[Block]) -> list[Block]:
    """Those that have any site. Totals are summed in this order, so it follows from the sites alone."""
    return sorted((block for block in blocks if block.sites), key=lambda block: block.sites)


def _rebuilt_source(source: Callable[[], BlockModel], problem: str, since: int) -> BlockModel:
    model = source()
    return rebuilt(model.ledger, model.tunings, model.tuned_by, problem).settled_within(since)
