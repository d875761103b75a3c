"""An update: take each block's new rows in, and start the sites that are new."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from weakl.compute.search.worker import Workspace
from weakl.data import clock
from weakl.data.quality.stamps import freshest, late_sites
from weakl.model.block_model import BlockModel
from weakl.model.committing import discard
from weakl.model.held import LEAP, Held, after_update
from weakl.model.journal import Entry
from weakl.model.model import Model
from weakl.model.pool import BlockPool, Work
from weakl.model.settling import with_entry
from weakl.model.tasks import BlockTask, SiteReport, TaskResult, merges, problems_of, read_parts, reports_of

STARTED, FITTED = "started", "fitted"
SLIPPED = (
    "Its last day's readings seem to be in another unit, and count for nothing. Send them again in the model's unit "
    "or, if they are right, with --trust."
)


@dataclass(frozen=True)
class Update:
    """An update's `number`, if it is stored; the report on each site of its data; and the `late` sites."""

    number: int | None
    reports: dict[str, SiteReport]
    late: list[str]


def update(
    model: Model, pool: BlockPool, tasks: Sequence[BlockTask], entry: Entry, chosen: Collection[str], is_dry_run: bool
) -> tuple[Model, Update]:
    """The model to commit, if anything has changed. `chosen` are the only sites that were asked for, if any were."""
    options = {"entry": entry, "is_dry_run": is_dry_run, "repeats": bool(chosen), "is_alone": len(tasks) == 1}
    results = _results(model, pool, functools.partial(_update_block, **options), tasks)  # type: ignore[arg-type]
    reports, before = reports_of(results), model.index.newest
    newest = before | {site: own.newest for site, own in reports.items() if own.newest is not None}
    held = _held_after(model, results, entry.number)
    if is_dry_run or not (any(own.changed for own in reports.values()) or _has_changed(held, entry.number)):
        discard(model, results)
        model.refuse_if_overtaken()
        after, number = model, None
    else:
        entry = entry.with_counts([own.changed for own in reports.values()])
        after, number = (
            with_entry(model.after(results).with_index(held=held), pool, results, entry, bool(chosen)),
            entry.number,
        )
    sites = chosen or after.index.serving.keys() - after.index.retired
    return after, Update(number, reports, late_sites({site: newest.get(site, clock.BEGINNING) for site in sites}))


def _results(model: Model, pool: BlockPool, work: Work[TaskResult], tasks: Sequence[BlockTask]) -> list[TaskResult]:
    """Rows that leap are tried again if other blocks have bridged the gap meanwhile."""
    results = pool.results(model, work, tasks, TaskResult)
    leaping = [number for number, result in enumerate(results) if any(own.reason == LEAP for own in result.held)]
    ticks = [own.newest for site, own in reports_of(results).items() if own.newest and site in model.index.serving]
    if leaping and len(tasks) > 1 and ticks and (reached := freshest(np.array(ticks))) > model.index.reached:
        again = [tasks[number] for number in leaping]
        again = [dataclasses.replace(own, door=dataclasses.replace(own.door, reached=reached)) for own in again]
        discard(model, [results[number] for number in leaping])
        for number, result in zip(leaping, pool.results(model, work, again, TaskResult), strict=True):
            results[number] = result
    return results


def _held_after(model: Model, results: Sequence[TaskResult], number: int) -> list[Held]:
    """A site that has failed has taken nothing in."""
    failed, renamed = problems_of(results), model.index.renamed
    closed = {(key, site) for own in results for key, site in own.closed if renamed.get(site, site) not in failed}
    new = [held for result in results for held in result.held]
    return after_update(model.index.held, new, closed, number, model.journal.undone)


def _has_changed(held: Sequence[Held], number: int) -> bool:
    return any(number in (own.number, *own.closed.values()) for own in held)


def _update_block(
    task: BlockTask,
    result: TaskResult,
    workspace: Workspace,
    *,
    entry: Entry,
    is_dry_run: bool,
    repeats: bool,
    is_alone: bool,
) -> None:
    """With `repeats`, it also warns of suspect readings that the sites had already."""
    cells = task.cells()
    if task.block is None:
        from weakl.model.starting import started  # Fitting is slow to import, and few mornings need it.

        for model in started(task, cells, entry, result):
            result.note_changes(model, [len(model.recent)] * len(model.names), model.names, STARTED)
            if not is_dry_run:
                result.add_to_totals(task.sums_between(model, clock.BEGINNING, task.since), model)
                _store(task, model, workspace, result)
        return
    if not cells and not task.is_series and not any(own.trusted for own in task.door.waiting):
        return
    model = task.opened()
    parts = read_parts(task, model, cells, result, entry)
    given = [site for part in parts for site in part.names]
    for merge in merges(model, parts, entry, task.sent):
        after = merge.model
        result.tell(after.names, merge.describe(repeats))
        for report in (result.of(site) for site, has in zip(after.names, merge.has_slipped(), strict=True) if has):
            report.has_unusable = True
            report.warnings.append(SLIPPED)
        if merge.merged.counts.any() and not is_dry_run:
            after = after.settled(max(task.since, model.checkpoint.since))
            revised = task.revised_sums(merge.before, merge.model, merge.merged.first_changes)
            _store(task, after, workspace, result)
            for sums in revised:
                result.add_to_totals(sums, after)
        elif after is not merge.before and not is_dry_run and not (is_alone and after.names == model.names):
            # Its rows count once an earlier update is undone, if this one changes any other site.
            result.blocks.append(task.stored(after))
        result.note_changes(after, merge.merged.counts.tolist(), given)


def _store(task: BlockTask, model: BlockModel, workspace: Workspace, result: TaskResult) -> None:
    """A fallback's sites get their fitted models first, if their rows now suffice."""
    fitted: list[BlockModel] = []
    rest: BlockModel | None = model
    if not model.spec.forms:  # A usual morning does not import what fitting needs.
        from weakl.model.starting import promotions

        fitted, rest = promotions(task, model, model.ledger.last, workspace, result)
    result.blocks += [task.stored(own) for own in (*fitted, rest) if own]
    for report in (result.of(site) for own in fitted for site in own.names):
        report.event = report.event or FITTED
