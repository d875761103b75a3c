"""What a command asks of one block of sites, what comes back, and how the block's new rows are read."""

from __future__ import annotations

import contextlib
import dataclasses
import errno
import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from weakl.chain.days import Ratings
from weakl.chain.replay import Replay
from weakl.chain.sums import Sums, Total
from weakl.compute.runtime.tasks import in_halves
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.fleet.cohorts import NamedRows, agree, together
from weakl.data.fleet.grid import StampGrid
from weakl.errors import InputError, RunError, StoreError, describe_fault, held_warnings, raise_unless_own
from weakl.fitting.site_job import Content, SiteJob
from weakl.model.block_model import BlockModel
from weakl.model.door import Door, DoorRules
from weakl.model.held import Held
from weakl.model.index import Block
from weakl.model.journal import Entry
from weakl.model.merging import Merge, no_rows, rows_for
from weakl.model.new_rows import Joined, NewData
from weakl.model.reports import SiteReport, of_sites
from weakl.model.sent_weather import with_sent_weather
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.shares import SiteCells, SiteInput
from weakl.reading.fleet.site_table import SiteSettings
from weakl.reading.fleet.sites import FleetFormat, Unread, read_sites
from weakl.storage.fleet_folder import morning_block_name
from weakl.storage.location import Location
from weakl.storage.stored_files import UnreadableFileError

if TYPE_CHECKING:
    from weakl.model.model import Model


@dataclass(frozen=True, kw_only=True)
class BlockTask:
    """Some sites of one `block`, or new ones without any, with the parts of the index that concern them.

    Their new rows are a `share` of a fleet's, or the data and joined `sources` of one series. The model is settled
    before the tick `since`. New blocks go into its `folder` under the `tag`, or without one stay in memory.
    An update also takes in the weather that their forecasts were `sent` with.
    """

    block: Block | None
    share: SiteInput
    sources: tuple[NewData, Joined] | None = None
    folder: Location | None
    tag: str
    reopen: Callable[[], Model] | None
    is_series: bool
    table: Mapping[str, SiteSettings]
    totals: Mapping[str, Sequence[Total]]
    ratings: Ratings
    content: Content
    fleet: FleetSection
    usual: FleetFormat | None
    grid: StampGrid | None
    since: int
    ceiling: float | None
    in_utc: bool
    door: DoorRules
    sent: pd.DataFrame | None = None
    is_half: bool = False

    @property
    def sites(self) -> tuple[str, ...]:
        return self.share.sites

    def opened(self) -> BlockModel:
        assert self.block
        return self.block.opened(self.folder)

    def stored(self, model: BlockModel, apart: str = "") -> Block:
        """A new version of some sites' model. It keeps their block's name if it is all of it, and not `apart`."""
        block = self.block
        if block and model.names == block.sites and not (self.is_half or apart):
            name = block.name
        else:
            name = morning_block_name(model.names, block and block.name, self.tag, apart)
        return Block.stored(name, model, self.folder, self.tag) if self.folder else Block.in_memory(name, model)

    def halves(self) -> list[BlockTask]:
        """Two tasks in its place. Together they have all the sites of its block."""
        first = set(in_halves(self.sites)[0])
        second = set(self.block.sites if self.block else self.sites) - first
        return [
            dataclasses.replace(
                self,
                block=self.block and self.block.only(sites),
                share=dataclasses.replace(self.share, sites=tuple(site for site in self.sites if site in sites)),
                is_half=True,
            )
            for sites in (first, second)
        ]

    def cells(self) -> list[SiteCells]:
        """Of the sites that the data has anything for."""
        if not self.share.has_cells:
            return []
        data = SiteJob(self.content).job.data
        return [
            site for site in self.share.cells([data, *data.joined], str(data.target)) if any(site.sources) or site.error
        ]

    def sums(self, model: BlockModel, replay: Replay, rows: np.ndarray) -> Sums:
        return Sums() if self.is_series else Sums.of(replay, rows, [self.totals[site] for site in model.names])

    def sums_between(self, model: BlockModel, start: int, end: int) -> Sums:
        if self.is_series or end <= max(start, model.rows_from(end - 1).ticks[0]):
            return Sums()
        replay = model.replayed(model.reopening_for(start), end)
        return self.sums(model, replay, replay.ticks >= start)

    def revised_sums(self, before: BlockModel, after: BlockModel, changes: np.ndarray) -> list[Sums]:
        """What a change of a model adds to the settled sums. `changes` has the first changed tick of each site."""
        names = [site for site, change in zip(after.names, changes, strict=True) if change < self.since]
        if not names or self.is_series:
            return []
        old, new = (
            self.sums_between(model.of_sites(names), int(changes.min()), self.since) for model in (before, after)
        )
        return [new, -old]


