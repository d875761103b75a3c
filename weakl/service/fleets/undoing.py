"""A fleet's undo: each block gets the model that its surviving batches make."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from weakl.errors import InputError, listing
from weakl.search.worker import Workspace
from weakl.service.cohort_model import CohortModel
from weakl.service.fleets import leftovers
from weakl.service.fleets.block_pool import BlockPool
from weakl.service.fleets.index import FALLBACK, Block
from weakl.service.fleets.starting import fallback_again, promotions
from weakl.service.fleets.state import FleetState, refuse_failures, reports_of
from weakl.service.fleets.tasks import BlockTask, SiteReport
from weakl.service.fleets.updating import Updated, note_actuals, stored_blocks
from weakl.service.journal import Entry, Journal, replaced_by_a_run
from weakl.service.ledger import Ledger
from weakl.service.tunings import on_ledger, standing_tuning, warn_of_retune
from weakl.storage.fleet_folder import morning_block_name


@dataclass
class Undone(Updated):
    """`dormant` are the blocks of the sites that have no reading left. They wait for an undo of this undo."""

    dormant: list[Block] = field(default_factory=list)


def undo(state: FleetState, pool: BlockPool, entry: Entry) -> dict[str, SiteReport]:
    """Rebuild the blocks that have rows of the entry that is undone. Unless all can be, nothing is committed."""
    undone, index = state.journal.with_entry(entry).undone_batches, state.index

    def undone_in(tasks: Sequence[BlockTask], is_dormant: bool = False) -> list[Undone]:
        work = functools.partial(_undo_block, undone=undone, is_dormant=is_dormant)
        found = pool.results(work, tasks, Undone)
        refuse_failures(found, "nothing was undone")
        return found

    with leftovers.marked(state.folder, index):
        woken = undone_in(state.tasks(index.dormant), is_dormant=True)
        if twice := [site for site in reports_of(woken) if site in state.serving or site in index.renamed]:
            raise InputError(f"a later update or run has started {listing(twice)} again. Give `update` the file.")
        results = [*woken, *undone_in(state.tasks())]
        if not reports_of(results):
            raise replaced_by_a_run(entry)
        asleep = [block for result in results for block in result.dormant]
        dormant = [block for block, own in zip(index.dormant, woken, strict=True) if not own.blocks]
        after = state.after(results, {site for block in asleep for site in block.sites})
        entry = entry.with_counts([own.changed for own in reports_of(results).values()])
        state.commit(after.with_index(dormant=[*dormant, *asleep]).with_entry(pool, results, entry), pool)
    return reports_of(results)


def _undo_block(
    task: BlockTask,
    workspace: Workspace,
    *,
    undone: frozenset[int],
    is_dormant: bool,
) -> Undone:
    """`undone` are the numbers of all the fleet's entries that do not count."""
    result = Undone()
    assert task.block
    with result.about(task.sites):
        before = task.block.opened(task.models)
        own = {entry.number for entry in Journal.read(before.journal).entries}
        ledger = before.ledger.without_fleet_updates(undone, own)
        toggled = (ledger.undone ^ before.ledger.undone).intersection(ledger.numbers())
        if not toggled and not is_dormant:
            return result
        rows = ledger.rows()
        has_readings = np.zeros(len(before.names), bool) if rows is None else rows.is_read.sum(axis=1) > 0
        if is_dormant and not has_readings.any():
            return result
        if not task.block.manifest and not has_readings.any():
            raise InputError("it is stored in a folder of its own, and would have no reading left. Remove that folder.")
        if gone := [site for site, has in zip(before.names, has_readings, strict=True) if not has]:
            _put_to_sleep(task, before.of_sites(gone), is_dormant, result)
        if names := [site for site in before.names if site not in gone]:
            before = before.of_sites(names)
            ledger = dataclasses.replace(before.ledger, undone=ledger.undone)
            for model, rank in _rebuilt(task, before, ledger, min(toggled, default=ledger.last), workspace, result):
                warn_of_retune(model, toggled)
                _keep(task, before.of_sites(model.names), model, rank, is_dormant, result)
    return result


def _put_to_sleep(task: BlockTask, model: CohortModel, is_dormant: bool, result: Undone) -> None:
    assert task.block
    if not is_dormant:
        result.totals_gain(-task.sums_between(model, int(model.rows.ticks[0]), task.since), model)
        for site, load in zip(model.names, model.rows.loads, strict=True):
            result.of(site).changed = int((~np.isnan(load)).sum())
    name = morning_block_name(model.names, task.block.manifest, "dormant")
    result.dormant.append(Block.stored(task.models, name, model, task.block.rank))


def _rebuilt(
    task: BlockTask, model: CohortModel, ledger: Ledger, first: int, workspace: Workspace, result: Undone
) -> Iterator[tuple[CohortModel, int]]:
    """With their ranks. A fallback takes the updates from `first` on in turn, to be fitted when that was due."""
    assert task.block
    tuning = standing_tuning(model, ledger)
    if tuning and tuning.number != model.tuned_by:  # While it was not in use, it has followed no undo.
        model, first = on_ledger(model, ledger), min([first, *ledger.undone.intersection(ledger.numbers())])
    if model.spec.forms and (model.fitted_at is None or model.fitted_at < first):
        yield (
            on_ledger(model, dataclasses.replace(model.ledger, undone=ledger.undone)),
            tuning.rank if tuning else task.block.rank,
        )
        return
    fallback = fallback_again(task, model) if model.spec.forms else model
    left: CohortModel | None = dataclasses.replace(fallback, tried=None)
    for number in (number for number in ledger.numbers() if number >= first and number not in ledger.undone):
        if left is None:
            return
        so_far = dataclasses.replace(left.ledger, undone=ledger.undone | set(range(number + 1, ledger.last + 1)))
        fitted, left = promotions(task, left.with_ledger(so_far), number, workspace, result)
        for own, rank in fitted:
            yield own.with_ledger(dataclasses.replace(own.ledger, undone=ledger.undone)), rank
    if left:
        yield left.with_ledger(dataclasses.replace(left.ledger, undone=ledger.undone)), FALLBACK


def _keep(
    task: BlockTask, before: CohortModel, after: CohortModel, rank: int, was_dormant: bool, result: Undone
) -> None:
    """Store a model, and mend the totals' settled rows."""
    rows = after.rows
    after = task.settled(after)
    if was_dormant:
        counts = (~np.isnan(rows.loads)).sum(axis=1)
        sums = [task.sums_between(after, int(rows.ticks[0]), task.since)]
    else:
        counts, changes = before.differences(rows)
        sums = task.revised_sums(before, after, changes)
    for part in sums:
        result.totals_gain(part, after)
    result.blocks += stored_blocks(task, after, rank)
    note_actuals(result, after, counts.tolist(), after.names)
