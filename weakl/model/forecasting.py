"""A forecast's task: one block's part of an issue."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from weakl.chain.counting import counted
from weakl.chain.days import has_days
from weakl.chain.notices import FOR_NEW_HOURS, describe_quality, have_new_hours
from weakl.chain.steps.quality import QUALITY
from weakl.chain.sums import Sums, Total
from weakl.chain.totals import Closing
from weakl.compute.search.worker import Workspace
from weakl.data import clock, vintages
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import any_site
from weakl.data.fleet.cohorts import NamedRows
from weakl.data.fleet.twins import Span
from weakl.data.quality.stamps import freshest
from weakl.errors import InputError, warn
from weakl.model import issuing
from weakl.model.block_model import BlockModel
from weakl.model.issuing import ForecastRequest, Issued
from weakl.model.merging import Marks, Merge
from weakl.model.sent_weather import sent_weather
from weakl.model.tasks import BlockTask, TaskResult, merges, read_parts, zone_name

MOST_DAYS_AHEAD = 400
WITHOUT_STRICT = "Supply or correct the inputs, or forecast without `strict`."
UNCOUNTED = "not in totals"
ONLY_A_FALLBACK = "it has only a fallback, not a fitted model. Forecast without `strict`."

Times = tuple[int, ...]
"""Ticks to forecast."""


@dataclass(frozen=True, kw_only=True)
class ForecastOptions:
    """What a forecast is to have beside its rows, whether all must be `ok`, and how old it may be.

    For the `archive` it has what the monitor shows: the days of rated sites and, unless it `is_partial`, the totals.
    One that `is_sent` is no trial, so the intervals learn from it.
    """

    contributions: bool = False
    strict: bool = False
    days: bool = False
    totals: bool = False
    max_age: str | None = None
    archive: bool = False
    is_sent: bool = True
    is_partial: bool = False

    @property
    def needs_totals(self) -> bool:
        return self.totals or (self.archive and not self.is_partial)


@dataclass(frozen=True, kw_only=True)
class Timing:
    """When the fleet issues: `at` the user's time, `now`, or as most sites do, at a `moment` or for the same `times`.

    The `twins` count in no total, since another site has their load.
    """

    at: object = None
    now: bool = False
    twins: Collection[str] = ()
    moment: int | None = None
    times: Times | None = None


@dataclass
class Forecasts(TaskResult):
    """A block's tables, and the sums of its `issue`. `issued` has the moment of that in each zone.

    Unless it was told, it has gone by its own sites: their `moments`, or how many of them list which `times`.
    `assumed` holds what it took the fleet's moment or times to be. Its new rows end at the tick `last_given`, and all
    its rows at `last_row`. `spans` are those of the sites that count in a total. `weather` is what it was sent with.
    If its sites have closed, their next actuals are `awaited` at a tick. Those `with_new_hours` lack some forecasts.
    """

    tables: list[pd.DataFrame] = field(default_factory=list)
    days: list[pd.DataFrame] = field(default_factory=list)
    issue: list[Sums] = field(default_factory=list)
    issued: dict[str | None, int | None] = field(default_factory=dict)
    moments: list[int] = field(default_factory=list)
    fallback_moments: list[int] = field(default_factory=list)
    times: Counter[Times] = field(default_factory=Counter)
    assumed: set[int | Times | None] = field(default_factory=set)
    last_given: list[int] = field(default_factory=list)
    last_row: list[int] = field(default_factory=list)
    spans: dict[str, Span] = field(default_factory=dict)
    weather: list[pd.DataFrame] = field(default_factory=list)
    closing: list[Closing] = field(default_factory=list)
    awaited: list[int] = field(default_factory=list)
    with_new_hours: list[str] = field(default_factory=list)


def forecast_block(
    task: BlockTask, result: Forecasts, workspace: Workspace, *, options: ForecastOptions, timing: Timing
) -> None:
    cells = task.cells()
    if task.block:
        models: Iterable[BlockModel] = [task.opened()]
    else:
        from weakl.model.starting import started  # Fitting is slow to import, and few mornings need it.

        models = started(task, cells, None, result)
    for model in models:
        parts = read_parts(task, model, cells, result, None)
        if not options.strict:
            _go_on_without_refused_rows(model, result)
        for merge in merges(model, parts, None):
            with result.about(merge.model.names):
                request = _request(task, merge, _listed(merge.model, parts), timing, result)
                _issue(task, merge, request, options, timing.twins, result)
                if timing.at is None:
                    _warn_of_rows_left_out(merge, request)


def _go_on_without_refused_rows(model: BlockModel, result: Forecasts) -> None:
    for report in (result.reports[site] for site in model.names if site in result.reports):
        if report.problem and report.is_refusal:
            report.refused_rows, report.problem = report.problem, None


def _warn_of_rows_left_out(merge: Merge, request: ForecastRequest) -> None:
    """An issue's features may read the weather up to the end of its last day."""
    model, new = merge.model, merge.new
    if model.layout.availability.has_leads:
        last_day = clock.start_of_day(clock.from_ticks(np.array([request.end - 1]), model.zone), 1)
        if len(beyond := new.times[(new.ticks >= clock.ticks(last_day)[0]) & ~any_site(new.is_read)]):
            warn(
                f"{len(beyond):,} rows, from {beyond[0]} on, lie beyond this issue. A longer `ahead` would reach them."
            )
        if len(new) and not new.is_read.any() and new.ticks[-1] < request.start:
            warn(f"The rows that were given end at {new.times[-1]}, before this issue. To forecast them, give --at.")
    elif not new.is_read.any() and (early := (new.ticks < request.start).sum()):
        warn(f"{early:,} rows get no forecast, since the model makes none before {issuing.first_time(model)}.")


