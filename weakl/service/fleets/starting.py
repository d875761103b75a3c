"""Start the sites that a morning meets for the first time, and fit a site's model once its rows suffice."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from weakl.chain.history import LATE_DAYS, settled_until
from weakl.chain.notices import describe_readings
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.quality.screening import describe_suspects
from weakl.errors import InputError, held_warnings, warn
from weakl.fitting.borrowing import Donor
from weakl.fitting.cohort import CohortJob
from weakl.fitting.plan import InFleet
from weakl.fitting.searches import InProcess
from weakl.fitting.site_job import Content, SiteJob
from weakl.fitting.survey import SiteKind, Survey, Surveyor
from weakl.fleet import status
from weakl.fleet.donors import donor_kind
from weakl.fleet.shares import SiteCells
from weakl.fleet.site_table import SiteSettings
from weakl.fleet.status import Choice, Coverage
from weakl.limits import MOST_CONFIGS
from weakl.search.worker import Workspace
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.index import FALLBACK, FULL, YOUNG, Block, Index
from weakl.service.fleets.tasks import BlockTask, TaskResult
from weakl.service.guards import future_actuals
from weakl.service.journal import Entry
from weakl.service.ledger import Ledger
from weakl.service.making import in_place_of, model_after
from weakl.service.tunings import as_run
from weakl.storage.location import Location

PATIENCE = 7 * clock.TICKS_PER_DAY
"""So long after a failed attempt at a fitted model, the next is made."""


def rank_of(choice: Choice) -> int:
    return YOUNG if choice.is_young else FULL if choice.is_fitted else FALLBACK


def opened_donors(blocks: Mapping[str, Block], models: Location, for_backtest: bool) -> list[Donor]:
    """The sites that lend, given the block of each. A backtest must not see what a later retune has learnt."""
    found = {site: block.only([site]).opened(models) for site, block in blocks.items()}
    found = {site: as_run(model) if for_backtest else model for site, model in found.items()}
    return [Donor(site, model.spec, model.rows) for site, model in found.items()]


def started(
    task: BlockTask, cells: Sequence[SiteCells], entry: Entry | None, result: TaskResult
) -> Iterator[CohortModel]:
    """Fallbacks on the sites' first rows, which an update's `entry` numbers."""
    surveyor = Surveyor(content=task.content, fleet=task.fleet, table=task.table, usual=task.usual)
    for surveys, rows in surveyor.surveys(cells):
        for survey in (survey for survey in surveys if survey.problem):
            assert survey.problem
            is_empty = survey.problem[0] == status.EMPTY
            result.fail(
                [survey.site],
                "it has no model, and no reading to start one from." if is_empty else survey.problem[1],
                True,
            )
        places = [number for number, survey in enumerate(surveys) if not survey.problem]
        if rows is None or not places:
            continue
        first, names = surveys[places[0]], [surveys[number].site for number in places]
        strays = (surveys[number].strays for number in places)
        result.tell(names, [[*first.warnings, *(() if own is None else describe_suspects(own))] for own in strays])
        fleets_newest = task.since + 2 * LATE_DAYS * clock.TICKS_PER_DAY
        is_early = future_actuals(rows, fleets_newest)[places].any(axis=0)
        if is_early.any() and not (entry and entry.trust):
            result.fail(names, f"it has a reading of {rows.times[is_early][0]}, in the future. Check its dates.", True)
            continue
        is_odd = not task.grid.matches(first.grid) if task.grid else task.usual and task.usual.step != first.kind.step
        result.odd_steps += names if is_odd else []
        model = None
        with result.about(names):
            # It takes every source from now on, whichever this morning had.
            kind = dataclasses.replace(first.kind, joined=(True,) * len(first.kind.joined))
            formats = [*first.detected_format, *({} for _ in kind.joined)][: 1 + len(kind.joined)]
            first = dataclasses.replace(
                first, kind=kind, detected_format=formats, newest=max(surveys[number].newest or 0 for number in places)
            )
            model = _modelled(
                task, task.content, first, status.fallback(status.SHORT, ""), names, rows.of_sites(places), None
            )
            if entry:
                ledger = Ledger.of(names, model.rows, model.spec.preparation.sites, entry)
                model = dataclasses.replace(model, ledger=ledger)
            timeline = model.timeline_from(clock.BEGINNING)
            result.tell(names, describe_readings(timeline, model.spec.tables.limits, np.ones(len(timeline), bool)))
        yield from filter(None, [model])


def promotions(
    task: BlockTask, model: CohortModel, number: int, workspace: Workspace, result: TaskResult
) -> tuple[list[tuple[CohortModel, int]], CohortModel | None]:
    """The fitted models that a fallback's sites can now have, with their ranks, and the fallback of the others."""
    newest = int(model.newest.max())
    if model.spec.forms or (model.tried is not None and newest < model.tried + PATIENCE):
        return [], model
    rows, fitted = model.rows, []
    wall = clock.ticks(clock.wall_clock(rows.times))
    is_young = True
    for place, site in enumerate(model.names):
        coverage = Coverage.of(wall, rows.loads[place])
        if not len(coverage.wall):  # An undo goes through updates from before its first.
            continue
        is_young &= coverage.wall[-1] - coverage.wall[0] < 2 * status.FEWEST_DAYS * status.DAY
        if len(coverage.days) >= status.FEWEST_DAYS and coverage.live[-1] >= coverage.wall[-1] - status.DEAD_AFTER:
            is_young = False
            with result.about([site]):
                found = _fitted(task, model.of_sites([site]), rows.of_sites([place]), workspace)
                fitted += [(dataclasses.replace(own, fitted_at=number), rank) for own, rank in found]
    left = [site for site in model.names if site not in {own.names[0] for own, _ in fitted}]
    return fitted, dataclasses.replace(model.of_sites(left), tried=None if is_young else newest) if left else None


