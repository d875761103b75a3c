"""Save a model to a folder. A save adds what the stored ledger lacks, or is refused."""

import dataclasses
from collections.abc import Callable, Collection

import pandas as pd

from weakl.data.quality import stamps
from weakl.errors import InputError, listing, warn
from weakl.model.committing import commit
from weakl.model.index import Index, blocks_of
from weakl.model.model import Model
from weakl.model.pool import BlockPool
from weakl.model.totals import StoredTotals
from weakl.storage import estimator_files
from weakl.storage.commits import Commit, commit_to_replace, sole_writer
from weakl.storage.location import Location

REPLACED = "replaced"


def save(model: Model, folder: Location, pool: BlockPool, read: Callable[[Commit], Model]) -> None:
    """`read` gives the model of the folder's commit."""
    with sole_writer(folder):
        found = commit_to_replace(folder)
        if found.kind in (None, *estimator_files.KINDS):
            commit(vacant(found), model, pool, starts=True)
            return
        there = read(found)
        _refuse_to_replace(there, model, folder)
        is_other = not there.journal.entries and not _has_same_run(there.index, model.index)
        if not is_other and _has_nothing_to_add(model, there):
            return
        if is_other:
            aside = folder / REPLACED / f"{pd.Timestamp(stamps.now(), unit='us'):%Y%m%dT%H%M%S%f}-{found.number}"
            save(there, aside, pool, read)
            warn(f"{folder} held another model, which is now in {aside}.")
        commit(there, model, pool, starts=is_other)


def vacant(found: Commit) -> Model:
    """Stands for a folder that has no model with a ledger, for a commit that starts one there."""
    return Model(Index(kind="", content={}), found, found.new_tag())


def with_only(model: Model, sites: Collection[str]) -> Model:
    """The part of a model that serves some of its sites."""
    if len(sites) == len(model.index.sites):
        return model
    blocks = blocks_of({site: block for site, block in model.index.serving.items() if site in sites})
    return model.with_index(blocks=blocks, dormant=(), absent=(), totals=StoredTotals())


def elsewhere(model: Model) -> Model:
    """For a copy: a path that is relative to the old folder might lead to another table of sites from the new one."""
    place = model.index.table_place
    return model.with_index(table_place=place and dataclasses.replace(place, relative=None))


def _refuse_to_replace(there: Model, model: Model, folder: Location) -> None:
    if there.index.kind != model.index.kind:
        raise InputError(
            f"{folder} holds a {there.index.kind}, which this {model.index.kind} would replace. Choose another folder."
        )
    if unseen := model.journal.lacks(there.journal):
        updates = f"the updates {listing(filter(None, unseen))}" if any(unseen) else "updates"
        raise InputError(
            f"the model in {folder} has {updates}, which this one lacks. Load that model and repeat your changes on "
            "it, or choose another folder."
        )


def _has_nothing_to_add(model: Model, there: Model) -> bool:
    """A fleet may also have a newer table of sites. And a save mends what is damaged, or of an earlier format."""
    assert there.commit
    if not model.index.is_series or there.journal.lacks(model.journal) or not there.commit.number:
        return False
    return there.commit.is_cached and not any(block.problem(there.commit.folder) for block in there.index.blocks)


def _has_same_run(one: Index, other: Index) -> bool:
    """Keys are lost in a rename, and blocks' names in a split."""
    has_same_blocks = {block.name for block in one.blocks} == {block.name for block in other.blocks}
    return has_same_blocks or (bool(one.keys) and one.keys == other.keys)