def _listed(model: BlockModel, parts: Sequence[NamedRows]) -> dict[str, Times]:
    """By site, the times of its rows with an empty target."""
    listed, names = {}, set(model.names)
    for part in parts:
        ticks = part.rows.ticks
        for site, is_empty in zip(part.names, ~part.rows.is_read & (ticks >= model.spec.reopens_from), strict=True):
            if site in names and is_empty.any():
                listed[site] = tuple(dict.fromkeys(ticks[is_empty].tolist()))
    return listed


def usual_times(counts: Counter[Times]) -> Times | None:
    """Those that most sites list, or of several such, the most."""
    return max(counts, key=lambda times: (counts[times], len(times)), default=None)


def _request(
    task: BlockTask, merge: Merge, listed: Mapping[str, Times], timing: Timing, result: Forecasts
) -> ForecastRequest:
    model = merge.model
    if timing.at is not None or timing.now:
        moment = issuing.last_scheduled(model) if timing.now else issuing.moment_of(timing.at, model.zone)
        request = ForecastRequest.at(model, moment)
        _refuse_too_far(task, model.recent, request.start)
        return request
    if not model.layout.availability.has_leads:
        counts = Counter(listed.values())
        result.times += counts
        usual = timing.times or usual_times(counts)
        if len(listed) < len(model.names) or not task.in_utc:
            result.assumed.add(usual)
        if usual:
            _refuse_too_far(task, merge.before.recent, usual[0])
            # A row that only one site lacks would be missing from the totals. In another zone, a day has other times.
            added = (usual_times(counts) or ()) if task.in_utc else usual
            completed = {times: tuple(sorted({*times, *added})) for times in counts}
            by_site = [completed[listed[site]] if site in listed else usual for site in model.names]
            if model.spec.preparation.sites and by_site == list(listed.values()):  # Each series lists its own rows.
                new = merge.new
                return ForecastRequest.of_rows(merge.marks(~new.is_read & (new.ticks >= model.spec.reopens_from)))
            return ForecastRequest.of_rows(_marks(model, by_site))
        if vintages.published(model.recent.vintages) is None and timing.moment is None:
            raise issuing.nothing_listed(model)
        result.assumed.discard(None)
    moments = issuing.newest_moments(model)
    moment = freshest(moments) if timing.moment is None else timing.moment
    (result.moments if model.spec.forms else result.fallback_moments).extend(moments.tolist())
    result.assumed.add(moment)
    result.awaited += issuing.awaited_after_closing(model)
    return ForecastRequest.at(model, moment)


def _refuse_too_far(task: BlockTask, rows: CohortRows, start: int) -> None:
    """A dead site is forecast for as long as its fleet goes on."""
    if start - max(rows.ticks[-1], task.since) > MOST_DAYS_AHEAD * clock.TICKS_PER_DAY:
        raise InputError(
            f"{clock.from_ticks(np.array([start]), rows.times.tz)[0]} lies more than {MOST_DAYS_AHEAD} days after the "
            f"model's rows, which end at {rows.times[-1]}. Update it."
        )


