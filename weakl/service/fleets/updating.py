"""An update's tasks: take a block's new rows in, and move its checkpoint on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from weakl.data import clock
from weakl.search.worker import Workspace
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets.index import FALLBACK, Block
from weakl.service.fleets.staging import staged
from weakl.service.fleets.starting import promotions, started
from weakl.service.fleets.tasks import BlockTask, TaskResult, merges, read_parts
from weakl.service.journal import Entry
from weakl.service.rewriting import with_final_updates
from weakl.storage.fleet_folder import morning_block_name

STARTED, FITTED = "started", "fitted"


@dataclass
class Updated(TaskResult):
    """`blocks` are stored, and serve their sites once the index names them."""

    blocks: list[Block] = field(default_factory=list)


@dataclass(frozen=True)
class UpdateRequest:
    """The `entry` of an update. With `repeats`, it also warns of suspect readings that the sites had already."""

    entry: Entry
    is_dry_run: bool = False
    repeats: bool = False


def update_block(task: BlockTask, workspace: Workspace, *, request: UpdateRequest) -> Updated:
    result = Updated()
    with result.about(task.sites):
        cells = task.cells()
        if task.block is None:
            for model in started(task, cells, request.entry, result):
                note_actuals(result, model, [len(model.recent)] * len(model.names), model.names, STARTED)
                if not request.is_dry_run:
                    result.totals_gain(task.sums_between(model, clock.BEGINNING, task.since), model)
                    _store(task, model, workspace, result)
        elif cells:
            _take_in(task, task.block.opened(task.models), cells, request, workspace, result)
    return result


def settle_block(task: BlockTask, workspace: Workspace, *, since: int) -> Updated:
    """Its result has the sums of the rows that it settles."""
    result = Updated()
    assert task.block
    with result.about(task.sites):
        model = task.block.opened(task.models)
        settled, replay = model.settling(since)
        if replay and task.since >= model.checkpoint.carry:
            sums = task.sums(model, replay, (replay.ticks >= task.since) & (replay.ticks < since))
        else:
            sums = task.sums_between(model, task.since, since)
        result.totals_gain(sums, model)
        if settled is not model:
            result.blocks += stored_blocks(task, settled, task.block.rank)
    return result


def finalise_block(task: BlockTask, workspace: Workspace, *, last: int) -> Updated:
    """Make the entries up to a number final. A site that has updates of its own is left to its user."""
    result = Updated()
    assert task.block
    with result.about(task.sites):
        model = task.block.opened(task.models)
        if not model.journal and (final := with_final_updates(model, last)) is not model:
            result.blocks += stored_blocks(task, final, task.block.rank)
    return result


def _take_in(
    task: BlockTask, model: CohortModel, cells: list, request: UpdateRequest, workspace: Workspace, result: Updated
) -> None:
    assert task.block
    parts = read_parts(model, cells, result, request.entry)
    given = [site for part in parts for site in part.names]
    for merge in merges(model, parts, request.entry):
        after, has_changed = merge.model, merge.merged.counts.any()
        result.tell(after.names, merge.describe(request.repeats))
        if has_changed and not request.is_dry_run:
            after = after.settled(max(task.since, model.checkpoint.since))
            revised = task.revised_sums(merge.before, merge.model, merge.merged.first_changes)
            _store(task, after, workspace, result)
            for sums in revised:
                result.totals_gain(sums, after)
        elif after is not merge.before and task.block.manifest and not request.is_dry_run:
            # Its rows count once an earlier update is undone, if this one changes any other block.
            result.blocks += stored_blocks(task, after, task.block.rank)
        note_actuals(result, after, merge.merged.counts.tolist(), given)


def note_actuals(result: Updated, model: CohortModel, counts: list[int], given: Sequence[str], event: str = "") -> None:
    """Report, for each site that was `given` rows, how many changed and where its actuals end."""
    reported = {*given, *result.reports}
    result.note_newest(model, reported)
    for site, count in zip(model.names, counts, strict=True):
        if site in reported:
            report = result.of(site)
            report.changed, report.event = count * (site in given), event or report.event


def _store(task: BlockTask, model: CohortModel, workspace: Workspace, result: Updated) -> None:
    fitted, rest = promotions(task, model, model.ledger.last, workspace, result)
    for own, rank in fitted:
        result.blocks += stored_blocks(task, own, rank)
        result.of(own.names[0]).event = result.of(own.names[0]).event or FITTED
    if rest:
        result.blocks += stored_blocks(task, rest, task.block.rank if task.block else FALLBACK)


def stored_blocks(task: BlockTask, model: CohortModel, rank: int) -> list[Block]:
    """Store a model of a task's sites, beside the one that serves."""
    block = task.block
    if block and not block.manifest:
        return [staged(block, task.models, model)]
    if block and model.names == block.sites and rank == block.rank and not task.is_half:
        return [Block.stored(task.models, block.name, model, rank)]
    return [Block.stored(task.models, morning_block_name(model.names, block and block.manifest, rank), model, rank)]
