"""An update's tasks: take a block's new rows in, and move its checkpoint on."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field

from weakl.data import clock
from weakl.search.worker import Workspace
from weakl.service import stored
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.index import FALLBACK, Block
from weakl.service.fleets.starting import promotions, started
from weakl.service.fleets.tasks import BlockTask, TaskResult, last_actuals, merges, read_parts
from weakl.service.ledger import Source
from weakl.storage.fleet_folder import block_name
from weakl.storage.model_file import sole_writer, write_model

STARTED, FITTED = "started", "fitted"


@dataclass
class Updated(TaskResult):
    """`blocks` are stored, and serve their sites once the index names them."""

    blocks: list[Block] = field(default_factory=list)


def update_block(task: BlockTask, workspace: Workspace, *, source: Source) -> Updated:
    result = Updated()
    with result.about(task.sites), _own_folder(task):
        cells = task.cells()
        if task.block is None:
            for model in started(task, cells, result):
                result.totals_gain(task.sums_between(model, clock.BEGINNING, task.since), model)
                _note(result, model, [len(model.recent)] * len(model.names), model.names, STARTED)
                _store(task, model, workspace, result)
        elif cells:
            _take_in(task, task.block.opened(task.models), cells, source, workspace, result)
    return result


def settle_block(task: BlockTask, workspace: Workspace, *, since: int) -> Updated:
    """Its result has the sums of the rows that it settles."""
    result = Updated()
    assert task.block
    with result.about(task.sites), _own_folder(task):
        model = task.block.opened(task.models)
        settled, replay = model.settling(since)
        if replay and task.since >= model.checkpoint.carry:
            sums = task.sums(model, replay, (replay.ticks >= task.since) & (replay.ticks < since))
        else:
            sums = task.sums_between(model, task.since, since)
        result.totals_gain(sums, model)
        if settled is not model:
            result.blocks += _stored(task, settled, task.block.rank)
    return result


def _take_in(
    task: BlockTask, model: CohortModel, cells: list, source: Source, workspace: Workspace, result: Updated
) -> None:
    parts = read_parts(model, cells, result, are_kept=True)
    given = [site for part in parts for site in part.names]
    for merge in merges(model, parts, source):
        after = merge.model
        if merge.merged.counts.any():
            after = after.settled(max(task.since, model.checkpoint.since))
            for notices in (merge.describe_readings(), merge.describe_gaps()):
                result.tell(after.names, notices)
            revised = task.revised_sums(merge)
            _store(task, after, workspace, result)
            for sums in revised:
                result.totals_gain(sums, after)
        _note(result, after, merge.merged.counts.tolist(), given)


def _note(
    result: Updated, model: CohortModel, counts: list[int], given: list[str] | tuple[str, ...], event: str = ""
) -> None:
    for site, count, last, newest in zip(model.names, counts, last_actuals(model), model.newest.tolist(), strict=True):
        if site in given or site in result.reports:
            report = result.of(site)
            report.changed, report.last_actual, report.newest = count * (site in given), last, newest
            report.event = event or report.event


def _store(task: BlockTask, model: CohortModel, workspace: Workspace, result: Updated) -> None:
    fitted, rest = promotions(task, model, workspace, result)
    for own, rank in fitted:
        result.blocks += _stored(task, own, rank)
        result.of(own.names[0]).event = result.of(own.names[0]).event or FITTED
    if rest:
        result.blocks += _stored(task, rest, task.block.rank if task.block else FALLBACK)


def _stored(task: BlockTask, model: CohortModel, rank: int) -> list[Block]:
    block = task.block
    if block and not block.manifest:
        write_model(block.folder(task.models), stored.to_stored(model, stored.FORECASTER))
        return []
    if block and model.names == block.sites and rank == block.rank and not task.is_half:
        return [Block.stored(task.models, block.name, model, rank)]
    return [Block.stored(task.models, block_name(model.names, block and block.manifest, rank), model, rank)]


def _own_folder(task: BlockTask) -> contextlib.AbstractContextManager[None]:
    """A site that is stored apart may have other writers."""
    block = task.block
    return sole_writer(block.folder(task.models)) if block and not block.manifest else contextlib.nullcontext()
