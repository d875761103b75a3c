"""A first look at a fleet's sites: read their cells, and say which models their readings allow."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from weakl.chain.timeline import Timeline
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import to_columns
from weakl.data.fleet import status
from weakl.data.fleet.cohorts import NamedRows, probe_ticks, probed
from weakl.data.fleet.donors import load_shapes
from weakl.data.fleet.grid import StampGrid
from weakl.data.fleet.status import Choice, SiteReadings
from weakl.data.fleet.sum_sites import load_probes, probed_loads
from weakl.data.fleet.twins import PROFILE, Span
from weakl.data.layout import instants
from weakl.data.quality.open_times import OpenTimes
from weakl.data.quality.stamps import newest_actual
from weakl.data.register import is_no_register, is_register
from weakl.errors import InputError
from weakl.fitting.inputs import checksum, layout_on
from weakl.fitting.periods import PERIODS
from weakl.fitting.preparation import preparation_of, rounded_weights, table_rows
from weakl.fitting.site_job import Content, SiteJob
from weakl.reading.cells import Opened
from weakl.reading.fleet.settings import FleetSection
from weakl.reading.fleet.shares import SiteCells, SiteInput
from weakl.reading.fleet.site_table import SiteSettings
from weakl.reading.fleet.sites import FleetFormat, ReadSites, Unread, is_blank, read_sites
from weakl.reading.request import Request
from weakl.reading.source import DetectedFormat
from weakl.reading.table import Table
from weakl.storage.run_folder import fingerprint

TELLING_SPAN = "20d"
"""Fewer rows may not show their step, or whether days or months come first."""
NO_REGISTER = "its readings often fall, so they are no `cumulative` register's. Give such sites a job of their own."


@dataclass(frozen=True, kw_only=True)
class SiteKind:
    """All that sites must have in common to share a job, beside their weather.

    `joined` says which joined sources have rows for them, `empty` which columns they lack, and `offset` where their
    stamps lie within a step. `station_weights` are rounded; without them each site learns its own. `read_as` is
    what their own rows have shown of their meters, which a block keeps once for all its sites. They are `closed`
    at the same times, as `OpenTimes` has them.
    A load that `keeps_first_unit` has slipped away from the others' unit, perhaps within the train period.
    """

    data: Mapping[str, str] = field(default_factory=dict)
    stations: tuple[str, ...] = ()
    joined: tuple[bool, ...] = ()
    step: str = ""
    zone: str | None = None
    offset: int = 0
    columns: tuple[str, ...] = ()
    empty: tuple[str, ...] = ()
    has_vintages: bool = False
    keeps_first_unit: bool = False
    read_as: tuple[str | None, ...] = ()
    closed: tuple[int, ...] = ()
    station_weights: Mapping[str, Sequence[float]] | None = None

    @functools.cached_property
    def key(self) -> str:
        return fingerprint(dataclasses.asdict(self))

    def job(self, content: Content) -> SiteJob:
        return SiteJob.of(content, SiteSettings(dict(self.data), self.stations)).with_sources(self.joined)


@dataclass(frozen=True, kw_only=True)
class Survey:
    """What is known of a site before any fit. `choices` are the ways to model it, best first.

    One without any has a `problem`: a status and its reason. `newest` is the tick of its newest actual, and
    `shape` the shape of its load before its validation period if it is young, or else before the test period.
    `named_zone` is the time zone that a column of its rows gives. With `is_register`, its "loads" only ever rise.
    `train_ends` are the sizes of its first load, and of its last before the validation period.
    """

    site: str
    checksum: str = ""
    cells: int = 0
    kind: SiteKind = field(default_factory=SiteKind)
    choices: tuple[Choice, ...] = ()
    problem: tuple[str, str] | None = None
    is_refusal: bool = False
    detected_format: list[DetectedFormat] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    rows: int = 0
    first_row: int = 0
    readings: int = 0
    first: str | None = None
    last: str | None = None
    last_change: str | None = None
    death: str = ""
    newest: int | None = None
    size: float = 0.0
    probes: Any = None
    probed_load: Any = None
    named_zone: str | None = None
    is_register: bool = False
    span: Span | None = None
    train_ends: tuple[float, float] = (0.0, 0.0)
    shape: Any = None
    young_shape: Any = None
    strays: pd.DataFrame | None = None

    @property
    def grid(self) -> StampGrid:
        return StampGrid(self.kind.step, self.kind.zone, self.kind.offset, self.newest or 0)

    def has_absent_rows(self, end: int) -> bool:
        """Whether any step from its first row until the tick `end` has none."""
        return self.rows <= (end - 1 - self.first_row) // length(self.kind.step)

    def may_be_misread(self, usual: FleetFormat) -> bool:
        """Whether it has too few cells to show how they are read."""
        is_fitted = bool(self.choices) and self.choices[0].is_fitted
        return not is_fitted and 0 < self.cells * length(usual.step) <= length(TELLING_SPAN)


@dataclass(frozen=True, kw_only=True)
class Surveyor:
    """`table` has the settings of the sites that have any. Sites with few rows are read in the `usual` format."""

    content: Content
    fleet: FleetSection
    table: Mapping[str, SiteSettings]
    usual: FleetFormat | None = None

    def cells(self, share: SiteInput) -> list[SiteCells]:
        data = SiteJob(self.content).job.data
        return share.cells([data, *data.joined], str(data.target))

    def surveys(self, sites: Sequence[SiteCells]) -> Iterator[tuple[list[Survey], CohortRows | None]]:
        """The surveys of each set of sites that were read together, with their rows."""
        alike: dict[str, tuple[SiteKind, list[SiteCells]]] = {}
        for site in sites:
            settings = self.table.get(site.name, SiteSettings())
            data, column = settings.data, self.fleet.timezone_column
            if column and "timezone" not in data and site.rows:
                if not (zone := site.zone(SiteJob(self.content).job.data, column)):
                    problem = f"its `{column}` names no one time zone. Write one such as Europe/Paris in all its rows."
                    yield [_refused(site, InputError(problem))], None
                    continue
                data = data | {"timezone": zone}
            kind = SiteKind(data=data, stations=settings.stations, joined=tuple(map(bool, site.sources[1:])))
            alike.setdefault(repr(kind), (kind, []))[1].append(site)
        for kind, group in alike.values():
            try:
                job = kind.job(self.content)
                source, target = job.job.data, job.model.layout.target
            except InputError as error:
                yield [_refused(site, error) for site in group], None
                continue
            for found in read_sites(group, functools.partial(self.table_of, job, False), source, target, False):
                try:
                    if isinstance(found, Unread):
                        raise found.error
                    yield self._surveyed(job, kind, found)
                except InputError as error:
                    for site in [found.site] if isinstance(found, Unread) else found.sites:
                        yield self._from_load_alone(job, kind, site, error)

    def rows(self, kind: SiteKind, sites: Sequence[SiteCells]) -> list[NamedRows]:
        """The rows of some surveyed sites of one kind, read again."""
        job, parts = kind.job(self.content), []
        source, target = job.job.data, job.model.layout.target
        for found in read_sites(sites, functools.partial(self.table_of, job, False), source, target, False):
            if isinstance(found, Unread):
                (found,) = read_sites([found.site], functools.partial(self.table_of, job, True), source, target, False)
            if isinstance(found, Unread):
                raise found.error
            parts.append(NamedRows(found.names, table_rows(job.model, found.table, found.loads)[0]))
        return parts

    def table_of(self, job: SiteJob, load_alone: bool, opened: Opened) -> Table:
        """One site's cells as its job reads them."""
        source, wanted, target = job.job.data, job.model.wanted, job.model.layout.target
        request, opened = wanted.request, [opened[0], *filter(None, opened[1:])]
        if load_alone:
            source, request = source.model_copy(update={"join": ()}), Request([target], target, numeric=[target])
        elif len(source.joined) < len(self.content["data"]["join"]):
            request = dataclasses.replace(request, optional=job.columns())
        count = sum(len(cells.frame) for cells in opened[0])
        if self.usual and count * length(self.usual.step) <= length(TELLING_SPAN):
            known = [*self.usual.detected_format, *({} for _ in source.joined)][: 1 + len(source.joined)]
            with contextlib.suppress(InputError):
                return wanted.read(source, request, detected_format=known, step=self.usual.step, opened=opened)
        return wanted.read(source, request, opened=opened)

    def _from_load_alone(
        self, job: SiteJob, kind: SiteKind, site: SiteCells, error: InputError
    ) -> tuple[list[Survey], CohortRows | None]:
        """A site whose other columns are refused still gets the fallback."""
        if not site.error and is_blank(site):
            return [Survey(site=site.name, problem=(status.EMPTY, "it has no readings"))], None
        read = functools.partial(self.table_of, job, True)
        (found,) = read_sites([site], read, job.job.data, job.model.layout.target, False)
        if isinstance(found, Unread):
            return [_refused(site, found.error)], None
        found.table.detected_format += [{} for _ in job.job.data.joined]
        (survey,), rows = self._surveyed(job, kind, found, is_fitted=False)
        if survey.choices and survey.choices[0].is_fitted:
            survey = dataclasses.replace(survey, choices=(status.fallback(status.FAILED, str(error)),), is_refusal=True)
        return [survey], rows

    def _surveyed(
        self, job: SiteJob, kind: SiteKind, read: ReadSites, is_fitted: bool = True
    ) -> tuple[list[Survey], CohortRows]:
        rows, strays = table_rows(job.model, read.table, read.loads)
        read_as = tuple(map(read.table.detected_format[0].get, ("restarts", "stamps", "resample", "step", "interval")))
        kind = dataclasses.replace(kind, step=read.table.step, read_as=read_as if any(read_as) else ())
        surveys = self.of_rows(job, kind, read.names, rows, is_fitted)
        return [
            dataclasses.replace(
                survey,
                checksum=own,
                cells=site.rows,
                named_zone=None if self.fleet.timezone_column else site.zone(job.job.data),
                strays=strays[number] if strays else None,
                detected_format=read.table.detected_format,
                warnings=read.warnings,
            )
            for number, (survey, site, own) in enumerate(
                zip(surveys, read.sites, _checksums(rows, read.table.detected_format), strict=True)
            )
        ], rows

    def of_rows(
        self, job: SiteJob, kind: SiteKind, names: Sequence[str], rows: CohortRows, is_fitted: bool = True
    ) -> list[Survey]:
        """The surveys of some sites whose rows have been read. `kind` has their step."""
        periods, times, step = {name: getattr(job.job.periods, name) for name in PERIODS}, rows.times, length(kind.step)
        ticks, local = rows.ticks, clock.wall_clock(times)
        wall, issued = clock.ticks(local), rows.columns[rows.frame.shape[1] :]
        kind = dataclasses.replace(
            kind,
            zone=times.tz and str(times.tz),
            offset=int(ticks[-1] % min(step, length("1h"))) + int(wall[-1] % step if step <= length("7d") else 0),
            columns=tuple(rows.frame),
            empty=tuple(
                sorted(
                    name
                    for name in job.columns()
                    if name not in issued and (name not in rows.frame or not rows.frame[name].count())
                )
            ),
            has_vintages=bool(issued),
        )
        edges = clock.ticks(instants([periods["train"][0], periods["test"][0]], times.tz))
        probes = probed(rows, probe_ticks(*edges), step)
        loads_at_probes = probed_loads(ticks, rows.loads, load_probes(job.job.periods.test), step)
        before_validation, before_test = (local < pd.Timestamp(periods[name][0]) for name in ("validation", "test"))
        shapes = (
            load_shapes(local[before_test], rows.loads[:, before_test]) if self.fleet.borrow else [None] * len(names)
        )

        @functools.cache
        def timeline() -> Timeline:
            preparation = preparation_of(job.model, layout_on(job.model.layout, kind.step, times.tz), rows)
            return Timeline(rows, preparation.with_open_times(rows, tuple(edges), edges[1]))

        surveys = []
        for number, (name, load) in enumerate(zip(names, rows.loads, strict=True)):
            coverage = SiteReadings.of(wall, load)
            choices = coverage.choices(periods, self.fleet.borrow)
            if not choices:
                surveys.append(Survey(site=name, problem=(status.EMPTY, "it has no readings")))
                continue
            rule = rows.register and rows.register.rule
            if rule and not (rule.may_fall or rule.restarts) and is_no_register(rows.readings[number]):
                surveys.append(Survey(site=name, problem=(status.FAILED, NO_REGISTER), is_refusal=True))
                continue
            is_early = local < pd.Timestamp(choices[0].periods["test"][0]) if choices[0].periods else before_test
            closed = OpenTimes.learnt(wall, (is_early & ~np.isnan(load))[None], step).closed
            own_kind, young_shape = dataclasses.replace(kind, closed=closed) if closed else kind, None
            if is_fitted and choices[0].is_fitted and self._rounds_weights(job):
                start, end = clock.ticks(instants((choices[0].periods or periods)["train"], times.tz)).tolist()
                own_kind = dataclasses.replace(
                    own_kind, station_weights=rounded_weights(timeline(), (start, end), number)
                )
            if choices[-1].is_young and choices[-1].periods:
                seen = local < pd.Timestamp(choices[-1].periods["train"][1])
                young_shape = load_shapes(local[seen], load[None, seen])[0]
            survey = Survey(
                site=name,
                kind=own_kind,
                choices=tuple(choices),
                rows=len(rows),
                first_row=int(ticks[0]),
                readings=len(coverage.values),
                first=status.shown(coverage.wall[0]),
                last=status.shown(coverage.wall[-1]),
                last_change=status.shown(coverage.live[-1]) if len(coverage.live) else None,
                death=coverage.how_it_died() if len(coverage.live) else "",
                newest=newest_actual(ticks[~np.isnan(load)], step),
                size=_size(load[before_test]),
                probes=probes,
                is_register="cumulative" not in job.job.data.model_fields_set and is_register(load),
                probed_load=loads_at_probes[number],
                span=Span.of(ticks, wall, load, step, is_whole=True),
                train_ends=_end_sizes(ticks[before_validation], load[before_validation]),
                shape=shapes[number],
                young_shape=young_shape,
            )
            surveys.append(survey)
        return surveys

    def _rounds_weights(self, job: SiteJob) -> bool:
        has_open = any(table["kind"] == "stations" and not table.get("weights") for table in job.job.features.values())
        return has_open and self.fleet.cohorts and job.model.obstacle_to_sharing is None