@dataclass
class TaskResult:
    """What came of a task. A site's own problem is part of its report. `blocks` serve once a commit names them.

    `sums` are what the task adds to the totals' settled rows; the pool moves them into its file, at the places
    `spilled`. `lost_file` says which of the block's files could not be read. The door has `held` some rows, and
    `closed` others that were waiting.
    """

    reports: dict[str, SiteReport] = field(default_factory=dict)
    blocks: list[Block] = field(default_factory=list)
    sums: list[Sums] = field(default_factory=list)
    spilled: list[int] = field(default_factory=list)
    zones: set[str | None] = field(default_factory=set)
    odd_steps: list[str] = field(default_factory=list)
    lost_file: str = ""
    held: list[Held] = field(default_factory=list)
    closed: list[tuple[str, str]] = field(default_factory=list)

    @property
    def crashed_sites(self) -> int:
        return sum(bool(report.problem) and not report.is_refusal for report in self.reports.values())

    def take(self, other: Self) -> None:
        """Add the result of other sites."""
        for name, theirs in vars(other).items():
            ours = getattr(self, name)
            if isinstance(ours, str):
                setattr(self, name, ours or theirs)
            else:
                setattr(self, name, ours + theirs if isinstance(ours, list | Counter) else ours | theirs)

    def of(self, site: str) -> SiteReport:
        return self.reports.setdefault(site, SiteReport())

    def fail(self, sites: Iterable[str], problem: str, is_refusal: bool) -> None:
        for site in sites:
            self.of(site).problem, self.of(site).is_refusal = problem, is_refusal

    def door(self, task: BlockTask, entry: Entry | None, step: str, model: BlockModel | None) -> Door:
        """One that reports here."""
        return Door(task.door, entry, step, model, self.reports, self.held, self.closed)

    def add_to_totals(self, sums: Sums, model: BlockModel) -> None:
        if sums.by_total and self.odd_steps.count(model.names[0]) == 0:
            self.sums.append(sums)
            self.zones.add(zone_name(model))

    def note_newest(self, model: BlockModel, sites: Collection[str]) -> None:
        """Report where the actuals of some of a model's sites end."""
        lasts = clock.from_ticks(model.last, model.zone)
        for site, last, newest in zip(model.names, lasts, model.newest.tolist(), strict=True):
            if site in sites:
                self.of(site).last_actual, self.of(site).newest = last, newest

    def note_changes(self, model: BlockModel, counts: Sequence[int], given: Sequence[str], event: str = "") -> None:
        """Report, for each site that was `given` rows, how many changed and where its actuals end."""
        reported = {*given, *self.reports}
        self.note_newest(model, reported)
        for site, count in zip(model.names, counts, strict=True):
            if site in reported:
                report = self.of(site)
                report.changed, report.event = count * (site in given), event or report.event

    def tell(self, sites: Sequence[str], notices: Sequence[Sequence[str]]) -> None:
        for site, sentences in zip(sites, notices, strict=True):
            if sentences:
                self.of(site).warnings += sentences

    @contextlib.contextmanager
    def about(self, sites: Sequence[str]) -> Iterator[None]:
        """What goes wrong inside, or is warned of, goes into these sites' reports."""
        with held_warnings() as warned:
            try:
                yield
            except InputError as error:
                self.lost_file = error.problem if isinstance(error, UnreadableFileError) else self.lost_file
                self.fail(sites, str(error), is_refusal=True)
            except Exception as error:
                raise_unless_own(error)
                if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):  # No site is to blame.
                    raise StoreError(
                        f"cannot write {error.filename} ({error.strerror}). The model stays as it was: free some "
                        "space, and run the same command again."
                    ) from None
                self.fail(sites, describe_fault(error), is_refusal=False)
        self.tell(sites, [warned] * len(sites))


