"""One morning of a fleet: its data taken apart by block, and an update from there to its commit."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.data import clock
from weakl.data.frames import as_frame, as_sources, is_frame
from weakl.data.quality.stamps import NEIGHBOUR_DAYS, freshest, late_sites
from weakl.errors import InputError, listing, suggest, warn
from weakl.fitting.site_job import SiteJob
from weakl.fleet.cohorts import MOST_BLOCK_SITES
from weakl.fleet.names import SiteNames
from weakl.fleet.splitting import Split, Splitter
from weakl.fleet.spool import Spool, buckets_for
from weakl.runtime.tasks import Each
from weakl.service.fleets import leftovers
from weakl.service.fleets.block_pool import BlockPool
from weakl.service.fleets.index import Index, distinct
from weakl.service.fleets.state import FleetState, reports_of
from weakl.service.fleets.tasks import BlockTask, SiteReport
from weakl.service.fleets.updating import Updated, UpdateRequest, update_block
from weakl.service.new_rows import Joined, NewData, as_files
from weakl.storage.location import Location, as_paths


def refuse_unknown_sites(chosen: Sequence[str], names: Sequence[str]) -> None:
    if unknown := sorted(set(chosen).difference(names)):
        raise InputError(f"the fleet has no site `{unknown[0]}`. {suggest(unknown[0], names)}")


def _warn_of_leaps(before: Mapping[str, int], after: Mapping[str, int]) -> None:
    """Of a few sites that take the fleet's issue far beyond the others. Both have each site's newest tick."""
    if len(before) < 3:
        return
    week = NEIGHBOUR_DAYS * clock.TICKS_PER_DAY
    was, now = (freshest(np.array(list(own.values()))) for own in (before, after))
    usual = np.median([after[site] for site, tick in before.items() if tick > was - week])
    if now > usual + week:
        ahead = listing(site for site, tick in after.items() if tick > usual + week)
        warn(
            f"The actuals of {ahead} lie {int(now - usual) // clock.TICKS_PER_DAY} days beyond those of most sites, "
            "and the fleet now issues from there. If their dates are wrong, `weakl undo` takes this update out."
        )


@dataclass(frozen=True)
class Change:
    """An update's `number`, unless it was not stored; the report on each site of its data; and the `late` sites."""

    number: int | None
    reports: dict[str, SiteReport]
    late: list[str]


@dataclass(frozen=True)
class Morning:
    """The fleet's `state`, and the `split` of the data. `chosen` are the only sites that are asked for, if any are."""

    state: FleetState
    split: Split
    chosen: Sequence[str]

    @staticmethod
    def of(
        folder: Location,
        index: Index,
        data: NewData | None,
        join: Joined,
        chosen: Sequence[str],
        aside: Location | None,
        each: Each,
    ) -> Morning:
        """Large data is split into the folder `aside`, or without one in memory."""
        source, count = SiteJob(index.content).job.data, len(as_sources(join))
        if count and count != len(source.joined):
            raise InputError(
                f"the model joins {len(source.joined)} source(s), but {count} were given. Give each, in order."
            )
        given = as_frame(data) if is_frame(data) else None
        files = as_paths(as_sources(data)) if given is None else ()
        names = SiteNames([*index.sites, *index.table], bool(index.fleet.files), index.renamed)
        chosen = sorted(set(map(names.site_of, chosen)))
        with as_files(join) as paths:
            joined = tuple(
                other.model_copy(update={"path": path}) for other, path in zip(source.joined, paths, strict=False)
            )
            splitter = Splitter(
                fleet=index.fleet,
                target=str(source.target),
                spool=Spool(aside, buckets_for(len(index.sites))),
                each=each,
                only=set(chosen) or None,
                site_of=names.site_of,
                is_known=SiteNames([*index.sites, *index.renamed.values()], False, index.renamed).is_known,
            )
            split = splitter.split(source.model_copy(update={"path": files, "join": joined}), given)
        names.warn_of_matches()
        refuse_unknown_sites(chosen, sorted({*index.sites, *split.names}))
        return Morning(FleetState.of(folder, index, set(split.names) - set(index.sites)), split, chosen)

    @property
    def new_sites(self) -> list[str]:
        return [site for site in self.split.names if site not in self.state.serving]

    def tasks(self, whole_blocks: bool) -> list[BlockTask]:
        """Without `whole_blocks`, only the chosen sites of each are opened, or else those in service."""
        tasks, new, retired = [], self.new_sites, self.state.index.retired
        for block in distinct(self.state.serving):
            in_service = block if whole_blocks or not retired else block.only(set(block.sites) - retired)
            part = block.only(self.chosen) if self.chosen else in_service
            if part.sites:
                tasks.append(self.state.task(block if whole_blocks else part, self.split.share(part.sites)))
        for first in range(0, len(new), MOST_BLOCK_SITES):
            tasks.append(self.state.task(None, self.split.share(new[first : first + MOST_BLOCK_SITES])))
        return tasks

    def update(self, pool: BlockPool, tasks: Sequence[BlockTask], request: UpdateRequest) -> Change:
        """Take the data in, and commit it if it changes anything."""
        state = self.state
        with contextlib.nullcontext() if request.is_dry_run else leftovers.marked(state.folder, state.index):
            results = pool.results(functools.partial(update_block, request=request), tasks, Updated)
            reports = reports_of(results)
            if request.is_dry_run or not any(own.changed for own in reports.values()):
                state.discard(results, pool, request.is_dry_run)
                return Change(None, reports, self._late(state, reports))
            after, entry = state.after(results), request.entry.with_counts([own.changed for own in reports.values()])
            _warn_of_leaps(state.newest({}), after.newest(reports))
            state.commit(after.with_entry(pool, results, entry, is_partial=bool(self.chosen)), pool)
            return Change(entry.number, reports, self._late(after, reports))

    def _late(self, state: FleetState, reports: Mapping[str, SiteReport]) -> list[str]:
        newest, sites = state.newest(reports), self.chosen or state.serving.keys() - state.index.retired
        return late_sites({site: newest.get(site, clock.BEGINNING) for site in sites})
