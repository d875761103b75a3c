"""What a morning asks of one block of sites, what comes back, and how the block's new rows are read."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from weakl.chain.days import Ratings
from weakl.chain.history import settled_until
from weakl.chain.replay import Replay
from weakl.data import clock
from weakl.errors import InputError, describe_fault, held_warnings, raise_unless_own
from weakl.fitting.site_job import Content, SiteJob
from weakl.fleet.cohorts import NamedRows, agree, together
from weakl.fleet.grid import StampGrid
from weakl.fleet.reading import FleetFormat, Unread, read_sites
from weakl.fleet.settings import FleetSection
from weakl.fleet.shares import Share, SiteCells
from weakl.fleet.site_table import SiteSettings
from weakl.fleet.sums import Sums, Total
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.index import Block
from weakl.service.journal import Entry
from weakl.service.merging import Merge, no_rows, rows_for
from weakl.storage.location import Location
from weakl.storage.model_file import MissingFileError


@dataclass(frozen=True, kw_only=True)
class BlockTask:
    """Some sites of one `block`, or new ones without any. `since` is the tick before which the totals are settled.

    A fleet is `in_utc` if its sites have zones of their own.
    """

    block: Block | None
    share: Share
    table: Mapping[str, SiteSettings]
    totals: Mapping[str, Sequence[Total]]
    ratings: Ratings
    content: Content
    fleet: FleetSection
    usual: FleetFormat | None
    grid: StampGrid | None
    models: Location
    since: int
    in_utc: bool
    ceiling: float | None
    is_half: bool = False

    @property
    def sites(self) -> tuple[str, ...]:
        return self.share.sites

    def halves(self) -> list[BlockTask]:
        """Two tasks in its place. Together they have all the sites of its block."""
        first = set(self.sites[: len(self.sites) // 2])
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

    def settled(self, model: CohortModel) -> CohortModel:
        """A rebuilt model, settled as far as the totals are, or as its own actuals allow."""
        return model.settled(min(self.since, settled_until(int(model.newest.max()))))

    def sums(self, model: CohortModel, replay: Replay, rows: np.ndarray) -> Sums:
        return Sums.of(replay, rows, [self.totals[site] for site in model.names])

    def sums_between(self, model: CohortModel, start: int, end: int) -> Sums:
        if end <= max(start, model.rows_from(end - 1).ticks[0]):
            return Sums()
        replay = model.replayed(model.reopening_for(start), end)
        return self.sums(model, replay, replay.ticks >= start)

    def revised_sums(self, before: CohortModel, after: CohortModel, changes: np.ndarray) -> list[Sums]:
        """What a change of a model adds to the settled sums. `changes` has the first changed tick of each site."""
        names = [site for site, change in zip(after.names, changes, strict=True) if change < self.since]
        if not names:
            return []
        old, new = (
            self.sums_between(model.of_sites(names), int(changes.min()), self.since) for model in (before, after)
        )
        return [new, -old]


@dataclass
class SiteReport:
    """What became of one site. A `problem` that `is_refusal` lies in the input.

    `refused_rows` says why it is forecast without its new rows. `newest` is the tick of its newest actual.
    """

    problem: str | None = None
    is_refusal: bool = False
    warnings: list[str] = field(default_factory=list)
    event: str = ""
    changed: int = 0
    last_actual: pd.Timestamp | None = None
    newest: int | None = None
    refused_rows: str | None = None


@dataclass
class TaskResult:
    """A site's own problem is part of its report. `sums` are what the task adds to the totals' settled rows.

    The pool moves those into its file, at the places `spilled`. With `lost_a_file`, an update may have replaced
    the block while it was read.
    """

    reports: dict[str, SiteReport] = field(default_factory=dict)
    sums: list[Sums] = field(default_factory=list)
    spilled: list[int] = field(default_factory=list)
    zones: set[str | None] = field(default_factory=set)
    odd_steps: list[str] = field(default_factory=list)
    lost_a_file: bool = False

    @property
    def crashed_sites(self) -> int:
        return sum(bool(report.problem) and not report.is_refusal for report in self.reports.values())

    def take(self, other: Self) -> None:
        """Add the result of other sites."""
        for name, theirs in vars(other).items():
            ours = getattr(self, name)
            setattr(self, name, ours + theirs if isinstance(ours, list | Counter) else ours | theirs)

    def of(self, site: str) -> SiteReport:
        return self.reports.setdefault(site, SiteReport())

    def fail(self, sites: Iterable[str], problem: str, is_refusal: bool) -> None:
        for site in sites:
            self.of(site).problem, self.of(site).is_refusal = problem, is_refusal

    def totals_gain(self, sums: Sums, model: CohortModel) -> None:
        if sums.by_total and self.odd_steps.count(model.names[0]) == 0:
            self.sums.append(sums)
            self.zones.add(zone_name(model))

    def note_newest(self, model: CohortModel, sites: Collection[str]) -> None:
        """Report where the actuals of some of a model's sites end."""
        for site, last, newest in zip(model.names, last_actuals(model), model.newest.tolist(), strict=True):
            if site in sites:
                self.of(site).last_actual, self.of(site).newest = last, newest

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
                self.lost_a_file |= isinstance(error, MissingFileError)
                self.fail(sites, str(error), is_refusal=True)
            except Exception as error:
                raise_unless_own(error)
                self.fail(sites, describe_fault(error), is_refusal=False)
        self.tell(sites, [warned] * len(sites))


def zone_name(model: CohortModel) -> str | None:
    return None if model.zone is None else str(model.zone)


def read_parts(
    model: CohortModel, cells: Sequence[SiteCells], result: TaskResult, entry: Entry | None
) -> list[NamedRows]:
    """The new rows of the model's sites. One whose cells are refused has none, and a problem."""
    read = functools.partial(model.reading.of_cells, step=model.layout.step)
    own, parts = [site for site in cells if site.name in model.names], []
    for found in read_sites(own, read, model.reading.source, model.layout.target, knows_step=True):
        if isinstance(found, Unread):
            result.fail([found.site.name], str(found.error), is_refusal=True)
            continue
        result.tell(found.names, [found.warnings] * len(found.names))
        with result.about(found.names):
            parts.append(NamedRows(found.names, rows_for(model, found.table, found.loads, entry)))
    return parts


def merges(model: CohortModel, parts: Sequence[NamedRows], entry: Entry | None) -> Iterator[Merge]:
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
            yield Merge.of(model.of_sites(ordered), group.of_names(ordered).rows, entry)


def last_actuals(model: CohortModel) -> pd.DatetimeIndex:
    return clock.from_ticks(model.last, model.zone)