def _end_sizes(ticks: np.ndarray, load: np.ndarray) -> tuple[float, float]:
    """Of the first and the last two weeks of readings."""
    ticks, load = ticks[~np.isnan(load)], load[~np.isnan(load)]
    return _size(load[ticks < ticks[:1].sum() + PROFILE]), _size(load[ticks > ticks[-1:].sum() - PROFILE])


def _size(load: np.ndarray) -> float:
    """A high value of the load, which no few wild readings move."""
    sizes = np.abs(load[~np.isnan(load)])
    return float(np.quantile(sizes, 0.9, method="lower")) if len(sizes) else 0.0


def _checksums(rows: CohortRows, formats: Sequence[DetectedFormat]) -> list[str]:
    """By site, of its rows as they were read. Another site's bad cell turns a file's numbers into text."""
    frames = [rows.frame, *([] if rows.vintages is None else [rows.vintages])]
    columns = [(name, checksum(values)) for frame in frames for name, values in to_columns(frame, frame).items()]
    shared = fingerprint(columns, [{key: own[key] for key in own if key != "decimal"} for own in formats])
    return [fingerprint(shared, checksum(load)) for load in rows.loads]


def _refused(site: SiteCells, error: InputError) -> Survey:
    return Survey(site=site.name, cells=site.rows, problem=(status.FAILED, str(error)), is_refusal=True)
