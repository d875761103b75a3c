"""Fit sites that are in service again, each by the best choice that its rows allow."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence

from weakl.chain.history import settled_until
from weakl.compute.search.worker import Workspace
from weakl.data import clock
from weakl.data.cohort_rows import CohortRows
from weakl.data.fleet import status
from weakl.data.fleet.cohorts import NamedRows
from weakl.data.fleet.donors import donor_kind
from weakl.data.fleet.status import Choice, Choices
from weakl.errors import InputError, held_warnings, warn
from weakl.fitting.borrowing import Donor
from weakl.fitting.cohort import CohortJob
from weakl.fitting.plan import InFleet
from weakl.fitting.site_job import Content
from weakl.fitting.survey import SiteKind, Survey, Surveyor
from weakl.limits import MOST_CONFIGS
from weakl.model.block_model import BlockModel
from weakl.model.fitting import FittedSites, fit_sites, rank_of
from weakl.model.index import read_donors
from weakl.model.tasks import BlockTask
from weakl.model.tuning import FULL
from weakl.reading.fleet.site_table import SiteSettings
from weakl.storage.stored_files import UnreadableFileError

JobFor = Callable[[Choice, float], Content]
"""The job for a choice, given how many days the train period of its nearest donor has, or else 0."""


def best_fits(
    task: BlockTask,
    model: BlockModel,
    rows: CohortRows,
    content: Content,
    job_for: JobFor,
    workspace: Workspace,
    refusals: dict[str, str],
) -> Iterator[FittedSites]:
    """A site whose rows are refused takes its next choice, but never one below the model that it has.

    Its choices follow from the periods of the job's `content`. `refusals` gets the reason of each site that has none.
    """
    surveys, part = _surveys(task, model, rows, content), NamedRows(list(model.names), rows)
    allowed = {
        site: [choice for choice in survey.choices if choice.is_fitted and rank_of(choice) >= model.tuning.rank]
        for site, survey in surveys.items()
    }
    for site in (site for site, own in allowed.items() if not own):
        refusals[site] = surveys[site].choices[0].reason if surveys[site].choices else "it has no readings"
    choices = Choices(allowed)
    while best := choices.best():
        for sites in _together(surveys, best, model):
            survey, choice, refused = surveys[sites[0]], best[sites[0]], dict[str, str]()
            donors = _donors(task, survey, choice)
            start, end = donors[0].spec.periods.train if donors else (0, 0)
            content = job_for(choice, round((end - start) / clock.TICKS_PER_DAY))
            unit_from = model.spec.preparation.unit_from
            cohort = cohort_job(task, content, survey.kind, choice, int(model.newest.max()), unit_from)
            try:
                with held_warnings():  # They would speak of a backtest that nobody asked for.
                    fitted = fit_sites(cohort, part.of_names(sites), workspace, refused, donors=donors)
            except InputError as error:
                fitted, refused = None, {site: refused.get(site, str(error)) for site in sites}
            refusals |= {site: reason for site, reason in refused.items() if not choices.take_next(site, reason)}
            for site in fitted.names if fitted else ():
                choices.close(site)
            yield from filter(None, [fitted])


def cohort_job(
    task: BlockTask, content: Content, kind: SiteKind, choice: Choice, newest: int, unit_from: int | None = None
) -> CohortJob:
    """For sites in service, whose newest actual has this tick."""
    since = settled_until(newest)
    fleet = InFleet(
        end=newest + 1,
        settled_until=since if task.since == clock.BEGINNING else min(since, task.since),
        ceiling=task.ceiling,
        unit_from=unit_from,
    )
    return CohortJob(
        content=content, kind=kind, choice=choice, fleet=fleet, cohorts=task.fleet.cohorts, most_configs=MOST_CONFIGS
    )


def kind_of(task: BlockTask, site: str, zone: object, step: str) -> SiteKind:
    settings, joined = task.table.get(site, SiteSettings()), (True,) * len(task.content["data"]["join"])
    data = ({"timezone": str(zone)} if task.fleet.timezone_column else {}) | settings.data
    return SiteKind(data=data, stations=settings.stations, joined=joined, step=step)


def _surveys(task: BlockTask, model: BlockModel, rows: CohortRows, content: Content) -> dict[str, Survey]:
    kind = kind_of(task, model.names[0], model.zone, str(model.layout.step))
    with held_warnings():
        surveyor = Surveyor(content=content, fleet=task.fleet, table={})
        surveys = surveyor.of_rows(kind.job(content), kind, model.names, rows)
    if task.is_series and model.tuning.rank == FULL:  # As in its run, the job's periods hold however sparse its rows.
        surveys = [dataclasses.replace(own, choices=(Choice(status.OK),)) for own in surveys]
    if model.spec.shares_fits and len(model.names) > 1:  # With weights of their own, the block would fall apart.
        weights = {name: list(stations.weights) for name, stations in model.spec.preparation.pooled.items()}
        surveys = [
            dataclasses.replace(own, kind=dataclasses.replace(own.kind, station_weights=weights)) for own in surveys
        ]
    return {survey.site: survey for survey in surveys}


def _together(surveys: Mapping[str, Survey], choices: Mapping[str, Choice], model: BlockModel) -> Sequence[list[str]]:
    """The groups of sites that were fitted together, and still can be."""
    groups: dict[str, list[str]] = {}
    for site, choice in choices.items():
        is_alone = choice.status == status.BORROWED or not model.spec.shares_fits
        key = [site] if is_alone else [surveys[site].kind.key, dataclasses.replace(choice, reason="")]
        groups.setdefault(repr(key), []).append(site)
    return list(groups.values())


def _donors(task: BlockTask, survey: Survey, choice: Choice) -> list[Donor]:
    """The sites that a young one borrows from, the nearest first."""
    if choice.status != status.BORROWED or task.reopen is None:
        return []
    fleet = task.reopen()
    index, kind = fleet.index, donor_kind(survey.kind.step, survey.kind.empty)
    try:
        nearest = (
            index.renamed.get(site, site) for site in read_donors(index.donors).nearest(survey.young_shape, kind)
        )
        blocks = {site: fleet.checked(index.serving[site].only([site])) for site in nearest if site in index.serving}
        models = {site: block.opened(fleet.folder) for site, block in blocks.items()}
    except UnreadableFileError as error:
        warn(f"It borrows from no site, since {error}")
        return []
    return [Donor(site, model.spec, model.rows) for site, model in models.items()]
