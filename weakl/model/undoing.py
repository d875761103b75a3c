"""An undo: each block gets the model that its surviving batches and tunings make."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from weakl.compute.search.worker import Workspace
from weakl.errors import InputError, listing, warn
from weakl.model.block_model import BlockModel
from weakl.model.index import Block
from weakl.model.journal import Entry
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.reports import SiteReport
from weakl.model.settling import with_entry
from weakl.model.starting import fallback_again, promotions
from weakl.model.tasks import BlockTask, TaskResult, refuse_failures, reports_of


@dataclass
class _Undone(TaskResult):
    """`dormant` are the blocks of the sites that have no reading left. They wait for an undo of this undo."""

    dormant: list[Block] = field(default_factory=list)


def undo(model: Model, pool: BlockPool, number: int | None) -> tuple[Model, Entry, dict[str, SiteReport]]:
    """The model without an entry, by default its last; the undo's own entry; and the reports on the sites.

    Unless every block that has the entry can be rebuilt, it raises.
    """
    entry, index = model.journal.undo_of(number), model.index
    undone = model.journal.with_entry(entry).undone

    def undone_in(blocks: Sequence[Block], is_dormant: bool) -> list[_Undone]:
        work = functools.partial(_undo_block, undone=undone, is_dormant=is_dormant)
        found = pool.results(model, work, model.tasks(blocks), _Undone)
        for own in (own for own in found if is_dormant and own.lost_file):
            warn(f"{own.lost_file}, so {listing(own.reports)} cannot come back.")
            own.reports.clear()
        refuse_failures(found, "nothing was undone")
        return found

    woken = undone_in(index.dormant, is_dormant=True)
    if twice := [site for site in reports_of(woken) if site in index.serving or site in index.renamed]:
        raise InputError(f"a later update or run has started {listing(twice)} again. Give `update` the file.")
    results = [*woken, *undone_in(index.blocks, is_dormant=False)]
    toggled = undone ^ model.journal.undone
    own_held = [own for own in index.held if own.number in toggled]
    if own_held and not reports_of(results) and not any(own.waiting(undone - toggled) for own in own_held):
        later = listing(sorted({number for own in own_held for number in own.closed.values()}))
        raise InputError(f"{entry.undoes} only held rows, which {later} has let in or replaced since. Undo that one.")
    if not (reports := reports_of(results)) and not any(
        {own.number, *own.closed.values()} & toggled for own in index.held
    ):
        raise InputError(
            f"a later run has replaced or set aside all that {entry.undoes} did, so there is nothing to undo."
        )
    asleep = [block for result in results for block in result.dormant]
    dormant = [block for block, own in zip(index.dormant, woken, strict=True) if not own.blocks]
    after = model.after(results, {site for block in asleep for site in block.sites})
    if not after.index.blocks:
        raise InputError(f"undoing {entry.undoes} would leave the model without any reading. Give another number.")
    entry = entry.with_counts([own.changed for own in reports.values()])
    return with_entry(after.with_index(dormant=[*dormant, *asleep]), pool, results, entry), entry, reports


def _undo_block(
    task: BlockTask, result: _Undone, workspace: Workspace, *, undone: frozenset[int], is_dormant: bool
) -> None:
    """`undone` are the numbers of all the model's entries that do not count."""
    before = task.opened()
    numbers = {*before.ledger.numbers(), *before.ledger.lost_numbers, *(own.number for own in before.tunings)}
    toggled = (undone ^ before.ledger.undone) & numbers
    if not toggled and not is_dormant:
        return
    rows = dataclasses.replace(before.ledger, undone=undone).rows()
    has_readings = np.zeros(len(before.names), bool) if rows is None else rows.is_read.sum(axis=1) > 0
    if is_dormant and not has_readings.any():
        return
    if gone := [site for site, has in zip(before.names, has_readings, strict=True) if not has]:
        _make_dormant(task, before.of_sites(gone), is_dormant, result)
    if names := [site for site in before.names if site not in gone]:
        before = before.of_sites(names)
        for model in _rebuilt(task, before, undone, min(toggled, default=before.ledger.last), workspace, result):
            _warn_of_retune(model, toggled)
            _keep(task, before.of_sites(model.names), model, is_dormant, result)


def _make_dormant(task: BlockTask, model: BlockModel, was_dormant: bool, result: _Undone) -> None:
    if not was_dormant:
        result.add_to_totals(-task.sums_between(model, int(model.rows.ticks[0]), task.since), model)
        for site, load in zip(model.names, model.rows.loads, strict=True):
            result.of(site).changed = int((~np.isnan(load)).sum())
    result.dormant.append(task.stored(model, apart="dormant"))


def _rebuilt(
    task: BlockTask, model: BlockModel, undone: frozenset[int], first: int, workspace: Workspace, result: _Undone
) -> Iterator[BlockModel]:
    """A site that began with the fallback takes the updates from `first` on in turn, to be fitted when that was due."""
    numbers = model.ledger.numbers()
    if model.standing_tuning(undone) != model.tuned_by:  # While it was not in use, it has followed no undo.
        model, first = model.with_undone(undone), min([first, *undone.intersection(numbers)])
    if model.spec.forms and (model.tuning.fitted_at is None or model.tuning.fitted_at < first):
        yield model.with_undone(undone)
        return
    fallback = fallback_again(task, model) if model.spec.forms else model
    left: BlockModel | None = dataclasses.replace(fallback, tried=None)
    for number in (number for number in numbers if number >= first and number not in undone):
        if left is None:
            return
        so_far = dataclasses.replace(left.ledger, undone=undone | set(range(number + 1, numbers[-1] + 1)))
        fitted, left = promotions(task, left.with_ledger(so_far), number, workspace, result)
        yield from (own.with_undone(undone) for own in fitted)
    if left:
        yield left.with_undone(undone)


def _warn_of_retune(model: BlockModel, toggled: Collection[int]) -> None:
    """A retune is a decision of its own: the undo of an update that it has read does not make it again."""
    retunes = {own.number for own in model.tunings}
    if any(number < model.tuned_by for number in toggled if number not in retunes):
        warn(
            f"The fits follow this undo, but the penalties are those that retune {model.tuned_by} chose before it. "
            "Run `weakl retune` to choose them again."
        )


def _keep(task: BlockTask, before: BlockModel, after: BlockModel, was_dormant: bool, result: _Undone) -> None:
    """Store a model, and mend the totals' settled rows."""
    rows = after.rows
    after = after.settled_within(task.since)
    if was_dormant:
        counts = (~np.isnan(rows.loads)).sum(axis=1)
        sums = [task.sums_between(after, int(rows.ticks[0]), task.since)]
    else:
        counts, changes = before.differences(rows)
        sums = task.revised_sums(before, after, changes)
    for part in sums:
        result.add_to_totals(part, after)
    result.blocks.append(task.stored(after))
    result.note_changes(after, counts.tolist(), after.names)
