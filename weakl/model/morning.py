"""One morning's data, as tasks for the blocks that it concerns."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from weakl.compute.runtime.tasks import Each
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.fleet.cohorts import MOST_BLOCK_SITES
from weakl.data.frames import as_frame, as_sources, is_frame
from weakl.errors import InputError, listing, suggest
from weakl.fitting.site_job import SiteJob
from weakl.model.door import WEEK, DoorRules
from weakl.model.held import LEAP, Waiting
from weakl.model.journal import UPDATE
from weakl.model.model import Model
from weakl.model.new_names import near_names, refuse_row_numbers
from weakl.model.new_rows import Joined, NewData, as_files
from weakl.model.tasks import BlockTask
from weakl.reading.fleet.names import SiteNames
from weakl.reading.fleet.settings import SITE
from weakl.reading.fleet.shares import SiteInput
from weakl.storage.location import Location, as_paths
from weakl.storage.uri import redact

if TYPE_CHECKING:
    from weakl.reading.fleet.splitting import Split


@dataclass(frozen=True)
class Morning:
    """The `data` and the sources to `join` for a `model`. `chosen` are the only sites that are asked for, if any are.

    A fleet's data is `split` by site. One series reads its own.
    """

    model: Model
    data: NewData | None
    join: Joined
    chosen: Sequence[str] = ()
    split: Split | None = None

    @staticmethod
    def of(
        model: Model, data: NewData | None, join: Joined, chosen: Sequence[str], aside: Location | None, each: Each
    ) -> Morning:
        """Large data is split into the folder `aside`, or without one in memory."""
        index = model.index
        if index.is_series:
            return Morning(model, data, join)
        from weakl.reading.fleet.splitting import Splitter
        from weakl.reading.fleet.spool import Spool, buckets_for

        source, count = SiteJob(index.content).job.data, len(as_sources(join))
        if count and count != len(source.joined):
            raise InputError(
                f"the model has {len(source.joined)} joined source(s), but {count} were given. Give each, in order."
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
        for number, own in enumerate([files, *([path] for path in paths)] if not chosen else ()):
            if own and not split.rows[number] and number not in split.common:
                raise InputError(f"{redact(own[0])} has a header but no rows. Export the data again.")
        names.warn_of_matches()
        refuse_unknown_sites(chosen, sorted({*index.sites, *split.names}))
        return Morning(model, data, join, chosen, split)

    @property
    def new_sites(self) -> list[str]:
        return [site for site in (self.split.names if self.split else ()) if site not in self.model.index.serving]

    def update_tasks(self, trust: bool) -> list[BlockTask]:
        """For the blocks that the data has rows of. Each is opened whole, since it is stored whole."""
        tasks = [task for task in self._tasks(whole_blocks=True) if task.is_series or task.share.has_cells]
        if not tasks and self.chosen:
            raise InputError("the data has no rows of these sites. Check their names.")
        if not tasks:
            raise InputError("the data has no rows. Export it again.")
        return _at_the_door(tasks, _waiting(self.model), {} if trust or self.chosen else self._near_names())

    def _near_names(self) -> dict[str, str]:
        index = self.model.index
        if not (self.split and (new := [site for site in self.new_sites if site not in index.table])):
            return {}
        is_daily = index.usual is not None and length(index.usual.step) >= clock.TICKS_PER_DAY
        if not index.fleet.files and not index.fleet.columns:
            refuse_row_numbers(self.split.sizes, new, "` and `".join(index.fleet.site_columns), is_daily)
        current = {site for site, tick in index.newest.items() if tick >= index.reached - WEEK} - index.retired
        return near_names(self.split.sizes, new, current)

    def forecast_tasks(self) -> list[BlockTask]:
        """For the chosen sites, or else those in service."""
        if not (tasks := self._tasks(whole_blocks=False)):
            raise InputError("every site of the fleet is retired. Change that in the table of sites, and update.")
        return tasks

    def _tasks(self, whole_blocks: bool) -> list[BlockTask]:
        model, new, retired = self.model, self.new_sites, self.model.index.retired
        if self.split is None:
            is_given = self.data is not None or bool(as_sources(self.join))
            sources = (() if self.data is None else self.data, self.join) if is_given else None
            return [dataclasses.replace(task, sources=sources) for task in model.tasks()]
        tasks = []
        for block in model.index.blocks:
            in_service = block if whole_blocks or not retired else block.only(set(block.sites) - retired)
            part = block.only(self.chosen) if self.chosen else in_service
            if part.sites:
                tasks.append(model.task(block if whole_blocks else part, self.split.share(part.sites)))
        for first in range(0, len(new), MOST_BLOCK_SITES):
            tasks.append(model.task(None, self.split.share(new[first : first + MOST_BLOCK_SITES])))
        return tasks


def tasks_of_held_rows(model: Model, number: int | None, chosen: Sequence[str]) -> tuple[int, list[BlockTask]]:
    """Those that let in what an update has held, by default the last one, with that update's number."""
    waiting = [own.of_sites(chosen) if chosen else own for own in _waiting(model)]
    numbers = sorted({own.held.number for own in waiting if own.names})
    if not numbers:
        raise InputError("no rows are held, so there is nothing to let in. Give the rows to trust with --data.")
    journal = model.journal
    last = max(own.number for own in journal.entries if own.kind == UPDATE and own.number not in journal.undone)
    if (number := last if number is None else number) not in numbers:
        raise InputError(
            f"update {number} holds no rows. To trust readings that screening has set aside, give them with --data. "
            f"For the held rows of {listing(numbers)}, add --held NUMBER."
        )
    waiting = [dataclasses.replace(own, trusted=True) for own in waiting if own.held.number == number]
    sites = {site for own in waiting for site in own.names}
    tasks = model.tasks(block for block in model.index.blocks if not sites.isdisjoint(block.sites))
    tasks += [model.task(None, SiteInput(sites=(site,))) for site in sorted(sites - model.index.serving.keys())]
    return number, _at_the_door(tasks, waiting, {})


