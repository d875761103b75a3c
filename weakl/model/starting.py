"""Start the sites that a morning meets for the first time, and fit a site's model once its rows suffice."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from weakl.chain.notices import describe_readings
from weakl.compute.search.worker import Workspace
from weakl.data import clock
from weakl.data.availability import length
from weakl.data.cohort_rows import CohortRows
from weakl.data.columns import any_site
from weakl.data.fleet import status
from weakl.data.fleet.cohorts import NamedRows
from weakl.data.fleet.status import Choice, SiteReadings
from weakl.data.quality.screening import describe_suspects
from weakl.data.quality.stamps import newest_actual
from weakl.errors import warn
from weakl.fitting.site_job import Content, SiteJob
from weakl.fitting.survey import Survey, Surveyor
from weakl.model.block_model import BlockModel
from weakl.model.fitting import fit_sites, in_place_of
from weakl.model.journal import Entry
from weakl.model.ledger import Ledger
from weakl.model.refitting import best_fits, cohort_job, kind_of
from weakl.model.retuning import KEPT, compared, whole_replay
from weakl.model.tasks import BlockTask, TaskResult
from weakl.reading.fleet.shares import SiteCells

PATIENCE = 7 * clock.TICKS_PER_DAY
"""So long after a failed attempt at a fitted model, the next is made."""
NO_READING = "it has no model, and no reading to start one from."


def started(
    task: BlockTask, cells: Sequence[SiteCells], entry: Entry | None, result: TaskResult
) -> Iterator[BlockModel]:
    """Fallbacks on the sites' first rows, which an update's `entry` numbers."""
    for survey, part in _first_rows(task, cells, entry, result):
        is_odd = not task.grid.matches(survey.grid) if task.grid else task.usual and task.usual.step != survey.kind.step
        result.odd_steps += part.names if is_odd else []
        model = None
        with result.about(part.names):
            # It takes every source from now on, whichever this morning had.
            kind = dataclasses.replace(survey.kind, joined=(True,) * len(task.content["data"]["join"]))
            formats = [*survey.detected_format, *({} for _ in kind.joined)][: 1 + len(kind.joined)]
            newest = newest_actual(part.rows.ticks[any_site(part.rows.is_read)], length(kind.step))
            model = _fallback(
                task, dataclasses.replace(survey, kind=kind, detected_format=formats, newest=newest), part
            )
            if entry:
                ledger = Ledger.of(part.names, model.rows, model.spec.preparation.sites, entry)
                model = dataclasses.replace(model, ledger=dataclasses.replace(ledger, columns=model.ledger.columns))
            timeline = model.timeline_from(clock.BEGINNING)
            result.tell(part.names, describe_readings(timeline, model.spec.tables.limits, np.ones(len(timeline), bool)))
        yield from filter(None, [model])


def _first_rows(
    task: BlockTask, cells: Sequence[SiteCells], entry: Entry | None, result: TaskResult
) -> Iterator[tuple[Survey, NamedRows]]:
    """The readings that pass the door, each set of them with a survey that says how they were read."""
    surveyor = Surveyor(content=task.content, fleet=task.fleet, table=task.table, usual=task.usual)
    for surveys, rows in surveyor.surveys(cells):
        for survey in (survey for survey in surveys if survey.problem):
            assert survey.problem
            has_none = survey.problem[0] == status.EMPTY or not (entry or survey.readings)
            result.fail([survey.site], NO_READING if has_none else survey.problem[1], True)
        places = [number for number, survey in enumerate(surveys) if not survey.problem]
        if rows is None or not places:
            continue
        first, names = surveys[places[0]], [surveys[number].site for number in places]
        strays = (surveys[number].strays for number in places)
        result.tell(names, [[*first.warnings, *(() if own is None else describe_suspects(own))] for own in strays])
        door = result.door(task, entry, first.kind.step, None)
        for part in door.admitted([NamedRows(names, rows.of_sites(places))], names):
            if read := [site for site, own in zip(part.names, part.rows.is_read, strict=True) if own.any()]:
                yield first, part.of_names(read)
    for waiting in (own for own in task.door.waiting[:1] if own.trusted):
        for part in result.door(task, entry, waiting.held.step, None).admitted([], task.sites):
            survey = _survey_of(task, part, waiting.held.step)
            yield dataclasses.replace(survey, detected_format=task.usual.detected_format if task.usual else []), part


def _survey_of(task: BlockTask, part: NamedRows, step: str) -> Survey:
    """Of one site whose rows have been read, for a fallback."""
    kind = kind_of(task, part.names[0], part.rows.times.tz, step)
    surveyor = Surveyor(content=task.content, fleet=task.fleet, table={})
    (survey,) = surveyor.of_rows(kind.job(task.content), kind, part.names, part.rows, is_fitted=False)
    return survey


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
    rows = dataclasses.replace(model.ledger, columns=None).rows()
    assert rows is not None
    part = NamedRows(list(model.names), rows)
    return in_place_of(model, _fallback(task, _survey_of(task, part, str(model.layout.step)), part), model.tuned_by)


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

    found = []
    for own in best_fits(task, fallback, rows, job.content, job_for, workspace, refusals):
        ((site, errors),) = compared(whole_replay(fallback), fallback.names, own.replay, own.names).items()
        if errors.outcome == KEPT:
            refusals[site] = f"{errors.reason}."
        else:
            model = own.model(fallback.reading.detected_format)
            found.append(in_place_of(fallback, model, fallback.tuned_by, fitted_at=number))
    for reason in refusals.values():
        warn(f"It keeps its fallback for another week: {reason}")
    return found