def reports_of(results: Sequence[TaskResult]) -> dict[str, SiteReport]:
    return dict(sorted({site: own for result in results for site, own in result.reports.items()}.items()))


def problems_of(results: Sequence[TaskResult]) -> dict[str, str]:
    return {site: own.problem for site, own in reports_of(results).items() if own.problem}


def refuse_failures(results: Sequence[TaskResult], consequence: str = "") -> None:
    """For a change that must hold for all sites or for none."""
    if failed := problems_of(results):
        is_refusal = all(own.is_refusal for own in reports_of(results).values() if own.problem)
        problem = of_sites(failed, next(iter(failed.values())))
        raise (InputError if is_refusal else RunError)(f"{consequence}: {problem}" if consequence else problem)


def zone_name(model: BlockModel) -> str | None:
    return None if model.zone is None else str(model.zone)


def read_parts(
    task: BlockTask, model: BlockModel, cells: Sequence[SiteCells], result: TaskResult, entry: Entry | None
) -> list[NamedRows]:
    """The new rows of the model's sites that pass the door. One whose cells are refused has none, and a problem."""
    parts = _read(task, model, cells, result, entry)
    return result.door(task, entry, str(model.layout.step), model).admitted(parts, model.names)


def _read(
    task: BlockTask, model: BlockModel, cells: Sequence[SiteCells], result: TaskResult, entry: Entry | None
) -> list[NamedRows]:
    if task.sources:
        with result.about(model.names):
            table = model.reading.of_files(*task.sources, model.layout.step)
            result.of(model.names[0]).has_unusable = bool(table.left_out)
            loads = CohortRows.of_series(table.frame, model.layout.target).loads
            return [NamedRows(list(model.names), rows_for(model, table, loads, entry))]
        return []
    read = functools.partial(model.reading.of_cells, step=model.layout.step)
    own, parts = [site for site in cells if site.name in model.names], []
    for found in read_sites(own, read, model.reading.source, model.layout.target, knows_step=True):
        if isinstance(found, Unread):
            result.fail([found.site.name], str(found.error), is_refusal=True)
            continue
        result.tell(found.names, [found.warnings] * len(found.names))
        for site in found.names if found.table.left_out else ():
            result.of(site).has_unusable = True
        with result.about(found.names):
            parts.append(NamedRows(found.names, rows_for(model, found.table, found.loads, entry)))
    return parts


def merges(
    model: BlockModel, parts: Sequence[NamedRows], entry: Entry | None, sent: pd.DataFrame | None = None
) -> Iterator[Merge]:
    """Sites whose weather is no longer that of the others go on apart from them. Silent ones stay with the most."""
    groups = together(parts)
    staying = NamedRows(list(model.names), no_rows(model))
    if groups:
        largest = groups[0]
        is_majority = 2 * len(largest.names) > len(model.names)
        if is_majority or agree(model.rows_from(largest.rows.first_time), largest.rows):
            staying = groups.pop(0)
    leaving = {site for group in groups for site in group.names}
    for group, names in [(staying, set(model.names) - leaving), *((group, set(group.names)) for group in groups)]:
        if ordered := [site for site in model.names if site in names]:
            rows = group.of_names(ordered).rows
            if (rows.is_read & (rows.ticks > model.newest.max())).any():
                rows = with_sent_weather(rows, sent, ordered, model.zone)
            yield Merge.of(model.of_sites(ordered), rows, entry)
