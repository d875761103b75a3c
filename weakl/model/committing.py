"""The one way in which a model's folder changes: write the new files, commit, and delete what no longer serves."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Collection, Sequence

from weakl.compute.search.worker import Workspace
from weakl.errors import InputError, warn
from weakl.model.held import Held
from weakl.model.index import Block, Index
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.tasks import BlockTask, TaskResult, refuse_failures
from weakl.model.totals import StoredTotals
from weakl.storage.commits import Commit
from weakl.storage.fleet_folder import BLOCKS, OF_A_MORNING, SPOOL
from weakl.storage.location import PARTIAL_SUFFIX, Location, not_shared
from weakl.storage.stored_files import FileWriter, StoredFile, UnreadableFileError, commit_of, first_problem

REPEATED_ENTRIES = 8
"""A record repeats so many earlier entries, so that the journal outlives the loss of a record."""


def commit(
    before: Model,
    after: Model,
    pool: BlockPool,
    *,
    starts: bool = False,
    is_run: bool = False,
    beforehand: Callable[[Index], None] = lambda _: None,
) -> Model:
    """Store `after` in the folder of `before`, or raise `OvertakenError`. A model in memory only becomes `after`.

    If it `starts`, it has none of the other's entries. Only a run knows which of the blocks that runs have left can go.
    `beforehand` is given the index that is about to be stored.
    """
    if before.commit is None:
        return after
    if before.refusal:
        raise InputError(before.refusal)
    folder, journal = before.commit.folder, after.journal
    index = _with_blocks_stored(before, after, pool, starts)
    if after.tag != before.tag:
        index = dataclasses.replace(_without_lost_caches(index), held=_readable_held(after))
    index = dataclasses.replace(index, ever_lost=sorted({*index.ever_lost, *index.lost}))
    beforehand(index)
    writer = FileWriter(folder, before.tag)
    content = dataclasses.replace(index, journal=journal.file() if journal.entries else None).described(writer.put)
    starts = starts or not before.commit.number
    entries = journal.entries[0 if starts else max(0, len(before.journal.entries) - REPEATED_ENTRIES) :]
    done = before.commit.followed_by(before.tag, content, [vars(entry) for entry in entries], starts)
    if done.is_cached:
        with done.tidying():
            names = done.remove_unused(writer.names)
            _remove_unused_blocks(done, index, None if is_run else {block.name for block in before.index.all_blocks})
            for name in (name for name in names if name.startswith(SPOOL) and name < f"{SPOOL}-{done.number + 1:08}"):
                remove_spool(folder / name)  # That of an update which was killed.
            _delete(folder, before.leftovers)
    return dataclasses.replace(Model.of_commit(done), reopen=before.reopen)


def discard(model: Model, results: Sequence[TaskResult]) -> None:
    """Delete what some tasks have written for a commit that is not made."""
    blocks = [block for result in results for block in result.blocks]
    if model.folder:
        _delete(
            model.folder, [f"{BLOCKS}/{own.name}/{name}" for own in blocks for name in own.files if model.tag in name]
        )


def loaded(model: Model, pool: BlockPool) -> Model:
    """A copy in memory, which no longer depends on its folder."""
    blocks = model.index.all_blocks
    found = _blocks_made(model.index, blocks, pool.results(model, _load_block, model.tasks(blocks), TaskResult), "")
    index = model.index.with_each_block(lambda block: found.get(block.name))
    held = [own.in_memory() for own in _readable_held(model)]
    return Model(dataclasses.replace(index, held=held)).with_journal(model.journal)


def _readable_held(model: Model) -> list[Held]:
    """For a copy, which does without held rows whose files are lost."""
    problems = [first_problem(own.files) for own in model.index.held]
    for own, problem in zip(model.index.held, problems, strict=True):
        if problem:
            model.refuse_if_overtaken()
            warn(f"{problem}, so the rows that update {own.number} held are lost.")
    return [own for own, problem in zip(model.index.held, problems, strict=True) if not problem]


def _blocks_made(
    index: Index, blocks: Sequence[Block], results: Sequence[TaskResult], consequence: str
) -> dict[str, Block | None]:
    """By name, what became of each block. One that serves no site and cannot be read is left out, with a warning."""
    serving, found = {block.name for block in index.blocks}, dict[str, Block | None]()
    for block, result in zip(blocks, results, strict=True):
        if result.lost_file and block.name not in serving:
            warn(f"{result.lost_file}, so the updates that wait there cannot come back.")
        else:
            refuse_failures([result], consequence)
        found[block.name] = next(iter(result.blocks), None)
    return found


def _load_block(task: BlockTask, result: TaskResult, workspace: Workspace) -> None:
    assert task.block and task.folder
    result.blocks.append(task.block.loaded(task.folder))


def _with_blocks_stored(before: Model, after: Model, pool: BlockPool, starts: bool) -> Index:
    """Store the blocks that are only in memory. A save copies all, and keeps the folder's absent ones that it lacks."""
    assert before.folder
    folder, is_copy = before.folder, after.tag != before.tag
    waiting = [block for block in after.index.all_blocks if is_copy or block.source]
    there = before.index.all_blocks if is_copy and not starts else []
    work = functools.partial(_store_block, folder=folder, tag=before.tag, there=there)
    results = pool.results(after, work, after.tasks(waiting), TaskResult)
    stored = _blocks_made(after.index, waiting, results, "nothing was stored")
    index = after.index.with_each_block(lambda block: stored.get(block.name, block))
    if there and list(before.index.runs) == list(index.runs):
        names = {block.name for block in index.all_blocks}
        lacked = [block for block in before.index.absent if block.name not in names and not block.source]
        index = dataclasses.replace(index, absent=[*index.absent, *lacked])
    # A worker's host may have a copy of its own at the same path.
    written = (block for block in index.all_blocks if block.files and folder.is_local)
    if not all((block.folder(folder) / str(block.manifest)).is_file() for block in written):
        before.refuse_if_overtaken()
        raise not_shared(folder)
    return index