def _waiting(model: Model) -> list[Waiting]:
    """A few sites that leap ahead of their fleet are not borne out by going on, until the others are there too."""
    index, undone = model.index, model.journal.undone if model.index.held else ()
    found = [
        Waiting(own, {index.renamed.get(site, site): site for site in sites})
        for own in index.held
        if (sites := own.waiting(undone))
    ]
    leaping = {site for own in found if own.held.reason == LEAP for site in own.names}
    current = [site for site, tick in index.newest.items() if tick >= index.reached - WEEK] if leaping else []
    are_most = 2 * len(leaping) > len(current)
    return [
        dataclasses.replace(
            own, may_be_borne_out=are_most or own.held.reason != LEAP or own.held.end <= index.reached + WEEK
        )
        for own in found
    ]


def _at_the_door(tasks: Sequence[BlockTask], waiting: Sequence[Waiting], near: Mapping[str, str]) -> list[BlockTask]:
    def rules(task: BlockTask) -> DoorRules:
        offered = [found for own in waiting if (found := own.of_sites(task.sites)).names]
        return dataclasses.replace(task.door, waiting=offered, near_names={} if task.block else near)

    return [dataclasses.replace(task, door=rules(task)) for task in tasks]


def with_sent(tasks: Sequence[BlockTask], weather: pd.DataFrame | None) -> list[BlockTask]:
    """Each with its part of the weather that forecasts were sent with."""
    if weather is None:
        return list(tasks)
    numbers = {site: number for number, task in enumerate(tasks) if task.block for site in task.sites}
    parts = dict(list(weather.groupby(weather[SITE].map(numbers))))
    return [dataclasses.replace(task, sent=parts.get(number)) for number, task in enumerate(tasks)]


def refuse_unknown_sites(chosen: Sequence[str], names: Sequence[str]) -> None:
    if unknown := sorted(set(chosen).difference(names)):
        raise InputError(f"the fleet has no site `{unknown[0]}`. {suggest(unknown[0], names)}")
