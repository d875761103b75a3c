"""What the monitor reads of one series' model, and of a fleet."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field

from weakl.errors import InputError
from weakl.fitting.site_job import SiteJob
from weakl.fleet.settings import SITE
from weakl.runtime.tasks import Each
from weakl.search.worker import Workspace
from weakl.service import archive
from weakl.service.archive import Archive
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.block_pool import block_pool
from weakl.service.fleets.index import distinct
from weakl.service.fleets.state import FleetState, problems_of
from weakl.service.fleets.tasks import BlockTask, TaskResult, zone_name
from weakl.service.monitor.actuals import Actuals
from weakl.service.monitor.monitoring import Found, Monitoring, Watched, monitored
from weakl.storage.location import Location


def monitor_series(model: CohortModel, folder: Location | None, last: str | None) -> Monitoring:
    if folder is None:
        raise InputError("this model has no folder, so it has no archive. Save it and load it, or monitor its fleet.")
    _refuse_without_archive(folder, model.service.archive is not None)
    watched = Watched(archive=Archive(folder), layout=model.layout, keys=model.spec.preparation.sites)
    return monitored(watched, last, lambda since: Found(Actuals.of(model, since), model.zone, {}))


def monitor_fleet(state: FleetState, last: str | None, each: Each) -> Monitoring:
    index, job = state.index, SiteJob(state.index.content).model
    _refuse_without_archive(state.folder, index.service.archive is not None)
    blocks = [block.only(set(block.sites) - index.retired) for block in distinct(state.serving)]
    tasks = state.tasks(block for block in blocks if block.sites)

    def read(since: int) -> Found:
        with block_pool(each) as pool:
            results = pool.results(functools.partial(_read_block, since=since), tasks, _Read)
        zones = sorted(zone for result in results for zone in result.zones if zone)
        zone = "UTC" if index.in_utc else next(iter(zones), None)
        return Found(Actuals.stacked([part for result in results for part in result.parts]), zone, problems_of(results))

    watched = Watched(
        archive=Archive(state.folder),
        layout=dataclasses.replace(job.layout, step=index.usual.step if index.usual else "1h"),
        keys=(SITE, *job.wanted.request.sites),
        renamed=index.renamed,
        totals={site: index.totals_of(site) for site in index.sites},
    )
    return monitored(watched, last, read)


@dataclass
class _Read(TaskResult):
    parts: list[Actuals] = field(default_factory=list)


def _read_block(task: BlockTask, workspace: Workspace, *, since: int) -> _Read:
    result = _Read()
    assert task.block
    with result.about(task.sites):
        model = task.block.opened(task.models)
        result.parts.append(Actuals.of(model, since))
        result.zones.add(zone_name(model))
    return result


def _refuse_without_archive(folder: Location, is_kept: bool) -> None:
    if not is_kept and not Archive(folder).files(archive.FORECASTS):
        raise InputError(
            f"{folder} does not keep its forecasts. Add a line [archive] to the job and run it again, which leaves the "
            "model as it is."
        )