def _store_block(
    task: BlockTask, result: TaskResult, workspace: Workspace, *, folder: Location, tag: str, there: Sequence[Block]
) -> None:
    """`there` are the blocks that it replaces in another folder. What its namesake has is not written again."""
    assert task.block
    if task.is_half:
        raise RuntimeError("the other sites of its block could not be stored")
    model, present = task.opened(), list[StoredFile]()
    for other in (other for other in there if other.name == task.block.name and not other.source):
        with contextlib.suppress(UnreadableFileError):
            present += other.stored_files(folder)
    result.blocks.append(Block.stored(task.block.name, model, folder, tag, present))


def _without_lost_caches(index: Index) -> Index:
    """A copy does without the totals' past and the donors, if those are damaged."""
    if first_problem(index.totals.files):
        index = dataclasses.replace(index, totals=StoredTotals())
    return dataclasses.replace(index, donors=None) if index.donors and index.donors.problem() else index


def _remove_unused_blocks(done: Commit, index: Index, known: Collection[str] | None) -> None:
    """Earlier versions of the blocks, and what failed writers have left.

    Unless `known` is None, a block that is neither known nor a morning's stays: a run may be under way.
    """
    current, unused = {block.name: block for block in index.all_blocks}, []
    for path in (done.folder / BLOCKS).files_below():
        name, _, file = path.partition("/")
        number = done.number if file.endswith(PARTIAL_SUFFIX) else commit_of(file)
        if number is None or number > done.number:
            continue
        if (block := current.get(name)) is None:
            is_unused = known is None or name in known or name.endswith(OF_A_MORNING)
        elif block.files:
            is_unused = file not in block.files
        else:
            is_unused = block.manifest is not None and number > (commit_of(block.manifest) or 0)
        unused += [f"{BLOCKS}/{path}"] * is_unused
    _delete(done.folder, unused)


def spool_folder(model: Model) -> Location | None:
    """Where an update splits its data."""
    return model.folder and model.folder / f"{SPOOL}-{model.tag}"


def remove_spool(spool: Location | None) -> None:
    if spool:
        spool.empty()
        _remove_if_empty(spool)


def _delete(folder: Location, paths: Sequence[str]) -> None:
    """Some files, and the local folders that this leaves empty."""
    for path in paths:
        (folder / path).delete()
    for inner in {os.path.dirname(path) for path in paths} - {""}:
        _remove_if_empty(folder / inner)


def _remove_if_empty(folder: Location) -> None:
    with contextlib.suppress(OSError):
        if folder.is_local:
            os.rmdir(folder.path)