def fallback_again(task: BlockTask, model: CohortModel) -> CohortModel:
    """The fallback from which one site's model was fitted, on the same ledger."""
    rows, kind = dataclasses.replace(model.ledger, columns=None).rows(), kind_of(task, model)
    assert rows is not None
    surveyor = Surveyor(content=task.content, fleet=task.fleet, table={})
    (survey,) = surveyor.of_rows(kind.job(task.content), kind, model.names, rows, is_fitted=False)
    found = _modelled(task, task.content, survey, status.fallback(status.SHORT, ""), model.names, rows, None)
    return in_place_of(model, found)


def kind_of(task: BlockTask, model: CohortModel) -> SiteKind:
    settings, joined = task.table.get(model.names[0], SiteSettings()), (True,) * len(task.content["data"]["join"])
    data = ({"timezone": str(model.zone)} if task.fleet.timezone_column else {}) | settings.data
    return SiteKind(data=data, stations=settings.stations, joined=joined, step=str(model.layout.step))


def _fitted(
    task: BlockTask, fallback: CohortModel, rows: CohortRows, workspace: Workspace
) -> list[tuple[CohortModel, int]]:
    job, (site,) = SiteJob(task.content), fallback.names
    start, end = job.job.periods.test
    last = clock.wall_clock(rows.times[~np.isnan(rows.loads[0])])[-1]
    content = job.changed(periods={"test": (start, max(end, f"{last + clock.DAY:%Y-%m-%d}"))}).content
    kind, refusals = kind_of(task, fallback), []
    with held_warnings():  # They would speak of a backtest that nobody asked for.
        (survey,) = Surveyor(content=content, fleet=task.fleet, table={}).of_rows(kind.job(content), kind, [site], rows)
        for choice in (choice for choice in survey.choices if choice.is_fitted):
            try:
                model = _modelled(task, content, survey, choice, [site], rows, workspace)
            except InputError as error:
                refusals.append(str(error))
                continue
            return [(in_place_of(fallback, model), rank_of(choice))]
    refusal = refusals[-1] if refusals else "its readings end before the job's test period"
    warn(f"It keeps its fallback for another week: {refusal}")
    return []


def _modelled(
    task: BlockTask,
    content: Content,
    survey: Survey,
    choice: Choice,
    names: Sequence[str],
    rows: CohortRows,
    workspace: Workspace | None,
) -> CohortModel:
    assert survey.newest is not None
    donors = donors_for(task, survey, choice)
    if donors:
        content = SiteJob(content).grown(donor_train_days(donors), survey.kind.step).content
    cohort = cohort_job(task, content, survey.kind, choice, survey.newest)
    _, plan = cohort.plan(rows)
    _, replay = cohort.backtest(plan, InProcess(workspace) if workspace else None, donors=donors)
    return model_after(plan, replay, names, survey.detected_format)


def cohort_job(task: BlockTask, content: Content, kind: SiteKind, choice: Choice, newest: int) -> CohortJob:
    """For sites in service, whose newest actual has this tick."""
    since = settled_until(newest)
    fleet = InFleet(
        end=newest + 1,
        settled_until=since if task.since == clock.BEGINNING else min(since, task.since),
        ceiling=task.ceiling,
    )
    return CohortJob(
        content=content, kind=kind, choice=choice, fleet=fleet, cohorts=task.fleet.cohorts, most_configs=MOST_CONFIGS
    )


def donors_for(task: BlockTask, survey: Survey, choice: Choice) -> list[Donor]:
    """The sites that a young one borrows from, the nearest first."""
    if choice.status != status.BORROWED:
        return []
    index = Index.read(task.models)
    nearest = index.donors().nearest(survey.young_shape, donor_kind(survey.kind.step, survey.kind.empty))
    serving, names = index.serving(task.models), (index.renamed.get(site, site) for site in nearest)
    return opened_donors({site: serving[site] for site in names if site in serving}, task.models, for_backtest=False)


def donor_train_days(donors: Sequence[Donor]) -> float:
    """A borrower takes the nearest donor's terms, so it needs the features that a retune has given that one."""
    start, end = donors[0].spec.periods.train if donors else (0, 0)
    return round((end - start) / clock.TICKS_PER_DAY)