def _marks(model: BlockModel, by_site: Sequence[Times]) -> Marks:
    ticks = np.unique(np.concatenate(list(set(by_site))))
    masks = {times: np.isin(ticks, times) for times in set(by_site)}
    return Marks(
        pd.DataFrame({"time": clock.from_ticks(ticks, model.zone)}), np.array([masks[times] for times in by_site])
    )


def _issue(
    task: BlockTask,
    merge: Merge,
    request: ForecastRequest,
    options: ForecastOptions,
    twins: Collection[str],
    result: Forecasts,
) -> None:
    model, names = merge.model, merge.model.names
    if options.strict and not model.spec.forms:
        raise InputError(ONLY_A_FALLBACK)
    since = task.since if task.block else clock.BEGINNING
    issued = Issued.of(
        model, request, options.contributions, model.reopening_for(since) if options.needs_totals else clock.FOREVER
    )
    replay = issued.replay
    issued.warn_of_inputs()
    result.note_newest(model, set(names))
    result.tell(names, merge.describe_readings(replay.timeline))
    is_closed = bool(model.spec.forms and model.spec.preparation.open_times) and not issued.wanted.any()
    for site, sentence, wanted in zip(names, describe_quality(replay, issued.wanted), issued.wanted, strict=True):
        if not wanted.any() and not is_closed:
            result.fail([site], f"{issuing.NOT_YET}, or it has no row at its times.", True)
        elif sentence and options.strict:
            result.fail([site], f"{sentence} {WITHOUT_STRICT}", True)
        elif sentence and model.spec.forms:
            result.of(site).warnings.append(f"{sentence} The column `quality` marks them.")
    for site in itertools.compress(names, have_new_hours(model.recent, model.spec.preparation)):
        result.with_new_hours.append(site)
        result.of(site).has_unusable = True
        result.of(site).warnings.append(f"It is now open at times of day that it has no forecast for. {FOR_NEW_HOURS}")
    is_rated = options.archive and task.ratings and has_days(replay)
    shown = None if task.is_series else names
    days = [issued.days(shown, task.ratings.of(names))] if options.days or is_rated else []
    totals = [[] if site in result.odd_steps else task.totals[site] for site in names]
    counts = (
        _counted(task, issued, dict(zip(names, totals, strict=True)), twins, result) if any(totals) else issued.wanted
    )
    if options.needs_totals:
        is_past = (replay.ticks >= since) & (~issued.rows | (not model.layout.availability.has_leads))
        revised = task.revised_sums(merge.before, model, merge.merged.first_changes)
        result.sums += [Sums.of(replay, is_past, totals, counts), *revised]
        result.issue.append(Sums.of(replay, issued.rows, totals, issued.wanted & counts).by_time())
        result.closing += Closing.of(replay.timeline, itertools.compress(totals, (issued.wanted & counts).any(axis=1)))
        if any(totals):
            result.issued[zone_name(model)] = request.moment
    result.tables.append(issued.table(shown))
    result.days += days
    result.last_given += merge.new.ticks[-1:].tolist()
    result.last_row.append(int(model.recent.ticks[-1]))
    if options.is_sent and (weather := sent_weather(replay, issued.rows, names[0])) is not None:
        result.weather.append(weather)


def _counted(
    task: BlockTask, issued: Issued, totals: Mapping[str, Sequence[Total]], twins: Collection[str], result: Forecasts
) -> np.ndarray:
    """(sites, forecast rows): where each site counts in its `totals`. It does so in all of an issue, or is marked."""
    replay, timeline, names = issued.replay, issued.replay.timeline, list(totals)
    counts = counted(replay, task.door.reached, np.array([site in task.table for site in names]))
    is_alive, loads = (counts & issued.wanted).any(axis=1), timeline.raw[timeline.layout.target]
    is_left_out = np.zeros(len(names), bool)
    for place, site in enumerate(names):
        if not (totals[site] and issued.wanted[place].any()):
            continue
        is_left_out[place] = site in twins or not is_alive[place]
        if not is_alive[place]:
            result.of(site).warnings.append("It has too few recent readings to count in the totals.")
        elif span := Span.of(timeline.ticks, timeline.wall, loads[place], timeline.step):
            result.spans[site] = span
    replay.details[QUALITY].add(issued.wanted & is_left_out[:, None], UNCOUNTED)
    return np.where(issued.rows, ~is_left_out[:, None], counts)
