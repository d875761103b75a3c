"""What follows every entry: the totals are mended, the checkpoint moves on, and old entries become final."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from weakl.chain.history import is_checkpoint_due, settled_until
from weakl.compute.search.worker import Workspace
from weakl.data import clock
from weakl.errors import listing, warn
from weakl.model.journal import UNDO, Entry, Journal
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.rewriting import with_final_updates
from weakl.model.tasks import BlockTask, TaskResult, problems_of
from weakl.model.totals import StoredTotals, TotalsClock
from weakl.storage.stored_files import UnreadableFileError


def with_entry(
    model: Model, pool: BlockPool, results: Sequence[TaskResult], entry: Entry, is_partial: bool = False
) -> Model:
    """The model to commit, from one that has the blocks of an entry's `results`.

    `is_partial` says that only some sites were asked for. The others may be about to come.
    """
    index, journal, since = model.index, model.journal.with_entry(entry), model.index.totals.since
    model = model.with_journal(journal)
    moment = int(np.quantile(index.telling_ticks, 0.5, method="lower")) if is_partial else index.reached
    if entry.kind == UNDO and moment < since:  # What was undone had settled rows that are yet to come.
        model, since, results = model.with_index(totals=StoredTotals()), clock.BEGINNING, []
    if is_checkpoint_due(since, moment):
        since = settled_until(moment)
        settled = pool.results(model, functools.partial(_settle_block, since=since), model.tasks(), TaskResult)
        _warn_of(settled, "could not be replayed up to its checkpoint, so any totals' intervals do without its errors")
        model, results = model.after(settled), [*results, *settled]
    return _with_old_entries_final(with_totals(model, pool, results, since), pool)


def with_totals(model: Model, pool: BlockPool, results: Sequence[TaskResult], since: int) -> Model:
    """With what some results add to the totals' rows, which are then settled before a tick."""
    index, sums = model.index, pool.sums(results)
    if index.is_series:
        return model.with_index(totals=StoredTotals(since))
    if not sums.by_total or not index.usual:
        return model
    zones = {index.totals.zone, *(zone for result in results for zone in result.zones)}
    try:
        totals, _ = index.totals.settled(TotalsClock.of(index.content, index.usual.step, zones), sums, since)
    except UnreadableFileError as error:
        return without_totals(model, error)
    return model.with_index(totals=totals)


def without_totals(model: Model, error: UnreadableFileError) -> Model:
    """For a model that has lost a file of its totals."""
    model.refuse_if_overtaken()
    warn(f"{error.problem}, so the totals' past is summed again from the sites. Nothing is lost.")
    return model.with_index(totals=StoredTotals())


def _with_old_entries_final(model: Model, pool: BlockPool) -> Model:
    """Entries that are older than the job keeps its history for can no longer be undone."""
    journal = model.journal
    last = journal.due_to_be_final(model.index.service.history_limits.final_after)
    if last is None:
        return model
    results = pool.results(model, functools.partial(_finalise_block, last=last), model.tasks(), TaskResult)
    _warn_of(results, "keeps its old updates as they are")
    can_wake = any(entry.kind == UNDO and entry.number > last for entry in journal.entries)
    after = model.after(results).with_journal(Journal(journal.entries, last))
    after = after.with_index(held=[own for own in after.index.held if own.number > last])
    return after if can_wake else after.with_index(dormant=())


def _warn_of(results: Sequence[TaskResult], consequence: str) -> None:
    if failed := problems_of(results):
        whose = f" of {listing(failed)}" if any(failed) else ""
        warn(f"The model{whose} {consequence}: {next(iter(failed.values()))}")


def _settle_block(task: BlockTask, result: TaskResult, workspace: Workspace, *, since: int) -> None:
    """Its result has the sums of the rows that it settles."""
    model = task.opened()
    settled, replay = model.settling(since)
    if replay and task.since >= model.checkpoint.carry:
        sums = task.sums(model, replay, (replay.ticks >= task.since) & (replay.ticks < since))
    else:
        sums = task.sums_between(model, task.since, since)
    if settled is not model:
        result.blocks.append(task.stored(settled))
    result.add_to_totals(sums, model)


def _finalise_block(task: BlockTask, result: TaskResult, workspace: Workspace, *, last: int) -> None:
    model = task.opened()
    if (final := with_final_updates(model, last)) is not model:
        result.blocks.append(task.stored(final))
