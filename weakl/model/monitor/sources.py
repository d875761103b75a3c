"""What the monitor reads of a model: its archive, and its sites' actuals."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field

from weakl.compute.search.worker import Workspace
from weakl.errors import InputError
from weakl.fitting.site_job import SiteJob
from weakl.model import archive
from weakl.model.archive import Archive
from weakl.model.index import blocks_of
from weakl.model.model import Model
from weakl.model.monitor.actuals import Actuals
from weakl.model.monitor.monitoring import Found, Monitoring, Watched, monitored
from weakl.model.pool import BlockPool
from weakl.model.tasks import BlockTask, TaskResult, problems_of, zone_name
from weakl.reading.fleet.settings import SITE
from weakl.storage.location import Location


def monitor(model: Model, pool: BlockPool, folder: Location | None, last: str | None) -> Monitoring:
    """`folder` is the one that has its archive."""
    index = model.index
    if folder is None:
        raise InputError("this model has no folder, so it has no archive. Save it and load it, or monitor its fleet.")
    if index.service.archive is None and not Archive(folder).files(archive.FORECASTS):
        raise InputError(
            f"{folder} does not keep its forecasts. Add a line [archive] to the job and run it again, which leaves the "
            "model as it is."
        )
    tasks = model.tasks(blocks_of({site: own for site, own in index.serving.items() if site not in index.retired}))

    def read(since: int) -> Found:
        results = pool.results(model, functools.partial(_read_block, since=since), tasks, _Read)
        zones = sorted(zone for result in results for zone in result.zones if zone)
        zone = "UTC" if index.in_utc else next(iter(zones), None)
        return Found(Actuals.stacked([part for result in results for part in result.parts]), zone, problems_of(results))

    if index.is_series:  # It may not hold its job.
        preparation = model.checked(index.blocks[0]).opened(model.folder).spec.preparation
        layout, keys = preparation.layout, preparation.sites
    else:
        job = SiteJob(index.content).model
        layout = dataclasses.replace(job.layout, step=index.usual.step if index.usual else "1h")
        keys = (SITE, *job.wanted.request.sites)
    totals = {site: index.totals_of(site) for site in index.sites if not index.is_series}
    watched = Watched(archive=Archive(folder), layout=layout, keys=keys, renamed=index.renamed, totals=totals)
    return monitored(watched, last, read)


@dataclass
class _Read(TaskResult):
    parts: list[Actuals] = field(default_factory=list)


def _read_block(task: BlockTask, result: _Read, workspace: Workspace, *, since: int) -> None:
    model = task.opened()
    result.parts.append(Actuals.of(model, since))
    result.zones.add(zone_name(model))
