"""Start the sites that a morning meets for the first time, and fit a site's model once its rows suffice."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from weakl.chain.history import LATE_DAYS
from weakl.chain.notices import describe_readings
from weakl.compute.search.worker import Workspace
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.fleet import status
from weakl.data.fleet.cohorts import NamedRows
from weakl.data.fleet.status import Choice, SiteReadings
from weakl.data.quality.screening import describe_suspects
from weakl.errors import warn
from weakl.fitting.site_job import Content, SiteJob
from weakl.fitting.survey import Survey, Surveyor
from weakl.model.block_model import BlockModel
from weakl.model.fitting import fit_sites, in_place_of
from weakl.model.guards import future_actuals
from weakl.model.journal import Entry
from weakl.model.ledger import Ledger
from weakl.model.refitting import best_fits, cohort_job, kind_of
from weakl.model.tasks import BlockTask, TaskResult
from weakl.reading.fleet.shares import SiteCells

PATIENCE = 7 * clock.TICKS_PER_DAY
"""So long after a failed attempt at a fitted model, the next is made."""


def started(
    task: BlockTask, cells: Sequence[SiteCells], entry: Entry | None, result: TaskResult
) -> Iterator[BlockModel]:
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
            model = _fallback(task, first, NamedRows(names, rows.of_sites(places)))
            if entry:
                ledger = Ledger.of(names, model.rows, model.spec.preparation.sites, entry)
                model = dataclasses.replace(model, ledger=dataclasses.replace(ledger, columns=model.ledger.columns))
            timeline = model.timeline_from(clock.BEGINNING)
            result.tell(names, describe_readings(timeline, model.spec.tables.limits, np.ones(len(timeline), bool)))
        yield from filter(None, [model])


def promotions(
    task: BlockTask, model: BlockModel, number: int, workspace: Workspace, result: TaskResult
) -> tuple[list[BlockModel], BlockModel | None]:
    """The fitted models that a fallback's sites can have as of the update `number`, and the fallback of the others."""
    newest = int(model.newest.max())
    if model.spec.forms or (model.tried is not None and newest < model.tried + PATIENCE):
        return [], model
    rows, fitted = model.rows, []
    wall = clock.ticks(clock.wall_clock(rows.times))
    is_young = True
    for place, site in enumerate(model.names):
        coverage = SiteReadings.of(wall, rows.loads[place])
        if not len(coverage.wall):  # An undo goes through updates from before its first.
            continue
        is_young &= coverage.wall[-1] - coverage.wall[0] < 2 * status.FEWEST_DAYS * status.DAY
        if len(coverage.days) >= status.FEWEST_DAYS and coverage.live[-1] >= coverage.wall[-1] - status.DEAD_AFTER:
            is_young = False
            with result.about([site]):
                fitted += _promoted(task, model.of_sites([site]), rows.of_sites([place]), number, workspace)
    left = [site for site in model.names if site not in {own.names[0] for own in fitted}]
    return fitted, dataclasses.replace(model.of_sites(left), tried=None if is_young else newest) if left else None


def fallback_again(task: BlockTask, model: BlockModel) -> BlockModel:
    """The fallback from which one site's model was fitted, on the same ledger."""
    rows, kind = dataclasses.replace(model.ledger, columns=None).rows(), kind_of(task, model)
    assert rows is not None
    surveyor = Surveyor(content=task.content, fleet=task.fleet, table={})
    (survey,) = surveyor.of_rows(kind.job(task.content), kind, model.names, rows, is_fitted=False)
    return in_place_of(model, _fallback(task, survey, NamedRows(list(model.names), rows)), model.tuned_by)


def _fallback(task: BlockTask, survey: Survey, part: NamedRows) -> BlockModel:
    assert survey.newest is not None
    cohort = cohort_job(task, task.content, survey.kind, status.fallback(status.SHORT, ""), survey.newest)
    return fit_sites(cohort, part, None, {}).model(survey.detected_format)


def _promoted(
    task: BlockTask, fallback: BlockModel, rows: CohortRows, number: int, workspace: Workspace
) -> list[BlockModel]:
    """One site's fitted model, if it can have one. The job's test period is extended to its last reading."""
    job, refusals = SiteJob(task.content), dict[str, str]()
    start, end = job.job.periods.test
    last = clock.wall_clock(rows.times[~np.isnan(rows.loads[0])])[-1]
    job = job.changed(periods={"test": (start, max(end, f"{last + clock.DAY:%Y-%m-%d}"))})

    def job_for(choice: Choice, donor_days: float) -> Content:
        """A borrower takes the nearest donor's terms, so it needs the features that a retune has given that one."""
        return (job.grown(donor_days, str(fallback.layout.step)) if donor_days else job).content

    found = [
        in_place_of(fallback, own.model(fallback.reading.detected_format), fallback.tuned_by, fitted_at=number)
        for own in best_fits(task, fallback, rows, job.content, job_for, workspace, refusals)
    ]
    for reason in refusals.values():
        warn(f"It keeps its fallback for another week: {reason}")
    return found
